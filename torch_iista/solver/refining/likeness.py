"""Which atoms are alike enough to be confused. Where none is, the costly moves are left out."""

import torch
from torch import Tensor

from torch_iista.operators import Matrix
from torch_iista.problems import Problem
from torch_iista.support.tensors import norm, safe_divisor, widened

#: The cosine from which two atoms may be confused by a layer, and by the search.
_ALIKE, _SOMEWHAT_ALIKE = 0.6, 0.5
#: With fewer measurements, a search may go astray even among atoms that are not alike.
_FEW_ROWS = 100


def mislead_a_layer(matrix: Matrix, x: Tensor, among: Tensor) -> Tensor | None:
    """Whether each atom may, or None if none does. Of very many, only those in use are compared."""
    if matrix.A.ndim > 2 or not _is_too_large(matrix):
        return _has_twin(matrix, _ALIKE)
    is_used = (x[among] != 0).flatten(1).any(0)
    unit, has_twin = _distinct_parts(matrix), torch.zeros_like(is_used)
    for some in is_used.nonzero()[:, 0].split(256):
        cosines = (unit[:, some].mH @ unit).abs().scatter(1, some[:, None], 0)
        has_twin[some] = cosines.amax(1) > _ALIKE
    return has_twin if has_twin.any() else None


def mislead_a_search(matrix: Matrix) -> Tensor | None:
    is_small = matrix.A.shape[-2] < _FEW_ROWS
    return _all_atoms(matrix) if is_small else _has_twin(matrix, _SOMEWHAT_ALIKE)


def may_use_twins(problem: Problem, x: Tensor) -> bool:
    """Whether reading A could pay, from two products for each entry of the fullest code.

    The atoms' norms are only roughly known here, so half the usual cosine counts.
    """
    A, is_used = problem.operator, (x != 0).flatten(len(problem.batch_shape))
    shares = A.column_shares(problem.y)
    norms, ranks = (
        A.atom_norms * (1 if shares is None else safe_divisor(shares)),
        is_used.cumsum(-1),
    )
    for rank in range(1, 1 + int(ranks.max())):
        single = (is_used & (ranks == rank)).view(x.shape)
        products = A.adjoint(A(single.to(x.dtype) / norms)).abs() / norms
        own, nearest = ((products * each).amax(problem.code_dims) for each in (single, ~single))
        if (nearest > _ALIKE / 2 * own).any():
            return True
    return False


def first_copies(matrix: Matrix) -> Tensor | None:
    """For each atom, the first one that it repeats up to a factor. None if no atom repeats."""

    def compared() -> Tensor | None:
        if matrix.A.ndim > 2 or _has_twin(matrix, _ALIKE) is None or _is_too_large(matrix):
            return None
        unit = widened(matrix.normalized.A.detach())
        first = ((unit.mH @ unit).abs().fill_diagonal_(1) > 1 - 1e-6).byte().argmax(0)
        return first.to(matrix.device) if len(first.unique()) < len(first) else None

    return matrix.derive(first_copies, compared)


def _is_too_large(matrix: Matrix) -> bool:
    return matrix.A.shape[:-2].numel() * matrix.A.shape[-1] ** 2 > 2**24


def _all_atoms(matrix: Matrix) -> Tensor:
    return torch.ones((), dtype=torch.bool, device=matrix.device)


def _has_twin(matrix: Matrix, cosine: float) -> Tensor | None:
    """If there are too many atoms to compare, all are taken to have one."""

    def compared() -> Tensor | None:
        if _is_too_large(matrix):
            return _all_atoms(matrix)
        unit = _distinct_parts(matrix)
        cosines = (unit.mH @ unit).abs()
        cosines.diagonal(dim1=-2, dim2=-1).zero_()
        has_twin = cosines.amax(-1) > cosine
        return has_twin if has_twin.any() else None

    return matrix.derive((_has_twin, cosine), compared)


def _distinct_parts(matrix: Matrix) -> Tensor:
    """Unit atoms without any large part that all share, which makes no two hard to tell apart."""
    unit = matrix.normalized.A.detach()
    mean = unit.mean(-1, keepdim=True)
    length = norm(mean, (-2,))
    rest = unit - mean * (mean.mH @ unit) / safe_divisor(length) ** 2 * (length > _SOMEWHAT_ALIKE)
    return rest / safe_divisor(norm(rest, (-2,)))
