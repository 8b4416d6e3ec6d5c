"""`SparseReconstructor` beside its rivals and without its parts, for docs/pictures.md.

Run `python training/studies/imaging.py TRAINING_FOLDER TEST_FOLDER`, with the extras `deepinv` and
`images`. Trainings and scores are kept in `--cache`, so it can be resumed, and several processes
can share the work by `--only`.
"""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import fmean

import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_iista.deepinv import SparseReconstructor
from torch_iista.deepinv.linear import local_mean

sys.path.insert(0, str(Path(__file__).parents[1]))
import denoise
from fitting import Budget, psnr, trained
from measurements import Measurement, Task
from restorers import UNet, first_estimate
from studies.pages import IMAGES, publish, show

UNSEEN = (Task("noise", 0, 75), Task("streak", 9, 5))
TASKS = denoise.TASKS + UNSEEN
UNFOLDED_RATE = 0.004


class Unfolded(nn.Module):
    """deepinv's unfolded half-quadratic splitting, with a small DnCNN and a step for each layer."""

    def __init__(self, depth: int = 4) -> None:
        import deepinv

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

    def forward(self, y: Tensor, physics: Measurement) -> Tensor:
        first = first_estimate(y, physics)
        mean = local_mean(first)
        return mean + self.net(8 * (y - physics.A(mean)), physics, init=8 * (first - mean)) / 8


class _Exponential(nn.Module):
    def forward(self, logarithm: Tensor) -> Tensor:
        return (4 * logarithm).exp()


def without_integral() -> SparseReconstructor:
    model = SparseReconstructor()
    for stage in model.stages[:-1]:
        stage.layer.raw_k_i.requires_grad_(False).zero_()  # type: ignore[union-attr, operator]
    return model


def without_floor() -> SparseReconstructor:
    """The first layer sets λ from its residual. After that, λ only leaks, at learned rates."""
    model = SparseReconstructor()
    for stage in model.stages[1:]:
        stage.layer.raw_rho.requires_grad_(False).fill_(-80.0)  # type: ignore[union-attr, operator]
        stage.layer.raw_alpha.detach().fill_(-3.0)  # type: ignore[union-attr, operator]
    return model


NETWORKS: dict[str, tuple[Callable[[], nn.Module], float]] = {
    "U-Net": (UNet, denoise.UNET_RATE),
    "unfolded": (Unfolded, UNFOLDED_RATE),
    "sparse coding": (SparseReconstructor, denoise.SPARSE_RATE),
}
ABLATIONS: dict[str, tuple[Callable[[], nn.Module], float]] = {
    "whole": (SparseReconstructor, denoise.SPARSE_RATE),
    "k_i = 0": (without_integral, denoise.SPARSE_RATE),
    "no floor": (without_floor, denoise.SPARSE_RATE),
}


class Study:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.cache = args, args.cache
        self.training, validation, self.test = denoise.read(args.training, args.test)
        self.variation = denoise.tuned_variation(
            [denoise.middle(photo, 128) for photo in validation]
        )

    def budget(self, name: str) -> Budget:
        return Budget(60 * (self.args.ablation_minutes if name in ABLATIONS else self.args.minutes))

    def method(self, name: str) -> denoise.Method:
        if name == "total variation":
            return self.variation
        make, rate = (NETWORKS | ABLATIONS)[name]
        model, _ = trained(name, make, rate, self.training, self.budget(name), self.cache)
        return denoise.always(model)

    def scores(self, name: str) -> list[float]:
        path = self.cache / f"{name}-{self.budget(name)}-{self.args.side}.json".replace(" ", "_")
        if not path.exists():
            method, side = self.method(name), self.args.side // (2 if name in ABLATIONS else 1)
            middles = [denoise.middle(photo, side) for photo in self.test]
            scores = [psnr(method(task), middles, task) for task in TASKS]
            if name not in ABLATIONS:  # the figure that papers on denoising give
                scores.append(psnr(method(TASKS[0]), self.test, TASKS[0]))
            path.write_text(json.dumps(scores))
        return json.loads(path.read_text())


def row(title: str, scores: list[float]) -> list[str]:
    return [title, *[f"{score:.2f}" for score in scores]]


def main() -> None:
    rivals, seen = ["total variation", *NETWORKS], len(denoise.TASKS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("training")
    parser.add_argument("test")
    parser.add_argument("--minutes", type=float, default=8)
    parser.add_argument("--ablation-minutes", type=float, default=1)
    parser.add_argument("--side", type=int, default=192, help="of the middle that is scored")
    parser.add_argument("--cache", type=Path, default="runs/imaging")
    parser.add_argument("--only", nargs="+", choices=[*rivals, *ABLATIONS])
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    study = Study(args)
    if args.only:
        for name in args.only:
            print(row(name, study.scores(name)), flush=True)
        return

    columns = [study.scores(name) for name in rivals]
    titles = [*map(str, TASKS), f"{TASKS[0]}, whole pictures"]
    rows = [row(title, scores) for title, *scores in zip(titles, *columns, strict=True)]
    rows.insert(seen, row("**mean**", [fmean(column[:seen]) for column in columns]))
    publish("pictures.md", "rivals", ["PSNR, dB", *rivals], rows)
    scores = {name: study.scores(name) for name in ABLATIONS}
    rows = [row(name, [fmean(each[:seen]), *each[seen:]]) for name, each in scores.items()]
    show(["PSNR, dB", "mean", *map(str, UNSEEN)], rows)
    denoise.draw({name: study.method(name) for name in rivals}, path := IMAGES / "denoise.png")
    Image.open(path).convert("L").quantize(64).save(path, optimize=True)


if __name__ == "__main__":
    main()
