"""The adaptive rule for one signal. Compare layers/adaptive.py."""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit
from torch_iista.kernels.products import dot, fill, shrink
from torch_iista.kernels.stack.layout import GRADIENT, OWN, PREVIOUS, X

GAIN_NAMES = ("k_i", "alpha", "tau", "mu", "rho", "gamma", "nu")
K_I, ALPHA, TAU, MU, RHO, GAMMA, NU = range(len(GAIN_NAMES))


class AdaptiveRule(NamedTuple):
    gains: ndarray
    weights: ndarray
    nonnegative: bool
    atoms: float
    rank: float
    power_floor: float

    def start(self, vectors: ndarray) -> None:
        fill(vectors[OWN], 1.0)

    def step(self, vectors: ndarray, width: int, gains: ndarray) -> float:
        """Returns σ."""
        x, previous = vectors[X], vectors[PREVIOUS]
        g, u = vectors[GRADIENT, :width], vectors[OWN, :width]
        sigma = noise_level(dot(g, g), gains, self)
        _, tau, mu = loaded_gains(u, gains, self)
        alpha, drive = gains[ALPHA], gains[K_I] / sigma
        for j in range(width):
            z = x[j] - tau * g[j] + mu * (x[j] - previous[j])
            previous[j] = x[j]
            x[j] = shrink(z, tau * sigma * u[j], self.nonnegative)
            u[j] = integrate(u[j], x[j], alpha, drive)
        return sigma

    def lingering(self, vectors: ndarray, width: int, gains: ndarray, earlier: float) -> float:
        return earlier  # with momentum, x rests for a step wherever it turns round


@jit
def noise_level(energy: float, gains: ndarray, rule: AdaptiveRule) -> float:
    """σ, from ‖g‖²."""
    return gains.dtype.type(gains[RHO] * np.sqrt(energy / rule.atoms + rule.power_floor))


@jit
def loaded_gains(u: ndarray, gains: ndarray, rule: AdaptiveRule) -> tuple[float, float, float]:
    """The load ℓ, and the step and the momentum at that load."""
    one, load = u.dtype.type(1), u.dtype.type(0)
    for j in range(len(u)):
        load += one - u[j]
    load /= u.dtype.type(rule.rank)
    return load, gains[TAU] * (one + gains[NU] * load), gains[MU] + gains[NU] * load


@jit
def integrate(u: float, x: float, alpha: float, drive: float) -> float:
    """u⁺, with drive = k_i/σ."""
    zero = type(u)(0)
    leaked = alpha + (type(u)(1) - alpha) * u - drive * abs(x)
    return leaked if leaked > zero else zero
