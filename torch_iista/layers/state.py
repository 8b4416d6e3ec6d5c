"""What a layer carries from step to step, and where that comes to rest."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import Enum, auto
from typing import Any, Self

from torch import Tensor

from torch_iista.problems import Problem


@dataclass(frozen=True)
class State:
    """The codes x and their thresholds' weights λ. Every field starts with the batch's shape."""

    x: Tensor
    lam: Tensor

    def tensors(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def controller(self) -> Tensor:
        """A real tensor, shaped like x, on which every gain of the last step's controller acts."""
        return self.lam

    def dense(self, x: Tensor, problem: Problem) -> Tensor:
        """The x of this state, or of an earlier one, as the problem's dense codes."""
        return x

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*map(function, self.tensors()))


class FixedPoint(Enum):
    """Which equation holds where a layer has converged. `solve` differentiates that equation."""

    #: The state is unchanged by `step`. This is right for any layer whose thresholds stay above 0.
    STEP = auto()
    #: The thresholds have gone to 0, and ∇f = 0 on the support.
    SUPPORT = auto()
    #: `SUPPORT` for a signal that is fitted exactly, and `STEP` for the others.
    SUPPORT_IF_EXACT = auto()


#: A layer, or anything else that takes (problem, state) to the next state.
Step = Callable[[Problem, Any], State]


@dataclass(frozen=True)
class Course:
    """A pass through a stack of layers, for which all that the steps share has been prepared."""

    #: None leaves it to the first step to start from x = 0.
    first_state: State | None
    #: What takes the step of each layer.
    steps: list[Any]
    #: What a code of 1 stands for in the states, if not for itself.
    units: Tensor | None = None
    #: Whether the codes alone give every gain a gradient. `State.controller` is then not asked.
    reaches_all_gains: bool = False
