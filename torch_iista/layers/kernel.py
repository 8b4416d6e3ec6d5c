"""What a layer declares as its `fused_kernel`. The compiled code is loaded only when it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING

from torch import Tensor

from torch_iista.problems import Problem
from torch_iista.support.stopping import Stopping

if TYPE_CHECKING:
    from torch_iista.layers.base import Layer, State


class Kernel(ABC):
    """A quicker way to run a stack of one kind of layer, which names it as its `fused_kernel`."""

    @abstractmethod
    def lacks(self, problem: Problem, steps: list["Layer"]) -> str | None:
        """What it needs and does not find here, as the end of a sentence. None if it can run."""

    def pays(self, problem: Problem, steps: list["Layer"]) -> bool:
        """Whether a network is quicker this way, so that `backend="auto"` should take it."""
        return True

    @abstractmethod
    def unroll(self, problem: Problem, steps: list["Layer"], all_layers: bool) -> Tensor:
        """The codes after the last step, or after each. It calls `adapt` where a layer needs it."""

    def freeze(
        self, problem: Problem, steps: list["Layer"]
    ) -> Callable[[Tensor], Tensor | None] | None:
        """A quicker function from y to codes, for an operator and layers that will never change.

        That function gives None for a y that it cannot take. Without one, `unroll` is used.
        """
        return None

    def converge(
        self, problem: Problem, layer: "Layer", state: "State", stopping: Stopping
    ) -> tuple["State", Tensor, Tensor] | None:
        """The final state, and each signal's steps and `Reason`. None leaves it to PyTorch."""
        return None
