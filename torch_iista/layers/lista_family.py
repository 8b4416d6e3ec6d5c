"""What LISTA, LISTA-CP and ALISTA share: a step along W(y − Ax), then a learned threshold."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_iista.layers.back_projection import BackProjection
from torch_iista.layers.base import Gains, Layer, State
from torch_iista.layers.gains import NON_NEGATIVE, POSITIVE, Gain, GainValue, Names
from torch_iista.operators import Matrix, Operator
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.support.tensors import is_concrete, matvec, safe_divisor

#: However deep the network, `decay` lowers a gain's start by no more than this factor.
_MOST_DECAY = 1e-4
#: With a damped W, a learned γ and boost start at this share of their values, over the depth.
_DAMPED_STEP = 0.3


@dataclass(frozen=True)
class CountedState(State):
    #: The steps taken. Support selection widens with them, in a tied network too.
    steps: Tensor


class LISTAFamilyLayer(Layer):
    """x⁺ = S_θ(x + γ·W(y − Ax)), with or without support selection.

    `_version` is 2 if W is damped. `prepare` decides that once, so that W does not jump while A
    is learned, and stored weights bring their own version.
    """

    gamma = Gain(POSITIVE, unit="/‖WA‖", default=1.8)
    theta = Gain(NON_NEGATIVE, unit="·γ", default=0.6)
    analytic = True
    #: Only `prepare` reads it, so it is not among the saved `options`.
    may_damp = True
    decaying: ClassVar[tuple[str, ...]] = ("theta",)
    _version_matters = True

    def __init__(
        self,
        learn: Names,
        nonnegative: bool,
        prox: Prox | None,
        decay: float,
        support_selection: bool = False,
        percent: float = 1.2,
        max_percent: float = 13.0,
        smoothing: float = 0.0,
        **gains: GainValue | None,
    ) -> None:
        for name, value in (("percent", percent), ("max_percent", max_percent)):
            if not 0 < value <= 100:
                raise ValueError(f"{name} must lie in (0, 100], but is {value}")
        if not 0 < decay <= 1:
            raise ValueError(f"decay must lie in (0, 1], but is {decay}")
        if not 0 <= smoothing <= 1:
            raise ValueError(f"smoothing must lie in [0, 1], but is {smoothing}")
        super().__init__(learn, nonnegative, prox, **gains)
        self.decay, self.support_selection = decay, support_selection
        self.percent, self.max_percent, self.smoothing = percent, max_percent, smoothing

    @torch.no_grad()
    def prepare(self, operator: Operator, position: int) -> None:
        # Trained end to end from one θ at every depth, these networks stall 20 dB short.
        for name in set(self.decaying).intersection(self.learned):
            self._scale_start(name, max(self.decay**position, _MOST_DECAY))
        is_open = self.may_damp and self.analytic and self._version == 1
        matrix = operator.as_matrix() if is_open else None
        if matrix is None or not is_concrete(matrix.A):
            return
        if self._projection_of(matrix).needs_damping:
            self._version = 2
            # Full steps would add up to A⁺ again. A θ that does not follow γ would stop short ones.
            if "gamma" in self.learned and {"gamma", "theta"}.issubset(self.relative):
                for name in {"gamma", "boost"}.intersection(self.learned):
                    self._scale_start(name, _DAMPED_STEP / (position + 1))

    def _scale_start(self, name: str, factor: float) -> None:
        start = self.stored_gain(name) * factor
        self.get_parameter(self.keys[name]).copy_(self.interval(name).unconstrain(start))

    def start(self, problem: Problem, x: Tensor) -> CountedState:
        steps = x.new_zeros((*problem.batch_shape, 1), dtype=torch.long)
        return CountedState(x, torch.zeros_like(x.real), steps)

    def step(self, problem: Problem, state: CountedState, gains: Gains) -> CountedState:
        z, steps = self.advance(problem, state.x, gains), state.steps + 1
        x = self.prox.shrink(z, gains["theta"])
        if self.support_selection:
            x = self._select_support(z, x, gains["theta"], steps)
        return CountedState(x, (gains["theta"] / gains["gamma"]).expand(x.shape), steps)

    def advance(self, problem: Problem, x: Tensor, gains: Gains) -> Tensor:
        """The point to threshold."""
        residual = problem.y - problem.operator(x)
        return x + gains["gamma"] * matvec(self.weights(problem), residual)

    def weights(self, problem: Problem) -> Tensor:
        """W, of shape (n, m)."""
        return self.back_projection(problem).W

    def back_projection(self, problem: Problem) -> BackProjection:
        matrix = problem.least_squares_matrix()
        if matrix is None:
            raise TypeError(
                f"{type(self).__name__} needs LeastSquares with a matrix, not "
                f"{type(problem).__name__} with a {type(problem.operator).__name__}"
            )
        return self._projection_of(matrix)

    def _projection_of(self, matrix: Matrix) -> BackProjection:
        form = self.analytic, self._version > 1
        return matrix.derive((BackProjection, *form), lambda: BackProjection(matrix.A, *form))

    def gains(self, problem: Problem) -> Gains:
        projection, gains = self.back_projection(problem), super().gains(problem)
        if "gamma" in self.relative:
            gains["gamma"] = gains["gamma"] / projection.norm
        if "theta" in self.relative:
            gains["theta"] = gains["theta"] * gains["gamma"]
        return gains

    def movement(
        self, problem: Problem, old: CountedState, new: CountedState, gains: Gains
    ) -> Tensor:
        moved = super().movement(problem, old, new, gains)
        if not self.support_selection:
            return moved
        # x can rest while the selection is still widening.
        widening = new.steps * self.percent < self.max_percent
        return moved.masked_fill(widening, torch.finfo(moved.dtype).max)

    def _select_support(self, z: Tensor, shrunk: Tensor, theta: Tensor, steps: Tensor) -> Tensor:
        """Restores the entries that are over the threshold and among this step's largest."""
        size = self.prox.magnitude(self.prox.shrink(z, theta.new_zeros(())))
        is_over = (size - theta).detach().sign().relu()
        if self.smoothing and torch.is_grad_enabled():
            soft = ((size - theta) / safe_divisor(self.smoothing * theta.detach())).sigmoid()
            is_over = is_over + (soft - soft.detach())
        z = z.relu() if self.prox.needs_real_codes else z  # a group may hold negative entries
        return shrunk.lerp(is_over * z, self._is_among_largest(size.detach(), steps).to(z.dtype))

    def _is_among_largest(self, size: Tensor, steps: Tensor) -> Tensor:
        n = size.shape[-1]
        most = round(self.max_percent * n / 100)
        count = (steps * (self.percent * n / 100)).round().clamp(max=most).long()
        largest = torch.nn.functional.pad(size.topk(most).values, (1, 0), value=torch.inf)
        return size >= largest.gather(-1, count)
