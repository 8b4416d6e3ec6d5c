"""The backward pass of the adaptive rule, from nothing but each layer's x.

It needs no dense product. A cotangent passes the threshold only on the support, and because the
rows of R are orthogonal, ‖g‖² = Σ (s·w·r)² for the residual r = x·Rᵀ − y·basis.
A name that ends in `_bar` is the loss's derivative with respect to that quantity.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit, kernel
from torch_iista.kernels.products import aligned_rows, dot, fill, find_support, sparse_product
from torch_iista.kernels.stack.adaptive_rule import (
    ALPHA,
    K_I,
    MU,
    NU,
    RHO,
    TAU,
    AdaptiveRule,
    integrate,
    loaded_gains,
    noise_level,
)
from torch_iista.kernels.stack.layout import Matrices


class Record(NamedTuple):
    """What the forward pass left, in standard units."""

    atoms: ndarray  # Rᵀ, as padded rows and not as panels
    powers: ndarray  # s²
    projected: ndarray  # y·basis, (signals, rank)
    tape: ndarray  # (depth, signals, n)


class Cotangents(NamedTuple):
    outputs: ndarray  # given: (depth or 1, signals, n), for the last layers
    projected: ndarray  # found: (signals, rank)
    gains: ndarray  # added to: (depth, GAIN_NAMES)
    weights: ndarray  # added to: (depth, rank)


#: The rows of `Scratch.bars`.
X_BAR, PREVIOUS_BAR, U_BAR, Z_BAR, R_BAR = range(5)


class Scratch(NamedTuple):
    x: ndarray  # (depth + 2, width): two rows of zeros, then each layer's x
    u: ndarray  # (depth + 1, width)
    residual: ndarray  # (depth, width)
    sigma: ndarray  # (depth,)
    bars: ndarray  # (5, width)
    support: ndarray

    @classmethod
    def allocate(cls, depth: int, length: int, dtype: np.dtype) -> "Scratch":
        x, u, residual, bars = (
            aligned_rows(rows, length, dtype) for rows in (depth + 2, depth + 1, depth, 5)
        )
        return cls(x, u, residual, np.zeros(depth, dtype), bars, np.zeros(x.shape[1], np.uint32))


@kernel
def backpropagate(
    matrices: Matrices,
    rule: AdaptiveRule,
    record: Record,
    bars: Cotangents,
    first: int,
    stop: int,
    scratch: Scratch,
) -> None:
    depth, _, n = record.tape.shape
    x_bar = scratch.bars[X_BAR]
    for signal in range(first, stop):
        _replay(matrices, rule, record, signal, scratch)
        for row in range(len(scratch.bars)):
            fill(scratch.bars[row], 0.0)
        for k in range(depth - 1, -1, -1):
            if depth - k <= len(bars.outputs):
                output_bar = bars.outputs[k - depth, signal]
                for j in range(n):
                    x_bar[j] += output_bar[j]
            _through_layer(matrices, rule, record, bars, signal, k, scratch)


@jit
def _replay(
    matrices: Matrices, rule: AdaptiveRule, record: Record, signal: int, scratch: Scratch
) -> None:
    """Recovers each layer's r, σ and u from the tape."""
    fill(scratch.u[0], 1.0)
    y, support = record.projected[signal], scratch.support
    for k in range(len(record.tape)):
        x, r = scratch.x[k + 1], scratch.residual[k]
        w, gains = rule.weights[k], rule.gains[k]
        sparse_product(x, support[: find_support(x, support)], matrices.columns, r)
        energy = x.dtype.type(0)
        for i in range(len(w)):
            r[i] -= y[i]
            energy += record.powers[i] * (w[i] * r[i]) * (w[i] * r[i])
        scratch.sigma[k] = noise_level(energy, gains, rule)

        alpha, drive = gains[ALPHA], gains[K_I] / scratch.sigma[k]
        taped, new_x = record.tape[k, signal], scratch.x[k + 2]
        for j in range(len(taped)):
            new_x[j] = taped[j]
        u, new_u = scratch.u[k], scratch.u[k + 1]
        for j in range(len(u)):
            new_u[j] = integrate(u[j], new_x[j], alpha, drive)


