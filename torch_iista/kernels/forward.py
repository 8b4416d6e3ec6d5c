"""The kernel that runs a rule on a block of signals, to a depth or to convergence.

Each signal first runs alone on the Gram form, so that its few rows of G stay in cache. Signals
that grow dense, or all if there is no G, then run together on the residual form.
"""

import numpy as np
from numpy import ndarray

from torch_iista.kernels import rules
from torch_iista.kernels.compiler import jit, kernel
from torch_iista.kernels.layout import (
    CONVERGED,
    MOVED,
    SIGMA,
    SIZE,
    STEPS,
    Batch,
    Limits,
    Matrices,
    Schedule,
)
from torch_iista.kernels.products import dense_product, fill, find_support, sparse_product
from torch_iista.kernels.vectors import lanes_of
from torch_iista.layers.iista import HELD_BACK_SHARE

#: The vectors that each signal of a block keeps in `work[slot]`.
X, PREVIOUS, CONTROL, GRADIENT, TARGET, RESIDUAL, Y = range(7)
FIELDS = 7


@kernel
def run_signals(
    matrices: Matrices,
    schedule: Schedule,
    limits: Limits,
    batch: Batch,
    first: int,
    stop: int,
    work: ndarray,
    indices: ndarray,
) -> None:
    """Runs signals first … stop − 1. `work` and the two rows of `indices` are scratch space."""
    for start in range(first, stop, len(work)):
        end = min(start + len(work), stop)
        _run_block(matrices, schedule, limits, batch, start, end, work, indices)


@jit
def _run_block(
    matrices: Matrices,
    schedule: Schedule,
    limits: Limits,
    batch: Batch,
    first: int,
    stop: int,
    work: ndarray,
    indices: ndarray,
) -> None:
    slots, support = indices[0, : stop - first], indices[1]
    for slot in range(len(slots)):
        slots[slot] = slot
        _load(matrices, schedule, batch, first + slot, work[slot])

    if len(matrices.gram):
        dense_product(work, slots, Y, matrices.pullback, TARGET)
        unfinished = 0
        for slot in range(len(slots)):
            if not _run_alone(matrices, schedule, limits, batch, first + slot, work[slot], support):
                slots[unfinished] = slot
                unfinished += 1
        slots = slots[:unfinished]
    _run_together(matrices, schedule, limits, batch, first, work, slots, support)

    for slot in range(stop - first):
        _unload(matrices, schedule, batch, first + slot, work[slot])


@jit
def _run_alone(
    matrices: Matrices,
    schedule: Schedule,
    limits: Limits,
    batch: Batch,
    signal: int,
    vectors: ndarray,
    support: ndarray,
) -> bool:
    """Whether the signal finished before it grew too dense for the Gram form to pay."""
    x, g, target = vectors[X, : _width(matrices)], vectors[GRADIENT], vectors[TARGET]
    while True:
        active = support[: find_support(x, support)]
        if len(active) > matrices.rows.shape[1]:
            return False
        sparse_product(x, active, matrices.gram, g, target)
        if _step(matrices, schedule, limits, batch, signal, vectors):
            return True


@jit
def _run_together(
    matrices: Matrices,
    schedule: Schedule,
    limits: Limits,
    batch: Batch,
    first: int,
    work: ndarray,
    slots: ndarray,
    support: ndarray,
) -> None:
    measured = TARGET if len(matrices.basis) else Y
    dense_product(work, slots, Y, matrices.basis, TARGET)
    while len(slots):
        # Row for row, the dense product is twice as quick, given four signals to share its loads.
        dense = 0
        for i in range(len(slots)):
            x = work[slots[i], X, : _width(matrices)]
            active = support[: find_support(x, support)]
            if 2 * len(active) > len(matrices.inverse_norms):
                slots[dense], slots[i] = slots[i], slots[dense]
                dense += 1
            else:
                sparse_product(x, active, matrices.columns, work[slots[i], RESIDUAL])
        dense_product(work, slots[:dense], X, matrices.columns, RESIDUAL)

        for slot in slots:
            step = min(int(batch.outcome[first + slot, STEPS]), len(schedule.weights) - 1)
            weights, residual, y = (
                schedule.weights[step],
                work[slot, RESIDUAL],
                work[slot, measured],
            )
            for j in range(len(weights)):
                residual[j] = weights[j] * (residual[j] - y[j])
        dense_product(work, slots, RESIDUAL, matrices.rows, GRADIENT)

        unfinished = 0
        for slot in slots:
            if not _step(matrices, schedule, limits, batch, first + slot, work[slot]):
                slots[unfinished] = slot
                unfinished += 1
        slots = slots[:unfinished]


