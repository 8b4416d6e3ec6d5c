"""Trying every support, where there are few enough."""

import math
from itertools import combinations

import torch
from torch import Tensor

from torch_iista.encoder.batch import SearchBatch, squares

#: The most supports of one size: if all signals share their factors, and if each needs its own.
_SHARED, _OWN = 2048, 128
#: With so few measurements the other starts often go astray, and this many times more are tried.
_FEW, _MORE = 16, 8


def affordable_size(batch: SearchBatch, measurements: int) -> int:
    """The size up to which all supports can be tried."""
    n = batch.b.shape[1]
    most = (_SHARED if batch.atoms.is_shared else _OWN) * (_MORE if measurements <= _FEW else 1)
    return next((size for size in range(n) if math.comb(n, size + 1) > most), n)


def best_supports(batch: SearchBatch, size: int) -> Tensor:
    """Marks the `size` atoms that fit each signal best, or none if no such support is allowed."""
    n, device = batch.b.shape[1], batch.b.device
    supports = torch.tensor(list(combinations(range(n), size)), device=device)
    identity = torch.eye(size, dtype=batch.b.dtype, device=device)

    def factorised(gram: Tensor) -> tuple[Tensor, Tensor]:
        blocks = gram[:, supports[..., None], supports[:, None]]
        factors, failed = torch.linalg.cholesky_ex(blocks)
        inverses = torch.linalg.solve_triangular(factors, identity, upper=False)
        return inverses, (failed == 0) & (squares(inverses).sum(2).amax(2) * batch.floor < 1)

    shared = factorised(batch.atoms.gram) if batch.atoms.is_shared else None
    marks = torch.zeros_like(batch.b, dtype=torch.bool)
    for rows in torch.arange(len(marks), device=device).split(max(1, 2**19 // supports.numel())):
        inverses, is_allowed = shared or factorised(batch.atoms.gram[batch.owners[rows]])
        # Signals come last, so that those which share their factors share one product.
        b = batch.b[rows].T[supports][None] if shared else batch.b[rows][:, supports, None]
        coordinates, is_allowed = inverses.conj() @ b, is_allowed[..., None]
        if batch.nonnegative:
            is_allowed = is_allowed & (inverses.mT @ coordinates > 0).all(2)
        explained, best = squares(coordinates).sum(2).where(is_allowed, 0).max(1)
        chosen = marks[rows].scatter(1, supports[best.flatten()], True)
        marks[rows] = chosen & (explained.reshape(-1, 1) > 0)
    return marks
