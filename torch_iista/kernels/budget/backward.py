"""The gradients of a stack of budget layers, from its tape."""

import numpy as np
from numpy import ndarray

from torch_iista.kernels.budget.tape import (
    D_FIT,
    D_SHIFT,
    D_SLOPE,
    D_Z,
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
    add,
    combine,
    correlate,
    mix,
    size_of,
    taped,
    wide_dot,
)
from torch_iista.kernels.compiler import jit, kernel
from torch_iista.kernels.products import dot, fill
from torch_iista.kernels.vectors import add_scaled, lanes_of, load, store

#: The rows of a signal's scratch: the gradients of x, of the x before it and of u, and a spare.
_D_X, _D_PREVIOUS, _D_U, _SPARE = range(4)


@kernel
def retrace(
    tape: Tape,
    d_codes: ndarray,
    d_prediction: ndarray,
    d_y: ndarray,
    d_gains: ndarray,
    scratch: ndarray,
    spare: ndarray,
    first: int,
    last: int,
) -> None:
    """Takes each signal back through the layers, and completes the tape for `gather`.

    `d_codes` is (layers, signals, atoms) for the last few layers, or for none. `d_prediction` is
    overwritten, and `d_y` and `d_gains`, (signals, layers, 4), are added to.
    """
    depth = len(tape.gains)
    for i in range(first, last):
        for row in range(len(scratch)):
            fill(scratch[row], 0)
        for layer in range(depth - 1, -1, -1):
            given = layer - depth + len(d_codes)
            if given >= 0:
                for slot in range(tape.counts[i, layer]):
                    scratch[_D_X, slot] += d_codes[given, i, tape.atoms[i, slot]]
            if tape.refit:
                _refit(tape, i, layer, scratch, spare, d_prediction[i], d_y[i])
            _rescaling(tape, i, layer, scratch, d_prediction[i], d_y[i])
            _shrinkage(tape, i, layer, scratch, d_gains[i, layer])
            _step(tape, i, layer, scratch, spare, d_gains[i, layer])
            add(tape.gains[layer, TAU], spare, d_y[i])
            mix(-tape.gains[layer, TAU], spare, 0.0, spare, d_prediction[i])


@jit
def _refit(
    tape: Tape, i: int, layer: int, scratch: ndarray, spare: ndarray, d_ax: ndarray, d_y: ndarray
) -> None:
    """Turns the gradients of x and Ax after the refit into those before it."""
    slots, vectors, eta = tape.slots[i, layer], tape.vectors[i, layer], tape.scalars[i, layer, ETA]
    atoms, d_x = tape.atoms[i, : tape.counts[i, layer]], scratch[_D_X]
    d_gain = 0.0
    if 0 < eta < 1:
        d_eta = wide_dot(slots[MOVE, : len(atoms)], d_x) + wide_dot(vectors[SHIFT], d_ax)
        d_gain = d_eta / wide_dot(vectors[SHIFT], vectors[SHIFT])
    mix(eta, d_ax, -2 * d_gain * eta, vectors[SHIFT], vectors[D_SHIFT])
    correlate(tape.rows, atoms, slots[KEPT], vectors[D_SHIFT], scratch[_SPARE])
    for slot in range(len(atoms)):
        d_move = eta * d_x[slot] + d_gain * slots[SLOPE, slot] + scratch[_SPARE, slot]
        slots[D_SLOPE, slot] = d_gain * slots[MOVE, slot]
        if slots[MOVE, slot] > 2 * slots[SLOPE, slot]:  # it stopped at zero
            d_x[slot] -= d_move
        elif slots[KEPT, slot] != 0:
            slots[D_SLOPE, slot] += 2 * d_move
    combine(tape.rows, atoms, slots[D_SLOPE], spare)
    add(1.0, spare, d_y)
    add(-1.0, spare, d_ax)


@jit
def _rescaling(
    tape: Tape, i: int, layer: int, scratch: ndarray, d_ax: ndarray, d_y: ndarray
) -> None:
    """Turns the gradients of c·KEPT and c·FIT into that of KEPT, which it writes as D_Z."""
    slots, vectors, c = tape.slots[i, layer], tape.vectors[i, layer], tape.scalars[i, layer, C]
    atoms, d_x = tape.atoms[i, : tape.counts[i, layer]], scratch[_D_X]
    energy, d_overlap = wide_dot(vectors[FIT], vectors[FIT]), 0.0
    if 0 < c < 2 and energy > 0:
        d_c = wide_dot(slots[KEPT, : len(atoms)], d_x) + wide_dot(vectors[FIT], d_ax)
        d_overlap = d_c / energy
    mix(c, d_ax, -2 * c * d_overlap, vectors[FIT], vectors[D_FIT])
    add(d_overlap, tape.y[i], vectors[D_FIT])
    add(d_overlap, vectors[FIT], d_y)
    correlate(tape.rows, atoms, slots[KEPT], vectors[D_FIT], slots[D_Z])
    for slot in range(len(atoms)):
        if slots[KEPT, slot] != 0:
            slots[D_Z, slot] += c * d_x[slot]


