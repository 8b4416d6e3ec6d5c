"""The paper's rule for one signal. Compare layers/iista.py."""

from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_iista.kernels.products import shrink
from torch_iista.kernels.stack.layout import GRADIENT, OWN, PREVIOUS, X
from torch_iista.kernels.stack.plan import Plan
from torch_iista.layers import Layer
from torch_iista.layers.iista import HELD_BACK_SHARE, IISTAState
from torch_iista.operators import Matrix
from torch_iista.problems import Problem

K_I, ALPHA, TAU = range(3)


class IISTARule(NamedTuple):
    gains: ndarray
    weights: ndarray
    nonnegative: bool
    held_back_share: float

    def start(self, vectors: ndarray) -> None:
        """λ is always given."""

    def step(self, vectors: ndarray, width: int, gains: ndarray) -> float:
        x, previous, g, lam = vectors[X], vectors[PREVIOUS], vectors[GRADIENT], vectors[OWN]
        zero, one = x.dtype.type(0), x.dtype.type(1)
        k_i, alpha, tau = gains[K_I], gains[ALPHA], gains[TAU]
        for j in range(width):
            previous[j] = x[j]
            threshold = tau * (lam[j] if lam[j] > zero else zero)
            x[j] = shrink(x[j] - tau * g[j], threshold, self.nonnegative)
            lam[j] = (one - alpha) * lam[j] + k_i * g[j]
        return zero

    def lingering(self, vectors: ndarray, width: int, gains: ndarray, earlier: float) -> float:
        """A share of how far x would have moved with no threshold."""
        x, g = vectors[PREVIOUS], vectors[GRADIENT]
        zero, total = x.dtype.type(0), 0.0
        for j in range(width):
            total += (
                np.float64(shrink(x[j] - gains[TAU] * g[j], zero, self.nonnegative) - x[j]) ** 2
            )
        return self.held_back_share * np.sqrt(total)


class IISTAPlan(Plan):
    gain_names, own_vectors, typical_steps = ("k_i", "alpha", "tau"), 1, 1000

    def __init__(self, matrix: Matrix) -> None:
        rows = matrix.A.detach()
        super().__init__(rows, None, torch.ones_like(rows[0]))

    def gain_columns(self, problem: Problem, steps: list[Layer]) -> dict[str, Tensor]:
        each = [layer.gains(problem) for layer in steps]
        return {name: torch.stack([one[name] for one in each])[:, None] for name in each[0]}

    def make_rule(self, table: Tensor, nonnegative: bool) -> IISTARule:
        weights = table.new_ones(len(table), len(self.rows))
        return IISTARule(table.numpy(), weights.numpy(), nonnegative, HELD_BACK_SHARE)

    def gram_pays(self, steps: int, is_network: bool, is_reused: bool) -> bool:
        # The first steps, which are all that a network takes, are often too dense to use G.
        return steps >= (8 if is_network else 4) * self.rows.shape[1]

    def first_lam(self, problem: Problem, layer: Layer) -> Tensor:
        return layer.start(problem, problem.zeros()).lam

    def pack(self, state: IISTAState, size: Tensor, units: Tensor) -> list[Tensor]:
        return [each / size for each in (state.x, state.x, state.gradient, state.lam)]

    def unpack(
        self, vectors: list[Tensor], level: Tensor, size: Tensor, units: Tensor
    ) -> IISTAState:
        x, _, gradient, lam = vectors
        return IISTAState(x * size, lam * size, gradient * size)


PLAN = IISTAPlan
