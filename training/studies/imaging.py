"""`SparseReconstructor` beside its rivals and without its integral, for docs/pictures.md.

Run `python training/studies/imaging.py VALIDATION_FOLDER TEST_FOLDER`, with the extras `deepinv`
and `images`. Trainings and scores are kept in `--cache`, so it can be resumed, and several
processes can share the work by `--only`.
"""

import argparse
import json
import sys
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from statistics import fmean, median
from typing import Any

import deepinv
import numpy as np
import skimage
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_iista.deepinv import SparseReconstructor
from torch_iista.deepinv.linear import local_mean
from torch_iista.evaluation.metrics import psnr_db
from torch_iista.lightning.data import photographs
from torch_iista.lightning.data.dead_leaves import dead_leaves
from torch_iista.lightning.data.measurements import Task
from torch_iista.lightning.data.pictures import Pictures

sys.path.insert(0, str(Path(__file__).parents[1]))
import denoise
from fitting import Budget, trained
from measurements import TASKS, measured, middle, psnr
from restorers import Prepared, UNet
from studies.imaging_tasks import MOSAIC, TRIALS, bilinear
from studies.pages import IMAGES, publish, show

OTHERS = (Task("noise", 0, 5), Task("noise", 0, 75), Task("blur", 0.7, 2), *TRIALS)
VARIATION, SHORT, NO_INTEGRAL = "total variation", "ours", "k_i = 0"
COLUMNS = (VARIATION, "untrained", "U-Net", "unfolded", SHORT, "pretrained")
SEEDS, UNFOLDED_RATE = range(3), 0.004


class Unfolded(nn.Module):
    """deepinv's unfolded half-quadratic splitting, with a small DnCNN and a step for each layer."""

    def __init__(self, depth: int = 4) -> None:
        super().__init__()
        denoisers = [
            deepinv.models.DnCNN(1, 1, depth=4, nf=32, bias=False, pretrained=None)
            for _ in range(depth)
        ]
        for denoiser in denoisers:
            nn.init.zeros_(denoiser.out_conv.weight)
        self.net = deepinv.optim.HQS(
            deepinv.optim.L2(),
            [deepinv.optim.PnP(each) for each in denoisers],
            stepsize=[1.0] * depth,
            max_iter=depth,
            unfold=True,
            trainable_params=["stepsize"],
        ).to(memory_format=torch.channels_last)
        # Steps are learned as logarithms, as our gains are, so that they stay positive.
        steps = self.net.init_params_algo["stepsize"]
        for place in range(depth):
            nn.init.zeros_(steps[place])
            parametrize.register_parametrization(steps, str(place), _Exponential())

    def forward(self, y: Tensor, physics: Any, sigma: Any = None) -> Tensor:
        physics = Prepared(y, physics)
        first, mean = physics.first, local_mean(physics.first)
        return mean + self.net(8 * (y - physics.A(mean)), physics, init=8 * (first - mean)) / 8


class _Exponential(nn.Module):
    def forward(self, logarithm: Tensor) -> Tensor:
        return (4 * logarithm).exp()


def without_integral() -> SparseReconstructor:
    model: Any = denoise.untrained()
    for stage in model.stages[:-1]:
        stage.layer.raw_k_i.requires_grad_(False).zero_()
    return model


NETWORKS: dict[str, tuple[Callable[[], nn.Module], float]] = {
    SHORT: (denoise.untrained, denoise.SPARSE_RATE),
    NO_INTEGRAL: (without_integral, denoise.SPARSE_RATE),
    "U-Net": (UNet, denoise.UNET_RATE),
    "unfolded": (Unfolded, UNFOLDED_RATE),
}


