"""The gains of the self-tuning form, as formulas of the operator.

The constants come from one search, on random and on coherent matrices, with and without noise.
"""

import math

import torch
from torch import Tensor

from torch_iista.layers.gains import Gains
from torch_iista.operators.overlap import USUAL_DAMPING
from torch_iista.problems.base import Preconditioned, Problem, Standardized
from torch_iista.problems.whitened import Whitened
from torch_iista.prox import Prox
from torch_iista.support.tensors import norm, safe_divisor

#: Where a relative α is held.
LARGEST_ALPHA = 0.999
#: The floor stops rising at this ratio of a code's power to that of its error.
HIGHEST_SNR = 1e7
_RISE = 0.28


def distinctness(standard: Standardized) -> Tensor:
    """d: near 1, unless atoms nearly repeat.

    Those take long to tell apart. That asks for an integral with a long memory, and for a floor
    that does not free the first of them to get in.
    """
    return (1 - standard.overlap.coherence**6) ** 3


def beyond_noise(atoms: Tensor | float, rank: Tensor) -> Tensor:
    """The multiple of its rms that an entry of noise seldom reaches."""
    return (2 * (10 * atoms / rank).log()).sqrt()


def analytic_damping(
    problem: Problem, like: Tensor, standard: Standardized | None = None
) -> Tensor:
    """γ as a share of mean(s²): the more noise there is, the less of it whitening may amplify."""
    share, standard = like.new_full((), USUAL_DAMPING), standard or problem.whitened
    if not isinstance(standard, Preconditioned):
        return share
    if problem.knows_noise:
        size = norm(problem.y, tuple(range(-problem.operator.signal_ndim, 0)))
        rms = size.reshape(standard.size.shape) / math.sqrt(problem.signal_numel)
        share = (20 * problem.noise.reshape(rms.shape) / safe_divisor(rms)).clamp(max=1)  # type: ignore[union-attr]
    # What tells similar atoms apart lies along small singular values, which damping hides.
    share = share * (3 * distinctness(standard)).clamp(0.05, 1.0)
    return share.clamp(min=standard.whitening.light_damping)


def analytic_gains(loss: Whitened, prox: Prox, stored: Gains, relative: tuple[str, ...]) -> Gains:
    """The gains in force. Each one that is `relative` is its stored factor times a formula."""

    def in_force(name: str, formula: Tensor) -> Tensor:
        return stored[name] * formula if name in relative else stored[name]

    # Repeats move together, as one longer atom. Hidden atoms leave their curvature to the others.
    q, distinct = loss.evenness * loss.standard.repeats, distinctness(loss.standard)
    alpha = in_force("alpha", 0.06 + 0.81 * distinct).clamp(max=LARGEST_ALPHA)
    k_i = in_force("k_i", (0.6 - 0.415 * distinct) * (1.45 - 1.45 * q).clamp(0.0, 1.0))
    # At rest, g + v is this multiple of g. Scaling the floor by it fixes where x comes to rest.
    lever = (1 + k_i / alpha).clamp(min=0.5)
    rho, rise = _floor_in_noise_levels(loss, prox)
    # The entries of a group back each other up, so one that is freed early is seldom wrong.
    kappa = 0.33 * q * (0.5 if prox.has_groups else distinct)
    return {
        "alpha": alpha,
        "k_i": k_i,
        "tau": in_force("tau", 1.23 / q),
        "rho": in_force("rho", lever * rho),
        "rise": in_force("rise", rise),
        "kappa": in_force("kappa", lever * kappa),
    }


def _floor_in_noise_levels(loss: Whitened, prox: Prox) -> tuple[Tensor, Tensor]:
    """ρ and its rise: above what noise reaches, and below what a lone atom or group does."""
    atoms = loss.standard.atoms
    rank = (loss.standard.overlap.rank_share * atoms).clamp(min=1)
    distinct = atoms / loss.standard.repeats
    rho, lone = 0.63 * beyond_noise(distinct, rank.clamp(max=distinct)), rank.sqrt()
    rise = torch.full_like(rho, _RISE)
    if prox.has_groups:  # the rms of a group strays less, by the root of its size
        root = (prox.group_size(rho) * torch.ones_like(rho)).sqrt()
        highest = rho * math.sqrt(1 + _RISE * math.log(HIGHEST_SNR))
        usual = 0.95 * (0.5**0.5 if prox.needs_real_codes else 1)  # x ≥ 0 stops half the noise
        rho = usual + (rho - usual) / root
        if prox.couples_signals(1):
            # Once the noise is low, what is left of g is much alike in all rows, as in one row.
            rise = _rise_between(rho, highest)
        if not prox.couples_signals(len(loss.problem.code_dims)):
            lone = lone.minimum(0.7 + lone / root)
    rho = rho.minimum(0.48 * lone)
    return rho, rise.minimum(_rise_between(rho, 0.88 * lone))


def _rise_between(lowest: Tensor, highest: Tensor) -> Tensor:
    return ((highest / lowest) ** 2 - 1) / math.log(HIGHEST_SNR)