@jit
def _step(
    matrices: Matrices,
    schedule: Schedule,
    limits: Limits,
    batch: Batch,
    signal: int,
    vectors: ndarray,
) -> bool:
    """Applies the rule to the gradient in `vectors`, and says whether the signal has finished."""
    width, outcome = _width(matrices), batch.outcome[signal]
    x, previous, g = vectors[X, :width], vectors[PREVIOUS, :width], vectors[GRADIENT, :width]
    control = vectors[CONTROL, :width]
    step = int(outcome[STEPS])
    gains = schedule.gains[min(step, len(schedule.gains) - 1)]
    if schedule.is_adaptive:
        outcome[SIGMA] = rules.adaptive_step(x, previous, control, g, gains, schedule)
    else:
        rules.iista_step(x, previous, control, g, gains, schedule)
    outcome[STEPS] = step + 1

    if len(batch.tape):
        record = batch.tape[step, signal]
        for j in range(len(record)):
            record[j] = x[j]
    if limits.tol >= 0:
        earlier = outcome[MOVED]
        outcome[MOVED], length = rules.lengths(x, previous, matrices.inverse_norms)
        if not np.isfinite(outcome[MOVED]):
            return True
        allowed = limits.tol / outcome[SIZE] + limits.rtol * length
        if outcome[MOVED] <= allowed:
            if not schedule.is_adaptive:
                earlier = HELD_BACK_SHARE * rules.unhindered_length(previous, g, gains, schedule)
            outcome[CONVERGED] = earlier <= allowed
    return outcome[CONVERGED] > 0 or step + 1 == limits.steps


@jit
def _width(matrices: Matrices) -> int:
    """n, padded to whole vectors. The padding of x and g is zero while x is finite."""
    return len(matrices.rows) * lanes_of(matrices.rows)


@jit
def _load(
    matrices: Matrices, schedule: Schedule, batch: Batch, signal: int, vectors: ndarray
) -> None:
    """Copies a signal into `vectors`, in standard units."""
    y, outcome, inverse_norms = batch.y[signal], batch.outcome[signal], matrices.inverse_norms
    size = y.dtype.type(0)
    for j in range(len(y)):
        size = max(size, abs(y[j]))
    size = size if size > 0 else y.dtype.type(1)
    for j in range(len(y)):
        vectors[Y, j] = y[j] / size
    fill(vectors[X], 0.0)
    fill(vectors[PREVIOUS], 0.0)
    fill(vectors[CONTROL], 1.0)
    fill(outcome, 0.0)
    outcome[SIZE] = size
    if len(batch.control):
        unit = y.dtype.type(1) if schedule.is_adaptive else size
        for j in range(len(inverse_norms)):
            vectors[CONTROL, j] = batch.control[signal, j] / unit
    if len(batch.memory):
        for j in range(len(inverse_norms)):
            vectors[X, j] = batch.x[signal, j] / (size * inverse_norms[j])
            vectors[PREVIOUS, j] = batch.memory[signal, j] / (size * inverse_norms[j])
        outcome[MOVED] = rules.lengths(vectors[X], vectors[PREVIOUS], inverse_norms)[0]


@jit
def _unload(
    matrices: Matrices, schedule: Schedule, batch: Batch, signal: int, vectors: ndarray
) -> None:
    x, inverse_norms = batch.x[signal], matrices.inverse_norms
    size = x.dtype.type(batch.outcome[signal, SIZE])
    for j in range(len(x)):
        x[j] = vectors[X, j] * (size * inverse_norms[j])
    if len(batch.memory):
        memory = vectors[PREVIOUS] if schedule.is_adaptive else vectors[GRADIENT]
        unit = x.dtype.type(1) if schedule.is_adaptive else size
        for j in range(len(x)):
            batch.memory[signal, j] = memory[j] * (size * inverse_norms[j])
            batch.control[signal, j] = vectors[CONTROL, j] * unit
