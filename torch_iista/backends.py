"""The choice between plain PyTorch and the fused CPU kernels."""

from collections.abc import Callable
from typing import Literal, get_args

import torch
from torch import Tensor

from torch_iista.layers import AdaptiveIISTALayer, IISTALayer, Layer, State
from torch_iista.operators import Matrix, as_operator
from torch_iista.problems import LeastSquares, Problem
from torch_iista.prox import NonNegative, SoftThreshold
from torch_iista.stopping import Stopping
from torch_iista.tensors import is_traced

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
    if not _fuses(backend, problem, steps):
        return plain(problem, steps, all_layers)
    differentiable = torch.is_grad_enabled() and (
        problem.y.requires_grad
        or any(tensor.requires_grad for layer in steps for tensor in layer.stored_tensors())
    )
    # Only the adaptive rule has a backward kernel; the other would run twice.
    if differentiable and backend == "auto" and type(steps[0]) is IISTALayer:
        return plain(problem, steps, all_layers)
    from torch_iista.kernels import unrolled

    return unrolled.unroll(problem, _constant_matrix(problem), steps, all_layers, differentiable)


def converge(
    backend: Backend, problem: Problem, layer: Layer, state: State, stopping: Stopping
) -> tuple[State, Tensor, Tensor] | None:
    """The final state, iterations and convergence from the kernels; None to run in PyTorch."""
    if not _fuses(backend, problem, [layer]):
        return None
    from torch_iista.kernels import launch

    return launch.converge(_constant_matrix(problem), problem.y, layer, state, stopping)


def _fuses(backend: Backend, problem: Problem, steps: list[Layer]) -> bool:
    if backend == "torch" or is_traced():
        return False
    need = _problem_need(problem) or _layer_need(steps)
    if need and checked(backend) == "fused":
        raise ValueError(f'backend="fused" needs {need}; backend="auto" runs this in PyTorch')
    return need is None


def _problem_need(problem: Problem) -> str | None:
    """What the kernels need and this problem lacks."""
    operator = problem.operator
    if type(problem) is not LeastSquares or type(operator) is not Matrix or operator.A.ndim != 2:
        return "least squares with one matrix for all signals"
    if not problem.y.is_cpu or problem.y.is_complex():
        return "real data on the CPU"
    if operator.requires_grad and torch.is_grad_enabled():
        return "a matrix that takes no gradient"
    return None


def _layer_need(steps: list[Layer]) -> str | None:
    first = steps[0]
    if type(first) not in (IISTALayer, AdaptiveIISTALayer):
        return f"an IISTALayer or an AdaptiveIISTALayer, not {type(first).__name__}"
    if type(first.prox) not in (SoftThreshold, NonNegative):
        return f"plain or non-negative sparsity, not {first.prox}"
    if any(first.shapes.values()):
        return "gains that are single numbers"
    kind = (type(first), type(first.prox), first.signature)
    for layer in steps:
        if (type(layer), type(layer.prox), layer.signature) != kind:
            return "the same kind of layer at every depth"
        if layer._forward_hooks or layer._forward_pre_hooks or layer._backward_hooks:
            return "layers without hooks"
    return None


def _constant_matrix(problem: Problem) -> Matrix:
    matrix = problem.operator
    assert isinstance(matrix, Matrix)
    if matrix.requires_grad:  # though no gradient is being taken now
        matrix = as_operator(matrix.A)
    assert isinstance(matrix, Matrix)
    return matrix
