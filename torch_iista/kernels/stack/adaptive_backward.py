"""The backward pass of the adaptive rule, from nothing but each layer's x.

It needs no dense product. A cotangent passes the threshold only on the support, and because the
rows of R are orthogonal, ‖g‖² = Σ (s·q)². Here g = q·R and q = w·r + ω·ℓ·q⁻, for the residual
r = x·Rᵀ − y·basis.
A name that ends in `_bar` is the loss's derivative with respect to that quantity.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit, kernel
from torch_iista.kernels.products import aligned_rows, dot, fill, find_support, sparse_product
from torch_iista.kernels.stack.adaptive_rule import (
    ALPHA,
    K_I,
    KAPPA,
    MU,
    NU,
    OMEGA,
    RAMP,
    RHO,
    TAU,
    AdaptiveRule,
    fade_in,
    integrate,
    load_of,
    loaded_gains,
    noise_level,
    ramp_height,
)
from torch_iista.kernels.stack.layout import Cotangents, Matrices, Record

#: The rows of `Scratch.bars`.
X_BAR, PREVIOUS_BAR, U_BAR, Z_BAR, R_BAR, Q_BAR = range(6)
#: The columns of `Scratch.numbers`: ℓ, rms(g)², ‖x‖²/r and σ.
LOAD, VARIANCE, POWER, SIGMA = range(4)


class Scratch(NamedTuple):
    x: ndarray  # (depth + 2, width): two rows of zeros, then each layer's x
    u: ndarray  # (depth + 1, width)
    q: ndarray  # (depth + 1, width): a row of zeros, then each layer's q
    residual: ndarray  # (depth, width)
    z: ndarray  # (depth, width): with a ramp, z on the support and 0 elsewhere
    slope: ndarray  # (1, width)
    bars: ndarray  # (6, width)
    numbers: ndarray  # float64 (depth, 4)
    support: ndarray

    @classmethod
    def allocate(cls, depth: int, length: int, dtype: np.dtype) -> "Scratch":
        heights = depth + 2, depth + 1, depth + 1, depth, depth, 1, 6
        vectors = [aligned_rows(height, length, dtype) for height in heights]
        return cls._make([*vectors, np.zeros((depth, 4)), np.zeros(vectors[0].shape[1], np.uint32)])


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
        load_bar = 0.0
        for k in range(depth - 1, -1, -1):
            if depth - k <= len(bars.outputs):
                output_bar = bars.outputs[k - depth, signal]
                for j in range(n):
                    x_bar[j] += output_bar[j]
            load_bar = _through_layer(matrices, rule, record, bars, signal, k, scratch, load_bar)


@jit
def _replay(
    matrices: Matrices, rule: AdaptiveRule, record: Record, signal: int, scratch: Scratch
) -> None:
    """Recovers from the tape what each layer worked out on its way."""
    y, support, slope = record.projected[signal], scratch.support, scratch.slope[0]
    fill(scratch.u[0], 1.0)
    fill(slope, 0.0)
    for k in range(len(record.tape)):
        x, u, r = scratch.x[k + 1], scratch.u[k], scratch.residual[k]
        w, gains, numbers = rule.weights[k], rule.gains[k], scratch.numbers[k]
        load = load_of(u, slope, gains, rule)
        sparse_product(x, support[: find_support(x, support)], matrices.columns, r)
        old_q, q = scratch.q[k], scratch.q[k + 1]
        share, energy = gains[OMEGA] * load, x.dtype.type(0)
        for i in range(len(w)):
            r[i] -= y[i]
            q[i] = w[i] * r[i] + share * old_q[i]
            energy += rule.powers[i] * q[i] * q[i]
        variance = energy / rule.atoms + rule.power_floor
        power = dot(x, x) / rule.rank if rule.is_extended else 0.0
        sigma = noise_level(variance, power, gains)
        numbers[LOAD], numbers[VARIANCE], numbers[POWER] = load, variance, power
        numbers[SIGMA] = sigma

        taped, new_x, new_u = record.tape[k, signal], scratch.x[k + 2], scratch.u[k + 1]
        for j in range(len(taped)):
            new_x[j] = taped[j]
        alpha, drive = gains[ALPHA], gains[K_I] / sigma
        for j in range(len(u)):
            new_u[j] = integrate(u[j], new_x[j], alpha, drive)
        if gains[RAMP]:
            _replay_ramp(record, gains, load, sigma, k, scratch)


@jit
def _replay_ramp(
    record: Record, gains: ndarray, load: float, sigma: float, k: int, scratch: Scratch
) -> None:
    """Recovers z and the slope. Beyond the ramp x⁺ is z itself, so few entries need g."""
    previous, x, new_x = scratch.x[k], scratch.x[k + 1], scratch.x[k + 2]
    u, z, slope, support = scratch.u[k], scratch.z[k], scratch.slope[0], scratch.support
    tau, mu = loaded_gains(load, gains)
    level = tau * sigma
    steepness = x.dtype.type(1) / (gains[RAMP] * level)
    fill(z, 0.0)
    fill(slope, 0.0)
    for j in support[: find_support(new_x, support)]:
        z[j] = new_x[j]
        if j < len(record.atoms) and ramp_height(new_x[j], level * u[j], steepness) < 1:
            z[j] = x[j] - tau * dot(record.atoms[j], scratch.q[k + 1]) + mu * (x[j] - previous[j])
        slope[j] = fade_in(z[j], level * u[j], steepness)[1]


@jit
def _through_layer(
    matrices: Matrices,
    rule: AdaptiveRule,
    record: Record,
    bars: Cotangents,
    signal: int,
    k: int,
    scratch: Scratch,
    next_load_bar: float,
) -> float:
    """Turns the cotangents of the state after layer k into those of the state before it.

    The load's cotangent is not kept in `scratch`: it is passed in and returned.
    """
    gains, gains_bar, numbers = rule.gains[k], bars.gains[k], scratch.numbers[k]
    x, x_bar, support = scratch.x[k + 1], scratch.bars[X_BAR], scratch.support
    z_bar, r_bar, q_bar = scratch.bars[Z_BAR], scratch.bars[R_BAR], scratch.bars[Q_BAR]
    real = x.dtype.type
    load, sigma = real(numbers[LOAD]), real(numbers[SIGMA])
    slope_bar = real(next_load_bar / rule.rank)
    tau, mu = loaded_gains(load, gains)
    drive, level = gains[K_I] / sigma, tau * sigma

    if gains[RAMP]:
        sums = _through_rule(gains[ALPHA], drive, level, mu, gains[RAMP], slope_bar, k, scratch)
    else:
        sums = _through_rule(gains[ALPHA], drive, level, mu, None, slope_bar, k, scratch)
    alpha_bar, drive_bar, level_bar, mu_bar, ramp_bar = sums
    tau_bar, log_sigma_bar = level_bar * sigma, level_bar * level - drive_bar * drive
    variance_bar, power_bar = _through_noise_level(log_sigma_bar, numbers, gains, gains_bar)

    # g = q·R reaches the loss through z = … − τ·g, through σ, and through the next layer's g.
    sparse_product(z_bar, support[: find_support(z_bar, support)], matrices.columns, r_bar)
    spread, share, share_bar = real(2 * variance_bar / rule.atoms), gains[OMEGA] * load, real(0)
    w, r, old_q, q = rule.weights[k], scratch.residual[k], scratch.q[k], scratch.q[k + 1]
    w_bar, y_bar = bars.weights[k], bars.projected[signal]
    for i in range(len(w)):
        tau_bar -= r_bar[i] * q[i]
        total = q_bar[i] + spread * rule.powers[i] * q[i] - tau * r_bar[i]
        share_bar += total * old_q[i]
        q_bar[i] = total * share
        w_bar[i] += total * r[i]
        r_bar[i] = total * w[i]
        y_bar[i] -= r_bar[i]
    pull = real(2 * power_bar / rule.rank)
    for j in support[: find_support(x, support)]:
        x_bar[j] += dot(record.atoms[j], r_bar) + pull * x[j]

    boost_bar = tau_bar * gains[TAU] + mu_bar  # the boost is ν·ℓ
    gains_bar[K_I] += drive_bar / sigma
    gains_bar[ALPHA] += alpha_bar
    gains_bar[TAU] += tau_bar * tau / gains[TAU]
    gains_bar[MU] += mu_bar
    gains_bar[NU] += boost_bar * load
    gains_bar[RAMP] += ramp_bar
    gains_bar[OMEGA] += share_bar * load
    return boost_bar * gains[NU] + share_bar * gains[OMEGA]


@jit
def _through_noise_level(
    log_sigma_bar: float, numbers: ndarray, gains: ndarray, gains_bar: ndarray
) -> tuple[float, float]:
    """Adds to the cotangents of ρ and κ, and returns those of the variance and the power."""
    variance, power = numbers[VARIANCE], numbers[POWER]
    log_snr = math.log1p(power / variance)
    factor_bar = log_sigma_bar / (2 * (1 + gains[KAPPA] * log_snr))
    gains_bar[RHO] += log_sigma_bar / gains[RHO]
    gains_bar[KAPPA] += factor_bar * log_snr
    power_bar = factor_bar * gains[KAPPA] / (variance + power)
    return (log_sigma_bar / 2 - power_bar * power) / variance, power_bar


@jit
def _through_rule(
    alpha: float,
    drive: float,
    level: float,
    mu: float,
    ramp: float | None,
    slope_bar: float,
    k: int,
    scratch: Scratch,
) -> tuple[float, float, float, float, float]:
    """The elementwise part, which numba compiles once with a ramp and once without.

    Returns the cotangents of α, the drive k_i/σ, the level τσ, μ and the ramp.
    """
    previous, x, new_x = scratch.x[k], scratch.x[k + 1], scratch.x[k + 2]
    u, new_u, z = scratch.u[k], scratch.u[k + 1], scratch.z[k]
    x_bar, previous_bar = scratch.bars[X_BAR], scratch.bars[PREVIOUS_BAR]
    u_bar, z_bar = scratch.bars[U_BAR], scratch.bars[Z_BAR]
    zero, one = x.dtype.type(0), x.dtype.type(1)
    alpha_bar = drive_bar = level_bar = mu_bar = ramp_bar = zero
    for j in range(len(x)):
        sign = one if new_x[j] > zero else (-one if new_x[j] < zero else zero)
        # Without a ramp, the slope is 1 − u⁺.
        leaked_bar = u_bar[j] - slope_bar if ramp is None else u_bar[j]
        leaked_bar *= one if new_u[j] > zero else zero
        alpha_bar += leaked_bar * (one - u[j])
        drive_bar -= leaked_bar * abs(new_x[j])
        passed = abs(sign) * x_bar[j] - sign * drive * leaked_bar
        if ramp is None:
            threshold_bar = -sign * passed
        else:
            passed, threshold_bar, width_bar = _through_fade_in(
                z[j], level * u[j], one / (ramp * level), passed, slope_bar
            )
            level_bar += width_bar * ramp
            ramp_bar += width_bar * level
        level_bar += threshold_bar * u[j]
        mu_bar += passed * (x[j] - previous[j])
        u_bar[j] = (one - alpha) * leaked_bar + threshold_bar * level
        x_bar[j] = (one + mu) * passed + previous_bar[j]
        previous_bar[j] = -mu * passed
        z_bar[j] = passed
    return alpha_bar, drive_bar, level_bar, mu_bar, ramp_bar


@jit
def _through_fade_in(
    z: float, threshold: float, steepness: float, x_bar: float, slope_bar: float
) -> tuple[float, float, float]:
    """The cotangents of z, of the threshold and of the ramp's width 1/steepness."""
    real, h, size = type(z), ramp_height(z, threshold, steepness), abs(z) * steepness
    # x⁺ = z·share and slope = share + size·rise, where rise and bend are share's derivatives in h.
    share, rise = h * h * (real(3) - real(2) * h), real(6) * h * (real(1) - h)
    bend = real(6) - real(12) * h if rise > 0 else real(0)
    h_bar = x_bar * z * rise + slope_bar * (rise + size * bend)
    size_bar = slope_bar * rise
    magnitude_bar = (h_bar + size_bar) * steepness
    z_bar = x_bar * share + (magnitude_bar if z > 0 else -magnitude_bar)
    return z_bar, -h_bar * steepness, -(h_bar * h + size_bar * size) * steepness
