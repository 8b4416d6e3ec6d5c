"""One `SparseReconstructor` for noise, holes, blur and Fourier lines, beside a U-Net and TV.

Run `python training/denoise.py`, with the extra `images` and PyTorch 2.9 or later. It trains both
networks briefly, prints each method's PSNR beside the pretrained model's, and draws their pictures.
"""

import argparse
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from fitting import Budget, trained
from matplotlib.figure import Figure
from measurements import TASKS, Restorer, measured, middle, psnr, shown
from restorers import UNet, total_variation
from skimage import data
from torch import Tensor

from torch_iista import save
from torch_iista.deepinv import SparseReconstructor
from torch_iista.evaluation.metrics import psnr_db
from torch_iista.lightning.data import photographs
from torch_iista.lightning.data.pictures import Pictures

#: For each task, what restores it. Only total variation differs from task to task.
Method = Callable[[Any], Restorer]

#: The peak learning rates.
SPARSE_RATE, UNET_RATE = 0.005, 0.004
SMALLEST = 96
untrained = partial(SparseReconstructor, shared=True)


def read(folder: str | None, test_folder: str | None) -> list[list[Tensor]]:
    """The photographs that tune total variation, and those of the test."""
    found, validation, test = photographs.bundled()
    if folder and not (validation := (found := photographs.find(folder))[:: len(found) // 16 + 1]):
        raise ValueError(f"{folder} has no pictures")
    if test_folder and not (test := photographs.find(test_folder)):
        raise ValueError(f"{test_folder} has no pictures")
    if shared := {p.resolve() for p in test} & {p.resolve() for p in found + validation}:
        raise ValueError(f"{min(shared)} is among both the training and the test pictures")
    tuning, scored = (photographs.read_all(part, SMALLEST) for part in (validation, test))
    return [[middle(photo, 128) for photo in tuning], scored]


def tuned_variation(validation: list[Tensor], steps: int = 100) -> Method:
    """Total variation, with the weight that validates best for each task, to within 20%."""

    @cache
    def for_task(task: Any) -> Restorer:
        def at(power: int) -> Restorer:
            return partial(total_variation, weight=task.sigma / 255 * 1.2**power, steps=steps)

        score, power = cache(lambda power: psnr(at(power), validation, task)), -8
        for stride in (4, 2, 1):
            while (best := max(power, power - stride, power + stride, key=score)) != power:
                power = best
        return at(power)

    return for_task


def always(restorer: Restorer) -> Method:
    return lambda task: restorer


def averaged(model: Restorer, y: Tensor, physics: Any) -> Tensor:
    """The mean of the model's answers for the picture in its four turns."""

    def in_turn(turns: int) -> Tensor:
        there, back = (partial(torch.rot90, k=k, dims=(2, 3)) for k in (turns, -turns))
        turned = SimpleNamespace(
            A=lambda u: physics.A(back(u)),
            A_adjoint=lambda y: there(physics.A_adjoint(y)),
            prox_l2=lambda z, y, gamma: there(physics.prox_l2(back(z), y, gamma)),
        )
        return back(model(y, turned))

    return torch.stack([in_turn(turns) for turns in range(4)]).mean(0)


@torch.no_grad()
def draw(methods: dict[str, Method], path: Path, tasks: Sequence[Any] = TASKS[::2]) -> None:
    photo = torch.tensor(data.camera()[70:198, 176:304] / 255).float()
    size = (1.75 * (len(methods) + 1), 1.95 * len(tasks))
    figure = Figure(figsize=size, dpi=90, layout="constrained")
    for task, row in zip(tasks, figure.subplots(len(tasks), len(methods) + 1), strict=True):
        y, physics = measured(photo, task, seed=0)
        panels = {str(task): y[0, 0]}
        for name, method in methods.items():
            restored = shown(method(task)(y, physics))
            panels[f"{name}, {psnr_db(restored, photo):.1f} dB"] = restored
        for axes, (title, panel) in zip(row, panels.items(), strict=True):
            axes.imshow(panel, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axes.set_title(title, fontsize=8)
            axes.set_axis_off()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train", metavar="FOLDER", help="pictures in place of dead leaves")
    parser.add_argument("--test", metavar="FOLDER", help="pictures to score, such as BSD68")
    parser.add_argument("--minutes", type=float, default=0.8, help="of CPU time for each network")
    parser.add_argument("--steps", type=int, help="of the sparse model, in place of --minutes")
    parser.add_argument("--weights", type=Path, metavar="FOLDER", help="keeps the trained networks")
    parser.add_argument("--figure", type=Path, default="runs/denoise.png", help="where to draw")
    parser.add_argument("--no-cnn", action="store_true", help="leaves out the U-Net")
    parser.add_argument("--only-25", action="store_true", help="scores only denoising at σ = 25")
    parser.add_argument("--average", action="store_true", help="adds the mean of 4 turned views")
    parser.add_argument("--gated", action="store_true", help="has no effect: the model is gated")
    args = parser.parse_args()
    try:
        if args.steps is not None and args.steps < 1:
            raise ValueError(f"--steps must be at least 1, not {args.steps}")
        if not 0 < args.minutes < float("inf"):
            raise ValueError(f"--minutes must be above 0, not {args.minutes}")
        validation, test = read(args.train, args.test)
        pictures = Pictures(args.train, channels=[1])
        for folder in filter(None, (args.weights, args.figure.parent)):
            folder.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    torch.set_num_threads(1)  # the batches are too small to share, and time is counted on all
    torch.set_flush_denormal(True)
    fit = partial(trained, data=pictures, folder=args.weights)
    budget = Budget(60 * args.minutes, args.steps)
    model, budget = fit("sparse coding", untrained, SPARSE_RATE, budget=budget)
    if args.weights:
        save(model, args.weights / "reconstructor.safetensors")  # type: ignore[arg-type]
    methods = {"total variation": tuned_variation(validation)}
    if not args.no_cnn:
        methods["U-Net"] = always(fit("U-Net", UNet, UNET_RATE, budget=budget)[0])
    methods["sparse coding"] = always(model)
    methods["pretrained"] = always(SparseReconstructor(pretrained=True))
    draw(methods, args.figure)
    if args.average:
        methods["4 views"] = always(partial(averaged, model))

    print(f"\n{'PSNR, dB':<28}", *[f"{name:>16}" for name in methods])
    for task in TASKS[:1] if args.only_25 else TASKS:
        scores = [psnr(method(task), test, task) for method in methods.values()]
        print(f"{task!s:<28}", *[f"{score:16.2f}" for score in scores], flush=True)
    print(f"\nThe pictures are in {args.figure}")


if __name__ == "__main__":
    main()
