"""Gradients of codes, with each support held fixed.

On its support a code satisfies F = Aᴴ(y − Ax) − λ·sign(x) = 0, with λ = 0 but for the Lasso. So a
loss with gradient c in x has gradient (∂F/∂θ)ᵀv in θ, where v solves −(∂F/∂x)·v = c.
"""

import torch
from torch import Tensor

from torch_iista.encoder.linear import conjugate_gradients
from torch_iista.encoder.measured import Measured
from torch_iista.support.adjoint import with_adjoint
from torch_iista.support.tensors import norm, safe_divisor

_MOST_STEPS = 4000


def with_support_gradient(operator: Measured, y: Tensor, x: Tensor, lam: Tensor | None) -> Tensor:
    """The flat codes x, connected to A, y and λ."""
    support, phase = x != 0, x.sgn()
    unit = operator.normalized
    norms = unit.norms = operator.atom_norms.detach()
    condition = unit.adjoint(y - operator(x))
    bend = torch.zeros_like(x.real)
    if lam is not None:
        condition = condition - lam * phase / norms
        bend = lam.detach() / safe_divisor(x.abs()) / norms**2
    is_dense = support.sum(1) > operator.m

    def curvature(v: Tensor) -> Tensor:
        turn = v - phase * (phase.conj() * v).real  # which is 0 for real codes
        return (unit.adjoint(unit(v)) + bend * turn) * support

    def solve(cotangent: Tensor) -> list[Tensor]:
        target = cotangent * support / norms
        size = safe_divisor(norm(target, (1,)))
        rtol = torch.finfo(operator.precision).eps ** 0.75
        steps = min(200 + 20 * operator.m, _MOST_STEPS)
        v, solved = conjugate_gradients(curvature, target / size, rtol, steps)
        # A loss that has overflowed is the caller's to handle, as loss scaling does.
        is_finite = size[:, 0].isfinite() & target.isfinite().all(1)
        failed = ~solved | (is_dense & target.any(1) & (not x.is_complex()))
        if count := int((failed & is_finite).sum()):
            raise RuntimeError(
                f"{count} codes have no gradient, because their atoms are linearly dependent, so "
                "that each is one of many equally good fits"
            )
        return [(v * size).where(is_finite[:, None], target)]

    return with_adjoint("sparse_encode", solve, x, condition)