@cache
def training_data(seed: int, is_ours: bool) -> Pictures:
    """The rivals may spend all their time on the kinds of measurement that are scored."""
    scored = ["noise", "mask", "blur", "shake", "smaller", "lines", "angles"]
    return Pictures(count=600, channels=[1], kinds=None if is_ours else scored, seed=seed)


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args = args
        self.budget = Budget(60 * args.minutes) if args.minutes else Budget(0, args.steps)
        self.validation, self.test = denoise.read(args.validation, args.test)

    @cached_property
    def variation(self) -> denoise.Method:
        usual = denoise.tuned_variation(self.validation)
        # With a slow physics, 50 steps come within 0.01 dB of 300.
        few = denoise.tuned_variation([middle(each, 96) for each in self.validation[::4]], 50)
        return lambda task: (few if getattr(task, "most", None) else usual)(task)

    def network(self, name: str, seed: int = 0) -> tuple[nn.Module, Budget]:
        """The rivals get the CPU time that our steps took."""
        is_ours = name in (SHORT, NO_INTEGRAL)
        budget = self.budget if is_ours else self.network(SHORT)[1]
        data, args = training_data(seed, is_ours), self.args
        return trained(name, *NETWORKS[name], data, budget, args.cache, args.precision)

    def method(self, name: str) -> denoise.Method:
        if name == VARIATION:
            return self.variation
        if name == "untrained":
            grey, complex_ = SparseReconstructor(1), SparseReconstructor(2)
            return lambda task: complex_ if getattr(task, "is_complex", False) else grey
        if name == "pretrained":
            return denoise.always(SparseReconstructor(pretrained=True))
        return denoise.always(self.network(name)[0])

    def kept(self, name: str, compute: Callable[[], Any]) -> Any:
        path = self.args.cache / f"{name}-{self.budget}-{self.args.side}.json".replace(" ", "_")
        if not path.exists():
            path.write_text(json.dumps(compute()))
        return json.loads(path.read_text())

    def scores(self, name: str) -> list[float | None]:
        """On the test pictures. The networks that are trained here know only grey ones."""

        def score(method: denoise.Method, task: Any) -> float | None:
            if name in NETWORKS and getattr(task, "is_complex", False):
                return None
            most = getattr(task, "most", None)
            photos = self.test[:: len(self.test) // most or 1] if most else self.test
            side = 96 if most else self.args.side
            return psnr(method(task), [middle(photo, side) for photo in photos], task)

        def compute() -> list[float | None]:
            method = self.method(name)
            whole = psnr(method(TASKS[0]), self.test, TASKS[0])  # as papers on denoising give it
            return [*[score(method, task) for task in TASKS + OTHERS], whole]

        return self.kept(name, compute)

    def validated(self, name: str, seed: int) -> list[float]:
        def compute() -> list[float]:
            model = self.network(name, seed)[0]
            return [psnr(model, self.validation, task) for task in TASKS]

        return self.kept(f"{name} validated {seed}", compute)

    @torch.no_grad()
    def beside_the_input(self) -> list[list[str]]:
        """What the pretrained model gains over noisy pictures: the mean, and the least."""
        model, rows = SparseReconstructor(pretrained=True), []
        for sigma in (0.5, 1, 2, 5, 25, 100):
            scores = []
            for seed, photo in enumerate(middle(each, self.args.side) for each in self.test):
                y, _ = measured(photo, Task("noise", 0, sigma), seed)
                scores.append([psnr_db(u, photo) for u in (y, model(y), model(y, sigma / 255))])
            given, *found = torch.tensor(scores).T
            gains = [f"{(u - given).mean():+.2f} ({(u - given).min():+.2f})" for u in found]
            rows.append(
                [f"{sigma:g}", f"{given.mean():.2f}", *[u.replace("-", "−") for u in gains]]
            )
        return rows

    @torch.no_grad()
    def exactness(self) -> list[list[str]]:
        """The PSNR of Φû against exact measurements, over what is measured."""
        model, rows = SparseReconstructor(pretrained=True), []
        kinds = {"noise": 0, "mask": 0.9, "blur": 1.2, "smaller": 2, "lines": 0.3}
        for task in (Task(kind, amount, 0) for kind, amount in kinds.items()):
            scores = []
            for seed, photo in enumerate(middle(each, self.args.side) for each in self.test):
                y, physics = measured(photo, task, seed)
                at, found = physics.mask > 0, [model(y, physics, sigma) for sigma in (None, 0)]
                scores.append([psnr_db(physics.A(u)[at] + 1e-7, y[at]) for u in found])
            figures = (f"{u.median():.0f} ({u.min():.0f})" for u in torch.tensor(scores).T)
            rows.append([str(task), *figures])
        return rows


def demosaicing() -> list[list[str]]:
    """On the colour photographs that come with scikit-image and scikit-learn."""
    paths = [path for part in photographs.bundled() for path in part]
    photos = [middle(photo, 256) for photo in photographs.read_all(paths, 96, colour=True)]
    photos = [photo for photo in photos if photo.diff(dim=0).any()]
    methods = bilinear, SparseReconstructor(3), SparseReconstructor(pretrained=True)
    return [row(f"{len(photos)} photographs", [psnr(each, photos, MOSAIC) for each in methods])]


@torch.no_grad()
def draw(study: Study) -> None:
    methods = {name: study.method(name) for name in (VARIATION, "pretrained")}
    denoise.draw(methods, path := IMAGES / "denoise.png")
    Image.open(path).convert("L").quantize(64).save(path, optimize=True)
    torch.manual_seed(0)
    clean = torch.tensor(skimage.data.chelsea() / 255).float().permute(2, 0, 1)[None]
    noisy = clean + 0.15 * torch.randn_like(clean)
    _save([noisy[0], SparseReconstructor(pretrained=True)(noisy)[0]], "restored.jpg")
    _save(dead_leaves(np.random.default_rng(0), 40, 128)[:8], "dead_leaves.jpg")


def _save(pictures: list[Tensor], name: str) -> None:
    pixels = (255 * torch.cat(pictures, 2).clamp(0, 1)).round().byte().permute(1, 2, 0)
    Image.fromarray(pixels.numpy()).save(IMAGES / name, quality=88)


def row(title: str, scores: list[Any]) -> list[str]:
    return [title, *["" if score is None else f"{score:.2f}" for score in scores]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("validation")
    parser.add_argument("test")
    parser.add_argument("--steps", type=int, default=3500, help="of the short trainings")
    parser.add_argument("--minutes", "--ablation-minutes", type=float, help="in place of --steps")
    parser.add_argument("--precision", default="bf16-mixed", help="of the short trainings")
    parser.add_argument("--side", type=int, default=192, help="of the middle that is scored")
    parser.add_argument("--cache", type=Path, default="runs/imaging")
    parser.add_argument("--only", nargs="+", choices=[*COLUMNS, NO_INTEGRAL])
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    study = Study(args)

    def ablation() -> None:
        for name in (SHORT, NO_INTEGRAL):
            means = [fmean(study.validated(name, seed)) for seed in SEEDS]
            print(row(f"{name}: the median, and each seed", [median(means), *means]), flush=True)

    for name in args.only or ():
        ablation() if name == NO_INTEGRAL else print(row(name, study.scores(name)), flush=True)
    if args.only:
        return
    ablation()
    columns, count = [study.scores(name) for name in COLUMNS], len(TASKS)
    titles = [*map(str, TASKS + OTHERS), f"{TASKS[0]}, whole pictures"]
    rows = [row(title, scores) for title, *scores in zip(titles, *columns, strict=True)]
    rows.insert(count, row("**mean**", [fmean(filter(None, each[:count])) for each in columns]))
    publish("pictures.md", "rivals", ["PSNR, dB", *COLUMNS], rows)
    header = ["σ", "the input's PSNR, dB", "gain", "gain, told σ"]
    publish("pictures.md", "input", header, study.kept("input", study.beside_the_input))
    show(["exact", "median (least)", "told σ = 0"], study.kept("exactness", study.exactness))
    show(["Bayer mosaic", "bilinear", "untrained", "pretrained"], demosaicing())
    draw(study)


if __name__ == "__main__":
    main()
