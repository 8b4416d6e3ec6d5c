"""The form of `IISTALayer` whose threshold rests at the noise level that it measures."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_iista.layers.analytic import HIGHEST_SNR, analytic_damping, analytic_gains
from torch_iista.layers.base import FixedPoint, Gains
from torch_iista.layers.gains import Relative
from torch_iista.layers.iista_forms import Form, TwoSidedState, Values
from torch_iista.problems import Problem
from torch_iista.problems.base import Standardized
from torch_iista.problems.whitened import Whitened
from torch_iista.support.quick_gradients import energy, plus_multiple
from torch_iista.support.tensors import norm, plus_floor, power_floor, safe_divisor

#: A step times the curvature that it meets stays under this. From 2 on, it would diverge.
STEEPEST = 1.9
#: The share of a curvature that the guard still remembers a step later.
MEMORY = 0.8
#: Once x is still, ln(1 + SNR) counts as at least this, or the floor would let strong noise in.
RESTING_LOG_SNR = 4.5
#: x is half still when the power of its move is this many times under that of the noise.
STILLNESS = 64.0
#: With less than this share of the first λ left, λ counts as having reached its floor.
FADED = 0.01


@dataclass(frozen=True)
class SelfTuningState(TwoSidedState):
    #: For each signal, the largest curvature that its last steps met, as a share of β.
    curvature: Tensor
    #: For each signal, the share of the first λ that is left. It is 0 once under `FADED`.
    fading: Tensor


@dataclass(frozen=True)
class StandardState(SelfTuningState):
    """A state in standard units. Inside a network, it spares each step converting to and fro."""

    #: What a code of 1 stands for.
    units: Tensor

    def dense(self, x: Tensor, problem: Problem) -> Tensor:
        return x * self.units


@dataclass(frozen=True)
class _Opening(StandardState):
    """Its `gradient` is already that at x."""


class SelfTuningForm(Form):
    """It works in standard units, where atoms have norm 1, so that entries can be compared."""

    extra_gains = ("rho", "kappa", "rise")
    units: ClassVar[dict[str, str]] = {"tau": "·τ₀"}
    fixed_point = FixedPoint.SUPPORT_IF_EXACT

    @classmethod
    def defaults(cls, given: Values, has_groups: bool) -> Values:
        analytic: Values = dict.fromkeys(("k_i", "alpha", "tau", *cls.extra_gains), Relative(1.0))
        return analytic | {"lambda0": Relative(0.46)}

    def first_state(self, problem: Problem, x: Tensor, gains: Gains) -> SelfTuningState:
        loss, zeros = self.loss(problem, gains), torch.zeros_like(x)
        units = loss.standard.units
        g = loss.standard_gradient(x / units)
        is_given = self.layer.prox.magnitude(x).amax(problem.code_dims, keepdim=True) > 0
        floor = self.floor(loss, x / units, g, 0.0, gains)
        lam = torch.where(is_given, floor, self._first_threshold(loss, g, gains)) * units
        unset = torch.zeros_like(is_given, dtype=lam.dtype)
        return SelfTuningState(x, lam, zeros, zeros, x, unset, unset + 1)

    def opening(self, problem: Problem, gains: Gains) -> StandardState:
        loss, zeros = self.loss(problem, gains), problem.zeros()
        g, unset = loss.standard_gradient(zeros), torch.zeros_like(loss.standard.peak)
        lam = self._first_threshold(loss, g, gains)
        return _Opening(zeros, lam, g, zeros, zeros, unset, unset + 1, loss.standard.units)

    def step(self, problem: Problem, state: SelfTuningState, gains: Gains) -> SelfTuningState:
        loss = self.loss(problem, gains)
        if isinstance(state, StandardState):
            return self.standard_step(loss, state, gains)
        units, kept = loss.standard.units, (state.curvature, state.fading)
        scaled = (state.x, state.lam, state.gradient, state.v, state.previous)
        x, lam, g, v, previous = (each / units for each in scaled)
        new = self.standard_step(loss, StandardState(x, lam, g, v, previous, *kept, units), gains)
        x, lam, g, v = (each * units for each in (new.x, new.lam, new.gradient, new.v))
        return SelfTuningState(x, lam, g, v, state.x, new.curvature, new.fading)

    def standard_step(self, loss: Whitened, state: StandardState, gains: Gains) -> StandardState:
        alpha, k_i, problem = gains["alpha"], gains["k_i"], loss.problem
        g = state.gradient if isinstance(state, _Opening) else loss.standard_gradient(state.x)
        moved = state.x - state.previous
        length, curvature = self._energy(problem, moved), state.curvature
        if self.layer.constrained:
            along = self._total(problem, (moved.conj() * (g - state.gradient)).real)
            curvature = self.guard(along, length, curvature)
        tau = gains["tau"] / (gains["tau"] * curvature / STEEPEST).clamp(min=1)
        leak = alpha * (state.fading < 1)  # the first step takes λ as it is

        lam = state.lam + leak * (self.floor(loss, state.x, g, length, gains) - state.lam)
        x = self.layer.prox.shrink(state.x + -tau * (g + state.v), tau * lam)
        v = plus_multiple((1 - alpha) * state.v, k_i, g)

        fading = state.fading * (state.fading > FADED) * _kept(problem, gains)
        return StandardState(x, lam, g, v, state.x, curvature, fading, state.units)

    def floor(
        self, loss: Whitened, x: Tensor, g: Tensor, length: Tensor | float, gains: Gains
    ) -> Tensor:
        """Where λ comes to rest: above the noise for an entry at 0, and at 0 for a large one."""
        problem, standard = loss.problem, loss.standard
        noise = plus_floor(self._energy(problem, g) / standard.atoms, power_floor(g.dtype))
        to_power = loss.evenness**2 / standard.rank
        code, move = self._energy(problem, x) * to_power, length * to_power
        # Differences of logarithms, because the gradient of a ratio can overflow.
        log_snr = (noise + code).log() - (noise + code / HIGHEST_SNR).log()
        still = (noise.log() - (noise + STILLNESS * move).log()).exp()
        log_snr = log_snr + still * (RESTING_LOG_SNR - log_snr).relu()
        level = gains["rho"] * noise.sqrt() * (1 + gains["rise"] * log_snr).sqrt()
        return (level + -gains["kappa"] * self.layer.prox.magnitude(x)).relu()

    def guard(self, along: Tensor, length: Tensor, earlier: Tensor) -> Tensor:
        """The curvature ⟨Δx, Δg⟩/‖Δx‖² of the last step, or a share of an earlier, higher one."""
        met = along / plus_floor(length, power_floor(length.dtype))
        met = met.where(length > least_telling_move(length.dtype), met.detach())
        return met.clamp(max=1).maximum(MEMORY * earlier)

    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        gains, relative = dict(stored), self.layer.relative
        if self.layer.whiten and ("gamma" not in stored or "gamma" in relative):
            standard = self._standard(problem)
            share = (
                stored["gamma"] if "gamma" in stored else analytic_damping(problem, stored["tau"])
            )
            gains["gamma"] = share * (standard.atoms / standard.rank)
        if not set(relative) - {"gamma", "lambda0"}:  # the formulas would have to measure A
            return gains
        return gains | analytic_gains(self.loss(problem, gains), self.layer.prox, gains, relative)

    def loss(self, problem: Problem, gains: Gains) -> Whitened:
        standard = self._standard(problem)
        if self._couples(problem):  # a group's entries can be compared only in common units
            standard = standard.resized(safe_divisor(self.layer.prox.magnitude(standard.peak)))
        return Whitened(problem, gains.get("gamma", standard.size.new_zeros(())), standard)

    def lingering(self, problem: Problem, old: Any, new: Any, gains: Gains) -> Tensor:
        # As far as v remembers, x overshoots, and rests for a step wherever it turns round.
        earlier = norm(old.x - old.previous, problem.code_dims) * _kept(problem, gains)
        # It may also wait at first, while λ falls towards its floor.
        return earlier.maximum(norm(new.lam, problem.code_dims) * (new.fading > 0))

    def at_rest(self, state: SelfTuningState) -> SelfTuningState:
        # The last move is only rounding, so take a step that is safe for any curvature.
        return replace(state, previous=state.x, curvature=torch.ones_like(state.curvature) / MEMORY)

    def _first_threshold(self, loss: Whitened, g: Tensor, gains: Gains) -> Tensor:
        """λ at x = 0, in standard units."""
        lam, prox = gains["lambda0"], self.layer.prox
        if "lambda0" not in self.layer.relative:
            return lam / loss.standard.units
        allowed = prox.shrink(-g, lam.new_zeros(()))  # as by x ≥ 0
        return lam * prox.magnitude(allowed).amax(loss.problem.code_dims, keepdim=True)

    def _standard(self, problem: Problem) -> Standardized:
        return (self.layer.whiten and problem.whitened) or problem.unwhitened

    def _couples(self, problem: Problem) -> bool:
        return self.layer.prox.couples_signals(problem.operator.code_ndim)

    def _energy(self, problem: Problem, values: Tensor) -> Tensor:
        return self._total(problem, energy(values, problem.code_dims))

    def _total(self, problem: Problem, values: Tensor) -> Tensor:
        """The sum for each signal. Signals that groups couple share their mean."""
        total = values.sum(problem.code_dims, keepdim=True)
        return self.layer.prox.pool(total) if self._couples(problem) else total


def least_telling_move(dtype: torch.dtype) -> float:
    """Below this ‖Δx‖², the guard passes no gradient: a ratio of roundings would blow it up."""
    return torch.finfo(dtype).eps ** 0.5


def _kept(problem: Problem, gains: Gains) -> Tensor:
    """1 − α, for the coefficient of each signal that leaks least."""
    kept = 1 - gains["alpha"].detach()
    dims = problem.code_dims_in(kept)
    return kept.amax(dims, keepdim=True) if dims else kept
