"""Linear systems that are given as products, one for each signal."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_iista.support.tensors import safe_divisor


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The real inner product of each pair of rows, as a column."""
    return (left.conj() * right).real.sum(1, keepdim=True)


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], target: Tensor, rtol: float, steps: int
) -> tuple[Tensor, Tensor]:
    """Solves product(v) = target for a positive definite product. Says which rows met `rtol`."""
    v, residual, direction = torch.zeros_like(target), target, target
    left = inner(residual, residual)
    allowed = rtol**2 * left
    for _ in range(steps):
        if not (is_running := left > allowed).any():
            break
        image = product(direction)
        step = (left / safe_divisor(inner(direction, image))).where(is_running, 0)
        v, residual = v + step * direction, residual - step * image
        former, left = left, inner(residual, residual)
        direction = residual + left / safe_divisor(former) * direction * is_running
    return v, (left <= allowed)[:, 0]
