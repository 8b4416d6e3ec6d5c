"""The Lasso, ½‖Ax − y‖² + Σ λ_j·|x_j|, solved until its optimality conditions hold.

The plain version is the semismooth Newton augmented Lagrangian method of Li, Sun and Toh (2018).
It needs only products with A, takes complex codes, and is not slowed by atoms that are alike as
a gradient method is.
"""

from typing import Protocol, Self

import torch
from torch import Tensor

from torch_iista.encoder.batch import Codes, SearchBatch, largest, where
from torch_iista.encoder.linear import conjugate_gradients, inner
from torch_iista.support.tensors import copy_with, matvec, safe_divisor

#: A λ that no correlation reaches.
NEVER = 1e6
_NEWTON_STEPS, _INNER_STEPS, _LONGEST_STRIDE = 300, 300, 1e9
_ROUGH_STEPS, _MOST_SPLIT_ATOMS = 20, 2048


class Products(Protocol):
    """Signals y of norm 1, and products with atoms of about that norm."""

    @property
    def y(self) -> Tensor: ...
    @property
    def nonnegative(self) -> bool: ...
    @property
    def max_iter(self) -> int: ...
    def forward(self, x: Tensor) -> Tensor: ...
    def adjoint(self, y: Tensor) -> Tensor: ...
    def select(self, rows: Tensor) -> Self: ...


def lasso(signals: Products, lam: Tensor, tolerance: float) -> Codes:
    """Codes whose optimality conditions hold to `tolerance`, for λ of shape (signals, n)."""
    if isinstance(signals, SearchBatch) and signals.kernels and not signals.y.is_complex():
        x = signals.kernels.lasso(signals, lam, torch.full_like(signals.owners, lam.shape[1] + 1))
    else:
        x = signals.y.new_zeros(lam.shape)
    if len(rows := where(_violation(signals, x, lam) > tolerance)):
        part, weights = signals.select(rows), lam[rows]
        if isinstance(part, SearchBatch):
            weights = weights.masked_fill(_repeats(part), NEVER)
        x[rows] = _newton(part, x[rows], weights, tolerance)
    return Codes.of(x, signals.y - signals.forward(x), _violation(signals, x, lam) <= tolerance)


def least_squares(batch: SearchBatch) -> Codes:
    """The best fit by all atoms. Where there are more atoms than measurements, the shortest."""
    atoms, (n, m) = batch.atoms, batch.atoms.rows.shape[1:]
    owners, cutoff = batch.owners[: 1 if atoms.is_shared else None], batch.rounding**0.5 / 4
    rows, norms = atoms.rows[owners], atoms.norms[owners]
    if n <= m:
        inverse = torch.linalg.pinv(rows.mT, rtol=cutoff)
    else:  # shortest in the caller's units, unless that would lose the small atoms
        scales = norms / safe_divisor(norms.amax(1, keepdim=True))
        scales = scales.clamp(min=1e-6)[..., None]
        # Within the directions that the cut-off keeps, or A's own rounding would be inverted.
        U, sizes, _ = torch.linalg.svd(rows.mT, full_matrices=False)
        kept = (U * (sizes > cutoff * sizes[:, :1])[:, None]).mH
        inverse = scales * torch.linalg.pinv(kept @ (scales * rows).mT, rtol=1e-14) @ kept
    x = matvec(inverse.squeeze(0), batch.y) * (norms > 0)
    return Codes.of(x, batch.y - batch.forward(x), batch.owners >= 0)


def rough_lasso(batch: SearchBatch, lam: Tensor, limit: Tensor) -> Tensor:
    """Codes near the Lasso's, with about `limit` atoms at most: enough for a start."""
    lam, n = lam[:, None], batch.b.shape[1]
    if batch.kernels and not batch.y.is_complex():
        return batch.kernels.lasso(batch, lam, limit)
    if batch.kernels and n <= _MOST_SPLIT_ATOMS:  # real and imaginary parts, each on its own
        y = torch.cat([batch.y.real, batch.y.imag], 1)
        x = batch.kernels.lasso(copy_with(batch, atoms=batch.atoms.split, y=y), lam, 2 * limit)
        return torch.complex(x[:, :n], x[:, n:])
    x = lasso(copy_with(batch, max_iter=_ROUGH_STEPS), lam.expand(-1, n), 1e-6).x
    return x * largest(x.abs(), limit)


