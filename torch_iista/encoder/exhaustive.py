"""Trying every support, where there are few enough."""

import math
from itertools import combinations

import torch
from torch import Tensor

from torch_iista.encoder.batch import SearchBatch, squares

#: The most supports of one size: if all signals share their factors, and if each needs its own.
_SHARED, _OWN = 2048, 128


def is_affordable(batch: SearchBatch, most: int) -> bool:
    """Whether all supports of up to `most` atoms can be tried."""
    n = batch.b.shape[1]
    return math.comb(n, min(most, n // 2)) <= (_SHARED if batch.atoms.is_shared else _OWN)


def best_supports(batch: SearchBatch, size: int) -> Tensor:
    """Marks the `size` atoms that fit each signal best, or none if no such support is allowed."""
    n, device = batch.b.shape[1], batch.b.device
    supports = torch.tensor(list(combinations(range(n), size)), device=device)
    grams = batch.atoms.gram[batch.owners[: 1 if batch.atoms.is_shared else None]]
    factors, failed = torch.linalg.cholesky_ex(grams[:, supports[..., None], supports[:, None]])
    identity = torch.eye(size, dtype=factors.dtype, device=device)
    inverses = torch.linalg.solve_triangular(factors, identity, upper=False)
    is_apart = (failed == 0) & (squares(inverses).sum(2).amax(2) * batch.floor < 1)

    marks = torch.zeros_like(batch.b, dtype=torch.bool)
    for rows in torch.arange(len(marks), device=device).split(2**21 // supports.numel()):
        own = slice(None) if batch.atoms.is_shared else rows
        coordinates = torch.einsum(
            "bsj,bsij->bsi", batch.b[rows][:, supports], inverses[own].conj()
        )
        is_allowed = is_apart[own]
        if batch.nonnegative:
            coefficients = torch.einsum("bsi,bsij->bsj", coordinates, inverses[own])
            is_allowed = is_allowed & (coefficients > 0).all(2)
        explained, best = squares(coordinates).sum(2).where(is_allowed, 0).max(1)
        marks[rows] = marks[rows].scatter(1, supports[best], True) & (explained > 0)[:, None]
    return marks
