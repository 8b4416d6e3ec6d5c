"""Running the forward kernel on tensors, for each of the two drivers."""

from collections.abc import Iterator
from functools import lru_cache
from threading import get_ident

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_iista.kernels import threads
from torch_iista.kernels.forward import FIELDS, run_signals
from torch_iista.kernels.layout import (
    CONVERGED,
    OUTCOME_WIDTH,
    SIGMA,
    SIZE,
    STEPS,
    Batch,
    Limits,
    Matrices,
    Schedule,
)
from torch_iista.kernels.plan import plan_for
from torch_iista.kernels.products import aligned_zeros, padded
from torch_iista.layers import Layer, State
from torch_iista.layers.adaptive import AdaptiveState
from torch_iista.layers.iista import IISTAState
from torch_iista.operators import Matrix
from torch_iista.stopping import Stopping

#: Signals that share each pass over a matrix. Their vectors must fit in the L2 cache beside it.
BLOCK = 32
#: A guess at the steps that a signal takes to converge, for judging whether set-up will pay.
_TYPICAL_STEPS: dict[type, int] = {AdaptiveState: 50, IISTAState: 1000}


def rows_of(tensor: Tensor) -> ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True)).reshape(-1, tensor.shape[-1])


@lru_cache(maxsize=16)
def _scratch(thread: int, length: int, dtype: np.dtype) -> tuple[ndarray, ndarray]:
    """A thread's working arrays, kept because making them costs a quarter of a signal's time."""
    # One cache line more keeps a signal's vectors from all mapping to the same cache sets.
    width = padded(length, dtype) + 64 // dtype.itemsize
    work = aligned_zeros(BLOCK * FIELDS * width, dtype).reshape(BLOCK, FIELDS, width)
    return work, np.empty((2, max(width, BLOCK)), np.uint32)


def run(matrices: Matrices, schedule: Schedule, limits: Limits, batch: Batch) -> None:
    length = max(batch.y.shape[1], batch.x.shape[1])

    def worker(spans: Iterator[threads.Span]) -> None:
        work, indices = _scratch(get_ident(), length, batch.y.dtype)
        for first, stop in spans:
            run_signals(matrices, schedule, limits, batch, first, stop, work, indices)

    # Long spans save calls, but the threads must still end together, and Ctrl-C be heard.
    is_quick = limits.tol < 0 and length <= 1024
    blocks = min(4, len(batch.y) // (4 * BLOCK * torch.get_num_threads())) if is_quick else 1
    threads.share(len(batch.y), BLOCK * max(1, blocks), worker)


def unroll(
    matrices: Matrices, schedule: Schedule, y: Tensor, lam: Tensor | None, keep_tape: bool
) -> Batch:
    """Takes every step of the schedule from x = 0. `lam` is λ(0), for the paper's rule."""
    signals, depth, n = rows_of(y), len(schedule.gains), len(matrices.inverse_norms)
    count, dtype = len(signals), signals.dtype
    nothing = np.empty((0, 0), dtype)
    batch = Batch(
        signals,
        np.empty((count, n), dtype),
        nothing,
        nothing if lam is None else rows_of(lam),
        np.empty((count, OUTCOME_WIDTH)),
        np.empty((depth if keep_tape else 0, count, n), dtype),
    )
    run(matrices, schedule, Limits(depth, -1.0, 0.0), batch)
    return batch


def sizes_of(batch: Batch) -> ndarray:
    return batch.outcome[:, SIZE, None].astype(batch.y.dtype)


def codes_of(batch: Batch, matrices: Matrices, y: Tensor, all_layers: bool) -> Tensor:
    shape = (*y.shape[:-1], batch.x.shape[1])
    if not all_layers:
        return torch.from_numpy(batch.x.reshape(shape))
    iterates = batch.tape * (sizes_of(batch) * matrices.inverse_norms)
    iterates[-1] = batch.x  # to the last bit
    return torch.from_numpy(iterates.reshape(len(iterates), *shape))


def converge(
    matrix: Matrix, y: Tensor, layer: Layer, state: State, stopping: Stopping
) -> tuple[State, Tensor, Tensor]:
    """The final state, the iterations, and whether each signal converged."""
    plan = plan_for(matrix, layer)
    schedule, signals = plan.remembered_schedule(matrix, [layer]), rows_of(y)
    steps = len(signals) * min(stopping.max_iter, _TYPICAL_STEPS[type(state)])
    carried = (
        (state.previous, state.u) if isinstance(state, AdaptiveState) else (state.x, state.lam)
    )
    x, memory, control = (
        tensor.clone(memory_format=torch.contiguous_format) for tensor in (state.x, *carried)
    )
    outcome = np.empty((len(signals), OUTCOME_WIDTH))
    no_tape = np.empty((0, 0, 0), signals.dtype)
    run(
        plan.matrices(schedule, steps, is_reused=True),
        schedule,
        Limits(stopping.max_iter, float(stopping.tol), float(stopping.rtol)),
        Batch(signals, rows_of(x), rows_of(memory), rows_of(control), outcome, no_tape),
    )
    results = torch.from_numpy(outcome).view(*y.shape[:-1], OUTCOME_WIDTH)
    if schedule.is_adaptive:
        sigma = (results[..., SIGMA] * results[..., SIZE]).to(x.dtype)
        state = AdaptiveState(x, sigma[..., None] * control, memory, control)
    else:
        state = IISTAState(x, control, memory)
    return state, results[..., STEPS].long(), results[..., CONVERGED].bool()
