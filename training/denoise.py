"""A convolutional sparse-coding denoiser, against a CNN, non-local means and total variation.

Run `python training/denoise.py`, with the extra `images`. It rewrites part of docs/real_data.md.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean

import numpy as np
import safetensors.torch
import torch
from denoisers import (
    CNN,
    Coder,
    GatedDenoiser,
    Network,
    SparseDenoiser,
    non_local_means,
    total_variation,
)
from matplotlib.figure import Figure
from PIL import Image
from skimage import data
from studies.pages import IMAGES, publish
from torch import Tensor, nn

from torch_iista.evaluation.metrics import psnr_db
from torch_iista.lightning.data import photographs

Denoiser = Callable[[Tensor, float], Tensor]

#: Standard deviations of the noise, on a scale of 255: those scored, and the range trained on.
LEVELS, TRAINING_LEVELS = (15, 25, 50), (12, 55)
BATCH, SMALLEST = 4, 96
#: The pictures are also trained on at these sizes, where they have more detail.
SCALES = (0.7, 0.5)
#: The loss leaves out a crop's rim, where a network sees less than it does in a whole picture.
RIM = 3
#: The CNN's steps are cheaper. This many take about as long as one of the sparse coder's.
CNN_STEPS = 4


def crops(sampler: photographs.PatchSampler, random: np.random.Generator) -> Tensor:
    """A batch that favours crops with detail, since a blank sky teaches little."""
    drawn = sampler(random, 4 * BATCH).view(-1, 1, sampler.side, sampler.side)
    return drawn[torch.multinomial(drawn.diff().abs().mean((1, 2, 3)) + 0.003, BATCH)]


def train(model: Network, photos: list[Tensor], steps: int, progress: Path | None) -> None:
    """Keeps its state in the file `progress`, and goes on from there if it was stopped."""
    resize = partial(nn.functional.interpolate, mode="bicubic", antialias=True)
    smaller = [resize(each[None, None], None, scale)[0, 0] for scale in SCALES for each in photos]
    pictures = [each for each in photos + smaller if min(each.shape) >= model.crop]
    sampler, optimiser = photographs.PatchSampler(pictures, model.crop), model.optimiser()
    peaks = [group["lr"] for group in optimiser.param_groups]
    state: dict = {"step": 0, "seconds": 0.0}
    if progress and progress.exists():
        state = torch.load(progress)
        model.load_state_dict(state["model"])
        optimiser.load_state_dict(state["optimiser"])
    started, losses = time.process_time() - state["seconds"], []
    for step in range(state["step"] + 1, steps + 1):
        for group, peak in zip(optimiser.param_groups, peaks, strict=True):
            group["lr"] = peak * min(step / (0.02 * steps), 1, (1 - (step - 1) / steps) / 0.7)
        torch.manual_seed(step)
        clean = crops(sampler, np.random.default_rng(step))
        sigma = torch.empty(BATCH, 1, 1, 1).uniform_(*np.log(TRAINING_LEVELS)).exp() / 255
        error = model(clean + sigma * torch.randn_like(clean), sigma) - clean
        # The squared error grows about as σ does, so this gives every level the same weight.
        loss = 10 * (error[..., RIM:-RIM, RIM:-RIM].square() / sigma).mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.3)
        optimiser.step()
        losses.append(loss.item())
        if step % 250 == 0 or step == steps:
            seconds, recent = time.process_time() - started, np.mean(losses[-250:])
            print(f"step {step} of {steps}: loss {recent:.4f}, {seconds:.0f} CPU s", flush=True)
            if progress:
                state = {"model": model.state_dict(), "optimiser": optimiser.state_dict()}
                torch.save(state | {"step": step, "seconds": seconds}, f"{progress}.new")
                Path(f"{progress}.new").replace(progress)


def trained(kind: type[Network], photos: list[Tensor], steps: int, folder: Path | None) -> Network:
    """A network from its file in the folder. If there is none, it is trained and saved there."""
    torch.manual_seed(0)
    model = kind()
    path = folder and folder / f"{kind.__name__}-{steps}.safetensors"
    if path and path.exists():
        print(f"Loading {path}")
        model.load_state_dict(safetensors.torch.load_file(path))
        return model.eval()
    print(f"Training {kind.__name__}")
    train(model, photos, steps, path and path.with_suffix(".progress"))
    if path:
        weights = {name: each.contiguous() for name, each in model.state_dict().items()}
        safetensors.torch.save_file(weights, path)
    return model.eval()


def with_noise(photos: list[Tensor], level: int) -> list[Tensor]:
    """The same draw for every method. As in the literature, it is neither clipped nor rounded."""
    generator = torch.Generator().manual_seed(level)
    return [each + level / 255 * torch.randn(each.shape, generator=generator) for each in photos]


def psnr(denoiser: Denoiser, photos: list[Tensor], level: int) -> float:
    pairs = zip(with_noise(photos, level), photos, strict=True)
    return fmean(psnr_db(denoiser(noisy, level / 255).clamp(0, 1), clean) for noisy, clean in pairs)


def tuned_filters(validation: list[Tensor], levels: list[int]) -> dict[str, dict[int, Denoiser]]:
    """The classical filters at each level, with the settings that validate best."""
    grids = {
        "total variation": [
            partial(total_variation, weight=weight)
            for weight in (0.3, 0.4, 0.55, 0.7, 0.85, 1, 1.2)
        ],
        "non-local means": [
            partial(non_local_means, strength=strength, patch=patch)
            for strength in (0.3, 0.45, 0.6, 0.8)
            for patch in (3, 5, 7)
        ],
    }
    methods: dict[str, dict[int, Denoiser]] = {name: {} for name in grids}
    for (name, grid), level in product(grids.items(), levels):
        methods[name][level] = best = max(grid, key=lambda each: psnr(each, validation, level))
        print(f"{name} at σ = {level}: chose {best.keywords}")
    return methods


def read(folder: str | None, test_folder: str | None) -> list[list[Tensor]]:
    """The training, validation and test photographs. A folder gives every fifth to validation."""
    training, validation, test = photographs.bundled()
    if folder:
        found = photographs.find(folder)
        validation = found[3::5]
        training = [path for path in found if path not in validation]
        if not validation:
            raise ValueError(f"{folder} has {len(found)} pictures, but training needs at least 4")
    if test_folder and not (test := photographs.find(test_folder)):
        raise ValueError(f"{test_folder} has no pictures")
    if shared := {p.resolve() for p in test} & {p.resolve() for p in training + validation}:
        raise ValueError(f"{min(shared)} is among both the training and the test pictures")
    return [photographs.read_all(part, SMALLEST) for part in (training, validation, test)]


def middle(photo: Tensor, side: int = 256) -> Tensor:
    top, left = (max(0, size - side) // 2 for size in photo.shape)
    return photo[top : top + side, left : left + side]


def draw(denoisers: dict[str, Denoiser], filters: Tensor) -> None:
    photo = torch.tensor(data.camera()[70:230, 160:320] / 255).float()
    (noisy,) = with_noise([photo], 25)
    panels = {"clean": photo, "noisy": noisy}
    for name, denoiser in denoisers.items():
        restored = denoiser(noisy, 25 / 255).clamp(0, 1)
        panels[f"{name}, {psnr_db(restored, photo):.1f} dB"] = restored
    tiles = 0.5 + 0.5 * filters / filters.abs().amax((1, 2, 3), keepdim=True)
    tiles = nn.functional.pad(tiles, (1, 1, 1, 1), value=1.0)
    side = math.isqrt(len(tiles))
    rows = tiles[: side**2, 0].split(side)
    panels["the learned filters"] = torch.cat([torch.cat(list(row), 1) for row in rows])
    columns = (len(panels) + 1) // 2
    figure = Figure(figsize=(2.5 * columns, 5.4), dpi=90, layout="constrained")
    for place, (name, panel) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(2, columns, place, title=name, xticks=[], yticks=[])
        axes.imshow(panel, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    figure.savefig(path := IMAGES / "denoise.png")
    Image.open(path).convert("L").quantize(64).save(path, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", metavar="FOLDER", help="pictures to train and validate on")
    parser.add_argument("--test", metavar="FOLDER", help="pictures to score, such as BSD68")
    parser.add_argument("--steps", type=int, default=500, help="of the sparse coder's training")
    parser.add_argument("--weights", type=Path, metavar="FOLDER", help="keeps the trained networks")
    parser.add_argument("--gated", action="store_true", help="trains the larger, better coder")
    parser.add_argument("--no-cnn", action="store_true", help="halves the time of training")
    parser.add_argument("--only-25", action="store_true", help="scores σ = 25 and no other level")
    parser.add_argument("--average", action="store_true", help="adds the mean of 4 turned views")
    args = parser.parse_args()
    try:
        if args.steps < 1:
            raise ValueError(f"--steps must be at least 1, not {args.steps}")
        training, validation, test = read(args.train, args.test)
        if args.weights:
            args.weights.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    levels = [25] if args.only_25 else list(LEVELS)
    validation = [middle(photo) for photo in validation]

    torch.set_flush_denormal(True)
    kind = GatedDenoiser if args.gated else SparseDenoiser
    coder = trained(kind, training, args.steps, args.weights)
    networks = {"gated sparse coding" if args.gated else "sparse coding": coder}
    if not args.no_cnn:
        networks = {"CNN": trained(CNN, training, CNN_STEPS * args.steps, args.weights)} | networks
    methods = tuned_filters(validation, levels)
    sizes = dict.fromkeys(methods, "")
    for (title, model), views in product(networks.items(), (1, 4) if args.average else (1,)):
        name = title if views == 1 else f"{title}, {views} views"
        denoiser = partial(model.denoise, views=views)
        methods[name] = dict.fromkeys(levels, denoiser)
        sizes[name] = f"{sum(weight.numel() for weight in model.parameters()):,}"
        print(f"{name} at σ = 25: {psnr(denoiser, validation, 25):.2f} dB on validation")

    header = ["PSNR, dB", "parameters", *[f"σ = {level}" for level in levels]]
    rows = [
        [name, sizes[name], *[f"{psnr(by_level[level], test, level):.2f}" for level in levels]]
        for name, by_level in methods.items()
    ]
    publish(
        "real_data.md", "denoise_folders" if args.train or args.test else "denoise", header, rows
    )
    if args.train:
        shown = {name: by_level[25] for name, by_level in methods.items() if "views" not in name}
        assert isinstance(coder, Coder)
        draw(shown, coder.filters.detach())


if __name__ == "__main__":
    main()
