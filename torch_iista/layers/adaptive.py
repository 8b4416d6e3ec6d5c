"""Integral control that holds under noise."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_iista.layers.analytic import beyond_noise
from torch_iista.layers.base import FixedPoint, Gains, Layer, State, with_gains
from torch_iista.layers.gains import NON_NEGATIVE, POSITIVE, REAL, Gain, GainValue, Interval, Names
from torch_iista.layers.stack_kernel import FusedKernel
from torch_iista.layers.state import Course
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.support.tensors import norm, plus_floor, power_floor, safe_divisor, squares

#: Groups are fewer than entries, so a slightly lower threshold keeps noise out as well.
_GROUP_MARGIN = 0.85
#: From this load on, rows that are all alike bear the threshold of single entries.
_TELLING_LOAD = 0.3


@dataclass(frozen=True)
class AdaptiveState(State):
    #: The x before this one.
    previous: Tensor
    #: The share of the noise-level threshold that each coefficient still bears.
    u: Tensor


@dataclass(frozen=True)
class ExtendedState(AdaptiveState):
    """The state of a layer that has any of the gains `omega`, `ramp` and `kappa`."""

    #: The last step's g, in the units of x.
    gradient: Tensor
    #: Each coefficient's part of the load.
    slope: Tensor


class AdaptiveIISTALayer(Layer):
    """An I-ISTA step whose threshold follows the noise level, and falls where x is active.

    With A's columns scaled to unit norm, and u = 1 at the start:

        g  = Wᴴ(Ax − y)                              W ∝ (AAᴴ + γI)⁻¹A,  trace(WᴴA) = n
        σ  = ρ·rms(g)
        x⁺ = S_{τ·σ·u}(x − τ·g + μ·(x − x⁻))
        u⁺ = max(0, 1 + (1 − α)(u − 1) − k_i·|x⁺|/σ)         λ = σ·u

    The integrator also tells how full the support is: ℓ = Σ(1 − u)/r, with r = min(m, n). A fuller
    support is worse conditioned, so the step above is τ·(1 + ν·ℓ) and the momentum μ + ν·ℓ.

    Three more gains are left out unless they are given. Together they make the rule as accurate
    as VAMP on random matrices. In the lines below, z is the point that S shrinks, t = τ·σ, and g⁻
    is the g of the step before.

        omega   g  = Wᴴ(Ax − y) + ω·ℓ·g⁻
        ramp    x⁺ = z·h²·(3 − 2h),   h = clip((|z|/t − u)/ramp, 0, 1),   ℓ = Σ(∂x⁺/∂z)/r
        kappa   σ  = ρ·rms(g)·√(1 + κ·ln(1 + ‖x‖²/(r·rms(g)²)))

    Most of these parts come from earlier work. The preconditioner W and a threshold at the
    estimated noise level are the ideas of OAMP (Ma and Ping, 2017) and VAMP (Rangan, Schniter and
    Fletcher, 2017), and TISTA (Ito, Takabe and Wadayama, 2019) unrolls them with learned steps. A
    threshold that falls as its coefficient grows is close to that of the MCP penalty (Zhang,
    2010). The terms in ℓ are, to first order, the Onsager correction of VAMP.

    W needs least squares with a matrix. On any other problem W = A, and γ has no effect.
    The defaults are analytic gains that converge untrained.

    Args:
        k_i: how fast evidence of a coefficient lowers its threshold. None is 0.28, or 0.18 for
            groups, which stand out less from the noise.
        alpha: how fast the threshold leaks back to the noise level, in (0, 1).
        tau: the step. None is 1.8/‖WᴴA‖.
        mu: the momentum, in (−1, 1).
        rho: the threshold in multiples of the noise level. None is ρ₀ = √(2·ln(10n/r)), which
            noise seldom reaches, but at most 0.6·√r, which an atom can. The rms of a group of d
            entries strays less, so ρ₀ is then about √d times nearer to 1. Across rows, it
            moves back as the load grows, as far as the rows of g are alike.
        gamma: the preconditioner's damping, one number. None is 0.15 times the mean of A's
            squared singular values.
        nu: how much the load ℓ raises the step and the momentum, one number.
        learn: the gains to learn: names, True for all or False for none.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.
        omega: how much of the last g is carried into this one, for each unit of load. For a
            random matrix, about 1 − 2r/n is right, with ν near r/n.
        ramp: the width, in multiples of t, over which a coefficient fades in above its threshold.
            Beyond that it is not shrunk at all. None is the soft threshold.
        kappa: how much the threshold rises above the noise level as a signal's error falls.

    Shapes: `state.x` and `state.lam` are (..., n) for y of shape (..., m).

    >>> from torch_iista import LeastSquares, solve
    >>> y = torch.tensor([0.0, 3.0] + [0.0] * 14)
    >>> solve(LeastSquares(torch.eye(16), y), AdaptiveIISTALayer()).x[:3].round(decimals=3)
    tensor([0., 3., 0.])
    """

    k_i = Gain(NON_NEGATIVE)
    alpha = Gain(Interval(0.0, 1.0, closed=True))
    tau = Gain(POSITIVE, unit="/‖WᴴA‖", default=1.8)
    mu = Gain(Interval(-1.0, 1.0))
    rho = Gain(POSITIVE, unit="·ρ₀", default=1.0)
    gamma = Gain(POSITIVE, unit="·mean(s²)", default=0.15, scalar=True)
    nu = Gain(REAL, scalar=True)
    omega = Gain(REAL, scalar=True, optional=True)
    ramp = Gain(POSITIVE, scalar=True, optional=True)
    kappa = Gain(NON_NEGATIVE, scalar=True, optional=True)

    unmarked_version = None  # two releases stored no version, and they differ
    fixed_point = FixedPoint.SUPPORT_IF_EXACT  # its threshold follows the misfit
    # The backward kernel reads A once for each signal, which is quick only from the cache.
    fused_kernel = FusedKernel("adaptive", shortest_code=16, largest_trained_bytes=2**21)
    assumes = Layer.assumes | dict.fromkeys(
        ("fused_kernel", "course"), (*Layer.assumes["fused_kernel"], "noise_level", "resolve")
    )

    def __init__(
        self,
        k_i: GainValue | None = None,
        alpha: GainValue = 0.9,
        tau: GainValue | None = None,
        mu: GainValue = 0.3,
        rho: GainValue | None = None,
        gamma: GainValue | None = None,
        nu: GainValue = 0.0,
        learn: Names = True,
        *,
        nonnegative: bool = False,
        prox: Prox | None = None,
        omega: GainValue | None = None,
        ramp: GainValue | None = None,
        kappa: GainValue | None = None,
    ) -> None:
        if k_i is None:
            k_i = 0.18 if prox and prox.has_groups else 0.28
        elementwise = {"k_i": k_i, "alpha": alpha, "tau": tau, "mu": mu, "rho": rho}
        scalars = {"gamma": gamma, "nu": nu, "omega": omega, "ramp": ramp, "kappa": kappa}
        super().__init__(learn, nonnegative, prox, **elementwise, **scalars)
        # Version 1 treated a group as one entry. Its stored layers were trained so, and go on so.
        self._version = 2

    @property
    def is_extended(self) -> bool:
        """Whether the layer has any of the gains `omega`, `ramp` and `kappa`."""
        return any(name in self.declared for name in self.optional)

    @property
    def noise_margin(self) -> str:
        return "rho"

    def start(self, problem: Problem, x: Tensor) -> AdaptiveState:
        ones, zeros = torch.ones_like(x.real), torch.zeros_like(x.real)
        if self.is_extended:
            return ExtendedState(x, zeros, x, ones, torch.zeros_like(x), zeros)
        return AdaptiveState(x, zeros, x, ones)

    def course(self, problem: Problem, stack: list[Any], x: Tensor | None) -> Course:
        if not self._is_like(stack) or problem.least_squares_matrix() is None:
            return super().course(problem, stack, x)
        self.prox.require_suitable(problem.operator.code_shape)
        stacked = self.resolve(problem, self._stacked_gains(stack, problem))
        steps = map(with_gains, stack, self._gains_of_each(problem, stacked, len(stack)))
        return Course(self.start(problem, problem.zeros() if x is None else x), [*steps])

    def step(self, problem: Problem, state: Any, gains: Gains) -> AdaptiveState:
        alpha, k_i, standard = gains["alpha"], gains["k_i"], problem.standardized
        if self._couples(problem):  # a group's entries can be compared only in common units
            standard = standard.resized(safe_divisor(self.prox.magnitude(standard.peak)))
        slope = state.slope if self.is_extended else 1 - state.u
        load = slope.sum(problem.code_dims, keepdim=True) / standard.rank
        tau, mu = gains["tau"] * (1 + gains["nu"] * load), gains["mu"] + gains["nu"] * load
        x, previous = state.x / standard.units, state.previous / standard.units

        g = standard.gradient(x, gains["gamma"])
        if "omega" in self.declared:
            g = g + gains["omega"] * load * (state.gradient / standard.units)
        noise = self.noise_level(problem, g)
        rho = gains["rho"]
        if self._groups_rows and "rho" in self.relative:
            rho = self._raised(problem, rho, g / noise, load)
        sigma = rho * noise
        if "kappa" in self.declared:
            sigma = sigma * (1 + gains["kappa"] * _log_snr(problem, x, noise)).sqrt()

        z = x - tau * g + mu * (x - previous)
        if "ramp" in self.declared:
            x, slope = _fade_in(self.prox, z, tau * sigma * state.u, tau * sigma * gains["ramp"])
        else:
            x = self.prox.shrink(z, tau * sigma * state.u)
        u = (alpha + (1 - alpha) * state.u - k_i / sigma * self.prox.magnitude(x)).relu()

        common = x * standard.units, sigma * standard.size * u, state.x, u
        if not self.is_extended:
            return AdaptiveState(*common)
        slope = slope if "ramp" in self.declared else 1 - u
        return ExtendedState(*common, g * standard.units, slope)

    def noise_level(self, problem: Problem, g: Tensor) -> Tensor:
        """rms(g), for each signal, or for each set of them that groups couple."""
        power = plus_floor(_energy(problem, g) / problem.standardized.atoms, power_floor(g.dtype))
        return (self.prox.pool(power) if self._couples(problem) else power).sqrt()

    def gains(self, problem: Problem) -> Gains:
        return self.resolve(problem, super().gains(problem))

    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        """Turns the relative ones of these gains into plain numbers."""
        gains, standard = dict(stored), problem.standardized
        if "gamma" in self.relative:
            gains["gamma"] = gains["gamma"] * (standard.atoms / standard.rank)
        if "rho" in self.relative:
            rank = standard.rank * torch.ones_like(gains["gamma"])
            gains["rho"] = gains["rho"] * self._analytic_rho(problem, rank)
        if "tau" in self.relative:
            gains["tau"] = gains["tau"] / standard.smoothness(gains["gamma"])
        return gains

    def movement(
        self, problem: Problem, old: AdaptiveState, new: AdaptiveState, gains: Gains
    ) -> Tensor:
        # With momentum, x rests for a step wherever it turns round.
        earlier = norm(old.x - old.previous, problem.code_dims)
        return super().movement(problem, old, new, gains).maximum(earlier)

    def _analytic_rho(self, problem: Problem, rank: Tensor) -> Tensor:
        """ρ₀: above what noise reaches, and below what a lone atom or group does."""
        noise, atom = beyond_noise(problem.standardized.atoms, rank), 0.6 * rank.sqrt()
        if self._version == 1 or not self.prox.has_groups:
            return noise.minimum(atom)
        root = (self.prox.group_size(rank) * torch.ones_like(rank)).sqrt()
        group = atom if self._couples(problem) else atom.minimum(0.4 + atom / root)
        return (1 + _GROUP_MARGIN * (noise - 1) / root).minimum(group)

    def _raised(self, problem: Problem, rho: Tensor, g: Tensor, load: Tensor) -> Tensor:
        """ρ for groups across rows, from a g whose rms is 1.

        Noise and missing atoms differ from row to row, so a group's rms averages them away. The
        error left in the atoms in use disturbs all rows alike, and would let wrong ones in.
        """
        standard = problem.standardized
        single = beyond_noise(standard.atoms, standard.rank * torch.ones_like(load))
        likeness = self.prox.likeness(g, problem.operator.code_ndim)
        return rho + (single - rho).relu() * (likeness * load / _TELLING_LOAD).clamp(0, 1)

    @property
    def _groups_rows(self) -> bool:
        """Whether groups run across rows: of the batch, or of each code."""
        return self._version > 1 and self.prox.has_groups and self.prox.couples_signals(1)

    def _couples(self, problem: Problem) -> bool:
        return self._version > 1 and self.prox.couples_signals(problem.operator.code_ndim)


def _energy(problem: Problem, x: Tensor) -> Tensor:
    return squares(x).sum(problem.code_dims, keepdim=True)


def _log_snr(problem: Problem, x: Tensor, noise: Tensor) -> Tensor:
    """ln(1 + ‖x‖²/(r·noise²)), as a difference, because the ratio's gradient can overflow."""
    return (noise**2 + _energy(problem, x) / problem.standardized.rank).log() - 2 * noise.log()


def _fade_in(prox: Prox, z: Tensor, threshold: Tensor, width: Tensor) -> tuple[Tensor, Tensor]:
    """A smooth step from 0 at the threshold to z at `width` above it, and its slope in |z|."""
    z = prox.shrink(z, threshold.new_zeros(()))  # this leaves only a constraint, such as x ≥ 0
    size = prox.magnitude(z) / width
    h = (size - prox.pool(threshold) / width).clamp(0, 1)
    share = h * h * (3 - 2 * h)
    return z * share, share + 6 * size * h * (1 - h)
