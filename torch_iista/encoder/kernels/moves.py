"""The moves of `torch_iista.encoder.moves`, each as an update of the fit before it."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.encoder.kernels.basis import (
    Basis,
    combine,
    combine_any,
    extend,
    isolate,
    mirror,
    place,
    project,
    rank,
    remove,
    solve,
    square,
)
from torch_iista.kernels.compiler import jit, kernel
from torch_iista.kernels.products import fill


class Fit(NamedTuple):
    """What is known of each atom, given the least-squares fit on a support."""

    #: The correlation with the residual, and the squared distance from the support's span.
    r: ndarray
    d: ndarray
    #: For each member, 1 over its squared distance from the span of the others.
    h: ndarray
    #: An atom may move only while d is above this: infinity bars it.
    bar: ndarray
    #: Scratch space: the correlations with one vector of the span.
    u: ndarray


class Rules(NamedTuple):
    nonnegative: bool
    #: Whether growth picks by correlation alone, and whether it is among the atoms of a start.
    matching: bool
    started: bool
    #: The least squared distance of a member from the span of the others.
    floor: float
    #: A fall in the squared residual that is only rounding, and a relative one.
    rounding: float
    margin: float
    max_moves: int
    #: One flag, which another thread sets after Ctrl-C.
    stop: ndarray


@jit
def _add(basis: Basis, k: int, fit: Fit, gram: ndarray, j: int, floor: float) -> float:
    """Returns the fall in the squared residual, or −1 if the atom is refused."""
    r, d, h, u = fit.r, fit.d, fit.h, fit.u
    distance = project(basis, k, gram, j)
    is_apart = distance > floor
    for i in range(k):
        is_apart &= (h[i] * distance + square(basis.vector[i])) * floor < distance
    if not is_apart:
        return -1.0
    extend(basis, k, j, distance)
    row, step, h[k] = basis.weights[k], r[j] * (1 / math.sqrt(distance)), 0.0
    for i in range(k + 1):
        basis.coefficients[i] += step * row[i]
        h[i] += square(row[i])
    combine(u, len(u), row, gram, basis.members, k + 1)
    for a in range(len(u)):
        r[a] -= step * u[a]
        d[a] -= square(u[a])
    r[j], d[j] = 0, 0
    return square(step)


@jit
def _drop(basis: Basis, k: int, fit: Fit, gram: ndarray, i: int) -> float:
    """Returns the rise in the squared residual."""
    r, d, h, u = fit.r, fit.d, fit.h, fit.u
    isolate(basis, k, i)
    combine(u, len(u), basis.vector, gram, basis.members, k)
    step = basis.coefficients[i] * (1 / math.sqrt(h[i]))
    for a in range(len(u)):
        r[a] += step * u[a]
        d[a] += square(u[a])
    for s in range(k):
        basis.coefficients[s] -= step * basis.vector[s]
        h[s] = 0
    remove(basis, k, i)
    for t in range(k - 1):
        for s in range(k - 1):
            h[s] += square(basis.weights[t, s])
    return square(step)


@jit
def _weakest(basis: Basis, k: int, fit: Fit, signed: bool, forced: bool) -> tuple[int, float]:
    """The member that costs least to drop, and that cost. If `signed`, negative ones come first."""
    weakest, least = -1, np.inf
    for i in range(k):
        c = basis.coefficients[i]
        loss = square(c) / fit.h[i] * (-1 if signed and c.real < 0 else 1)
        if loss < least and (forced or fit.bar[basis.members[i]] < np.inf):
            weakest, least = i, loss
    return weakest, least


@jit
def _best_add(fit: Fit, nonnegative: bool) -> tuple[int, float]:
    """The atom that gains most, and a bound on what any member that can be swapped is worth.

    A unit vector of the span has a correlation of at most √(1 − d) with an atom, so no atom can
    take the place of a member whose loss would be above 4·|r|²/d².
    """
    r, d, bar = fit.r, fit.d, fit.bar
    best = reach = np.int64(0)
    for a in range(len(r)):
        inverse = 1 / max(d[a], 1e-20)
        gain = square(r[a]) * inverse
        is_open = (d[a] > bar[a]) & ((r[a].real > 0) | (not nonnegative))
        best = max(best, rank(gain if is_open else 0.0, a))
        reach = max(reach, rank(gain * inverse if d[a] > bar[a] else 0.0, a))
    j = place(reach)
    return place(best), 0.0 if j < 0 else 4.001 * square(r[j]) / d[j] ** 2


@jit
def _best_swap(basis: Basis, k: int, fit: Fit, gram: ndarray, i: int, rules: Rules) -> int:
    """The best atom to take the place of member i, or −1 if none does better."""
    r, d, bar, u = fit.r, fit.d, fit.bar, fit.u
    isolate(basis, k, i)
    combine(u, len(u), basis.vector, gram, basis.members, k)
    step, best = basis.coefficients[i] * (1 / math.sqrt(fit.h[i])), np.int64(0)
    needed, rivals = square(step) * (1 + rules.margin) + rules.rounding, 0
    for a in range(len(r)):  # most members have no rival, which needs no division to see
        rivals += square(r[a] + step * u[a]) > needed * (d[a] + square(u[a]))
    if not rivals:
        return -1
    for a in range(len(r)):
        correlation, distance = r[a] + step * u[a], d[a] + square(u[a])
        is_open = (distance > bar[a]) & ((correlation.real > 0) | (not rules.nonnegative))
        best = max(best, rank(square(correlation) / distance if is_open else 0.0, a))
    j = place(best)
    if j < 0 or j == basis.members[i]:
        return -1
    gain = square(r[j] + step * u[j]) / (d[j] + square(u[j]))
    return j if gain > needed else -1


@jit
def _propose(
    basis: Basis,
    k: int,
    fit: Fit,
    gram: ndarray,
    limit: int,
    penalty: float,
    cursor: int,
    rules: Rules,
) -> tuple[int, int]:
    """The member to drop and the atom to add, each −1 for none."""
    i, loss = _weakest(basis, k, fit, np.bool_(False), np.bool_(False))
    if loss < penalty:
        return i, -1
    j, reach = _best_add(fit, rules.nonnegative)
    if k < limit and j >= 0 and square(fit.r[j]) / fit.d[j] > penalty * (1 + rules.margin):
        return -1, j
    n, tried = len(gram), 0
    while not rules.stop[0]:  # through the members by their numbers, from the cursor round
        i, nearest = -1, n + 1
        for s in range(k):
            ahead = basis.members[s] - cursor
            ahead += n if ahead <= 0 else 0
            if tried < ahead < nearest and square(basis.coefficients[s]) < reach * fit.h[s]:
                i, nearest = s, ahead
        if i < 0:
            break
        j = _best_swap(basis, k, fit, gram, i, rules)
        if j >= 0:
            return i, j
        tried = nearest
    return -1, -1


@jit
def _copy(basis: Basis, fit: Fit, k: int, to_basis: Basis, to_fit: Fit) -> None:
    for j in range(len(fit.r)):
        to_fit.r[j], to_fit.d[j] = fit.r[j], fit.d[j]
    for t in range(k):
        to_basis.members[t], to_basis.coefficients[t] = basis.members[t], basis.coefficients[t]
        to_fit.h[t] = fit.h[t]
        for s in range(k):
            to_basis.weights[t, s] = basis.weights[t, s]


@jit
def _grow(
    basis: Basis, fit: Fit, gram: ndarray, favour: ndarray, limit: int, penalty: float, rules: Rules
) -> int:
    r, d, bar, k = fit.r, fit.d, fit.bar, np.int64(0)
    any_sign = rules.started or not rules.nonnegative
    while k < limit and not rules.stop[0]:
        best = np.int64(0)
        for a in range(len(favour)):
            score = favour[a] * square(r[a]) / (1.0 if rules.matching else d[a])
            is_open = (d[a] > bar[a]) & ((r[a].real > 0) | any_sign)
            best = max(best, rank(score if is_open else 0.0, a))
        j = place(best)
        if j < 0 or square(r[j]) / d[j] <= penalty:
            break
        k += _add(basis, k, fit, gram, j, rules.floor) >= 0
        bar[j] = np.inf
        if not any_sign:
            k, _ = _trim(basis, k, fit, gram, limit, rules.nonnegative)
    fill(fit.bar, rules.floor)
    return int(k)


@jit
def _trim(
    basis: Basis, k: int, fit: Fit, gram: ndarray, limit: int, nonnegative: bool
) -> tuple[int, float]:
    """Drops members until the code is allowed. Returns k, and the rise in the squared residual."""
    rise = 0.0
    while k > limit or nonnegative:
        i, loss = _weakest(basis, k, fit, nonnegative, np.bool_(True))
        if k <= limit and loss >= 0:
            break
        rise += _drop(basis, k, fit, gram, i)
        k -= 1
    return k, rise


@jit
def _descend(
    basis: Basis,
    k: int,
    fit: Fit,
    spare: tuple[Basis, Fit],
    gram: ndarray,
    limit: int,
    penalty: float,
    rules: Rules,
) -> tuple[int, bool]:
    """Makes moves while any helps. Returns k, and whether it came to an end."""
    cursor, moves = np.int64(-1), k
    while moves < rules.max_moves and not rules.stop[0]:
        i, j = _propose(basis, k, fit, gram, limit, penalty, cursor, rules)
        if i < 0 and j < 0:
            return k, True
        is_swap, mover = i >= 0 and j >= 0, j if j >= 0 else basis.members[i]
        may_fail = is_swap or rules.nonnegative
        if may_fail:
            _copy(basis, fit, k, spare[0], spare[1])
        size, rise, leaver = k, 0.0, basis.members[max(i, 0)]
        if i >= 0:
            size, rise = size - 1, _drop(basis, size, fit, gram, i)
        if j >= 0:
            fall = _add(basis, size, fit, gram, j, rules.floor)
            size, rise = (size + 1, rise - fall) if fall >= 0 else (size, np.inf)
        size, repair = _trim(basis, size, fit, gram, limit, rules.nonnegative)
        if rise + repair + penalty * (size - k) < 0:
            k, moves, cursor = size, moves + 1, leaver if is_swap else cursor
            fill(fit.bar, rules.floor)
        else:
            if may_fail:
                _copy(spare[0], spare[1], k, basis, fit)
                mirror(basis, k)
            fit.bar[mover] = np.inf
    return k, False


@jit
def _misfit(basis: Basis, k: int, atoms: ndarray, y: ndarray, residual: ndarray) -> float:
    """Takes the true residual, and returns its squared norm."""
    combine_any(residual, len(y), basis.coefficients, atoms, basis.members, k)
    misfit = 0.0
    for s in range(len(y)):
        residual[s] = y[s] - residual[s]
        misfit += square(residual[s])
    return misfit


@jit
def _refine(basis: Basis, k: int, atoms: ndarray, y: ndarray, residual: ndarray) -> float:
    """Corrects the coefficients by the true residual, and returns its new squared norm.

    G has lost half of the digits that the atoms have, so this is what makes a fit exact.
    """
    misfit = _misfit(basis, k, atoms, y, residual)
    for i in range(k):
        atom, total = atoms[basis.members[i]], y[0] * 0
        for s in range(len(y)):
            total += atom[s].conjugate() * residual[s]
        basis.vector[i] = total
    gained = solve(basis, k)
    for i in range(k):
        basis.coefficients[i] += basis.vector[i]
    return misfit if gained < 1e-20 * misfit else _misfit(basis, k, atoms, y, residual)


@kernel
def search_signals(
    first: int,
    last: int,
    given: tuple[ndarray, ...],
    rules: Rules,
    room: tuple[Basis, Fit, Basis, Fit, ndarray],
    found: tuple[ndarray, ...],
) -> None:
    """Searches for each signal of a span, and writes into codes that are 0."""
    atoms, grams, owners, y, b, favours, limits, penalties = given
    basis, fit, spare_basis, spare_fit, residual = room
    codes, sizes, misfits, energies, finished = found
    for signal in range(first, last):
        owner, limit, penalty = owners[signal], limits[signal], penalties[signal]
        gram, favour = grams[owner], favours[min(signal, len(favours) - 1)]
        for j in range(len(fit.r)):
            fit.r[j], fit.d[j], fit.bar[j] = 0, 1.0, rules.floor
        for j in range(len(gram)):
            fit.r[j] = b[signal, j]
        most, least = (len(fit.h), rules.rounding) if rules.started else (limit, penalty)
        k = _grow(basis, fit, gram, favour, most, least, rules)
        k, _ = _trim(basis, k, fit, gram, limit, rules.nonnegative)
        spare = spare_basis, spare_fit
        k, finished[signal] = _descend(basis, k, fit, spare, gram, limit, penalty, rules)
        while True:
            misfits[signal] = _refine(basis, k, atoms[owner], y[signal], residual)
            i, loss = _weakest(basis, k, fit, rules.nonnegative, np.bool_(True))
            if not loss < rules.rounding:
                break
            _drop(basis, k, fit, gram, i)
            k -= 1
        sizes[signal], energies[signal] = k, 0.0
        for i in range(k):
            codes[signal, basis.members[i]] = basis.coefficients[i]
            energies[signal] += square(basis.coefficients[i])
