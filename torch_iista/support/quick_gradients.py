"""Functions of whole codes whose gradients autograd would take in many more passes."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_iista.support.tensors import is_traced, needs_gradient, squares

#: On fewer entries, calling back into Python costs more than it saves.
_FEWEST_ENTRIES = 2**13


def soft_threshold(z: Tensor, threshold: Tensor) -> Tensor:
    """sign(z)·max(|z| − threshold, 0), for a real z."""
    return (_SoftThreshold.apply if _pays(z, threshold) else _shrunk)(z, threshold)


def energy(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The sum of squares over `dims`, which are kept."""
    if len(dims) == 1 and not (torch.is_grad_enabled() or is_traced()):
        length = torch.linalg.vector_norm(values, 2, dims, True)  # one pass, and no temporary
        return length * length
    return (_Energy.apply if _pays(values) else _summed)(values, dims)


def plus_multiple(base: Tensor, gain: Tensor, codes: Tensor) -> Tensor:
    """base + gain·codes."""
    if not torch.is_grad_enabled():
        return base.addcmul(gain, codes)
    is_quicker = _pays(codes, base, gain) and gain.numel() == 1 and codes.shape == base.shape
    if is_quicker and base.dtype == gain.dtype == codes.dtype:
        return _PlusMultiple.apply(base, gain.reshape(()), codes)
    return base + gain * codes


def _shrunk(z: Tensor, threshold: Tensor) -> Tensor:
    return z - z.clamp(-threshold, threshold)


def _summed(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    return squares(values).sum(dims, keepdim=True)


def _pays(codes: Tensor, *others: Tensor) -> bool:
    if not torch.is_grad_enabled() or is_traced() or codes.numel() < _FEWEST_ENTRIES:
        return False
    tensors = [each for each in (codes, *others) if isinstance(each, Tensor)]
    return needs_gradient(*tensors) and all(unpack_dual(each).tangent is None for each in tensors)


class _SoftThreshold(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, threshold: Tensor) -> Tensor:
        x = _shrunk(z, threshold)
        ctx.save_for_backward(x.sign())  # not x, which its caller may change in place
        ctx.shape = threshold.shape if ctx.needs_input_grad[1] else None
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None]:
        (sign,) = ctx.saved_tensors
        outward = gradient * sign
        to_threshold = None if ctx.shape is None else -outward.sum_to_size(ctx.shape)
        return outward * sign if torch.is_grad_enabled() else outward.mul_(sign), to_threshold


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, dims: tuple[int, ...]) -> Tensor:
        ctx.save_for_backward(values)
        return _summed(values, dims)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.saved_tensors[0] * (2 * gradient), None


class _PlusMultiple(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, base: Tensor, gain: Tensor, codes: Tensor) -> Tensor:
        ctx.save_for_backward(gain, codes if ctx.needs_input_grad[1] else None)
        return base.addcmul(gain, codes)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        (gain, codes), to_gain = ctx.saved_tensors, None
        if codes is not None:
            order = sorted(range(codes.ndim), key=lambda dim: -codes.stride()[dim])
            to_gain = gradient.permute(order).flatten() @ codes.permute(order).flatten()
        return gradient, to_gain, gain * gradient
