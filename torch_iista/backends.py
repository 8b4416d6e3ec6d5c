"""The choice between plain PyTorch and a layer's fused kernel."""

from operator import attrgetter
from typing import Literal, get_args

from torch_iista.layers import Kernel, Layer
from torch_iista.problems import Problem
from torch_iista.support import torch_internals
from torch_iista.support.loading import warn_without_kernels
from torch_iista.support.tensors import is_concrete

Backend = Literal["auto", "torch", "fused"]
_KERNEL_OF = attrgetter("fused_kernel")


def checked(backend: Backend) -> Backend:
    if backend not in get_args(Backend):
        raise ValueError(f"backend must be one of {get_args(Backend)}, not {backend!r}")
    return backend


def kernel_for(backend: Backend, problem: Problem, steps: list[Layer]) -> Kernel | None:
    """The kernel that can run these layers on this problem, or None for plain PyTorch."""
    if backend == "torch" or not is_concrete(problem.y):
        return None
    kernel, need = steps[0].fused_kernel, None
    if kernel is None:
        example = "IISTALayer without a controller"
        need = f"a layer with a fused kernel, such as {example}, not {type(steps[0]).__name__}"
    elif [*map(_KERNEL_OF, steps)].count(kernel) < len(steps):
        need = "the same kind of layer at every depth"
    elif torch_internals.have_hooks(steps, or_global=backend != "fused"):
        need = "layers without hooks or parametrizations"
    elif torch_internals.missing:
        warn_without_kernels(f"this version of PyTorch differs ({min(torch_internals.missing)})")
        need = "private parts of PyTorch that this version lacks"
    else:
        need = kernel.lacks(problem, steps)
    if need and checked(backend) == "fused":
        raise ValueError(f'backend="fused" needs {need}; backend="auto" runs this in PyTorch')
    return None if need else kernel


def kernel_to_unroll(backend: Backend, problem: Problem, steps: list[Layer]) -> Kernel | None:
    """The kernel that a network should take: one that can run, and is demanded or quicker."""
    kernel = kernel_for(backend, problem, steps)
    is_wanted = kernel and (backend == "fused" or kernel.pays(problem, steps))
    return kernel if kernel and is_wanted and kernel.can_unroll(problem, steps) else None
