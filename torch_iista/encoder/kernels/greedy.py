"""The growth of `moves` alone, for real codes in either precision.

With no swaps to make, the basis can be a Cholesky factor's: vector t is the part of member t that
the earlier members do not span. Its correlations with all atoms are kept, and give the next ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit, kernel
from torch_iista.kernels.products import dot, fill
from torch_iista.kernels.vectors import add_scaled, lanes_of, load, store, zeros

#: Below this squared residual, the rounding of G shows in the coefficients.
_CLOSE = 1e-2
#: An atom at this squared distance from the span can do no harm to the factor.
_APART = 0.25


class Room(NamedTuple):
    """What is known of a support, whose size k is passed beside it."""

    #: Each atom's correlation with the residual, and its squared distance from the span. The
    #: distance is −∞ once the atom has been tried.
    r: ndarray
    d: ndarray
    #: The bits of each atom's gain in single precision: a maximum over those vectorises best.
    gains: ndarray
    #: The basis vectors' correlations with the atoms, (panels, k, lanes), and the last one's.
    panels: ndarray
    u: ndarray
    members: ndarray
    #: Row t holds member t's coordinates in the basis, with 1 over the last in its place.
    factor: ndarray
    #: The signal's coordinates, and the members' coefficients.
    coordinates: ndarray
    c: ndarray
    scratch: ndarray
    residual: ndarray


class Rules(NamedTuple):
    #: Lower correlations gain nothing: 0 for non-negative codes, and otherwise −∞.
    lowest: np.float32
    floor: np.float32
    rounding: float
    #: One flag, which another thread sets after Ctrl-C.
    stop: ndarray


@jit
def _advance(r: ndarray, d: ndarray, u: ndarray, gains: ndarray, step: float, rules: Rules) -> int:
    """Takes the basis vector with correlations u out of r and d. Returns the best atom, or −1."""
    lowest, floor, zero, best = rules.lowest, rules.floor, np.float32(0), np.int32(0)
    for a in range(len(r)):
        r[a] = correlation = r[a] - step * u[a]
        d[a] = distance = d[a] - u[a] * u[a]
        top, bottom = np.float32(correlation), np.float32(distance)
        top = top if top > lowest else lowest
        gains[a] = gain = np.float32(top * top / bottom if bottom > floor else zero).view(np.int32)
        best = max(best, gain)
    first = none = np.int32(len(r))
    for a in range(len(r)):
        first = min(first, np.int32(a) if gains[a] == best else none)
    return int(first) if best > 0 else -1


@jit
def _correlate(u: ndarray, panels: ndarray, row: ndarray, k: int, overlaps: ndarray) -> None:
    """Finds the correlations of basis vector k, from its member's row of the factor and of G."""
    lanes, scale, none = lanes_of(u), row[k], zeros(u)
    for p in range(0, len(panels), 2):  # two vectors at a time hide the latency of each sum
        q = min(p + 1, len(panels) - 1)
        left_panel, right_panel, left, right = panels[p], panels[q], none, none
        for t in range(k):
            left = add_scaled(left, row[t], load(left_panel, t * lanes))
            right = add_scaled(right, row[t], load(right_panel, t * lanes))
        left = add_scaled(add_scaled(none, -scale, left), scale, load(overlaps, p * lanes))
        right = add_scaled(add_scaled(none, -scale, right), scale, load(overlaps, q * lanes))
        store(left_panel, k * lanes, left)
        store(right_panel, k * lanes, right)
        store(u, p * lanes, left)
        store(u, q * lanes, right)


@jit
def _to_coordinates(factor: ndarray, k: int, values: ndarray) -> None:
    """From a vector's correlations with the members, in place."""
    for t in range(k):
        values[t] = (values[t] - dot(factor[t, :t], values)) * factor[t, t]


@jit
def _to_coefficients(factor: ndarray, k: int, values: ndarray) -> None:
    """From a vector's coordinates, in place."""
    for t in range(k - 1, -1, -1):
        row = factor[t]
        values[t] = value = values[t] * row[t]
        for s in range(t):
            values[s] -= value * row[s]


@jit
def _weakest(
    factor: ndarray, k: int, c: ndarray, scratch: ndarray, signed: bool, least: float
) -> int:
    """The member that costs least to drop, if under `least`. If `signed`, negative ones pay."""
    weakest = -1
    for i in range(k):
        if least > 0 or c[i] < 0:
            for t in range(k):
                scratch[t] = t == i
            _to_coordinates(factor, k, scratch)
            loss = c[i] * (c[i] if c[i] > 0 or not signed else -c[i]) / dot(scratch[:k], scratch)
            if loss < least:
                weakest, least = i, loss
    return weakest


