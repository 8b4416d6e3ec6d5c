"""Running the search's kernels on tensors, on all threads."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from threading import current_thread, main_thread

import numpy as np
import torch
from torch import Tensor

from torch_iista.encoder.batch import MARGIN, Codes, SearchBatch
from torch_iista.encoder.kernels import greedy
from torch_iista.encoder.kernels.basis import Basis
from torch_iista.encoder.kernels.lasso import lasso_signals
from torch_iista.encoder.kernels.moves import Fit, Rules, search_signals
from torch_iista.kernels.products import aligned_rows, aligned_zeros
from torch_iista.kernels.threads import Span, share
from torch_iista.kernels.vectors import VECTOR_BYTES

#: The most multiply-adds between two looks for Ctrl-C, and the most signals.
_WORK, _SIGNALS = 2**28, 256


def search(
    batch: SearchBatch, limit: Tensor, penalty: Tensor, start: Tensor | None, favour: Tensor | None
) -> Codes:
    """The fused `torch_iista.encoder.moves.search`."""
    (count, m), n, atoms = batch.y.shape, batch.b.shape[1], batch.atoms
    capacity = int(limit.max())
    if start is not None:
        capacity = max(capacity, int(start.sum(1).max()))
    capacity = max(1, min(capacity, m, n))
    favours = start if start is not None else favour if favour is not None else torch.ones(1, n)
    tensors = atoms.rows, atoms.padded_gram, batch.owners, batch.y, batch.b, favours.double()
    given = _arrays(*tensors, limit.clamp(max=capacity), penalty)
    real, dtype, stop = np.dtype(float), given[0].dtype, np.zeros(1, bool)
    flags = batch.nonnegative, favour is not None, start is not None
    rules = Rules(*flags, batch.floor, batch.rounding, MARGIN, batch.max_iter, stop)
    codes = Codes.empty(batch.y, n)
    found = _arrays(*codes)

    def fit() -> Fit:
        wide = atoms.padded_gram.shape[2]
        layout = (wide, dtype), (wide, real), (capacity, real), (wide, real), (wide, dtype)
        return Fit(*[aligned_zeros(*each) for each in layout])

    def work(spans: Iterator[Span]) -> None:
        room = _basis(capacity, dtype), fit(), _basis(capacity, dtype), fit(), np.zeros(m, dtype)
        for span in spans:
            search_signals(*span, given, rules, room, found)

    _run(work, count, capacity**2 * n, stop)
    return codes


def grow(batch: SearchBatch, limit: Tensor, penalty: Tensor) -> Codes:
    """The fused `search` without moves or a start, for real codes."""
    atoms, x = batch.atoms, batch.adjoint(batch.y)
    (count, m), n = batch.y.shape, x.shape[1]
    capacity, stop = max(1, min(int(limit.max()), m, n)), np.zeros(1, bool)
    tensors = atoms.rows, atoms.padded_gram, batch.owners, batch.y
    given = _arrays(*tensors, limit.clamp(max=capacity), penalty)
    dtype, wide = given[0].dtype, given[1].shape[2]
    lowest, lanes = 0 if batch.nonnegative else -np.inf, VECTOR_BYTES // dtype.itemsize
    rules = greedy.Rules(np.float32(lowest), np.float32(batch.floor), batch.rounding, stop)
    misfit, energy = penalty.new_empty(2, count)
    codes = Codes(x, torch.empty_like(limit), misfit, energy, limit >= 0)
    found = _arrays(*codes[:4])

    def work(spans: Iterator[Span]) -> None:
        (r, d, u), gains = aligned_rows(3, wide, dtype), aligned_zeros(wide, np.dtype(np.int32))
        panels = aligned_zeros(wide * capacity, dtype).reshape(-1, capacity, lanes)
        factor = np.zeros((capacity, capacity), dtype)
        short = [np.zeros(length, dtype) for length in (capacity, capacity, capacity, m)]
        members = np.zeros(capacity, np.int64)
        room = greedy.Room(r, d, gains, panels, u, members, factor, *short)
        for span in spans:
            greedy.grow_signals(*span, given, rules, room, found)

    _run(work, count, capacity**2 * n, stop)
    return codes


def lasso(batch: SearchBatch, lam: Tensor, limit: Tensor) -> Tensor:
    """The Lasso's codes, with a λ for each signal and atom, or the first with `limit` atoms."""
    (count, m), n = batch.y.shape, batch.b.shape[1]
    capacity, real = max(1, min(int(limit.max()), m, n)), np.dtype(float)
    given = _arrays(batch.atoms.padded_gram, batch.owners, batch.b, lam.expand(count, n), limit)
    codes, stop = torch.zeros_like(batch.b), np.zeros(1, bool)
    rules = batch.nonnegative, batch.max_iter, stop

    def work(spans: Iterator[Span]) -> None:
        room = _basis(capacity, real), aligned_zeros(given[0].shape[2], real)
        for span in spans:
            lasso_signals(*span, given, rules, room, codes.numpy())

    _run(work, count, capacity**2 * n, stop)
    return codes


def _arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
    return tuple(np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors)


def _basis(capacity: int, dtype: np.dtype) -> Basis:
    members, in_order = np.zeros(capacity, np.int64), np.arange(capacity, dtype=np.int64)
    table = aligned_rows(2 * capacity + 3, capacity, dtype)
    (coefficients, vector, coordinates), (weights, adjoint) = table[:3], np.split(table[3:], 2)
    return Basis(members, coefficients, weights, adjoint, vector, coordinates, in_order)


def _run(work: Callable[[Iterator[Span]], None], count: int, cost: int, stop: np.ndarray) -> None:
    """Shares out the signals, each of which takes up to about `cost` multiply-adds."""
    if cost < _WORK:
        even_share = count if (threads := torch.get_num_threads()) == 1 else count // (4 * threads)
        return share(count, max(1, min(_WORK // cost, _SIGNALS, even_share)), work)
    if current_thread() is not main_thread():  # it gets no Ctrl-C, and may outlive every pool
        return share(count, 1, work)
    # Python sees Ctrl-C only between kernels, so this thread waits while others run them.
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(share, count, 1, work).result()
        finally:
            stop[0] = True
