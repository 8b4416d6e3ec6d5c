"""Functions of whole codes, in fewer passes and temporaries than plain PyTorch would take."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_iista.support.tensors import is_traced, needs_gradient, squares

#: On fewer entries, calling back into Python costs more than it saves.
_FEWEST_ENTRIES = 2**13


def is_inference() -> bool:
    """Whether nothing records the operations, so that a temporary may be written over."""
    return not (torch.is_grad_enabled() or is_traced())


def spare(temporary: Tensor) -> Any:
    """An `out` for an operation on it. On a large batch, fresh memory costs more than sums do."""
    return temporary if is_inference() else None


def soft_threshold(z: Tensor, threshold: Tensor) -> Tensor:
    """sign(z)·max(|z| − threshold, 0), for a real z."""
    if not is_inference():
        return (_SoftThreshold.apply if _pays(z, threshold) else _shrunk)(z, threshold)
    low = -threshold
    is_spare = isinstance(low, Tensor) and low.shape == z.shape and low.dtype == z.dtype
    held = torch.clamp(z, low, threshold, out=low) if is_spare else z.clamp(low, threshold)
    return torch.sub(z, held, out=held)


def energy(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The sum of squares over `dims`, which are kept."""
    if len(dims) == 1 and is_inference():
        length = torch.linalg.vector_norm(values, 2, dims, True)
        return length.mul_(length)
    is_large = _pays(values) and values.numel() >= 16 * _FEWEST_ENTRIES  # since it saves little
    return (_Energy.apply if is_large else _summed)(values, dims)


def plus_multiple(
    base: Tensor, gain: Tensor, codes: Tensor, sign: int = 1, into: Tensor | None = None
) -> Tensor:
    """base ± gain·codes. `into` is a temporary like the result, which may be written over."""
    if is_inference():
        return torch.addcmul(base, gain, codes, value=sign, out=into)
    gain = gain if sign > 0 else -gain
    is_quicker = _pays(codes, base, gain) and gain.numel() == 1 and codes.shape == base.shape
    if is_quicker and base.dtype == gain.dtype == codes.dtype:
        return _PlusMultiple.apply(base, gain.reshape(()), codes)
    return base + gain * codes


def leaked(integral: Tensor, leak: Tensor, gain: Tensor, values: Tensor) -> Tensor:
    """(1 − leak)·integral + gain·values."""
    if not is_inference():
        return plus_multiple((1 - leak) * integral, gain, values)
    kept = integral.addcmul(leak, integral, value=-1)
    return torch.addcmul(kept, gain, values, out=kept if kept.shape == values.shape else None)


def _shrunk(z: Tensor, threshold: Tensor) -> Tensor:
    return z - z.clamp(-threshold, threshold)


def _summed(values: Tensor, dims: tuple[int, ...]) -> Tensor:
    return (squares(values) if values.is_complex() else values.square()).sum(dims, keepdim=True)


def _pays(codes: Tensor, *others: Tensor) -> bool:
    if is_traced() or codes.numel() < _FEWEST_ENTRIES:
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