@jit
def _misfit(atoms: ndarray, members: ndarray, c: ndarray, y: ndarray, residual: ndarray) -> float:
    for s in range(len(y)):
        residual[s] = y[s]
    for t in range(len(members)):
        atom, value = atoms[members[t]], c[t]
        for s in range(len(y)):
            residual[s] -= value * atom[s]
    return dot(residual, residual)


@jit
def _join(
    room: Room, k: int, j: int, gram: ndarray, rules: Rules, is_new: bool, is_last: bool
) -> tuple[int, int]:
    """Makes atom j member k, unless it is refused. Returns the new k, and the best atom or −1."""
    row, lanes, fit = room.factor[k], lanes_of(room.u), room.scratch
    panel, lane = room.panels[j // lanes], j % lanes
    for t in range(k):
        row[t] = fit[t] = panel[t, lane]
    distance, room.d[j] = max(gram[j, j] - dot(row[:k], row), rules.floor), -np.inf
    if is_new and distance < _APART:  # the distance's rounding grows with the fit by the members
        _to_coefficients(room.factor, k, fit)
        if distance < rules.floor * dot(fit[:k], fit):
            fill(room.u, 0)
            return k, _advance(room.r, room.d, room.u, room.gains, distance, rules)
    row[k] = 1 / np.sqrt(distance)
    room.members[k], room.coordinates[k] = j, room.r[j] * row[k]
    if is_last:
        return k + 1, -1
    _correlate(room.u, room.panels, row, k, gram[j])
    return k + 1, _advance(room.r, room.d, room.u, room.gains, room.coordinates[k], rules)


@jit
def _begin(room: Room, b: ndarray, rules: Rules) -> int:
    """Goes back to no members. Returns the best atom, or −1."""
    r, d, u = room.r, room.d, room.u
    for a in range(len(b)):
        r[a], d[a], u[a] = b[a], d[a] if d[a] == -np.inf else d.dtype.type(1), 0
    return _advance(r, d, u, room.gains, r.dtype.type(0), rules)


@jit
def _solve(room: Room, k: int) -> None:
    for t in range(k):
        room.c[t] = room.coordinates[t]
    _to_coefficients(room.factor, k, room.c)


@jit
def _correct(room: Room, k: int, atoms: ndarray) -> None:
    """Corrects the coefficients by the true residual."""
    for t in range(k):
        room.scratch[t] = dot(room.residual, atoms[room.members[t]])
    _to_coordinates(room.factor, k, room.scratch)
    _to_coefficients(room.factor, k, room.scratch)
    for t in range(k):
        room.c[t] += room.scratch[t]


@kernel
def grow_signals(
    first: int, last: int, given: tuple[ndarray, ...], rules: Rules, room: Room, found: Any
) -> None:
    """Turns each signal's correlations with the atoms, in `found`, into its code."""
    all_atoms, grams, owners, y, limits, penalties = given
    codes, sizes, misfits, energies = found
    members, c, nonnegative = room.members, room.c, rules.lowest == 0
    for signal in range(first, last):
        x, limit, penalty = codes[signal], limits[signal], penalties[signal]
        atoms, gram = all_atoms[owners[signal]], grams[owners[signal]]
        fill(room.d[: len(x)], 1)
        k = kept = np.int64(0)
        j = _begin(room, x, rules)
        while not rules.stop[0]:
            i = -1
            if k < kept or (k < limit and j >= 0 and room.r[j] ** 2 > penalty * room.d[j]):
                j = members[k] if k < kept else j
                k, j = _join(room, k, j, gram, rules, k >= kept, k + 1 == limit)
                if nonnegative and k >= kept:
                    _solve(room, k)
                    i = _weakest(room.factor, k, c, room.scratch, nonnegative, 0.0)
            else:
                _solve(room, k)
                misfits[signal] = _misfit(atoms, members[:k], c, y[signal], room.residual)
                if misfits[signal] < _CLOSE:
                    _correct(room, k, atoms)
                    misfits[signal] = _misfit(atoms, members[:k], c, y[signal], room.residual)
                    i = _weakest(room.factor, k, c, room.scratch, nonnegative, rules.rounding)
                if i < 0:
                    break
                limit = k - 1
            if i >= 0:  # which is so rare that the others may as well join again
                for t in range(i, k - 1):
                    members[t] = members[t + 1]
                j, kept, k = _begin(room, x, rules), k - 1, np.int64(0)
        fill(x, 0)
        for t in range(k):
            x[members[t]] = c[t]
        sizes[signal], energies[signal] = k, dot(c[:k], c)
