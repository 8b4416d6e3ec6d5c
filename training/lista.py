"""The block that a user would write by hand, and what else `SparseCoding`'s studies share."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from statistics import median
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional


class ListaBlock(nn.Module):
    """x⁺ = relu(x + τ·Dᵀ(y − Dx) − θ), with unit atoms, and a learned τ and θ for each layer.

    Args:
        shape: (atoms, features), or (atoms, channels, side, side) for a convolution.
        step, threshold: where τ and θ start.
        lean: whether τ multiplies the residual and not the codes, which saves time and memory.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        depth: int = 4,
        step: float = 0.1,
        threshold: float = 0.1,
        stride: int = 1,
        lean: bool = False,
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(shape) / torch.Size(shape[1:]).numel() ** 0.5)
        self.steps = nn.Parameter(torch.full((depth,), step))
        self.thresholds = nn.Parameter(torch.full((depth,), threshold))
        self.lean, self.analyse, self.synthesise = lean, functional.linear, torch.matmul
        if len(shape) > 2:
            layout: Any = {"stride": stride, "padding": (shape[-1] - stride) // 2}
            self.analyse = partial(functional.conv2d, **layout)
            self.synthesise = partial(functional.conv_transpose2d, **layout)

    @property
    def atoms(self) -> Tensor:
        return functional.normalize(self.weight.flatten(1)).view_as(self.weight)

    def forward(self, y: Tensor) -> Tensor:
        D = self.atoms
        x: Any = None
        for step, threshold in zip(self.steps, self.thresholds, strict=True):
            r = y if x is None else y - self.synthesise(x, D)
            move = self.analyse(step * r, D) if self.lean else step * self.analyse(r, D)
            x = ((move if x is None else x + move) - threshold).relu()
        return x

    def decode(self, x: Tensor) -> Tensor:
        return self.synthesise(x, self.atoms)


def without_integral(block: Any) -> Any:
    """One of our blocks with k_i held at 0."""
    for layer in block.layers:
        layer.raw_k_i.requires_grad_(False).zero_()
    return block


def milliseconds(trainers: Mapping[str, Callable[..., Any]], steps: int = 40) -> dict[str, str]:
    """For a step of each `trainer(steps=...)`. They take turns, lest the machine's speed drift."""
    times: dict[str, list[float]] = {name: [] for name in trainers}
    for _ in range(7):
        for name, trainer in trainers.items():
            start = time.perf_counter()
            trainer(steps=steps)
            times[name].append(1e3 * (time.perf_counter() - start) / steps)
    return {name: f"{median(each):.1f}" for name, each in times.items()}
