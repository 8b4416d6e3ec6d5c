"""Which atoms are alike enough to be confused. Where none is, the costly moves are left out."""

import torch
from torch import Tensor

from torch_iista.operators import Matrix
from torch_iista.support.tensors import norm, safe_divisor, widened

#: The cosine from which two atoms may be confused by a layer, and by the search.
_ALIKE, _SOMEWHAT_ALIKE = 0.6, 0.5
#: With fewer measurements, a search may go astray even among atoms that are not alike.
_FEW_ROWS = 100


def mislead_a_layer(matrix: Matrix) -> Tensor | None:
    """Whether each atom may, or None if none does."""
    return _has_twin(matrix, _ALIKE)


def mislead_a_search(matrix: Matrix) -> Tensor | None:
    is_small = matrix.A.shape[-2] < _FEW_ROWS
    return _all_atoms(matrix) if is_small else _has_twin(matrix, _SOMEWHAT_ALIKE)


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
        A = matrix.A.detach()
        if _is_too_large(matrix):
            return _all_atoms(matrix)
        unit = _without_common_part(A / safe_divisor(norm(A, (-2,))))
        cosines = (unit.mH @ unit).abs()
        cosines.diagonal(dim1=-2, dim2=-1).zero_()
        has_twin = cosines.amax(-1) > cosine
        return has_twin if has_twin.any() else None

    return matrix.derive((_has_twin, cosine), compared)


def _without_common_part(unit: Tensor) -> Tensor:
    """A large part that all atoms share does not make any two of them hard to tell apart."""
    mean = unit.mean(-1, keepdim=True)
    length = norm(mean, (-2,))
    rest = unit - mean * (mean.mH @ unit) / safe_divisor(length) ** 2 * (length > _SOMEWHAT_ALIKE)
    return rest / safe_divisor(norm(rest, (-2,)))
