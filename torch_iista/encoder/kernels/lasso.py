"""The real Lasso by an active set, which ends at the exact solution however alike the atoms are.

The atom that most breaks the optimality conditions grows, while the members move so as to keep
theirs. A member that reaches 0 on the way leaves. With λ = 0 and x ≥ 0, this is the method of
Lawson and Hanson for non-negative least squares.
"""

import numpy as np
from numpy import ndarray

from torch_iista.encoder.kernels.basis import (
    Basis,
    combine,
    extend,
    isolate,
    place,
    project,
    rank,
    remove,
)
from torch_iista.kernels.compiler import jit, kernel

#: A squared distance from the members' span, and an excess of a correlation, that are rounding.
_SPANNED, _ROUNDING = 1e-14, 1e-14


@jit
def _enter(basis: Basis, k: int, gram: ndarray, j: int, sign: float, excess: float) -> int:
    """Grows atom j until its correlation has fallen by `excess`. Returns k, or −1 − k if stuck."""
    c, p, size = basis.coefficients, basis.vector, 0.0
    while True:
        distance = project(basis, k, gram, j)
        is_apart = k < len(basis.members)
        for i in range(k):
            is_apart &= distance > _SPANNED * (1 + p[i] * p[i])
        step, leaver = excess / distance if is_apart else np.inf, -1
        for i in range(k):
            if sign * p[i] * c[i] > 0 and c[i] / (sign * p[i]) < step:
                step, leaver = c[i] / (sign * p[i]), i
        if step == np.inf:
            return -1 - k
        for i in range(k):
            moved = c[i] - step * sign * p[i]
            c[i] = moved if moved * c[i] > 0 else np.copysign(1e-100, c[i])  # keeps its sign
        size, excess = size + step, excess - step * distance
        if leaver < 0:
            extend(basis, k, j, distance)
            c[k] = sign * size
            return k + 1
        isolate(basis, k, np.int64(leaver))
        remove(basis, k, np.int64(leaver))
        k -= 1


@kernel
def lasso_signals(
    first: int,
    last: int,
    given: tuple[ndarray, ...],
    rules: tuple[bool, int, ndarray],
    room: tuple[Basis, ndarray],
    codes: ndarray,
) -> None:
    """Solves for each signal of a span, or stops at its limit of atoms. The codes must be 0."""
    grams, owners, b, lams, limits = given
    nonnegative, max_moves, stop = rules
    basis, r = room
    for signal in range(first, last):
        gram, lam, k = grams[owners[signal]], lams[signal], int(np.int64(0))
        for _ in range(max_moves):
            combine(r, len(r), basis.coefficients, gram, basis.members, k)
            for j in range(len(gram)):
                r[j] = b[signal, j] - r[j]
            tolerance, best = _ROUNDING, np.int64(0)
            for i in range(k):
                r[basis.members[i]] = 0
                tolerance += _ROUNDING * abs(basis.coefficients[i])
            for a in range(len(gram)):
                excess = (r[a] if nonnegative else abs(r[a])) - lam[a]
                best = max(best, rank(excess if excess > tolerance else 0.0, a))
            j = place(best)
            if j < 0 or k >= limits[signal] or stop[0]:
                break
            k = _enter(basis, k, gram, j, np.sign(r[j]), abs(r[j]) - lam[j])
            if k < 0:
                k = -1 - k
                break
        for i in range(k):
            if abs(basis.coefficients[i]) > _ROUNDING:
                codes[signal, basis.members[i]] = basis.coefficients[i]
