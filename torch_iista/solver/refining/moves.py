"""What dropping, adding and swapping groups would save, in the loss's quadratic model at a fit.

Dropping some members releases the directions V that only they span, and with them the part e of
the fit. Let P hold the products of V with some other atoms, D their products outside the support's
span, and b those with the residual. Taking those atoms in place of the members saves

    (b + Pᵀe)ᵀ (D + PᵀP)⁻¹ (b + Pᵀe) − ‖e‖²

Vectors are columns here, so that signals with the same atoms and weights share all factors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_iista.solver.refining.fit import Fit, Members, factor_of, rows_of
from torch_iista.solver.refining.layout import Searches

#: An atom that is nearer than this, squared, to a support's span adds nothing that is not rounding.
_NEAREST = 1e-10
#: The groups that are tried in a member's place: by a rough gain, and by their likeness to it.
_PROMISING, _NEIGHBOURS = 3, 8


class Moves(NamedTuple):
    """Some moves of each search, (searches, moves, ...). Their groups leave or join the support."""

    savings: Tensor
    groups: Tensor


class Model:
    def __init__(self, searches: Searches, fit: Fit) -> None:
        self.searches, self.fit = searches, fit
        self.members = members = Members(searches, fit.support)
        slopes, self.bends = searches.derivatives(fit.prediction)
        self.scale, atoms = self.bends.mean(-1)[..., None, None], searches.atoms
        factor = factor_of(members.gram(self.bends), self.scale)
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        self.inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        basis = (self.inverse @ members.atoms) * self.bends[:, :, None]
        #: Each atom, and the fit, in an orthonormal basis of the support's span.
        self.inside = torch.einsum("stnm,stkm->stnk", atoms, basis)
        self.fitted = factor.mT @ self._as_columns(members.entries(fit.x))
        self.pull = -self._as_columns(torch.einsum("stm,stnm->stn", slopes, atoms))
        self.alone = torch.arange(members.groups.shape[1], device=atoms.device)[None, :, None]
        self.alone = self.alone.expand(len(fit.x), -1, -1)

        grouped, inside = self._in_groups(atoms), self._in_groups(self.inside)
        if searches.y is None:
            own = torch.einsum("stgim,stgjm,stm->stgij", grouped, grouped, self.bends)
        else:
            own = _gram(grouped)
        self.outside = own - _gram(inside)

    def additions(self) -> Moves:
        gains = self._gains(self.outside, self._in_groups(self.pull))
        savings = gains / self.fit.dispersion[:, None] - self.searches.prices
        groups = torch.arange(gains.shape[1], device=gains.device).expand_as(gains)
        return Moves(savings.masked_fill(self.fit.support, -torch.inf), groups[..., None])

    def drops(self) -> Moves:
        return self._replacing(self.alone, self.alone[..., :0], 0)

    def swaps(self) -> Moves:
        return self._replacing(self.alone, self._best_for_each_member(_PROMISING, False), 1)

    def compound(self) -> list[Moves]:
        """One member replaced by two groups near it, and two neighbours by one or by two."""
        near = self._best_for_each_member(_NEIGHBOURS, by_likeness=True)
        moves = [self._replacing(self.alone, near, 2)] if near.shape[2] > 1 else []
        if (count := self.alone.shape[1]) > 1:
            directions = self._released(self.alone).flatten(2, 3)
            shared = (directions @ directions.mT).square().sum(1)
            shared = shared.view(-1, count, self.searches.width, count, self.searches.width)
            likeness = (shared.sum((2, 4)) + 1) * self.members.is_used[:, None]
            likeness.diagonal(dim1=1, dim2=2).fill_(-1)
            partner = likeness.argmax(2, keepdim=True)
            both = torch.cat([near, near.take_along_dim(partner, 1)], 2)
            pairs = torch.cat([self.alone, partner], 2)
            moves += [self._replacing(pairs, both, size) for size in (1, 2)]
        return moves

    def variance(self) -> Tensor:
        """The squared error that noise leaves in each search's code, if its support is right."""
        return (self.inverse.square().sum(2) * self.members.is_real).sum((1, 2)) * (
            self.fit.dispersion * (self.fit.x.shape[1] // self.inverse.shape[1])
        )

    def _best_for_each_member(self, count: int, by_likeness: bool) -> Tensor:
        """Other groups, by a rough gain from their swap or by the share that the swap releases."""
        V = self._released(self.alone)
        P = (V.flatten(2, 3) @ self.inside.mT).unflatten(2, V.shape[2:4])
        outside = self.outside.diagonal(dim1=-2, dim2=-1).flatten(2)[:, :, None].relu()
        merits = freed = _summed(P.square(), 3)
        if not by_likeness:
            e = (V @ self.fitted[:, :, None]).mT
            pull = (e * P if e.shape[-1] == 1 else e @ P).add_(self.pull.mT[:, :, None])
            merits = _summed((pull.relu_() if self.searches.nonnegative else pull).square_(), 3)
        merits = _summed(merits / (freed + (outside + _NEAREST * self.scale)), 1)
        merits = _summed(merits.unflatten(-1, (-1, self.searches.width)), -1)
        merits.masked_fill_(self.fit.support[:, None], -1)
        return merits.topk(min(count, merits.shape[2])).indices

    def _released(self, places: Tensor) -> Tensor:
        """V for each set of members, which are given by their places."""
        columns = rows_of(self.inverse.mT, self.searches.columns_of(places))
        columns = columns / columns.norm(dim=-1, keepdim=True)
        return torch.linalg.solve_triangular(factor_of(columns @ columns.mT), columns, upper=False)

    def _replacing(self, places: Tensor, others: Tensor, size: int) -> Moves:
        """Each set of members, replaced by the best `size` of its list of other groups."""
        searches, members, support = self.searches, self.members, self.fit.support
        V, prices = self._released(places), searches.prices
        e, spread = V @ self.fitted[:, :, None], self.fit.dispersion[:, None]
        leaving = members.groups.gather(1, places.flatten(1)).view_as(places)
        savings = prices[leaving].sum(2) - e.square().sum((1, 3, 4)) / spread
        is_used = members.is_used.gather(1, places.flatten(1)).view_as(places).all(2)
        savings = savings.masked_fill(~is_used, -torch.inf)
        if not size:
            return Moves(savings, leaving)
        columns = searches.columns_of(others)
        atoms, inside = rows_of(searches.atoms, columns), rows_of(self.inside, columns)
        P = inside @ V.mT
        gram = (atoms * self.bends[:, :, None, None]) @ atoms.mT - inside @ inside.mT + P @ P.mT
        choices = torch.combinations(torch.arange(others.shape[2], device=others.device), size)
        picked = searches.columns_of(choices)
        pull = (rows_of(self.pull, columns) + P @ e)[:, :, :, picked]
        gains = self._gains(gram[..., picked[:, :, None], picked[:, None]], pull)
        joining = others[:, :, choices]
        is_taken = support.gather(1, joining.flatten(1)).view_as(joining).any(3)
        is_taken |= (joining.diff(dim=3) == 0).any(3)
        gains = (gains / spread[..., None] - prices[joining].sum(3)).masked_fill(
            is_taken, -torch.inf
        )
        gain, choice = gains.max(2)
        chosen = joining.take_along_dim(choice[..., None, None], 2)[:, :, 0]
        return Moves(savings + gain, torch.cat([leaving, chosen], 2))

    def _gains(self, gram: Tensor, pull: Tensor) -> Tensor:
        """pullᵀ·gram⁻¹·pull over all signals. Under x ≥ 0, what is left of it without negatives."""
        scale = self.scale.view(*self.scale.shape[:2], *[1] * (gram.ndim - 2))
        if gram.shape[-1] == 1:
            entries = pull / (gram.relu() + _NEAREST * scale)
        else:
            entries = torch.cholesky_solve(pull, factor_of(gram, scale, _NEAREST))
        entries = entries.relu() if self.searches.nonnegative else entries
        gains = entries * (2 * pull - gram @ entries if self.searches.nonnegative else pull)
        return gains.sum((1, -2, -1)).nan_to_num(0, 0, 0)

    def _in_groups(self, rows: Tensor) -> Tensor:
        return rows.unflatten(2, (-1, self.searches.width))

    def _as_columns(self, vectors: Tensor) -> Tensor:
        return vectors.mT[:, None] if self.inverse.shape[1] == 1 else vectors[..., None]


def _summed(tensor: Tensor, dim: int) -> Tensor:
    """Over a dimension of length 1, `sum` would take two passes to make a copy."""
    return tensor.squeeze(dim) if tensor.shape[dim] == 1 else tensor.sum(dim)


def _gram(rows: Tensor) -> Tensor:
    return rows.square().sum(-1, keepdim=True) if rows.shape[-2] == 1 else rows @ rows.mT
