"""The kernel that runs a rule on a block of signals, to a depth or to convergence.

Each signal first runs alone on the Gram form, so that its few rows of G stay in cache. Signals
that grow dense, or all if there is no G, then run together on the residual form.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit, kernel, method
from torch_iista.kernels.products import dense_product, fill, find_support, sparse_product
from torch_iista.kernels.stack.layout import (
    CONVERGED,
    GRADIENT,
    LEVEL,
    MOVED,
    NOTE,
    PREVIOUS,
    RESIDUAL,
    SIZE,
    STEPS,
    TARGET,
    BatchArrays,
    Limits,
    Matrices,
    Rule,
    X,
    Y,
)
from torch_iista.kernels.stack.self_tuning_rule import GAMMA
from torch_iista.kernels.vectors import lanes_of

_rule_start, _rule_step, _rule_lingering = map(method, ("start", "step", "lingering"))


class _Job(NamedTuple):
    matrices: Matrices
    rule: Rule
    limits: Limits
    batch: BatchArrays


@kernel
def run_signals(
    matrices: Matrices,
    rule: Rule,
    limits: Limits,
    batch: BatchArrays,
    first: int,
    stop: int,
    work: ndarray,
    indices: ndarray,
) -> None:
    """Runs signals first … stop − 1. `work` and the two rows of `indices` are scratch space."""
    job = _Job(matrices, rule, limits, batch)
    for start in range(first, stop, len(work)):
        _run_block(job, start, min(start + len(work), stop), work, indices)


@jit
def _run_block(job: _Job, first: int, stop: int, work: ndarray, indices: ndarray) -> None:
    matrices, slots, support = job.matrices, indices[0, : stop - first], indices[1]
    for slot in range(len(slots)):
        slots[slot] = slot
        _load(job, first + slot, work[slot])

    if len(matrices.gram):
        dense_product(work, slots, Y, matrices.pullback, TARGET)
        unfinished = 0
        for slot in range(len(slots)):
            if not _run_alone(job, first + slot, work[slot], support):
                slots[unfinished] = slot
                unfinished += 1
        slots = slots[:unfinished]
    _run_together(job, first, work, slots, support)

    for slot in range(stop - first):
        _unload(matrices, job.batch, first + slot, work[slot])


@jit
def _run_alone(job: _Job, signal: int, vectors: ndarray, support: ndarray) -> bool:
    """Whether the signal finished before it grew too dense for the Gram form to pay."""
    matrices, _, _, batch = job
    x, g, target = vectors[X, : _width(matrices)], vectors[GRADIENT], vectors[TARGET]
    while True:
        active = support[: find_support(x, support)]
        if len(active) > matrices.rows.shape[1]:
            return False
        sparse_product(x, active, matrices.gram, g, target, batch.outcome[signal, STEPS] % 2 > 0)
        if _step(job, signal, vectors):
            return True


@jit
def _run_together(job: _Job, first: int, work: ndarray, slots: ndarray, support: ndarray) -> None:
    matrices, rule, _, batch = job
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
            step = min(int(batch.outcome[first + slot, STEPS]), len(rule.weights) - 1)
            weights, residual, y = rule.weights[step], work[slot, RESIDUAL], work[slot, measured]
            if len(matrices.balance):
                _weigh_by_noise(residual, y, weights, matrices.balance, rule.gains[step, GAMMA])
                continue
            for j in range(len(weights)):
                residual[j] = weights[j] * (residual[j] - y[j])
        dense_product(work, slots, RESIDUAL, matrices.rows, GRADIENT)

        unfinished = 0
        for slot in slots:
            if not _step(job, first + slot, work[slot]):
                slots[unfinished] = slot
                unfinished += 1
        slots = slots[:unfinished]


@jit
def _weigh_by_noise(
    residual: ndarray, y: ndarray, weights: ndarray, balance: ndarray, gamma: float
) -> None:
    """Takes y off, and weighs the rest as `Balance.damping` has it. `weights` are those of γ."""
    powers, to_noise, to_error = balance[0], balance[1], balance[2]
    least = np.finfo(weights.dtype).eps ** (2 / 3)
    noise = error = trace = new_trace = 0.0
    for j in range(len(weights)):
        residual[j] -= y[j]
        noise += to_noise[j] * np.float64(residual[j]) ** 2
        error += to_error[j] * np.float64(residual[j]) ** 2
    damping = max(noise / error, least) if noise < (gamma + least) * error else gamma + least
    for j in range(len(weights)):
        trace += weights[j] * powers[j]
        new_trace += powers[j] / (powers[j] + damping)
    for j in range(len(weights)):
        residual[j] *= trace / new_trace / (powers[j] + damping)


@jit
def _step(job: _Job, signal: int, vectors: ndarray) -> bool:
    """Applies the rule to the gradient in `vectors`, and says whether the signal has finished."""
    matrices, rule, limits, batch = job
    width, outcome = _width(matrices), batch.outcome[signal]
    step = int(outcome[STEPS])
    if step == 0 and not batch.state.shape[1]:
        outcome[NOTE] = _rule_start(rule, vectors, outcome[SIZE])
    gains = rule.gains[min(step, len(rule.gains) - 1)]
    outcome[LEVEL] = _rule_step(rule, vectors, width, gains)
    outcome[STEPS] = step + 1

    if len(batch.tape):
        record, x = batch.tape[step, signal], vectors[X]
        for j in range(len(record)):
            record[j] = x[j]
    if limits.tol >= 0:
        earlier = outcome[MOVED]
        outcome[MOVED], length = _lengths(vectors, matrices.inverse_norms, limits.rounding)
        if not np.isfinite(outcome[MOVED]):
            return True
        allowed = limits.tol / outcome[SIZE] + limits.rtol * length
        if outcome[MOVED] <= allowed:
            outcome[CONVERGED] = _rule_lingering(rule, vectors, width, gains, earlier) <= allowed
    return outcome[CONVERGED] > 0 or step + 1 == limits.steps


@jit
def _width(matrices: Matrices) -> int:
    """n, padded to whole vectors. The padding of x and g is zero while x is finite."""
    return len(matrices.rows) * lanes_of(matrices.rows)


@jit
def _load(job: _Job, signal: int, vectors: ndarray) -> None:
    """Copies a signal into `vectors`, in standard units."""
    matrices, rule, limits, batch = job
    y, outcome, inverse_norms = batch.y[signal], batch.outcome[signal], matrices.inverse_norms
    size = y.dtype.type(0)
    for j in range(len(y)):
        size = max(size, abs(y[j]))
    size = size if size > 0 else y.dtype.type(1)
    for j in range(len(y)):
        vectors[Y, j] = y[j] / size
    for field in range(X, len(vectors)):
        fill(vectors[field], 0.0)
    given = batch.state[signal]
    if len(given):
        _rule_start(rule, vectors, np.float64(size))  # for the padding
    for k in range(len(given)):
        for j in range(len(inverse_norms)):
            vectors[k - len(given), j] = given[k, j]
    fill(outcome, 0.0)
    outcome[SIZE] = size
    outcome[MOVED] = _lengths(vectors, inverse_norms, limits.rounding)[0] if len(given) else 0.0


@jit
def _unload(matrices: Matrices, batch: BatchArrays, signal: int, vectors: ndarray) -> None:
    x, state, inverse_norms = batch.x[signal], batch.state[signal], matrices.inverse_norms
    size = x.dtype.type(batch.outcome[signal, SIZE])
    for j in range(len(x)):
        x[j] = vectors[X, j] * (size * inverse_norms[j])
    for k in range(len(state)):
        for j in range(len(x)):
            state[k, j] = vectors[k - len(state), j]


@jit
def _lengths(vectors: ndarray, inverse_norms: ndarray, rounding: float) -> tuple[float, float]:
    """‖x − previous‖ and ‖x‖ in the units of the caller's A; in float64, to keep the squares."""
    x, previous = vectors[X], vectors[PREVIOUS]
    moved = length = unit_move = unit_length = 0.0
    for j in range(len(inverse_norms)):
        moved += np.float64((x[j] - previous[j]) * inverse_norms[j]) ** 2
        length += np.float64(x[j] * inverse_norms[j]) ** 2
        unit_move += np.float64(x[j] - previous[j]) ** 2
        unit_length += np.float64(x[j]) ** 2
    if unit_move < rounding**2 * unit_length:
        moved = min(moved, unit_move / unit_length * length)
    return np.sqrt(moved), np.sqrt(length)
