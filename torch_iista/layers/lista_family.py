"""What LISTA, LISTA-CP and ALISTA share: a step along W(y − Ax), then a learned threshold."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_iista.layers.back_projection import BackProjection, back_projection
from torch_iista.layers.base import Gains, Layer, State
from torch_iista.layers.gains import NON_NEGATIVE, POSITIVE, Gain, GainValue, Names
from torch_iista.operators import Matrix
from torch_iista.operators.whitening import apply
from torch_iista.problems import LeastSquares, Problem
from torch_iista.prox import Prox


@dataclass(frozen=True)
class CountedState(State):
    #: The steps taken. Support selection widens with them, in a tied network too.
    steps: Tensor


class LISTAFamilyLayer(Layer):
    """x⁺ = S_θ(x + γ·W(y − Ax)), with or without support selection."""

    gamma = Gain(POSITIVE, unit="/‖WA‖", default=1.0)
    theta = Gain(NON_NEGATIVE, unit="·γ", default=0.4)
    analytic = True

    def __init__(
        self,
        gamma: GainValue | None,
        theta: GainValue | None,
        learn: Names,
        nonnegative: bool,
        prox: Prox | None,
        support_selection: bool,
        percent: float = 1.2,
        max_percent: float = 13.0,
    ) -> None:
        for name, value in (("percent", percent), ("max_percent", max_percent)):
            if not 0 < value <= 100:
                raise ValueError(f"{name} must lie in (0, 100], but is {value}")
        super().__init__(learn, nonnegative, prox, gamma=gamma, theta=theta)
        self.support_selection = support_selection
        self.percent, self.max_percent = percent, max_percent

    def start(self, problem: Problem, x: Tensor) -> CountedState:
        steps = x.new_zeros((*problem.batch_shape, 1), dtype=torch.long)
        return CountedState(x, torch.zeros_like(x.real), steps)

    def step(self, problem: Problem, state: CountedState, gains: Gains) -> CountedState:
        z, steps = self.advance(problem, state.x, gains["gamma"]), state.steps + 1
        x = self.prox.shrink(z, gains["theta"])
        if self.support_selection:
            x = torch.where(self._selected(x.detach(), steps), z, x)
        return CountedState(x, (gains["theta"] / gains["gamma"]).expand(x.shape), steps)

    def advance(self, problem: Problem, x: Tensor, gamma: Tensor) -> Tensor:
        """The point to threshold."""
        return x + gamma * apply(self.weights(problem), problem.y - problem.operator(x))

    def weights(self, problem: Problem) -> Tensor:
        """W, of shape (n, m)."""
        return self.back_projection(problem).W

    def back_projection(self, problem: Problem) -> BackProjection:
        if not (isinstance(problem, LeastSquares) and isinstance(problem.operator, Matrix)):
            raise TypeError(
                f"{type(self).__name__} needs LeastSquares with a matrix, not "
                f"{type(problem).__name__} with a {type(problem.operator).__name__}"
            )
        return back_projection(problem.operator, self.analytic)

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

    def _selected(self, shrunk: Tensor, steps: Tensor) -> Tensor:
        """The entries that are over the threshold and among this step's largest."""
        size, n = self.prox.magnitude(shrunk), shrunk.shape[-1]
        most = round(self.max_percent * n / 100)
        count = (steps * (self.percent * n / 100)).round().clamp(max=most).long()
        largest = torch.nn.functional.pad(size.topk(most).values, (1, 0), value=torch.inf)
        return (size >= largest.gather(-1, count)) & (size > 0)
