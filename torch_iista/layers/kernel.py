"""What a layer declares as its `fused_kernel`. The compiled code is loaded only when it runs."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torch import Tensor

from torch_iista.layers.state import State
from torch_iista.problems import Problem
from torch_iista.support.stopping import Stopping
from torch_iista.support.torch_internals import own_tensors

#: The kind of layer that a kernel runs.
L = TypeVar("L")


class Kernel(ABC, Generic[L]):
    """A quicker way to run a stack of one kind of layer, which names it as its `fused_kernel`."""

    @abstractmethod
    def lacks(self, problem: Problem, steps: list[L]) -> str | None:
        """What it needs and does not find here, as the end of a sentence. None if it can run."""

    def can_unroll(self, problem: Problem, steps: list[L]) -> bool:
        """False leaves this pass of a network to PyTorch, even under `backend="fused"`."""
        return True

    def pays(self, problem: Problem, steps: list[L]) -> bool:
        """Whether a network is quicker this way, so that `backend="auto"` should take it."""
        return True

    @abstractmethod
    def unroll(self, problem: Problem, steps: list[L], all_layers: bool) -> Tensor:
        """The codes after the last step, or after each. It calls `adapt` where a layer needs it."""

    def resume(
        self, problem: Problem, steps: list[L], state: State, all_layers: bool
    ) -> Tensor | None:
        """`unroll` from a state, where that is possible. None leaves it to PyTorch."""
        return None

    def freeze(self, problem: Problem, steps: list[L]) -> Callable[[Tensor], Tensor | None] | None:
        """A quicker function from y to codes, for an operator and layers that will never change.

        That function gives None for a y that it cannot take. Without one, `unroll` is used.
        """
        return None

    def converge(
        self, problem: Problem, layer: L, state: State, stopping: Stopping
    ) -> tuple[State, Tensor, Tensor] | None:
        """The final state, and each signal's steps and `Reason`. None leaves it to PyTorch."""
        return None


def lacks_plain_problem(problem: Problem, layer: Any) -> str | None:
    """What all of our own kernels need and do not find here, as `Kernel.lacks` says it."""
    matrix = problem.least_squares_matrix()
    if matrix is None or matrix.A.ndim != 2:
        names = f"{type(problem).__name__} with a {type(problem.operator).__name__}"
        return f"least squares with one matrix for all signals, not this {names}"
    if not problem.y.is_cpu or problem.y.is_complex():
        return "real data on the CPU"
    if not layer.prox.fused_as:
        return f"plain or non-negative sparsity, not {layer.prox}"
    if any(layer.shapes.values()) or not own_tensors([layer])[0].is_cpu:
        return "gains that are single numbers on the CPU"
    return None
