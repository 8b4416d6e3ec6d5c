"""Two I-ISTA rules for one signal. Compare layers/rules/paper.py and two_sided.py."""

from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit
from torch_iista.kernels.products import fill, shrink
from torch_iista.kernels.stack.layout import GRADIENT, OWN, PREVIOUS, X

#: Where the layer lacks them, γ and μ are 0 here, and the leak is α.
GAIN_NAMES = ("k_i", "alpha", "tau", "lambda0", "gamma", "leak", "mu")
K_I, ALPHA, TAU, LAMBDA0, GAMMA, LEAK, MU = range(len(GAIN_NAMES))
LAM, V = range(OWN, OWN + 2)


class IISTARule(NamedTuple):
    gains: ndarray
    weights: ndarray
    #: What `lambda0` is multiplied by for each coefficient, unless it is relative.
    norms: ndarray
    nonnegative: bool
    two_sided: bool
    is_relative: bool
    held_back_share: float

    def start(self, vectors: ndarray, size: float) -> int:
        return start_lambda(self, vectors, size, False)

    def step(self, vectors: ndarray, width: int, gains: ndarray) -> float:
        x, previous, g = vectors[X], vectors[PREVIOUS], vectors[GRADIENT]
        lam, v, zero, one = vectors[LAM], vectors[V], x.dtype.type(0), x.dtype.type(1)
        k_i, alpha, tau, leak, mu = gains[K_I], gains[ALPHA], gains[TAU], gains[LEAK], gains[MU]
        if self.two_sided:
            for j in range(width):
                z = x[j] - tau * (g[j] + v[j]) + mu * (x[j] - previous[j])
                previous[j] = x[j]
                x[j] = shrink(z, tau * lam[j], self.nonnegative)
                lam[j] = (one - alpha) * lam[j]
                v[j] = (one - leak) * v[j] + k_i * g[j]
        else:
            for j in range(width):
                previous[j] = x[j]
                threshold = tau * (lam[j] if lam[j] > zero else zero)
                x[j] = shrink(x[j] - tau * g[j], threshold, self.nonnegative)
                lam[j] = (one - alpha) * lam[j] + k_i * g[j]
        return zero

    def lingering(self, vectors: ndarray, width: int, gains: ndarray, earlier: float) -> float:
        """A share of how far x would have moved with no threshold, in the caller's units."""
        x, g = vectors[PREVIOUS], vectors[GRADIENT]
        zero, total = x.dtype.type(0), 0.0
        for j in range(len(self.norms)):
            unhindered = shrink(x[j] - gains[TAU] * g[j], zero, self.nonnegative)
            total += np.float64((unhindered - x[j]) / self.norms[j]) ** 2
        return max(self.held_back_share * np.sqrt(total), earlier if self.two_sided else 0.0)


@jit
def start_lambda(rule: Any, vectors: ndarray, size: float, upwards_only: bool) -> int:
    """Fills in λ at x = 0. Returns the place of the entry of g that pulls hardest."""
    g, lam, lambda0 = vectors[GRADIENT], vectors[LAM], rule.gains[0, LAMBDA0]
    if not rule.is_relative:
        for j in range(len(rule.norms)):
            lam[j] = lambda0 * rule.norms[j] / g.dtype.type(size)
        return 0
    lead = 0
    for j in range(len(rule.norms)):
        pull = -g[j] if upwards_only else abs(g[j])
        if pull > lam[0]:  # a jump that is seldom taken is quicker than a running maximum
            lead, lam[0] = j, pull
    fill(lam, lambda0 * lam[0])
    return lead
