"""The choice between plain PyTorch and the fused CPU kernels."""

import gc
import math
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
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
#: The backward kernel reads A once for each signal, which is quick only from the cache.
_LARGEST_TRAINED_BYTES = 2**21
#: The kernels pad a short code to whole vectors, where PyTorch vectorises across signals.
_LARGEST_BATCH_OF_SHORT_CODES = 512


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
    matrix, signals = _constant_matrix(problem), math.prod(problem.batch_shape)
    if backend == "auto" and not _kernels_pay(matrix, signals, steps, differentiable):
        return plain(problem, steps, all_layers)
    return _kernels("unrolled").unroll(problem, matrix, steps, all_layers, differentiable)


def converge(
    backend: Backend, problem: Problem, layer: Layer, state: State, stopping: Stopping
) -> tuple[State, Tensor, Tensor] | None:
    """The final state, iterations and convergence from the kernels; None to run in PyTorch."""
    if not _fuses(backend, problem, [layer]):
        return None
    return _kernels("launch").converge(_constant_matrix(problem), problem.y, layer, state, stopping)


@cache
def _kernels(name: str) -> ModuleType:
    """Imported on first use, because numba is slow to load."""
    was_collecting = gc.isenabled()
    gc.disable()  # numba makes so many objects that collecting them would take a third of the time
    try:
        import_module("numba.core.registry").cpu_target.target_context.refresh()  # its late imports
        return import_module(f"torch_iista.kernels.{name}")
    finally:
        if was_collecting:
            gc.enable()


def _kernels_pay(matrix: Matrix, signals: int, steps: list[Layer], differentiable: bool) -> bool:
    """Whether a network's kernels keep up with PyTorch even if the iterates are dense."""
    n, is_adaptive = matrix.A.shape[1], type(steps[0]) is AdaptiveIISTALayer
    if n < (16 if is_adaptive else 64) and signals > _LARGEST_BATCH_OF_SHORT_CODES:
        return False
    if not is_adaptive:
        # It has no backward kernel, and its plain step is too cheap to beat in a few layers.
        return not differentiable and len(steps) >= 4
    return not differentiable or matrix.A.nbytes <= _LARGEST_TRAINED_BYTES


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
    if any(first.shapes.values()) or not first.stored_tensors()[0].is_cpu:
        return "gains that are single numbers on the CPU"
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
