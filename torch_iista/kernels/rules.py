"""The two update rules for one signal. Compare layers/iista.py and layers/adaptive.py."""

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit
from torch_iista.kernels.layout import ALPHA, K_I, MU, NU, RHO, TAU, Schedule
from torch_iista.kernels.products import dot


@jit
def shrink(z: float, threshold: float, nonnegative: bool) -> float:
    removed = threshold if z > threshold else z
    return z - (removed if nonnegative or removed > -threshold else -threshold)


@jit
def iista_step(
    x: ndarray, previous: ndarray, lam: ndarray, g: ndarray, gains: ndarray, schedule: Schedule
) -> None:
    zero, one = x.dtype.type(0), x.dtype.type(1)
    k_i, alpha, tau = gains[K_I], gains[ALPHA], gains[TAU]
    for j in range(len(x)):
        previous[j] = x[j]
        threshold = tau * (lam[j] if lam[j] > zero else zero)
        x[j] = shrink(x[j] - tau * g[j], threshold, schedule.nonnegative)
        lam[j] = (one - alpha) * lam[j] + k_i * g[j]


@jit
def noise_level(energy: float, gains: ndarray, schedule: Schedule) -> float:
    """σ, from ‖g‖²."""
    return gains.dtype.type(gains[RHO] * np.sqrt(energy / schedule.atoms + schedule.power_floor))


@jit
def loaded_gains(u: ndarray, gains: ndarray, schedule: Schedule) -> tuple[float, float, float]:
    """The load ℓ, and the step and the momentum at that load."""
    one, load = u.dtype.type(1), u.dtype.type(0)
    for j in range(len(u)):
        load += one - u[j]
    load /= u.dtype.type(schedule.rank)
    return load, gains[TAU] * (one + gains[NU] * load), gains[MU] + gains[NU] * load


@jit
def integrate(u: float, x: float, alpha: float, drive: float) -> float:
    """u⁺, with drive = k_i/σ."""
    zero = type(u)(0)
    leaked = alpha + (type(u)(1) - alpha) * u - drive * abs(x)
    return leaked if leaked > zero else zero


@jit
def adaptive_step(
    x: ndarray, previous: ndarray, u: ndarray, g: ndarray, gains: ndarray, schedule: Schedule
) -> float:
    """Returns σ."""
    sigma = noise_level(dot(g, g), gains, schedule)
    _, tau, mu = loaded_gains(u, gains, schedule)
    alpha, drive = gains[ALPHA], gains[K_I] / sigma
    for j in range(len(x)):
        z = x[j] - tau * g[j] + mu * (x[j] - previous[j])
        previous[j] = x[j]
        x[j] = shrink(z, tau * sigma * u[j], schedule.nonnegative)
        u[j] = integrate(u[j], x[j], alpha, drive)
    return sigma


@jit
def lengths(x: ndarray, previous: ndarray, inverse_norms: ndarray) -> tuple[float, float]:
    """‖x − previous‖ and ‖x‖ in the units of the caller's A; in float64, to keep the squares."""
    moved = length = 0.0
    for j in range(len(inverse_norms)):
        moved += np.float64((x[j] - previous[j]) * inverse_norms[j]) ** 2
        length += np.float64(x[j] * inverse_norms[j]) ** 2
    return np.sqrt(moved), np.sqrt(length)


@jit
def unhindered_length(x: ndarray, g: ndarray, gains: ndarray, schedule: Schedule) -> float:
    """How far x would move with no threshold."""
    zero, total = x.dtype.type(0), 0.0
    for j in range(len(x)):
        total += (
            np.float64(shrink(x[j] - gains[TAU] * g[j], zero, schedule.nonnegative) - x[j]) ** 2
        )
    return np.sqrt(total)
