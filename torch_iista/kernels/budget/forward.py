"""A budget layer's step in three parts, each for the signals from `first` up to `last`."""

import numpy as np
from numpy import ndarray

from torch_iista.kernels.budget.tape import (
    ERROR,
    ETA,
    FIT,
    IS_OWN,
    K_I,
    KEPT,
    MOVE,
    MU,
    SHIFT,
    SHRINK,
    SLOPE,
    STEP,
    TAU,
    THETA,
    C,
    Tape,
    U,
    X,
    Z,
    combine,
    correlate,
    mix,
    size_of,
    taped,
    wide_dot,
)
from torch_iista.kernels.compiler import jit, kernel
from torch_iista.kernels.products import fill
from torch_iista.kernels.vectors import add_scaled, lanes_of, load, lowest_bit, store, zeros


@kernel
def normalise(A: ndarray, norms: ndarray, rows: ndarray, panels: ndarray) -> None:
    """Writes the norms of A's columns, and the columns at unit norm as rows and as panels."""
    height, width = A.shape
    for i in range(height):
        for j in range(width):
            norms[j] += np.float64(A[i, j]) ** 2
    for j in range(width):
        norms[j] = np.sqrt(norms[j]) if norms[j] > 0 else 1
    lanes = lanes_of(panels)
    for first in range(0, width, lanes):
        panel, part = panels[first // lanes], norms[first : first + lanes]
        for i in range(height):
            source, target = A[i, first:], panel[i]
            for j in range(len(part)):
                target[j] = source[j] / part[j]
            fill(target[len(part) :], 0)
        for j in range(len(part)):
            for i in range(height):
                rows[first + j, i] = panel[i, j]
            fill(rows[first + j, height:], 0)


@kernel
def propose(
    tape: Tape, layer: int, panels: ndarray, prediction: ndarray, z: ndarray, first: int, last: int
) -> None:
    """z = x + τ·Aᵀ(y − Ax) + μ·(x − x⁻), for every atom."""
    tau, mu = tape.gains[layer, TAU], tape.gains[layer, MU]
    for i in range(first, last):
        mix(tau, tape.y[i], -tau, prediction[i], tape.vectors[i, layer, STEP])
    _product(tape.vectors[first:last], layer, panels, z[first:last])
    for i in range(first, last):
        for slot in range(tape.counts[i, layer - 1] if layer else 0):
            x = tape.slots[i, layer - 1, X, slot]
            z[i, tape.atoms[i, slot]] += x + mu * (x - taped(tape, i, layer - 2, X, slot))


@kernel
def select(tape: Tape, layer: int, z: ndarray, best: ndarray, first: int, last: int) -> None:
    """Gives a slot to each atom that reaches θ. It counts those for which there is no room.

    `best` is scratch, with a row for each signal. A signal's θ rises until fewer sizes than that
    row has places are above it.
    """
    for i in range(first, last):
        row, atoms, values = z[i], tape.atoms[i], tape.slots[i, layer, Z]
        scalars, shared = tape.scalars[i, layer], z.dtype.type(tape.scalars[i, layer, THETA])
        if _count_above(row, shared, tape.nonnegative) >= best.shape[1]:
            scalars[THETA] = _last_of_largest(row, shared, tape.nonnegative, best[i])
            scalars[IS_OWN] = 1
        count = held = tape.counts[i, layer - 1] if layer else 0
        for slot in range(held):
            values[slot], row[atoms[slot]] = row[atoms[slot]], 0
        theta = max(z.dtype.type(scalars[THETA]), np.finfo(z.dtype).tiny)
        for start in range(0, len(row), lanes_of(row)):
            bits = _reaching(row[start:], theta, tape.nonnegative)
            while bits:
                atom = min(start + lowest_bit(bits), len(tape.rows) - 1)  # 0·∞ is NaN in padding
                if count < len(atoms):
                    atoms[count], values[count] = atom, row[atom]
                count, bits = count + 1, bits & (bits - 1)
        tape.counts[i, layer] = count
        for slot in range(held):
            row[atoms[slot]] = values[slot]


@kernel
def settle(tape: Tape, layer: int, prediction: ndarray, first: int, last: int) -> None:
    """Shrinks, rescales and refits the codes on their slots, and writes the new Ax."""
    shrink, k_i = tape.gains[layer, SHRINK], tape.gains[layer, K_I]
    for i in range(first, last):
        slots, vectors = tape.slots[i, layer], tape.vectors[i, layer]
        scalars = tape.scalars[i, layer]
        atoms, theta, y = tape.atoms[i, : tape.counts[i, layer]], scalars[THETA], tape.y[i]
        for slot in range(len(atoms)):
            evidence = abs(taped(tape, i, layer - 1, X, slot)) / (theta if theta > 0 else 1)
            u, z = max(taped(tape, i, layer - 1, U, slot) - k_i * evidence, 0), slots[Z, slot]
            is_cut = size_of(z, tape.nonnegative) <= theta
            slots[U, slot] = u
            slots[KEPT, slot] = 0 if is_cut else z - np.sign(z) * shrink * theta * u
        combine(tape.rows, atoms, slots[KEPT], vectors[FIT])
        energy = wide_dot(vectors[FIT], vectors[FIT])
        scalars[C] = c = min(max(wide_dot(vectors[FIT], y) / energy, 0), 2) if energy > 0 else 1
        if not tape.refit:
            mix(c, slots[KEPT], 0.0, slots[KEPT], slots[X, : len(atoms)])
            mix(c, vectors[FIT], 0.0, y, prediction[i])
            continue
        mix(1.0, y, -c, vectors[FIT], vectors[ERROR])
        correlate(tape.rows, atoms, slots[KEPT], vectors[ERROR], slots[SLOPE])
        for slot in range(len(atoms)):
            move = 2 * slots[SLOPE, slot]
            slots[MOVE, slot] = max(move, -c * slots[KEPT, slot]) if tape.nonnegative else move
        combine(tape.rows, atoms, slots[MOVE], vectors[SHIFT])
        energy = wide_dot(vectors[SHIFT], vectors[SHIFT])
        gain = wide_dot(slots[MOVE, : len(atoms)], slots[SLOPE])
        scalars[ETA] = eta = min(gain / energy, 1) if energy > 0 else 0
        for slot in range(len(atoms)):
            x = c * slots[KEPT, slot] + eta * slots[MOVE, slot]
            is_spent = tape.nonnegative and eta == 1 and slots[MOVE, slot] > 2 * slots[SLOPE, slot]
            slots[X, slot] = 0 if is_spent else x  # exactly, whatever the rounding
        mix(c, vectors[FIT], eta, vectors[SHIFT], prediction[i])


@kernel
def scatter(tape: Tape, layer: int, codes: ndarray, totals: ndarray) -> None:
    """Writes a layer's x into any `codes`, and adds to the totals of `observe`, but for θ's."""
    for i in range(len(tape.y)):
        count, largest = 0, 0.0
        for slot in range(tape.counts[i, layer]):
            x = tape.slots[i, layer, X, slot]
            count, largest = count + (x != 0), max(largest, abs(x))
            if len(codes):
                codes[i, tape.atoms[i, slot]] = x
        totals[0] += 1
        totals[1] += count
        totals[3] += largest


@jit
def _product(vectors: ndarray, layer: int, panels: ndarray, out: ndarray) -> None:
    """out = STEP·A. Six sums share each load of A, which fills the registers."""
    lanes, width, last = lanes_of(out), out.shape[1], len(out) - 1
    for p in range(len(panels)):
        panel = panels[p]
        for a in range(0, len(out), 6):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            e, f = min(a + 4, last), min(a + 5, last)
            ra, rb, rc = vectors[a, layer, STEP], vectors[b, layer, STEP], vectors[c, layer, STEP]
            rd, re, rf = vectors[d, layer, STEP], vectors[e, layer, STEP], vectors[f, layer, STEP]
            sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = zeros(out)
            for j in range(len(panel)):
                row = load(panel, j * lanes)
                sum_a = add_scaled(sum_a, ra[j], row)
                sum_b = add_scaled(sum_b, rb[j], row)
                sum_c = add_scaled(sum_c, rc[j], row)
                sum_d = add_scaled(sum_d, rd[j], row)
                sum_e = add_scaled(sum_e, re[j], row)
                sum_f = add_scaled(sum_f, rf[j], row)
            store(out, a * width + p * lanes, sum_a)
            store(out, b * width + p * lanes, sum_b)
            store(out, c * width + p * lanes, sum_c)
            store(out, d * width + p * lanes, sum_d)
            store(out, e * width + p * lanes, sum_e)
            store(out, f * width + p * lanes, sum_f)


@jit
def _reaching(z: ndarray, theta: float, nonnegative: bool) -> int:
    """A bit for each of the first vector of numbers that reaches θ, or is NaN and must show."""
    lowest, bits = z.dtype.type(-np.inf if nonnegative else -theta), 0
    for j in range(lanes_of(z)):
        bits |= int(not ((z[j] < theta) & (z[j] > lowest))) << j
    return bits


@jit
def _count_above(z: ndarray, theta: float, nonnegative: bool) -> int:
    count = 0
    for j in range(len(z)):
        count += size_of(z[j], nonnegative) > theta
    return count


@jit
def _last_of_largest(z: ndarray, theta: float, nonnegative: bool, best: ndarray) -> float:
    """Sorts the largest sizes in z into `best`, padded with θ, and returns the last of them."""
    fill(best, theta)
    lowest = best[-1]
    for j in range(len(z)):
        size = size_of(z[j], nonnegative)
        if size > lowest:
            place = len(best) - 1
            while place > 0 and best[place - 1] < size:
                best[place] = best[place - 1]
                place -= 1
            best[place] = size
            lowest = best[-1]
    return lowest
