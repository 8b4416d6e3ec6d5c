"""The forms of release b7147de, as views of today's rules. `support.old_paths` serves them."""

from typing import Any, ClassVar

from torch import Tensor

from torch_iista.layers.gains import Gains
from torch_iista.layers.rules import Paper, SelfTuning, TwoSided
from torch_iista.layers.rules.base import Values
from torch_iista.layers.rules.falling import shrinkage
from torch_iista.layers.rules.two_sided import TwoSidedState
from torch_iista.problems import Problem

OpeningState = TwoSidedState


class Form:
    rule: ClassVar[Any]
    extra_gains: ClassVar[tuple[str, ...]] = ()
    units: ClassVar[dict[str, str]] = {}

    def __init__(self, layer: Any) -> None:
        self.layer = layer

    @classmethod
    def defaults(cls, given: Values, has_groups: bool) -> Values:
        return cls.rule.defaults(given, has_groups)

    @classmethod
    def version(cls, given: Values, has_groups: bool) -> int:
        return cls.rule.version(given, has_groups)

    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        return self.rule.prepare(self.layer, problem, stored)[1]

    def loss(self, problem: Problem, gains: Gains) -> Any:
        return self._descent(problem, gains).f

    def first_state(self, problem: Problem, x: Tensor, gains: Gains) -> Any:
        return self.rule.public_start(self._descent(problem, gains).starting_at(x), gains)

    def opening(self, problem: Problem, gains: Gains) -> Any:
        return self.first_state(problem, problem.zeros(), gains)

    def step(self, problem: Problem, state: Any, gains: Gains) -> Any:
        return self.rule.public_step(self._descent(problem, gains), state, gains)

    def lingering(self, problem: Problem, old: Any, new: Any, gains: Gains) -> Tensor:
        return self.rule.lingering(self.layer, problem, old, new, gains)

    def at_rest(self, state: Any) -> Any:
        return self.rule.at_rest(state)

    def instability(self, problem: Problem) -> str | None:
        return self.rule.instability(self.layer, problem, lambda: self.layer.gains(problem))

    def _descent(self, problem: Problem, gains: Gains) -> Any:
        return self.rule.descent(self.layer, problem, gains)


class FallingForm(Form):
    rule, fixed_point = Paper(), Paper.fixed_point

    def prox(self, problem: Problem) -> Any:
        return shrinkage(self.layer, problem)

    def first_threshold(self, problem: Problem, x: Tensor, gains: Gains) -> Tensor:
        return self.first_state(problem, x, gains).lam

    def gradient(self, problem: Problem, state: Any, gains: Gains) -> Tensor:
        return self._descent(problem, gains).gradient(state.x)


class PaperForm(FallingForm): ...


class TwoSidedForm(FallingForm):
    rule, extra_gains = TwoSided(), ("leak", "mu")  # type: ignore[assignment]


class SelfTuningForm(Form):
    rule, fixed_point = SelfTuning(), SelfTuning.fixed_point
    extra_gains = ("rho", "kappa", "rise")
    units: ClassVar[dict[str, str]] = {"tau": "·τ₀"}

    def standard_step(self, loss: Any, state: Any, gains: Gains) -> Any:
        return self.step(loss.problem, state, gains)

    def floor(self, loss: Any, x: Tensor, g: Tensor, length: Any, gains: Gains) -> Tensor:
        descent = self._descent(loss.problem, gains)
        return self.rule.floor(descent, x, g, length + g.real.new_zeros(()), gains)

    def guard(self, along: Tensor, length: Tensor, earlier: Tensor) -> Tensor:
        return self.rule.guard(along, length, earlier)
