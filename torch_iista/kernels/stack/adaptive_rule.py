"""The adaptive rule for one signal. Compare layers/adaptive.py."""

import math
from typing import NamedTuple

from numpy import ndarray

from torch_iista.kernels.compiler import jit
from torch_iista.kernels.products import dot, fill, shrink
from torch_iista.kernels.stack.layout import GRADIENT, OWN, PREVIOUS, X

#: A gain that the layer lacks is 0 here. A ramp of 0 stands for the soft threshold.
GAIN_NAMES = ("k_i", "alpha", "tau", "mu", "rho", "gamma", "nu", "omega", "ramp", "kappa")
K_I, ALPHA, TAU, MU, RHO, GAMMA, NU, OMEGA, RAMP, KAPPA = range(len(GAIN_NAMES))
#: The rule's own vectors. Only an extended rule keeps the last two up to date.
U, CARRIED, SLOPE = range(OWN, OWN + 3)


class AdaptiveRule(NamedTuple):
    gains: ndarray
    weights: ndarray
    powers: ndarray  # s²
    nonnegative: bool
    atoms: float
    rank: float
    power_floor: float
    is_extended: bool

    def start(self, vectors: ndarray, size: float) -> int:
        fill(vectors[U], 1.0)
        return 0

    def step(self, vectors: ndarray, width: int, gains: ndarray) -> float:
        """Returns σ."""
        x, previous = vectors[X, :width], vectors[PREVIOUS]
        g, u, slope = vectors[GRADIENT, :width], vectors[U, :width], vectors[SLOPE, :width]
        load = load_of(u, slope, gains, self)
        tau, mu = loaded_gains(load, gains)
        if self.is_extended:
            carried, share = vectors[CARRIED], gains[OMEGA] * load
            for j in range(width):
                g[j] = carried[j] = g[j] + share * carried[j]
        power = dot(x, x) / self.rank if self.is_extended else 0.0
        sigma = noise_level(dot(g, g) / self.atoms + self.power_floor, power, gains)

        alpha, drive, level = gains[ALPHA], gains[K_I] / sigma, tau * sigma
        if gains[RAMP]:
            steepness = x.dtype.type(1) / (gains[RAMP] * level)
            for j in range(width):
                z = x[j] - tau * g[j] + mu * (x[j] - previous[j])
                previous[j] = x[j]
                z = shrink(z, x.dtype.type(0), self.nonnegative)
                x[j], slope[j] = fade_in(z, level * u[j], steepness)
                u[j] = integrate(u[j], x[j], alpha, drive)
        else:
            for j in range(width):
                z = x[j] - tau * g[j] + mu * (x[j] - previous[j])
                previous[j] = x[j]
                x[j] = shrink(z, level * u[j], self.nonnegative)
                u[j] = integrate(u[j], x[j], alpha, drive)
        return sigma

    def lingering(self, vectors: ndarray, width: int, gains: ndarray, earlier: float) -> float:
        return earlier  # with momentum, x rests for a step wherever it turns round


@jit
def noise_level(variance: float, power: float, gains: ndarray) -> float:
    """σ, from rms(g)² and ‖x‖²/r."""
    if gains[KAPPA]:
        variance *= 1 + gains[KAPPA] * math.log1p(power / variance)
    return gains.dtype.type(gains[RHO] * math.sqrt(variance))


@jit
def load_of(u: ndarray, slope: ndarray, gains: ndarray, rule: AdaptiveRule) -> float:
    """ℓ."""
    one, total = u.dtype.type(1), u.dtype.type(0)
    if gains[RAMP]:
        for j in range(len(u)):
            total += slope[j]
    else:
        for j in range(len(u)):
            total += one - u[j]
    return total / u.dtype.type(rule.rank)


@jit
def loaded_gains(load: float, gains: ndarray) -> tuple[float, float]:
    """The step and the momentum at this load."""
    return gains[TAU] * (type(load)(1) + gains[NU] * load), gains[MU] + gains[NU] * load


@jit
def ramp_height(z: float, threshold: float, steepness: float) -> float:
    """h, from 0 at the threshold to 1 at 1/steepness above it."""
    zero, one, h = type(z)(0), type(z)(1), (abs(z) - threshold) * steepness
    return zero if h < zero else (one if h > one else h)


@jit
def fade_in(z: float, threshold: float, steepness: float) -> tuple[float, float]:
    """x⁺ and its slope in z."""
    real, h = type(z), ramp_height(z, threshold, steepness)
    share = h * h * (real(3) - real(2) * h)
    return z * share, share + real(6) * h * (real(1) - h) * abs(z) * steepness


@jit
def integrate(u: float, x: float, alpha: float, drive: float) -> float:
    """u⁺, with drive = k_i/σ."""
    zero = type(u)(0)
    leaked = alpha + (type(u)(1) - alpha) * u - drive * abs(x)
    return leaked if leaked > zero else zero