def _repeats(batch: SearchBatch) -> Tensor:
    """Marks the atoms that repeat a longer or an earlier one, which would only share its part."""
    owners = batch.owners[: 1 if batch.atoms.is_shared else None]
    order = batch.atoms.norms[owners].argsort(dim=1, descending=True, stable=True).argsort(1)
    overlaps = batch.atoms.gram[owners] if batch.nonnegative else batch.atoms.gram[owners].abs()
    return ((overlaps > 1 - 1e-14) & (order[:, None] < order[..., None])).any(2)


def _violation(signals: Products, x: Tensor, lam: Tensor) -> Tensor:
    r = signals.adjoint(signals.y - signals.forward(x))
    excess = (r if signals.nonnegative else r.abs()) - lam
    return (r - lam * x.sgn()).abs().where(x != 0, excess).amax(1)


def _newton(signals: Products, x: Tensor, lam: Tensor, tolerance: float) -> Tensor:
    """Takes proximal steps of growing stride from a centre, each by Newton's method on its dual.

    The dual variable is the residual e. The code that goes with it is the soft threshold of
    centre + stride·Aᴴe, and a proximal step is complete once e is that code's residual.
    """
    result, rows = x.clone(), torch.arange(len(x), device=x.device)
    centre, e, stride = x, signals.y - signals.forward(x), torch.ones_like(lam[:, :1])
    correlations = signals.adjoint(e)
    for _ in range(min(signals.max_iter, _NEWTON_STEPS)):
        step, change = _newton_step(signals, e, centre + stride * correlations, stride, lam)
        e, correlations = e + step, correlations + change
        result[rows] = x = _shrink(
            centre + stride * correlations, stride * lam, signals.nonnegative
        )
        gap, moved = e - signals.y + signals.forward(x), x - centre
        is_complete = inner(gap, gap) <= 0.25 * inner(moved, moved) / stride
        centre = x.where(is_complete, centre)
        stride = (4 * stride).clamp(max=_LONGEST_STRIDE).where(is_complete, stride)
        if not len(left := where(_violation(signals, x, lam) > tolerance)):
            break
        signals, parts = signals.select(left), (rows, lam, centre, e, correlations, stride)
        rows, lam, centre, e, correlations, stride = [part[left] for part in parts]
    return result


def _newton_step(
    signals: Products, e: Tensor, z: Tensor, stride: Tensor, lam: Tensor
) -> tuple[Tensor, Tensor]:
    """The change in e, and that in Aᴴe."""
    threshold = stride * lam
    x = _shrink(z, threshold, signals.nonnegative)
    phase, kept = x.sgn(), x.abs() / safe_divisor(z.abs())

    def curvature(direction: Tensor) -> Tensor:
        v = signals.adjoint(direction)
        along = phase * (phase.conj() * v).real  # the threshold shrinks only what turns a phase
        return direction + stride * signals.forward(along + kept * (v - along))

    descent = signals.y - e - signals.forward(x)
    step, _ = conjugate_gradients(curvature, descent, 1e-2, min(_INNER_STEPS, 2 * signals.max_iter))
    change, length, fall = signals.adjoint(step), torch.ones_like(stride), inner(descent, step)
    for _ in range(40):  # halves the step until it ends near the lowest point of its line
        moved = _shrink(z + length * stride * change, threshold, signals.nonnegative) - x
        slope = length * inner(step, step) + inner(moved, change) - fall
        if not (overshoots := slope > 0.1 * fall).any():
            break
        length = (length / 2).where(overshoots, length)
    return length * step, length * change


def _shrink(z: Tensor, threshold: Tensor, nonnegative: bool) -> Tensor:
    return (z - threshold).relu() if nonnegative else z.sgn() * (z.abs() - threshold).relu()
