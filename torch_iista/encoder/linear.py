"""Linear systems that are given as products, one for each signal."""

from typing import Protocol

import torch
from torch import Tensor

from torch_iista.encoder.batch import Codes
from torch_iista.operators.spectrum import Product
from torch_iista.support.tensors import is_on_host, safe_divisor


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The real inner product of each pair of signals, which keeps their dimensions."""
    return (left.conj() * right).real.sum(tuple(range(1, left.ndim)), keepdim=True)


def conjugate_gradients(
    product: Product, target: Tensor, rtol: float, steps: int, may_stall: bool = True
) -> tuple[Tensor, Tensor]:
    """Solves product(v) = target for a positive definite product. Says which rows met `rtol`.

    Checking for the end stalls a GPU, so there every step is taken unless `may_stall`.
    """
    v, residual, direction = torch.zeros_like(target), target, target
    left = inner(residual, residual)
    allowed = rtol**2 * left
    for _ in range(steps):
        is_running = left > allowed
        if (may_stall or is_on_host(is_running)) and not is_running.any():
            break
        # Masked before it is divided, or a finished row's tiny numbers would give NaN gradients.
        image, former = product(direction), left.where(is_running, 0)
        step = former / safe_divisor(inner(direction, image))
        v, residual = v + step * direction, residual - step * image
        left = inner(residual, residual)
        direction = residual + left / safe_divisor(former) * direction * is_running
    return v, (left <= allowed).flatten()


class LinearMap(Protocol):
    def __call__(self, x: Tensor, /) -> Tensor: ...
    def adjoint(self, y: Tensor, /) -> Tensor: ...
    @property
    def precision(self) -> torch.dtype: ...


def refit(A: LinearMap, y: Tensor, x: Tensor, support: Tensor, nonnegative: bool) -> Codes:
    """Least squares on a support, from x. A non-negative code loses atoms until it is allowed."""
    rtol = torch.finfo(A.precision).eps ** 0.75
    while True:
        x = x * support
        change, _ = conjugate_gradients(
            lambda v: A.adjoint(A(v)) * support,  # noqa: B023
            A.adjoint(y - A(x)) * support,
            rtol,
            steps=100,
        )
        x = x + change
        if not (nonnegative and (x < 0).any()):
            return Codes.of(x, y - A(x), torch.ones_like(support[:, 0]))
        support = x > 0