@jit
def _through_layer(
    matrices: Matrices,
    rule: AdaptiveRule,
    record: Record,
    bars: Cotangents,
    signal: int,
    k: int,
    scratch: Scratch,
) -> None:
    """Turns the cotangents of the state after layer k into those of the state before it."""
    gains, gains_bar, sigma = rule.gains[k], bars.gains[k], scratch.sigma[k]
    x_bar, u_bar, support = scratch.bars[X_BAR], scratch.bars[U_BAR], scratch.support
    z_bar, r_bar, real = scratch.bars[Z_BAR], scratch.bars[R_BAR], x_bar.dtype.type
    load, tau, mu = loaded_gains(scratch.u[k], gains, rule)
    drive = gains[K_I] / sigma
    alpha_bar, drive_bar, level_bar, mu_bar = _through_rule(
        gains[ALPHA], drive, tau * sigma, mu, k, scratch
    )
    tau_bar, sigma_bar = level_bar * sigma, level_bar * tau - drive_bar * drive / sigma

    # g = (w·r)·R reaches the loss through z = … − τ·g, and through σ.
    sparse_product(z_bar, support[: find_support(z_bar, support)], matrices.columns, r_bar)
    spread = real(sigma_bar * gains[RHO] ** 2 / (sigma * rule.atoms))
    w, r = rule.weights[k], scratch.residual[k]
    w_bar, y_bar = bars.weights[k], bars.projected[signal]
    for i in range(len(w)):
        tau_bar -= r_bar[i] * w[i] * r[i]
        weighted_bar = spread * record.powers[i] * w[i] * r[i] - tau * r_bar[i]
        w_bar[i] += weighted_bar * r[i]
        r_bar[i] = weighted_bar * w[i]
        y_bar[i] -= r_bar[i]
    for j in support[: find_support(scratch.x[k + 1], support)]:
        x_bar[j] += dot(record.atoms[j], r_bar)

    boost_bar = tau_bar * gains[TAU] + mu_bar  # the boost is ν·ℓ
    through_load = real(boost_bar * gains[NU] / rule.rank)
    for j in range(len(u_bar)):
        u_bar[j] -= through_load
    gains_bar[K_I] += drive_bar / sigma
    gains_bar[ALPHA] += alpha_bar
    gains_bar[TAU] += tau_bar * tau / gains[TAU]
    gains_bar[MU] += mu_bar
    gains_bar[RHO] += sigma_bar * sigma / gains[RHO]
    gains_bar[NU] += boost_bar * load


@jit
def _through_rule(
    alpha: float, drive: float, level: float, mu: float, k: int, scratch: Scratch
) -> tuple[float, float, float, float]:
    """The elementwise part. Returns the cotangents of α, the drive k_i/σ, the level τσ and μ."""
    previous, x, new_x = scratch.x[k], scratch.x[k + 1], scratch.x[k + 2]
    u, new_u = scratch.u[k], scratch.u[k + 1]
    x_bar, previous_bar = scratch.bars[X_BAR], scratch.bars[PREVIOUS_BAR]
    u_bar, z_bar = scratch.bars[U_BAR], scratch.bars[Z_BAR]
    zero, one = x.dtype.type(0), x.dtype.type(1)
    alpha_bar = drive_bar = level_bar = mu_bar = zero
    for j in range(len(x)):
        sign = one if new_x[j] > zero else (-one if new_x[j] < zero else zero)
        leaked_bar = u_bar[j] * (one if new_u[j] > zero else zero)
        alpha_bar += leaked_bar * (one - u[j])
        drive_bar -= leaked_bar * abs(new_x[j])
        passed = abs(sign) * x_bar[j] - sign * drive * leaked_bar
        level_bar -= sign * passed * u[j]
        mu_bar += passed * (x[j] - previous[j])
        u_bar[j] = (one - alpha) * leaked_bar - sign * passed * level
        x_bar[j] = (one + mu) * passed + previous_bar[j]
        previous_bar[j] = -mu * passed
        z_bar[j] = passed
    return alpha_bar, drive_bar, level_bar, mu_bar
