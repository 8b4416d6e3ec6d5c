"""The choice between plain PyTorch and the fused CPU kernels."""

from collections.abc import Callable
from typing import Literal, get_args

from torch import Tensor

from torch_iista.layers import Layer, State
from torch_iista.problems import Problem
from torch_iista.stopping import Stopping

Backend = Literal["auto", "torch", "fused"]
Unroll = Callable[[Problem, list[Layer], bool], Tensor]


def checked(backend: Backend) -> Backend:
    if backend not in get_args(Backend):
        raise ValueError(f"backend must be one of {get_args(Backend)}, not {backend!r}")
    return backend


def unroll(
    backend: Backend, problem: Problem, steps: list[Layer], all_layers: bool, plain: Unroll
) -> Tensor:
    """The codes after `steps`, from the kernels or from `plain`."""
    return plain(problem, steps, all_layers)


def converge(
    backend: Backend, problem: Problem, layer: Layer, state: State, stopping: Stopping
) -> tuple[State, Tensor, Tensor] | None:
    """The final state, iterations and convergence from the kernels; None to run in PyTorch."""
    return None
