"""The search over supports, in plain PyTorch: it fits every support afresh.

On a support S, let H be the inverse of G there, c the least-squares coefficients and P = H·G_S.
Let r_j be atom j's correlation with the residual, and d_j its squared distance from the span.

    adding j          lowers the squared residual by |r_j|²/d_j
    dropping i        raises it by |c_i|²/H_ii
    swapping i for j  drops i, and then adds j with r_j + P_ij·c_i/H_ii and d_j + |P_ij|²/H_ii
"""

import math

import torch
from torch import Tensor

from torch_iista.encoder.batch import MARGIN, Codes, SearchBatch, squares

#: The entries of P that are held at once.
_ENTRIES = 2**23


def search(
    batch: SearchBatch,
    limit: Tensor,
    penalty: Tensor,
    start: Tensor | None = None,
    favour: Tensor | None = None,
) -> Codes:
    """Codes of at most `limit` atoms, such that no one move lowers ‖y − Ax‖² + penalty·k.

    The support first grows greedily, by the atom that gains most: orthogonal least squares.

    Args:
        start: the atoms (signals, n) to grow among, in place of all.
        favour: weights (signals or 1, n), to grow by the largest favour·|r|² instead: OMP.
    """
    if batch.kernels:
        return batch.kernels.search(batch, limit, penalty, start, favour)
    (count, n), parts = batch.b.shape, []
    for rows in torch.arange(count, device=limit.device).split(max(1, _ENTRIES // (64 * n))):
        given = [None if each is None else each.expand(count, n)[rows] for each in (start, favour)]
        part = batch.select(rows)
        fit = _grow(part, limit[rows], penalty[rows], *given).trimmed(limit[rows])
        parts.append(_descend(fit, limit[rows], penalty[rows]))
    return Codes(*map(torch.cat, zip(*parts, strict=True)))


def grow(batch: SearchBatch, limit: Tensor, penalty: Tensor, start: Tensor | None = None) -> Codes:
    """The codes of `search` once their supports have grown, before any other move."""
    if batch.kernels and start is None and not batch.y.is_complex():
        return batch.kernels.grow(batch, limit, penalty)
    return search(batch.without_moves(), limit, penalty, start)._replace(finished=limit >= 0)


class _Fit:
    """Least squares on each signal's support. Supports are padded to one length."""

    def __init__(self, batch: SearchBatch, support: Tensor) -> None:
        self.batch, self.support, self.size = batch, support, support.sum(1)
        width = max(1, int(self.size.max()))
        self.members = support.byte().argsort(dim=1, descending=True, stable=True)[:, :width]
        self.used = support.gather(1, self.members)
        rows = batch.atoms.gram[batch.owners[:, None], self.members] * self.used[..., None]
        inner = rows.gather(2, self.members[:, None].expand(-1, width, -1)) * self.used[:, None]
        factor, failed = torch.linalg.cholesky_ex(inner + torch.diag_embed(~self.used))
        identity = torch.eye(width, dtype=factor.dtype, device=factor.device)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        basis = inverse @ rows  # the correlations of all atoms with an orthonormal basis
        self.d, self.h = 1 - squares(basis).sum(1), squares(inverse).sum(1)
        self.P = inverse.mH @ basis
        self.is_apart = (failed == 0) & (self.h.amax(1) * batch.floor < 1)

        self.x, self.r = torch.zeros_like(batch.b), batch.b
        for _ in range(2):  # the second pass corrects the first by its true residual
            r = (self.r.gather(1, self.members) * self.used)[:, None]
            self.x = self.x.scatter_add(1, self.members, (r @ inverse.mH @ inverse)[:, 0])
            self.residual = batch.y - batch.forward(self.x)
            self.r = batch.adjoint(self.residual)
        self.c = self.x.gather(1, self.members)
        self.losses = (squares(self.c) / self.h).masked_fill(~self.used, math.inf)

    def cost(self, penalty: Tensor) -> Tensor:
        return squares(self.residual).sum(1) + penalty * self.size

    def gains(self, r: Tensor, d: Tensor, is_open: Tensor, positive: bool) -> Tensor:
        is_open = is_open & (d > self.batch.floor) & ((r.real > 0) | (not positive))
        return (squares(r) / d).where(is_open, 0)

    def member(self, place: Tensor) -> Tensor:
        return self.members.gather(1, place[:, None])[:, 0]

    def trimmed(self, limit: Tensor) -> "_Fit":
        """Without the negative members that are not allowed, and the weakest beyond the limit."""
        fit = self
        while True:
            is_negative = (fit.c.real < 0) & fit.used & fit.batch.nonnegative
            loss, place = fit.losses.where(~is_negative, -fit.losses).min(1)
            drops = ((fit.size > limit) | (loss < 0)) & fit.is_apart
            if not drops.any():
                return fit
            fit = fit.moved(drops, fit.member(place))

    def moved(self, chosen: Tensor, atom: Tensor) -> "_Fit":
        return _Fit(self.batch, self.support ^ _marks(self.support, chosen, atom))

    def where(self, is_kept: Tensor, other: "_Fit") -> "_Fit":
        if is_kept.all():
            return self
        return _Fit(self.batch, self.support.where(is_kept[:, None], other.support))


def _marks(like: Tensor, chosen: Tensor, atom: Tensor) -> Tensor:
    return torch.zeros_like(like).scatter(1, atom[:, None], chosen[:, None])


def _first_best(scores: Tensor) -> Tensor:
    """The place of the largest score. Of repeated atoms, the first is taken."""
    return (scores >= scores.amax(-1, keepdim=True) * (1 - 1e-11)).byte().argmax(-1)


def _grow(
    batch: SearchBatch, limit: Tensor, penalty: Tensor, start: Tensor | None, favour: Tensor | None
) -> _Fit:
    fit = _Fit(batch, torch.zeros_like(batch.b, dtype=torch.bool))
    is_open = ~fit.support if start is None else start
    if start is not None:
        limit, penalty = start.sum(1), torch.full_like(penalty, batch.rounding)
    while True:
        gains = fit.gains(fit.r, fit.d, is_open, batch.nonnegative and start is None)
        atom = _first_best(gains if favour is None else gains * fit.d * favour)
        grows = (fit.size < limit) & (gains.gather(1, atom[:, None])[:, 0] > penalty)
        if not grows.any():
            return fit
        grown, is_open = fit.moved(grows, atom), is_open & ~_marks(is_open, grows, atom)
        fit = grown.where(grown.is_apart, fit)
        fit = fit.trimmed(limit) if start is None else fit


def _propose(
    fit: _Fit, barred: Tensor, cursor: Tensor, limit: Tensor, penalty: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Whether to drop and which atom, and whether to add and which. A swap does both."""
    batch, is_open = fit.batch, ~(barred | fit.support)
    loss, weakest = fit.losses.masked_fill(barred.gather(1, fit.members), math.inf).min(1)
    drops = loss < penalty
    gains = fit.gains(fit.r, fit.d, is_open, batch.nonnegative)
    adds = ~drops & (fit.size < limit) & (gains.amax(1) > penalty * (1 + MARGIN))

    r = fit.r[:, None] + fit.P * (fit.c / fit.h)[..., None]
    d = fit.d[:, None] + squares(fit.P) / fit.h[..., None]
    regained = fit.gains(r, d, is_open[:, None], batch.nonnegative)
    helps = regained.amax(2) > fit.losses * (1 + MARGIN) + batch.rounding
    # Members take turns to be swapped, which spares the kernel a look at all of them each time.
    n = barred.shape[1]
    turn = ((fit.members - cursor[:, None] - 1) % n).masked_fill(~helps, n).argmin(1)
    swaps = ~drops & ~adds & helps.any(1)
    successor = _first_best(regained.take_along_dim(turn[:, None, None], 1)[:, 0])
    leaver = fit.member(turn.where(swaps, weakest))
    joiner = successor.where(swaps, _first_best(gains))
    return drops | swaps, leaver, adds | swaps, joiner


def _descend(fit: _Fit, limit: Tensor, penalty: Tensor) -> Codes:
    batch, moves = fit.batch, fit.size.clone()
    barred, cursor = torch.zeros_like(fit.support), torch.full_like(limit, -1)
    while True:
        drops, leaver, adds, joiner = _propose(fit, barred, cursor, limit, penalty)
        has_moves_left = moves < batch.max_iter
        tries = (drops | adds) & has_moves_left
        if not tries.any():
            return Codes.of(fit.x, fit.residual, has_moves_left)
        change = _marks(barred, drops & tries, leaver) | _marks(barred, adds & tries, joiner)
        trial = _Fit(batch, fit.support ^ change).trimmed(limit)
        is_better = tries & trial.is_apart & (trial.cost(penalty) < fit.cost(penalty))
        failed = _marks(barred, tries & ~is_better, joiner.where(adds, leaver))
        barred, moves = (barred & ~is_better[:, None]) | failed, moves + is_better
        cursor = leaver.where(is_better & drops & adds, cursor)
        fit = trial.where(is_better | ~tries, fit)
