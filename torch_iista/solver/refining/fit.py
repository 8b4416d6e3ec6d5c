"""The best code on each support, by Newton's method with Levenberg's damping."""

from dataclasses import dataclass, fields
from typing import Self

import torch
from torch import Tensor

from torch_iista.solver.refining.layout import Searches

#: Added to the diagonal of unit atoms' products, so that atoms may repeat, or be 0.
RIDGE = 1e-12
#: A fit has settled once a step would save less deviance than this.
_SETTLED = 1e-7
_MOST_STEPS = 60


class Members:
    """The groups of each support, padded to one length, and their atoms."""

    def __init__(self, searches: Searches, support: Tensor) -> None:
        count = max(1, int(support.sum(1).max()))
        self.groups = support.byte().argsort(dim=1, descending=True, stable=True)[:, :count]
        self.is_used = support.gather(1, self.groups)
        self.columns = searches.columns_of(self.groups)
        is_used = self.is_used.repeat_interleave(searches.width, 1)
        self.atoms = rows_of(searches.atoms, self.columns) * is_used[:, None, :, None]
        self.is_real = (self.atoms != 0).any(-1)

    def entries(self, x: Tensor) -> Tensor:
        return x.take_along_dim(self.columns[:, None], 2) * self.is_real

    def gram(self, bends: Tensor) -> Tensor:
        return (self.atoms * bends[:, :, None]) @ self.atoms.mT


def rows_of(rows: Tensor, numbers: Tensor) -> Tensor:
    """From (searches or 1, T, N, ·) and (searches, ...) to (searches, T, ..., ·)."""
    owners = torch.arange(len(rows), device=rows.device).view(-1, *[1] * (numbers.ndim - 1))
    return rows[owners, :, numbers].movedim(-2, 1)


def factor_of(gram: Tensor, scale: Tensor | float = 1.0, ridge: float = RIDGE) -> Tensor:
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.cholesky_ex(gram + ridge * scale * identity).L


@dataclass(frozen=True)
class Fit:
    support: Tensor
    x: Tensor
    prediction: Tensor
    #: For each search: twice the loss, its dispersion, and whether Newton's method came to rest.
    value: Tensor
    dispersion: Tensor
    is_settled: Tensor

    def select(self, rows: Tensor) -> Self:
        return type(self)(*(getattr(self, each.name)[rows] for each in fields(self)))

    def put(self, rows: Tensor, other: Self) -> None:
        for each in fields(self):
            getattr(self, each.name)[rows] = getattr(other, each.name)

    def entries(self, searches: Searches) -> Tensor:
        return self.support.double() @ searches.sizes

    def saves(self, other: Self, searches: Searches) -> Tensor:
        """The deviance, less the price of its groups, by which this is better than the other.

        For least squares, the logarithmic mean of the two dispersions makes that about N·ln of a
        ratio of ‖r‖². A robust loss is flat at a poor fit, whose dispersion then means nothing.
        """
        ratio = (self.dispersion / other.dispersion).log()
        mean = other.dispersion * (ratio.expm1() / ratio).where(ratio != 0, 1.0)
        spread = self.dispersion.minimum(other.dispersion) if searches.y is None else mean
        change = (self.support.double() - other.support.double()) @ searches.prices
        return ((other.value - self.value) / spread - change).nan_to_num(-torch.inf)


def refitted(searches: Searches, support: Tensor, x: Tensor) -> Fit:
    """From these codes. Under x ≥ 0, a step stops where an entry reaches 0."""
    members = Members(searches, support)
    c, atoms, count = members.entries(x), members.atoms, support.double() @ searches.sizes
    c = c.relu() if searches.nonnegative else c

    def predicted(entries: Tensor) -> Tensor:
        return torch.einsum("stk,stkm->stm", entries, atoms)

    values, plain = searches.values(predicted(c)), atoms @ atoms.mT
    is_running, damping = torch.ones_like(values, dtype=torch.bool), torch.zeros_like(values)
    for _ in range(_MOST_STEPS + c.shape[-1] * searches.nonnegative):
        slopes, bends = searches.derivatives(predicted(c))
        g, gram = torch.einsum("stm,stkm->stk", slopes, atoms), plain
        if searches.y is None:
            gram = (
                members.gram(bends)
                + (damping * searches.problem.curvature)[..., None, None] * plain
            )
        step, length = _newton(gram, bends.mean(-1), g, c if searches.nonnegative else None)
        trial = c + length[..., None] * step
        trial = trial * (trial > 1e-14 * c) if searches.nonnegative else trial
        found = searches.values(predicted(trial))
        is_kept = is_running & (found <= values + 1e-12 * values.abs())
        c, values = trial.where(is_kept[..., None], c), found.where(is_kept, values)
        damping = torch.where(is_kept, damping / 8, (damping * 8).clamp(min=1e-3))
        spread = searches.dispersion(slopes, bends, count)
        is_running &= -(g * step).sum(-1) > _SETTLED * spread[:, None] + _rounding(searches, c)
        is_running &= is_kept | (searches.y is None)  # or else only rounding is left
        if not is_running.any():
            break
    x = torch.zeros_like(x).scatter(2, members.columns[:, None].expand_as(c), c)
    support = searches.energies(x) > 0
    # Where the loss has gone flat, as for classes that can be told apart, no best code exists.
    is_flat = (bends.mean(-1) < 1e-6 * searches.problem.curvature) & searches.problem.expects_misfit
    return Fit(support, x, predicted(c), values.sum(1), spread, ~(is_running | is_flat).any(1))


def _rounding(searches: Searches, c: Tensor) -> Tensor:
    """What a step seems to save from the rounding of a prediction alone."""
    return 1e-30 * searches.problem.curvature * c.square().sum(-1)


def _newton(gram: Tensor, scale: Tensor, g: Tensor, c: Tensor | None) -> tuple[Tensor, Tensor]:
    """The step, and the share of it that keeps the entries `c` at 0 or above, if they are given."""
    scale = scale[..., None, None]
    if c is None:
        columns = g.mT[:, None] if gram.shape[1] == 1 else g[..., None]
        step = -torch.cholesky_solve(columns, factor_of(gram, scale))
        return step[:, 0].mT if gram.shape[1] == 1 else step[..., 0], torch.ones_like(g[..., 0])
    is_free = (c > 0) | (g < 0)
    while True:
        free = gram * is_free[..., None] * is_free[..., None, :]
        step = -torch.cholesky_solve((g * is_free)[..., None], factor_of(free, scale))[..., 0]
        if not (is_blocked := is_free & (c == 0) & (step < 0)).any():
            return step, (c / -step).where(step < 0, 1.0).amin(-1).clamp(max=1)
        is_free &= ~is_blocked
