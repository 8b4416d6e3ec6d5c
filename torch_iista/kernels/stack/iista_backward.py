"""The backward pass of the I-ISTA rule, from nothing but each layer's x.

It needs no dense product. A cotangent passes the threshold only on the support, and both g = q·R
and its leaky integral v = p·R stay in the span of R's rows. Here q = w·r, for the residual
r = x·Rᵀ − y·basis. With c the decaying λ(0), the paper's λ is c + v.
A name that ends in `_bar` is the loss's derivative with respect to that quantity.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit, kernel
from torch_iista.kernels.products import add_rows, aligned_rows, dot, fill, find_support
from torch_iista.kernels.stack.iista_rule import ALPHA, K_I, LAMBDA0, LEAK, MU, TAU, IISTARule
from torch_iista.kernels.stack.layout import NOTE, SIZE, Cotangents, Record

#: The rows of `Scratch.vectors`. The first two are indexed like x, and the others like r.
Z_BAR, LAM_BAR, P_BAR, R_BAR, PULLED, HELD = range(6)


class Scratch(NamedTuple):
    """For all three forms. Only the self-tuning one uses `lam` and `sums`, in place of `c`."""

    x: ndarray  # (depth + 2, width): two rows of zeros, then each layer's x
    x_bar: ndarray  # the same shape
    r: ndarray  # (depth, width)
    p: ndarray  # (depth + 1, width): a row of zeros, then each layer's p
    vectors: ndarray  # (6, width)
    c: ndarray  # (depth + 1,)
    supports: ndarray  # (depth + 1, width): of x = 0, then of each layer's x
    counts: ndarray  # (depth + 1,)
    lam: ndarray  # (depth, width): the λ that each layer shrinks by
    sums: ndarray  # float64 (depth, 5)

    @classmethod
    def allocate(cls, depth: int, length: int, dtype: np.dtype) -> "Scratch":
        heights = depth + 2, depth + 2, depth, depth + 1, 6, depth
        *rows, lam = (aligned_rows(height, length, dtype) for height in heights)
        c, counts = np.zeros(depth + 1, dtype), np.zeros(depth + 1, int)
        supports = np.empty((depth + 1, lam.shape[1]), np.uint32)
        return cls._make([*rows, c, supports, counts, lam, np.zeros((depth, 5))])


@kernel
def backpropagate(
    rule: IISTARule, record: Record, bars: Cotangents, first: int, stop: int, scratch: Scratch
) -> None:
    depth, one = len(record.tape), scratch.c.dtype.type(1)
    for signal in range(first, stop):
        unit = unit_of_lambda0(rule, record, signal)
        scratch.c[0] = rule.gains[0, LAMBDA0] * abs(unit)
        for k in range(depth):
            scratch.c[k + 1] = (one - rule.gains[k, ALPHA]) * scratch.c[k]
        replay(rule, LEAK, record, signal, scratch)
        fill(scratch.vectors[P_BAR], 0.0)
        load_output_bars(bars, signal, scratch.x_bar)
        c_bar = 0.0
        for k in range(depth - 1, -1, -1):
            bars.gains[k, ALPHA] -= c_bar * scratch.c[k]
            c_bar *= 1 - rule.gains[k, ALPHA]
            c_bar += _through_threshold(rule, record, bars.gains[k], k, scratch)
            _through_integral(rule, bars, k, scratch)
            through_residual(record, bars.projected[signal], k, scratch)
        through_start(rule, record, bars, signal, unit, c_bar)


@jit
def load_output_bars(bars: Cotangents, signal: int, x_bars: ndarray) -> None:
    """Starts the last rows of `x_bars` from the given cotangents, and the others from 0."""
    for k in range(len(x_bars)):
        x_bar, from_end = x_bars[k], k - len(x_bars)
        fill(x_bar, 0.0)
        if -from_end <= len(bars.outputs):
            output_bar = bars.outputs[from_end, signal]
            for j in range(len(output_bar)):
                x_bar[j] = output_bar[j]


@jit
def unit_of_lambda0(rule: Any, record: Record, signal: int) -> float:
    """If it is relative, the entry of −g at x = 0 that the forward pass found largest."""
    if not rule.is_relative:
        return 1 / record.outcome[signal, SIZE]
    atom, w = record.atoms[int(record.outcome[signal, NOTE])], rule.weights[0]
    y, total = record.projected[signal], w.dtype.type(0)
    for i in range(len(w)):
        total += atom[i] * w[i] * y[i]
    return total


@jit
def shape_of_lambda0(rule: Any, j: int) -> float:
    return rule.norms.dtype.type(1) if rule.is_relative else rule.norms[j]


@jit
def through_start(
    rule: Any, record: Record, bars: Cotangents, signal: int, unit: float, c_bar: float
) -> None:
    """Goes back through c = lambda0·|unit|."""
    bars.gains[0, LAMBDA0] += c_bar * abs(unit)
    if rule.is_relative:
        atom, w = record.atoms[int(record.outcome[signal, NOTE])], rule.weights[0]
        unit_bar = c_bar * rule.gains[0, LAMBDA0] * np.sign(unit)
        for i in range(len(w)):
            bars.projected[signal, i] += unit_bar * atom[i] * w[i]
            bars.weights[0, i] += unit_bar * atom[i] * record.projected[signal, i]


@jit
def replay(rule: Any, leak: int, record: Record, signal: int, scratch: Scratch) -> None:
    """Recovers each layer's x, support, r and p from the tape. `leak` is the column of p's leak."""
    y, one = record.projected[signal], scratch.c.dtype.type(1)
    for k in range(len(record.tape)):
        w, r, p, new_p = rule.weights[k], scratch.r[k], scratch.p[k], scratch.p[k + 1]
        add_rows(scratch.x[k + 1], scratch.supports[k, : scratch.counts[k]], record.atoms, r)
        kept, k_i = one - rule.gains[k, leak], rule.gains[k, K_I]
        for i in range(len(w)):
            r[i] -= y[i]
            new_p[i] = kept * p[i] + k_i * w[i] * r[i]

        taped, new_x = record.tape[k, signal], scratch.x[k + 2]
        for j in range(len(taped)):
            new_x[j] = taped[j]
        scratch.counts[k + 1] = find_support(new_x, scratch.supports[k + 1])


@jit
def _through_threshold(
    rule: IISTARule, record: Record, gains_bar: ndarray, k: int, scratch: Scratch
) -> float:
    """From the cotangent of x⁺, leaves those of g and v as rows of R, and returns that of c.

    On the support, x⁺ = x + μ·(x − x⁻) − τ·(g + v + sign·λ), with no v in the paper's form.
    """
    previous, x, new_x = scratch.x[k], scratch.x[k + 1], scratch.x[k + 2]
    previous_bar, x_bar, new_x_bar = scratch.x_bar[k], scratch.x_bar[k + 1], scratch.x_bar[k + 2]
    z_bar, lam_bar = scratch.vectors[Z_BAR], scratch.vectors[LAM_BAR]
    support = scratch.supports[k + 1, : scratch.counts[k + 1]]
    real, tau, mu = x.dtype.type, rule.gains[k, TAU], rule.gains[k, MU]
    along = mu_bar = c_bar = real(0)
    for j in support:
        passed = new_x_bar[j]
        along += passed * (new_x[j] - x[j])
        mu_bar += passed * (x[j] - previous[j])
        x_bar[j] += passed + mu * passed
        previous_bar[j] -= mu * passed
        z_bar[j] = -tau * passed
        lam_bar[j] = z_bar[j] * math.copysign(real(1), new_x[j])
        shape = shape_of_lambda0(rule, j)
        if not rule.two_sided and scratch.c[k] * shape + dot(record.atoms[j], scratch.p[k]) <= 0:
            lam_bar[j] = 0
        c_bar += lam_bar[j] * shape
    gains_bar[TAU] += (along - mu * mu_bar) / tau
    gains_bar[MU] += mu_bar
    add_rows(z_bar, support, record.atoms, scratch.vectors[PULLED])
    if not rule.two_sided:
        add_rows(lam_bar, support, record.atoms, scratch.vectors[HELD])
    return c_bar


@jit
def _through_integral(rule: IISTARule, bars: Cotangents, k: int, scratch: Scratch) -> None:
    """Goes back through p⁺ = (1 − leak)·p + k_i·q and q = w·r, to r."""
    w, r, p = rule.weights[k], scratch.r[k], scratch.p[k]
    p_bar, r_bar, pulled = scratch.vectors[P_BAR], scratch.vectors[R_BAR], scratch.vectors[PULLED]
    integral_bar = scratch.vectors[PULLED if rule.two_sided else HELD]
    w_bar, gains_bar = bars.weights[k], bars.gains[k]
    kept, k_i = w.dtype.type(1) - rule.gains[k, LEAK], rule.gains[k, K_I]
    k_i_bar = leak_bar = w.dtype.type(0)
    for i in range(len(w)):
        k_i_bar += p_bar[i] * w[i] * r[i]
        leak_bar -= p_bar[i] * p[i]
        r_bar[i] = pulled[i] + k_i * p_bar[i]
        p_bar[i] = kept * p_bar[i] + integral_bar[i]
    for i in range(len(w)):
        w_bar[i] += r_bar[i] * r[i]
        r_bar[i] *= w[i]
    gains_bar[K_I] += k_i_bar
    gains_bar[LEAK] += leak_bar


@jit
def through_residual(record: Record, y_bar: ndarray, k: int, scratch: Scratch) -> None:
    r_bar, x_bar = scratch.vectors[R_BAR], scratch.x_bar[k + 1]
    for i in range(len(y_bar)):
        y_bar[i] -= r_bar[i]
    for j in scratch.supports[k, : scratch.counts[k]]:
        x_bar[j] += dot(record.atoms[j], r_bar)
