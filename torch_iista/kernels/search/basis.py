"""An orthonormal basis for the span of a support, kept up to date as atoms join and leave.

The basis is never formed. Row t of `weights` says how much of each member goes into basis vector
t, so its correlations with all atoms are that combination of the members' rows of G. Orthogonal
updates lose half as many digits as updates of the inverse of G on the support would.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit

#: `rank` keeps an atom's number in these low bits of a score.
PLACE = 2**16 - 1


class Basis(NamedTuple):
    """Room for a support. Its size k is passed beside it, and the first k entries count."""

    members: ndarray
    coefficients: ndarray
    weights: ndarray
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
def combine(out: ndarray, n: int, shares: ndarray, table: ndarray, rows: ndarray, k: int) -> None:
    """out[:n] = Σ shares[i]·table[rows[i], :n] over i < k."""
    for j in range(n):
        out[j] = 0
    for i in range(0, k - 3, 4):  # four rows share each load and store of `out`
        a, b, c, d = table[rows[i]], table[rows[i + 1]], table[rows[i + 2]], table[rows[i + 3]]
        sa, sb, sc, sd = shares[i], shares[i + 1], shares[i + 2], shares[i + 3]
        for j in range(n):
            out[j] += sa * a[j] + sb * b[j] + sc * c[j] + sd * d[j]
    for i in range(k - k % 4, k):
        a, sa = table[rows[i]], shares[i]
        for j in range(n):
            out[j] += sa * a[j]


@jit
def solve(basis: Basis, k: int) -> float:
    """Turns `vector` from a signal's correlations with the members into its fit by them.

    Returns the fit's squared norm.
    """
    weights, vector, coordinates = basis.weights, basis.vector, basis.coordinates
    energy = 0.0
    for t in range(k):
        total = vector[0] * 0
        for i in range(k):
            total += weights[t, i].conjugate() * vector[i]
        coordinates[t] = total
        energy += square(total)
    combine(vector, k, coordinates, weights, basis.in_order, k)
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
        weights[k, i], weights[i, k] = -scale * basis.vector[i], 0
    weights[k, k], basis.members[k], basis.coefficients[k] = scale, j, 0


@jit
def isolate(basis: Basis, k: int, i: int) -> None:
    """Puts in `vector` the unit vector of the span that is orthogonal to all members but i."""
    weights, coordinates, energy = basis.weights, basis.coordinates, 0.0
    for t in range(k):
        energy += square(weights[t, i])
    scale = 1 / math.sqrt(energy)
    for t in range(k):
        coordinates[t] = weights[t, i].conjugate() * scale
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
