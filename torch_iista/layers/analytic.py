"""The gains of the self-tuning form, as formulas of the operator.

The constants come from one search, on random and on coherent matrices, with and without noise.
"""

import math

import torch
from torch import Tensor

from torch_iista.layers.base import Gains
from torch_iista.layers.iista_forms import LARGEST_ALPHA
from torch_iista.problems.whitened import Whitened
from torch_iista.prox import Prox

#: The floor stops rising at this ratio of a code's power to that of its error.
HIGHEST_SNR = 1e7
_RISE = 0.28


def analytic_gains(loss: Whitened, prox: Prox, stored: Gains, relative: tuple[str, ...]) -> Gains:
    """The gains in force. Each one that is `relative` is its stored factor times a formula."""

    def in_force(name: str, formula: Tensor) -> Tensor:
        return stored[name] * formula if name in relative else stored[name]

    q, overlap = loss.evenness, loss.standard.overlap
    # Near 1 unless atoms nearly repeat. Those take long to tell apart, which asks for an integral
    # with a long memory, and for a floor that does not free the first of them to get in.
    distinct = (1 - overlap.coherence**6) ** 2
    alpha = in_force("alpha", 0.06 + 0.8 * distinct).clamp(max=LARGEST_ALPHA)
    k_i = in_force("k_i", (0.8 - 0.6 * distinct) * (2 - 2 * q).clamp(0, 1))
    # At rest, g + v is this multiple of g. Scaling the floor by it fixes where x comes to rest.
    lever = (1 + k_i / alpha).clamp(min=0.5)
    rho, rise = _floor_in_noise_levels(loss, prox)
    kappa = 0.335 * q * distinct * (0.5 if prox.has_groups else 1.0)
    return {
        "alpha": alpha,
        "k_i": k_i,
        "tau": in_force("tau", 1.2 / q),
        "rho": in_force("rho", lever * rho),
        "rise": in_force("rise", rise),
        "kappa": in_force("kappa", lever * kappa),
    }


def _floor_in_noise_levels(loss: Whitened, prox: Prox) -> tuple[Tensor, Tensor]:
    """ρ and its rise: above what noise reaches, and below what a lone atom or group does."""
    atoms = loss.standard.atoms
    rank = (loss.standard.overlap.rank_share * atoms).clamp(min=1)
    rho, lone = 0.635 * (2 * (10 * atoms / rank).log()).sqrt(), rank.sqrt()
    rise = torch.full_like(rho, _RISE)
    if prox.has_groups:  # the rms of a group of d entries strays √d times less
        root = (prox.group_size(rho) * torch.ones_like(rho)).sqrt()
        highest = rho * math.sqrt(1 + _RISE * math.log(HIGHEST_SNR))
        rho = 0.95 + (rho - 0.95) / root
        if prox.couples_signals(1):
            # Once the noise is low, what is left of g is much alike in all rows, as in one row.
            rise = _rise_between(rho, highest)
        if not prox.couples_signals(len(loss.problem.code_dims)):
            lone = lone.minimum(0.7 + lone / root)
    rho = rho.minimum(0.48 * lone)
    return rho, rise.minimum(_rise_between(rho, 0.88 * lone))


def _rise_between(lowest: Tensor, highest: Tensor) -> Tensor:
    return ((highest / lowest) ** 2 - 1) / math.log(HIGHEST_SNR)
