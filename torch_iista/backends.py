"""The choice between plain PyTorch and a layer's fused kernel."""

import gc
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from importlib import import_module
from operator import attrgetter
from types import ModuleType
from typing import TYPE_CHECKING, Literal, get_args

from torch import Tensor

from torch_iista import torch_internals
from torch_iista.problems import Problem
from torch_iista.stopping import Stopping
from torch_iista.tensors import is_concrete

if TYPE_CHECKING:
    from torch_iista.layers import Layer, State

Backend = Literal["auto", "torch", "fused"]
_KERNEL_OF = attrgetter("fused_kernel")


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


def checked(backend: Backend) -> Backend:
    if backend not in get_args(Backend):
        raise ValueError(f"backend must be one of {get_args(Backend)}, not {backend!r}")
    return backend


def kernel_for(backend: Backend, problem: Problem, steps: list["Layer"]) -> Kernel | None:
    """The kernel that can run these layers on this problem, or None for plain PyTorch."""
    if backend == "torch" or not is_concrete(problem.y):
        return None
    kernel, need = steps[0].fused_kernel, None
    if kernel is None:
        need = f"a layer with a fused kernel, such as IISTALayer, not {type(steps[0]).__name__}"
    elif [*map(_KERNEL_OF, steps)].count(kernel) < len(steps):
        need = "the same kind of layer at every depth"
    elif torch_internals.have_hooks(steps):
        need = "layers without hooks or parametrizations"
    elif torch_internals.missing:
        _say_once(f"this version of PyTorch differs ({min(torch_internals.missing)})")
        need = "private parts of PyTorch that this version lacks"
    else:
        need = kernel.lacks(problem, steps)
    if need and checked(backend) == "fused":
        raise ValueError(f'backend="fused" needs {need}; backend="auto" runs this in PyTorch')
    return None if need else kernel


def kernel_to_unroll(backend: Backend, problem: Problem, steps: list["Layer"]) -> Kernel | None:
    """The kernel that a network should take: one that can run, and is demanded or quicker."""
    kernel = kernel_for(backend, problem, steps)
    return kernel if kernel and (backend == "fused" or kernel.pays(problem, steps)) else None


@cache
def kernel_module(name: str) -> ModuleType | None:
    """A module of `torch_iista.kernels`, or None if numba cannot run. numba is slow to load."""
    was_collecting = gc.isenabled()
    gc.disable()  # numba makes so many objects that collecting them would take a third of the time
    try:
        import_module("torch_iista.kernels.compiler")
    except ImportError as error:
        _say_once(str(error))
        return None
    finally:
        if was_collecting:
            gc.enable()
    return import_module(f"torch_iista.kernels.{name}")


@cache
def _say_once(cause: str) -> None:
    message = f"torch_iista runs in plain PyTorch, without its fused kernels, because {cause}"
    warnings.warn(message, RuntimeWarning, stacklevel=1)
