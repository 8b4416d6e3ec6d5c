"""What the I-ISTA forms' kernels need of a matrix, of layers and of their state."""

from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_iista.kernels.stack import self_tuning_backward, self_tuning_rule
from torch_iista.kernels.stack.iista_backward import Scratch, backpropagate
from torch_iista.kernels.stack.iista_rule import GAIN_NAMES, GAMMA, IISTARule
from torch_iista.kernels.stack.layout import Record
from torch_iista.kernels.stack.plan import Plan
from torch_iista.kernels.stack.unrolled import Bars
from torch_iista.layers import State
from torch_iista.layers.base import Gains
from torch_iista.layers.rules import self_tuning
from torch_iista.layers.rules.falling import HELD_BACK_SHARE
from torch_iista.layers.rules.two_sided import TwoSidedState
from torch_iista.operators import Matrix
from torch_iista.operators.whitening import SpectralWhitening
from torch_iista.problems import Problem
from torch_iista.problems.whitened import least_damping
from torch_iista.support.tensors import power_floor, safe_divisor


class IISTAPlan(Plan):
    """For the paper's rule on the loss as it is: R = A, and all weights are 1."""

    gain_names: ClassVar[tuple[str, ...]] = GAIN_NAMES
    own_vectors, typical_steps = 2, 1000
    is_two_sided = False

    def __init__(self, matrix: Matrix) -> None:
        rows = matrix.A.detach()
        super().__init__(rows, None, torch.ones_like(rows[0]))

    def weights(self, gamma: Tensor) -> Tensor:
        return gamma.new_ones(len(gamma), len(self.rows))

    def weight_slopes(self, rule: IISTARule) -> ndarray:
        return np.zeros_like(rule.weights)

    def gram_pays(self, steps: int, is_network: bool, is_reused: bool) -> bool:
        # Nothing else is factorised here, and a network's steps are often too dense to use G.
        return steps >= (8 if is_network else 4) * self.rows.shape[1]

    def absent_gains(self, gains: Gains) -> Gains:
        zeros = torch.zeros_like(gains["alpha"])
        return {"gamma": zeros, "mu": zeros, "leak": gains["alpha"]}

    def make_rule(self, table: Tensor, layer: Any) -> IISTARule:
        return IISTARule(
            table.numpy(),
            self.weights(table[:, GAMMA, None]).numpy(),
            1 / self.residual_form.inverse_norms,
            layer.prox.fused_as == "nonnegative",
            self.is_two_sided,
            "lambda0" in layer.relative,
            HELD_BACK_SHARE,
        )

    def first_state(self, problem: Problem, layer: Any, gains: Gains) -> State:
        return layer.first_state(problem, problem.zeros(), gains)

    def pack(self, state: Any, size: ndarray, units: ndarray) -> list[Any]:
        previous, v = state.x, np.zeros_like(state.x)
        if isinstance(state, TwoSidedState):
            previous, v = state.previous, state.v
        return [each / units for each in (state.x, previous, state.gradient, state.lam, v)]

    def unpack(
        self, vectors: list[Any], level: ndarray, size: ndarray, units: ndarray
    ) -> TwoSidedState:
        x, previous, gradient, lam, v = (each * units for each in vectors)
        return TwoSidedState(x, lam, gradient, v, previous)

    def backpropagate(self, rule: IISTARule, record: Record, bars: Bars) -> None:
        bars.fill(partial(backpropagate, rule, record), Scratch)


class WhitenedPlan(IISTAPlan):
    """For the whitened loss, whose weights are 1/(s² + γ), scaled so that β = 1."""

    typical_steps, gram_pays = 50, Plan.gram_pays

    def __init__(self, matrix: Matrix) -> None:
        self.whitening = cast(SpectralWhitening, matrix.normalized.whitening)  # as A is constant
        Plan.__init__(self, self.whitening.rows, self.whitening.basis, 1 / matrix.atom_norms)

    def weights(self, gamma: Tensor) -> Tensor:
        gamma = gamma + least_damping(gamma.dtype)
        return self.whitening.weights(gamma) / safe_divisor(self.whitening.norm(gamma))

    def weight_slopes(self, rule: IISTARule) -> ndarray:
        powers, gamma = self.whitening.powers, torch.from_numpy(rule.gains[:, GAMMA, None])
        inverse = (1 / (powers + gamma + least_damping(gamma.dtype))).numpy()
        return rule.weights * (inverse[:, -1:] - inverse)


