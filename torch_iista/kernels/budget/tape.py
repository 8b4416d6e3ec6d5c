"""What the forward pass records for each signal and layer, and products with a few atoms.

An atom takes a slot in a signal's list when it first passes a threshold, and keeps it. Off those
slots x = 0 and u = 1, so nothing needs to be stored or differentiated there.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit
from torch_iista.kernels.products import dot
from torch_iista.kernels.vectors import add_scaled, lanes_of, load, store, zeros

#: The numbers in a slot. KEPT is z after the threshold, MOVE the refit's direction, and SLOPE the
#: correlation that it comes from. A name that starts with D_ is the gradient of the loss.
KEPT, D_Z, MOVE, D_SLOPE, Z, U, SLOPE, X = range(8)
#: The vectors as long as a signal: STEP is τ(y − Ax), FIT is A·KEPT, ERROR is y − c·FIT, and SHIFT
#: is A·MOVE. An atom's gradient is the sum of the first four, times the first four numbers above.
D_FIT, STEP, D_SHIFT, ERROR, FIT, SHIFT = range(6)
#: The numbers for a whole signal: θ, the multiples c of KEPT and η of MOVE, and 1 if θ is the size
#: of one of its own coefficients.
THETA, C, ETA, IS_OWN = range(4)
#: The columns of the gains.
TAU, MU, SHRINK, K_I = range(4)


class Tape(NamedTuple):
    #: (atoms, features): the atoms at unit norm. Features are padded to whole vectors throughout.
    rows: ndarray
    y: ndarray
    #: (layers, 4).
    gains: ndarray
    #: (signals, slots): the atom in each slot.
    atoms: ndarray
    #: (signals, layers): the slots in use.
    counts: ndarray
    #: (signals, layers, 8, slots).
    slots: ndarray
    #: (signals, layers, 6, features).
    vectors: ndarray
    #: (signals, layers, 4).
    scalars: ndarray
    nonnegative: bool
    refit: bool


@jit
def taped(tape: Tape, signal: int, layer: int, kind: int, slot: int) -> float:
    """A slot's x or u after a layer, which may be one before the slot was taken."""
    if layer >= 0 and slot < tape.counts[signal, layer]:
        return tape.slots[signal, layer, kind, slot]
    return tape.slots.dtype.type(kind == U)


@jit
def size_of(z: float, nonnegative: bool) -> float:
    return z if nonnegative else abs(z)


@jit
def combine(rows: ndarray, atoms: ndarray, weights: ndarray, out: ndarray) -> None:
    """out = Σ weights[slot]·rows[atoms[slot]]."""
    lanes, width = lanes_of(out), len(out)
    # Two vectors at a time give enough independent sums to hide the latency of each.
    for left in range(0, width, 2 * lanes):
        right = min(left + lanes, width - lanes)
        left_sum = right_sum = zeros(out)
        for slot in range(len(atoms)):
            if weights[slot] != 0:
                start = atoms[slot] * width
                left_sum = add_scaled(left_sum, weights[slot], load(rows, start + left))
                right_sum = add_scaled(right_sum, weights[slot], load(rows, start + right))
        store(out, left, left_sum)
        store(out, right, right_sum)


@jit
def correlate(rows: ndarray, atoms: ndarray, kept: ndarray, vector: ndarray, out: ndarray) -> None:
    """out[slot] = ⟨rows[atoms[slot]], vector⟩ where `kept` is not zero, and 0 elsewhere."""
    for slot in range(len(atoms)):
        out[slot] = dot(rows[atoms[slot]], vector) if kept[slot] != 0 else 0


@jit
def wide_dot(a: ndarray, b: ndarray) -> float:
    """Over the length of a, in double precision, so that no square overflows."""
    total = 0.0
    for j in range(len(a)):
        total += np.float64(a[j]) * np.float64(b[j])
    return total


@jit
def mix(first: float, a: ndarray, second: float, b: ndarray, out: ndarray) -> None:
    """out = first·a + second·b, over the length of out."""
    first, second = out.dtype.type(first), out.dtype.type(second)
    for j in range(len(out)):
        out[j] = first * a[j] + second * b[j]


@jit
def add(scale: float, a: ndarray, out: ndarray) -> None:
    """out += scale·a."""
    scale = out.dtype.type(scale)
    for j in range(len(out)):
        out[j] += scale * a[j]