@jit
def _shrinkage(tape: Tape, i: int, layer: int, scratch: ndarray, d_gains: ndarray) -> None:
    """Passes D_Z on to u, θ and their gains, and starts the gradient of the layer's input x."""
    slots, theta = tape.slots[i, layer], tape.scalars[i, layer, THETA]
    shrink, k_i = tape.gains[layer, SHRINK], tape.gains[layer, K_I]
    d_theta, source, per_theta = 0.0, -1, 1 / theta if theta > 0 else 1.0
    for slot in range(tape.counts[i, layer]):
        x, u, z = taped(tape, i, layer - 1, X, slot), slots[U, slot], slots[Z, slot]
        d_shrinkage = -np.sign(z) * slots[D_Z, slot]
        d_u = scratch[_D_U, slot] + d_shrinkage * shrink * theta if u > 0 else 0.0
        d_gains[SHRINK] += d_shrinkage * theta * u
        d_gains[K_I] -= d_u * abs(x) * per_theta
        d_theta += d_shrinkage * shrink * u + d_u * k_i * abs(x) * per_theta * per_theta
        scratch[_D_U, slot] = d_u
        scratch[_D_X, slot] = scratch[_D_PREVIOUS, slot] - d_u * k_i * np.sign(x) * per_theta
        if size_of(z, tape.nonnegative) == theta:
            source = slot
    if tape.scalars[i, layer, IS_OWN] and source >= 0:
        slots[D_Z, source] += np.sign(slots[Z, source]) * d_theta


@jit
def _step(
    tape: Tape, i: int, layer: int, scratch: ndarray, d_step: ndarray, d_gains: ndarray
) -> None:
    """Passes D_Z on to the last two codes, to τ and μ, and to STEP."""
    d_z, mu = tape.slots[i, layer, D_Z], tape.gains[layer, MU]
    atoms = tape.atoms[i, : tape.counts[i, layer]]
    for slot in range(len(atoms)):
        change = taped(tape, i, layer - 1, X, slot) - taped(tape, i, layer - 2, X, slot)
        d_gains[MU] += d_z[slot] * change
        scratch[_D_X, slot] += (1 + mu) * d_z[slot]
        scratch[_D_PREVIOUS, slot] = -mu * d_z[slot]
    combine(tape.rows, atoms, d_z, d_step)
    d_gains[TAU] += wide_dot(d_step, tape.vectors[i, layer, STEP]) / tape.gains[layer, TAU]


@kernel
def gather(tape: Tape, norms: ndarray, sums: ndarray, d_A: ndarray, first: int, last: int) -> None:
    """Writes the gradient of A's columns from `first` up to `last`. `sums` is scratch, as rows.

    Threads share out the atoms, not the signals, so the sums do not depend on their number.
    """
    for atom in range(first, last):
        fill(sums[atom], 0)
    for i in range(len(tape.y)):
        for slot in range(tape.counts[i, -1]):
            if first <= tape.atoms[i, slot] < last:
                _add_terms(tape, i, slot, sums[tape.atoms[i, slot]])
    for start in range(first, last, 16):  # as many columns as fill a cache line
        stop = min(start + 16, last)
        for atom in range(start, stop):  # the normalisation hides a change of length
            total, row = sums[atom], tape.rows[atom]
            along, scale = dot(total, row), total.dtype.type(1 / norms[atom])
            for j in range(len(total)):
                total[j] = (total[j] - along * row[j]) * scale
        for j in range(len(d_A)):
            for atom in range(start, stop):
                d_A[j, atom] = sums[atom, j]


@jit
def _add_terms(tape: Tape, i: int, slot: int, total: ndarray) -> None:
    lanes, width, terms = lanes_of(total), len(total), 4 if tape.refit else 2
    for left in range(0, width, 2 * lanes):
        right = min(left + lanes, width - lanes)
        left_sum, right_sum = load(total, left), load(total, right)
        for layer in range(len(tape.gains)):
            slots, vectors = tape.slots[i, layer], tape.vectors[i, layer]
            if slot < tape.counts[i, layer] and (slots[KEPT, slot] != 0 or slots[D_Z, slot] != 0):
                for term in range(terms):
                    weight, start = slots[term, slot], term * width
                    left_sum = add_scaled(left_sum, weight, load(vectors, start + left))
                    right_sum = add_scaled(right_sum, weight, load(vectors, start + right))
        store(total, left, left_sum)
        store(total, right, right_sum)