class TwoSidedPlan(IISTAPlan):
    is_two_sided = True


class WhitenedTwoSidedPlan(WhitenedPlan):
    is_two_sided = True


class SelfTuningPlan(WhitenedPlan):
    gain_names, own_vectors, typical_steps = self_tuning_rule.GAIN_NAMES, 5, 30
    rounding = self_tuning.ROUNDING

    def make_rule(self, table: Tensor, layer: Any) -> Any:
        whitening, weights = self.whitening, self.weights(table[:, GAMMA, None])
        return self_tuning_rule.SelfTuningRule(
            table.numpy(),
            weights.numpy(),
            whitening.powers.numpy(),
            1 / self.residual_form.inverse_norms,
            layer.prox.fused_as == "nonnegative",
            "lambda0" in layer.relative,
            bool(layer.constrained),
            float(weights[0] @ whitening.powers / whitening.atoms),
            float(self.counts[0]),
            float(self.counts[1]),
            power_floor(table.dtype),
            self_tuning.least_telling_move(table.dtype),
            self_tuning.HIGHEST_SNR,
            self_tuning.RESTING_LOG_SNR,
            self_tuning.STILLNESS,
            self_tuning.STEEPEST,
            self_tuning.MEMORY,
            self_tuning.FADED,
        )

    @property
    def counts(self) -> tuple[Tensor | int, Tensor | int]:
        """The atoms and the rank, as the layer's `Standardized` has them."""
        return self.whitening.atoms, self.whitening.rank

    def pack(self, state: Any, size: ndarray, units: ndarray) -> list[Any]:
        numbers = [np.broadcast_to(each, state.x.shape) for each in (state.curvature, state.fading)]
        return [*super().pack(state, size, units), state.gradient / units, *numbers]

    def unpack(
        self, vectors: list[Any], level: ndarray, size: ndarray, units: ndarray
    ) -> TwoSidedState:
        common = super().unpack(vectors[:5], level, size, units).tensors()
        return self_tuning.SelfTuningState(*common, *[each[..., :1].copy() for each in vectors[6:]])

    def backpropagate(self, rule: Any, record: Record, bars: Bars) -> None:
        bars.fill(partial(self_tuning_backward.backpropagate, rule, record), Scratch)


class BalancedPlan(SelfTuningPlan):
    """In the units of the matrix's `Balance`."""

    def __init__(self, matrix: Matrix) -> None:
        balance = matrix.balance
        self.whitening = whitening = cast(SpectralWhitening, balance.whitening)
        self.repeats = balance.overlap.repeats
        norms = matrix.atom_norms * balance.shares
        Plan.__init__(self, whitening.rows, whitening.basis, 1 / norms)
        if balance.has_uneven_rows:
            vectors = torch.stack([whitening.powers, balance.to_noise, balance.to_error])
            self.residual_form = self.residual_form._replace(balance=vectors.numpy())

    @property
    def counts(self) -> tuple[Tensor | int, Tensor | int]:
        return self.whitening.atoms, self.whitening.rank / self.repeats


class UnwhitenedSelfTuningPlan(SelfTuningPlan):
    """Its backward pass needs orthogonal rows too, so it only gives them equal weights."""

    def weights(self, gamma: Tensor) -> Tensor:
        powers = self.whitening.powers
        return (1 / safe_divisor(powers[-1])).repeat(len(gamma), len(powers))

    @property
    def counts(self) -> tuple[Tensor | int, Tensor | int]:
        return self.rows.shape[1], len(self.rows)
