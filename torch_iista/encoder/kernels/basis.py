"""An orthonormal basis for the span of a support, kept up to date as atoms join and leave.

The basis is never formed. Row t of `weights` says how much of each member goes into basis vector
t, so its correlations with all atoms are that combination of the members' rows of G. Orthogonal
updates lose half as many digits as updates of the inverse of G on the support would.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload
from numpy import ndarray

from torch_iista.kernels.compiler import jit
from torch_iista.kernels.vectors import add_scaled, lanes_of, load, store, zeros

#: `rank` keeps an atom's number in these low bits of a score.
PLACE = 2**16 - 1


class Basis(NamedTuple):
    """Room for a support. Its size k is passed beside it, and the first k entries count."""

    members: ndarray
    coefficients: ndarray
    weights: ndarray
    #: The conjugate transpose of `weights`, so that products with both read along rows.
    adjoint: ndarray
    #: Scratch space: the members' weights in one vector, and that vector in the basis.
    vector: ndarray
    coordinates: ndarray
    #: 0, 1, 2, ...
    in_order: ndarray


@jit
def square(value: complex) -> float:
    return (value * value.conjugate()).real


@jit
def rank(score: float, j: int) -> int:
    """An integer that orders as the score does, with near ties going to the lower j.

    A maximum over integers vectorises, where a search for the largest float's place does not.
    """
    return np.float64(score).view(np.int64) & ~PLACE | PLACE - j  # type: ignore[return-value]


@jit
def place(ranked: int) -> int:
    """The j that went into `rank`, or −1 if its score was not positive."""
    return PLACE - (ranked & PLACE) if ranked > PLACE else -1


@jit
def combine_any(
    out: ndarray, n: int, shares: ndarray, table: ndarray, rows: ndarray, k: int
) -> None:
    """out[:n] = Σ shares[i]·table[rows[i], :n] over i < k."""
    for j in range(n):
        out[j] = 0
    for i in range(k):
        row, share = table[rows[i]], shares[i]
        for j in range(n):
            out[j] += share * row[j]


@jit
def _combine_real(
    out: ndarray, n: int, shares: ndarray, table: ndarray, rows: ndarray, k: int
) -> None:
    lanes, width = lanes_of(out), table.shape[1]
    left = 0
    while left + lanes < n:  # two vectors at a time hide the latency of each sum
        first = second = zeros(out)
        for i in range(k):
            first = add_scaled(first, shares[i], load(table, rows[i] * width + left))
            second = add_scaled(second, shares[i], load(table, rows[i] * width + left + lanes))
        store(out, left, first)
        store(out, left + lanes, second)
        left += 2 * lanes
    if left < n:
        first = zeros(out)
        for i in range(k):
            first = add_scaled(first, shares[i], load(table, rows[i] * width + left))
        store(out, left, first)


def combine(out: ndarray, n: int, shares: ndarray, table: ndarray, rows: ndarray, k: int) -> None:
    """`combine_any` for rows padded to whole vectors, which is quicker if they are real."""


@overload(combine, strict=False, inline="always")
def _(out: Any, n: Any, shares: Any, table: Any, rows: Any, k: Any) -> Any:
    chosen = _combine_real if isinstance(out.dtype, types.Float) else combine_any
    return lambda out, n, shares, table, rows, k: chosen(out, n, shares, table, rows, k)


@jit
def solve(basis: Basis, k: int) -> float:
    """Turns `vector` from a signal's correlations with the members into its fit by them.

    Returns the fit's squared norm.
    """
    combine(basis.coordinates, k, basis.vector, basis.adjoint, basis.in_order, k)
    combine(basis.vector, k, basis.coordinates, basis.weights, basis.in_order, k)
    energy = 0.0
    for t in range(k):
        energy += square(basis.coordinates[t])
    return energy


@jit
def project(basis: Basis, k: int, gram: ndarray, j: int) -> float:
    """Puts atom j's fit by the members in `vector`, and returns the squared norm of the rest."""
    for i in range(k):
        basis.vector[i] = gram[basis.members[i], j].conjugate()
    return gram[j, j].real - solve(basis, k)


@jit
def extend(basis: Basis, k: int, j: int, distance: float) -> None:
    """Adds atom j after `project`, with a coefficient of 0."""
    weights, scale = basis.weights, 1 / math.sqrt(distance)
    for i in range(k):
        weight = -scale * basis.vector[i]
        weights[k, i], weights[i, k] = weight, 0
        basis.adjoint[i, k], basis.adjoint[k, i] = weight.conjugate(), 0
    weights[k, k], basis.adjoint[k, k] = scale, scale
    basis.members[k], basis.coefficients[k] = j, 0


@jit
def isolate(basis: Basis, k: int, i: int) -> None:
    """Puts in `vector` the unit vector of the span that is orthogonal to all members but i."""
    weights, coordinates, energy = basis.weights, basis.coordinates, 0.0
    for t in range(k):
        energy += square(basis.adjoint[i, t])
    scale = 1 / math.sqrt(energy)
    for t in range(k):
        coordinates[t] = basis.adjoint[i, t] * scale
    combine(basis.vector, k, coordinates, weights, basis.in_order, k)


@jit
def remove(basis: Basis, k: int, i: int) -> None:
    """Removes member i after `isolate`, by a reflection that makes that vector the last one."""
    weights, vector, coordinates, last = basis.weights, basis.vector, basis.coordinates, k - 1
    size = math.sqrt(square(coordinates[last]))
    phase = coordinates[last] * (1 / size) if size > 1e-100 else 1.0
    for s in range(k):
        vector[s] = (vector[s] + phase * weights[last, s]) * (1 / (1 + size))
    for t in range(last):
        share = coordinates[t].conjugate()
        for s in range(k):
            weights[t, s] -= share * vector[s]
        weights[t, i] = weights[t, last]
    basis.members[i], basis.coefficients[i] = basis.members[last], basis.coefficients[last]
    mirror(basis, last)


@jit
def mirror(basis: Basis, k: int) -> None:
    """Brings `adjoint` up to date."""
    for t in range(k):
        for s in range(k):
            basis.adjoint[s, t] = basis.weights[t, s].conjugate()
