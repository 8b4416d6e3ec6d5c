"""Least squares on a given support, for many signals at once."""

import torch
from torch import Tensor

from torch_iista.support.tensors import widened

#: The most entries of A that are gathered for one chunk of signals.
_CHUNK_ENTRIES = 2**20
#: An atom is taken to depend on the others if they leave less than this share of its energy.
_INDEPENDENT = 1e-8


def refit(A: Tensor, y: Tensor, support: Tensor) -> Tensor:
    """The codes that fit y best, among those that are zero outside `support`.

    Where the chosen atoms depend on each other, it gives the shortest such codes.

    Args:
        A: a matrix (m, n).
        y: the measurements (..., m).
        support: (..., n), True where a code may be non-zero.

    >>> refit(2 * torch.eye(2), torch.tensor([[3.0, 0.5]]), torch.tensor([[True, False]]))
    tensor([[1.5000, 0.0000]])
    """
    shape, y, support = support.shape, y.flatten(0, -2), support.flatten(0, -2)
    atoms, signals, sizes = widened(A).mT.contiguous(), widened(y), support.sum(-1)
    x = signals.new_zeros(support.shape)
    for size in sizes[sizes > 0].unique().tolist():
        for rows in (sizes == size).nonzero().split(max(1, _CHUNK_ENTRIES // (size * len(A)))):
            chosen = support[rows[:, 0]].nonzero()[:, 1].view(-1, size)
            x[rows, chosen], is_sound = _solve(atoms[chosen], signals[rows[:, 0]])
            for row in rows[~is_sound, 0]:
                columns, signal = atoms[support[row]].mT, signals[row, :, None]
                fit = torch.linalg.lstsq(columns, signal, driver="gelsd")
                x[row, support[row]] = fit.solution[:, 0]
    return x.to(y.dtype).view(shape)


def _solve(atoms: Tensor, signals: Tensor) -> tuple[Tensor, Tensor]:
    """The solutions of the normal equations, and whether each can be trusted."""
    blocks = atoms.conj() @ atoms.mT
    factors, failures = torch.linalg.cholesky_ex(blocks)
    left = factors.diagonal(0, -2, -1).real.square() / blocks.diagonal(0, -2, -1).real
    is_sound = (failures == 0) & (left > _INDEPENDENT).all(-1)
    return torch.cholesky_solve(atoms.conj() @ signals[..., None], factors)[..., 0], is_sound
