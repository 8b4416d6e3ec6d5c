"""The self-tuning rule for one signal. Compare layers/rules/self_tuning.py."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit
from torch_iista.kernels.products import shrink
from torch_iista.kernels.stack.iista_rule import start_lambda
from torch_iista.kernels.stack.layout import GRADIENT, OWN, PREVIOUS, X

#: The first five are in the places that they have for the other forms.
GAIN_NAMES = ("k_i", "alpha", "tau", "lambda0", "gamma", "rho", "rise", "kappa")
K_I, ALPHA, TAU, LAMBDA0, GAMMA, RHO, RISE, KAPPA = range(len(GAIN_NAMES))
#: The rule's own vectors. The last two use only their first entry.
LAM, V, LAST_GRADIENT, CURVATURE, FADING = range(OWN, OWN + 5)


class SelfTuningRule(NamedTuple):
    gains: ndarray
    weights: ndarray
    powers: ndarray  # s²
    #: What `lambda0` is multiplied by for each coefficient, unless it is relative.
    norms: ndarray
    nonnegative: bool
    is_relative: bool
    is_guarded: bool
    evenness: float
    atoms: float
    rank: float
    # The layer's constants. A kernel's cache would not notice a change to a global.
    power_floor: float
    least_telling_move: float
    highest_snr: float
    resting_log_snr: float
    stillness: float
    steepest: float
    memory: float
    faded: float

    def start(self, vectors: ndarray, size: float) -> int:
        vectors[FADING, 0] = 1
        return start_lambda(self, vectors, size, self.nonnegative)

    def step(self, vectors: ndarray, width: int, gains: ndarray) -> float:
        x, previous, g = vectors[X], vectors[PREVIOUS], vectors[GRADIENT]
        lam, v, last = vectors[LAM], vectors[V], vectors[LAST_GRADIENT]
        real, k_i, alpha, kappa = x.dtype.type, gains[K_I], gains[ALPHA], gains[KAPPA]
        zero = pull = energy = length = along = real(0)
        for j in range(width):
            moved = x[j] - previous[j]
            pull += g[j] * g[j]
            energy += x[j] * x[j]
            length += moved * moved
            along += moved * (g[j] - last[j])
        curvature = vectors[CURVATURE, 0] = guard(self, along, length, vectors[CURVATURE, 0])
        tau = real(shortened(self, gains[TAU], curvature))
        level = real(floor_level(self, pull, energy, length, gains))

        fading, kept = vectors[FADING, 0], real(1) - alpha
        leak = alpha if fading < 1 else zero
        for j in range(width):
            floor = level - kappa * abs(x[j])
            threshold = lam[j] + leak * ((floor if floor > zero else zero) - lam[j])
            previous[j], last[j], lam[j] = x[j], g[j], threshold
            x[j] = shrink(x[j] - tau * (g[j] + v[j]), tau * threshold, self.nonnegative)
            v[j] = kept * v[j] + k_i * g[j]
        vectors[FADING, 0] = fading * kept if fading > self.faded else zero
        return level

    def lingering(self, vectors: ndarray, width: int, gains: ndarray, earlier: float) -> float:
        lam, total = vectors[LAM], 0.0
        if vectors[FADING, 0] > 0:
            for j in range(len(self.norms)):
                total += np.float64(lam[j] / self.norms[j]) ** 2
        return max(np.sqrt(total), (1 - gains[ALPHA]) * earlier)


@jit
def guard(rule: SelfTuningRule, along: float, length: float, earlier: float) -> float:
    """The curvature to allow for, from ⟨Δx, Δg⟩, ‖Δx‖² and the last step's."""
    if not rule.is_guarded:
        return 0.0
    return max(min(along / (length + rule.power_floor), 1.0), rule.memory * earlier)


@jit
def shortened(rule: SelfTuningRule, tau: float, curvature: float) -> float:
    return rule.steepest / curvature if tau * curvature > rule.steepest else tau


@jit
def powers_of(
    rule: SelfTuningRule, pull: float, energy: float, length: float
) -> tuple[float, float, float]:
    """The powers of the noise, of the code and of its move, from ‖g‖², ‖x‖² and ‖Δx‖²."""
    to_power = rule.evenness**2 / rule.rank
    return pull / rule.atoms + rule.power_floor, energy * to_power, length * to_power


@jit
def log_snr_of(
    rule: SelfTuningRule, noise: float, code: float, move: float
) -> tuple[float, float, float]:
    """ln(1 + SNR), how far it is short of its least value at rest, and how still x is."""
    log_snr = math.log((noise + code) / (noise + code / rule.highest_snr))
    short = max(rule.resting_log_snr - log_snr, 0.0)
    return log_snr, short, noise / (noise + rule.stillness * move)


@jit
def floor_level(
    rule: SelfTuningRule, pull: float, energy: float, length: float, gains: ndarray
) -> float:
    """σ."""
    noise, code, move = powers_of(rule, pull, energy, length)
    log_snr, short, still = log_snr_of(rule, noise, code, move)
    return gains[RHO] * math.sqrt(noise * (1 + gains[RISE] * (log_snr + still * short)))
