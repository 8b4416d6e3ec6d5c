"""What the adaptive rule's two kernels need of a matrix, of layers and of their state."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_iista.kernels.stack.adaptive_backward import Scratch, backpropagate
from torch_iista.kernels.stack.adaptive_rule import GAIN_NAMES, GAMMA, AdaptiveRule
from torch_iista.kernels.stack.layout import Record
from torch_iista.kernels.stack.plan import Plan
from torch_iista.kernels.stack.unrolled import Bars
from torch_iista.layers import State
from torch_iista.layers.adaptive import ExtendedState, power_floor
from torch_iista.layers.base import Gains
from torch_iista.operators import Matrix
from torch_iista.operators.whitening import SpectralWhitening
from torch_iista.problems import Problem
from torch_iista.support.stopping import Stopping


class AdaptivePlan(Plan):
    gain_names, own_vectors, typical_steps = GAIN_NAMES, 3, 50

    def __init__(self, matrix: Matrix) -> None:
        self.whitening = cast(SpectralWhitening, matrix.normalized.whitening)  # as A is constant
        super().__init__(self.whitening.rows, self.whitening.basis, 1 / matrix.atom_norms)

    def absent_gains(self, gains: Gains) -> Gains:
        return dict.fromkeys(("omega", "ramp", "kappa"), torch.zeros_like(gains["nu"]))

    def make_rule(self, table: Tensor, layer: Any) -> AdaptiveRule:
        whitening = self.whitening
        return AdaptiveRule(
            table.numpy(),
            whitening.weights(table[:, GAMMA, None]).numpy(),
            whitening.powers.numpy(),
            layer.prox.fused_as == "nonnegative",
            float(whitening.atoms),
            float(whitening.rank),
            power_floor(table.dtype),
            layer.is_extended,
        )

    def pack(self, state: Any, size: ndarray, units: ndarray) -> list[Any]:
        zeros = np.zeros_like(state.x)
        extension = [zeros, zeros]
        if isinstance(state, ExtendedState):
            extension = [state.gradient / units, state.slope]
        return [state.x / units, state.previous / units, zeros, state.u, *extension]

    def unpack(
        self, vectors: list[Any], level: ndarray, size: ndarray, units: ndarray
    ) -> ExtendedState:
        x, previous, _, u, carried, slope = vectors
        common = x * units, level * size * u, previous * units, u.copy()
        return ExtendedState(*common, carried * units, slope.copy())

    def converge(
        self, problem: Problem, matrix: Matrix, layer: Any, state: State, stopping: Stopping
    ) -> tuple[State, Tensor, Tensor]:
        found, steps, reason = super().converge(problem, matrix, layer, state, stopping)
        if isinstance(found, ExtendedState) and "ramp" not in layer.declared:
            found = replace(found, slope=1 - found.u)
        return found, steps, reason

    def backpropagate(self, rule: AdaptiveRule, record: Record, bars: Bars) -> None:
        bars.fill(partial(backpropagate, self.residual_form, rule, record), Scratch)

    def weight_slopes(self, rule: AdaptiveRule) -> ndarray:
        # With v = 1/(s² + γ), w = c·v and Σ s²·w constant, ∂w/∂γ = w·(Σ s²·w·v / Σ s²·w − v).
        w, v = rule.weights, 1 / (rule.powers + rule.gains[:, GAMMA, None])
        return w * ((rule.powers * w * v).sum(1, keepdims=True) / rule.atoms - v)


PLAN = AdaptivePlan
