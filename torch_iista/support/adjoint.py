"""Giving a solution the gradient of the equations that it satisfies."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_iista.support.tensors import full_precision
from torch_iista.support.torch_internals import for_each_gradient

#: From the cotangent of a solution to those of its equations.
Adjoint = Callable[[Tensor], Sequence[Tensor]]


def with_adjoint(caller: str, adjoint: Adjoint, x: Tensor, *equations: Tensor) -> Tensor:
    """x, with a gradient that `adjoint` hands on to `equations`. Errors name `caller`."""
    return _WithAdjoint.apply(caller, adjoint, x, *equations)


class _WithAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, caller: str, adjoint: Adjoint, x: Tensor, *equations: Tensor) -> Tensor:
        ctx.caller, ctx.adjoint = caller, adjoint
        return x.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                f"{ctx.caller} has no second derivatives (create_graph): use UnrolledNet"
            )
        with full_precision(cotangent.device):
            return None, None, None, *for_each_gradient(ctx.adjoint, cotangent)
