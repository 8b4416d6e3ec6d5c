"""How many measurements a signal really has.

A row of A that depends on others is a measurement only if it has noise of its own. Where y obeys
the same dependence to within rounding, it has none. To count such rows would make the noise look
too low, and a fit that is bound to be exact look like a find.
"""

from functools import cached_property

import torch
from torch import Tensor

from torch_iista.encoder.batch import squares
from torch_iista.encoder.measured import Measured
from torch_iista.support.tensors import norm, safe_divisor, widened

#: A's rank is sought if its shorter side is at most this: once, and for each signal anew.
_SHARED_SIDE, _OWN_SIDE = 2048, 512
#: A pivot below this share of the largest may be one of a singular Gram matrix.
_DOUBTFUL = 1e-8
#: The products that are enough to tell rows apart.
_MARKS = 4


class Rows:
    """The rows of A under each signal's mask.

    Attributes:
        seen: the measured outputs that are not always 0, (signals or 1, m).
    """

    def __init__(self, measured: Measured, count: int, rounding: float) -> None:
        matrix, m, n, mask = measured.operator.as_matrix(), measured.m, measured.n, measured.mask
        is_once = matrix is not None and measured.is_shared and mask is None
        self.seeks_rank = (m if matrix is None else min(m, n)) <= (
            _SHARED_SIDE if is_once else _OWN_SIDE
        )
        if matrix is None:
            self.A = _sketch(measured, count, 2 * m + _MARKS if self.seeks_rank else _MARKS)
        else:
            self.A = matrix.A.reshape(-1, m, n).to(measured.device)
        self.live, self.rounding = self.A.any(2), rounding
        self.seen = self.live if mask is None else self.live & mask

    def count(self, y: Tensor) -> Tensor:
        """The measurements in each signal of norm 1 or 0, which is 0 where it is not seen."""
        counts = self.seen.sum(1).expand(len(y))
        if self.seeks_rank and self._are_apart:
            return counts
        marks = self._marks * self.seen[..., None]
        if _repeats(marks, self.rounding).any():
            own = y[..., None] * norm(marks, (1, 2))
            marks = torch.cat([marks.expand(len(y), -1, -1), own], 2)
            counts = counts - _repeats(marks, self.rounding)
        if not self.seeks_rank:
            return counts
        if len(self.seen) == 1:
            return counts.minimum(self._first_span.bound(y))
        return counts.minimum(
            torch.cat([self._span(i).bound(row[None]) for i, row in enumerate(y)])
        )

    @cached_property
    def _are_apart(self) -> bool:
        """Whether some of the atoms show that no rows depend on others, under any mask."""
        m, n = self.A.shape[1:]
        some = widened(self.A[..., :: max(1, n // m // 2)])
        return m <= n and bool(_is_regular(some).all() and (some.any(2) == self.live).all())

    @cached_property
    def _marks(self) -> Tensor:
        return widened(self.A) @ _probes(self.A.shape[2], _MARKS, widened(self.A[:0]))

    @cached_property
    def _first_span(self) -> "_Span":
        return self._span(0)

    def _span(self, signal: int) -> "_Span":
        A = widened(self.A[min(signal, len(self.A) - 1)]) * self.seen[signal, :, None]
        return _Span(A / safe_divisor(norm(A, (0,))), self.rounding)


class _Span:
    """The signals that atoms of norm 1 or 0 can fit exactly."""

    def __init__(self, A: Tensor, rounding: float) -> None:
        (self.m, n), self.rounding, self.basis = A.shape, rounding, None
        if _is_regular(A if A.any(1).sum() <= n else A.mH):
            return
        U, sizes, _ = torch.linalg.svd(A, full_matrices=False)
        rank = int((sizes > rounding**0.5 * sizes[0]).sum())
        # Where the distinct atoms are independent, an exact fit is the only one, and so a find.
        if rank < A.any(0).sum() - _repeats(A.mT[None], rounding):
            self.basis = U[:, :rank]

    def bound(self, y: Tensor) -> Tensor:
        """The most measurements that each signal can have: the rank, if it lies in the span."""
        most = torch.full((len(y),), self.m, device=y.device)
        if self.basis is None:
            return most
        basis = self.basis.to(y.dtype)
        outside = squares(y - y @ basis.conj() @ basis.T).sum(1)
        return most.masked_fill(outside <= 16 * self.rounding, basis.shape[1])


def _is_regular(A: Tensor) -> Tensor:
    """Whether the rows that are not 0 are surely independent. This is quicker than their rank."""
    A = A / safe_divisor(norm(A, (-2, -1)))
    gram, is_zero = A @ A.mH, ~A.any(-1)
    largest = gram.diagonal(0, -2, -1).real.amax(-1, keepdim=True)
    factor, failed = torch.linalg.cholesky_ex(gram + torch.diag_embed(is_zero))
    return (failed == 0) & (squares(factor.diagonal(0, -2, -1)) > _DOUBTFUL * largest).all(-1)


def _repeats(vectors: Tensor, rounding: float) -> Tensor:
    """How many vectors of each set (sets, count, length) are multiples of an earlier one."""
    sizes, (first, second) = norm(vectors, (2,)), _probes(2, vectors.shape[2], vectors)
    units = vectors * (vectors @ first).sgn().conj()[..., None] / safe_divisor(sizes)
    units = units.take_along_dim((units @ second).real.argsort(1)[..., None], 1)
    return ((squares(units.diff(dim=1)).sum(2) <= 100 * rounding) & units[:, 1:].any(2)).sum(1)


def _sketch(measured: Measured, count: int, width: int) -> Tensor:
    """A's products with random codes, (signals or 1, m, width), whose rows depend as A's do."""
    count = 1 if measured.is_shared else count
    like = torch.empty(0, dtype=measured.dtype, device=measured.device)
    probes = (_probes(1, measured.n, like, seed) for seed in range(width))
    return torch.stack([measured(probe.expand(count, -1)) for probe in probes], 2)


def _probes(count: int, length: int, like: Tensor, seed: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    probes = torch.randn(count, length, generator=generator, dtype=like.dtype, device="cpu")
    return probes.to(like.device)
