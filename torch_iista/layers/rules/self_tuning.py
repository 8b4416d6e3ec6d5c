"""The form of `IISTALayer` whose threshold rests at the noise level that it measures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_iista.layers.analytic import HIGHEST_SNR, analytic_damping, analytic_gains
from torch_iista.layers.gains import NON_NEGATIVE, POSITIVE, Gain, Gains, LateGain, Relative
from torch_iista.layers.rules.base import Descent, Options, Rule, Values, stack_kernel
from torch_iista.layers.rules.two_sided import TwoSidedState
from torch_iista.layers.stack_kernel import FusedKernel
from torch_iista.problems import Problem
from torch_iista.problems.base import Standardized
from torch_iista.problems.whitened import Whitened, balanced
from torch_iista.support.quick_gradients import energy, leaked, plus_multiple, spare
from torch_iista.support.tensors import has_no_derivative, norm, power_floor, safe_divisor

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
#: In standard units, a move of this many times eps·‖x‖ is only rounding.
ROUNDING = 2.0


@dataclass(frozen=True)
class SelfTuningState(TwoSidedState):
    #: For each signal, the largest curvature that its last steps met, as a share of β.
    curvature: Tensor
    #: For each signal, the share of the first λ that is left. It is 0 once under `FADED`.
    #: Only `public_step` keeps it up, since a pass has no use for it.
    fading: Tensor


@dataclass(frozen=True)
class StandardState(SelfTuningState):
    """A state that stays in standard units, which spares each step converting to and fro."""

    #: What a code of 1 stands for.
    units: Tensor

    def dense(self, x: Tensor, problem: Problem) -> Tensor:
        return x * self.units


class StandardDescent(Descent):
    """In standard units, where atoms have norm 1, so that entries can be compared."""

    f: Whitened
    units: Tensor
    #: Outside a pass, which has no `origin`, whether each signal is past its first step.
    is_underway: Tensor | None = None

    def __init__(self, options: Options, problem: Problem, gamma: Tensor | None) -> None:
        prox, standard = options.prox, _standard(options, problem)
        self.dims, self.couples = problem.code_dims, prox.couples_signals(len(problem.code_dims))
        if self.couples:  # a group's entries can be compared only in common units
            standard = standard.resized(safe_divisor(prox.magnitude(standard.peak)))
        f = Whitened(problem, standard.size.new_zeros(()) if gamma is None else gamma, standard)
        super().__init__(options, problem, f, prox)
        self.units, self.atoms = standard.units, standard.atoms * standard.seen
        #: What turns ‖x‖² into a power that compares with the mean of g².
        self.to_power = f.evenness**2 / (standard.rank * standard.seen / standard.repeats)
        self.least_power = power_floor(self.units.dtype)

    def energy(self, values: Tensor) -> Tensor:
        return self._shared(energy(values, self.dims))

    def inner(self, values: Tensor, temporary: Tensor) -> Tensor:
        """Their inner product. The second may be written over."""
        products = torch.mul(values.conj(), temporary, out=spare(temporary))
        return self._shared(products.real.sum(self.dims, keepdim=True))

    def _shared(self, sums: Tensor) -> Tensor:
        """Signals that groups couple share the mean of their sums."""
        return self.prox.pool(sums) if self.couples else sums

    def _gradient(self, x: Tensor | None) -> Tensor:
        return self.f.standard_gradient(x)


class SelfTuning(Rule):
    """The two-sided rule with λ⁺ = (1 − α)·λ + α·max(σ − κ·|x|, 0), and a guard on its step."""

    tau = Gain(POSITIVE, unit="·τ₀", default=1.0)
    rho = LateGain(NON_NEGATIVE, unit="·ρ₀")
    rise = LateGain(NON_NEGATIVE, unit="·rise₀")
    kappa = LateGain(NON_NEGATIVE, unit="·κ₀")

    title = "self-tuning"
    whitens, bounds_step, follows_known_noise, prepares_stacks = True, False, True, True
    noise_margin, better_choice = "rho", None
    assumes = Rule.assumes | {
        "kernel": (*Rule.assumes["kernel"], "advance", "shrunk", "shortened", "guard", "floor")
    }

    def start(self, loss: StandardDescent, gains: Gains) -> SelfTuningState:
        x, prox = loss.origin, loss.prox
        g, zeros = loss.gradient(x), torch.zeros_like(x)
        unset = torch.zeros_like(loss.f.standard.peak)
        lam = gains["lambda0"]
        if "lambda0" in loss.options.relative:
            allowed = prox.shrink(-g, lam.new_zeros(()))  # as by x ≥ 0
            lam = lam * prox.magnitude(allowed).amax(loss.dims, keepdim=True)
        else:
            lam = lam / loss.units
        if loss.given is not None:
            is_given = prox.magnitude(x).amax(loss.dims, keepdim=True) > 0
            lam = torch.where(is_given, self.floor(loss, x, g, unset, gains), lam)
        return SelfTuningState(x, lam, zeros, zeros, x, unset, unset + 1)

    def step(self, loss: StandardDescent, state: SelfTuningState, gains: Gains) -> SelfTuningState:
        return self.advance(loss, state, loss.gradient(state.x), gains)

    def advance(
        self, loss: StandardDescent, state: SelfTuningState, g: Tensor, gains: Gains
    ) -> SelfTuningState:
        """The step, given the gradient at x."""
        tau, alpha, k_i = gains["tau"], gains["alpha"], gains["k_i"]
        x, lam, curvature = state.x, state.lam, state.curvature
        if x is not loss.origin:  # the first step has no move to judge, and takes λ as it is
            tau, curvature, length = self.shortened(loss, state, g, tau)
            leak = alpha if loss.is_underway is None else alpha * loss.is_underway
            lam = lam.lerp(self.floor(loss, x, g, length, gains), leak)
        push = g + state.v
        new = self.shrunk(loss, state, plus_multiple(x, tau, push, -1, into=push), tau * lam)
        v = leaked(state.v, alpha, k_i, g)
        return replace(state, **new, lam=lam, gradient=g, v=v, previous=x, curvature=curvature)

    def shrunk(self, loss: StandardDescent, state: Any, z: Tensor, threshold: Tensor) -> Gains:
        """The new x, with any other part of the state that shrinking z changes."""
        return {"x": loss.prox.shrink(z, threshold)}

    def shortened(
        self, loss: StandardDescent, state: SelfTuningState, g: Tensor, tau: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A τ that is safe for the curvature that the last move met, that curvature, and ‖Δx‖²."""
        moved = state.x - state.previous
        length = loss.energy(moved)
        if not loss.options.constrained:
            return tau, state.curvature, length
        curvature = self.guard(loss.inner(moved, g - state.gradient), length, state.curvature)
        return tau / (tau * curvature / STEEPEST).clamp(min=1), curvature, length

    def floor(
        self, loss: StandardDescent, x: Tensor, g: Tensor, length: Tensor, gains: Gains
    ) -> Tensor:
        """Where λ comes to rest: above the noise for an entry at 0, and at 0 for a large one."""
        noise = (loss.energy(g) / loss.atoms).clamp(min=loss.least_power)
        code = loss.energy(x) * loss.to_power
        log_snr = ((noise + code) / noise.add(code, alpha=1 / HIGHEST_SNR)).log()
        still = noise / noise.addcmul(length, loss.to_power, value=STILLNESS)
        log_snr = log_snr.lerp(log_snr.clamp(min=RESTING_LOG_SNR), still)
        level = gains["rho"] * noise.addcmul(noise, gains["rise"] * log_snr).sqrt()
        return plus_multiple(level, gains["kappa"], loss.prox.magnitude(x), -1).relu_()

    def guard(self, along: Tensor, length: Tensor, earlier: Tensor) -> Tensor:
        """The curvature ⟨Δx, Δg⟩/‖Δx‖² of the last step, or a share of an earlier, higher one."""
        met = along / length.clamp(min=power_floor(length.dtype))
        if not has_no_derivative(met):
            met = met.where(length > least_telling_move(length.dtype), met.detach())
        return met.clamp(max=1).maximum(MEMORY * earlier)

    def public_start(self, loss: StandardDescent, gains: Gains) -> SelfTuningState:
        state = _converted(super().public_start(loss, gains), torch.mul, loss.units)
        return replace(state, x=loss.given, previous=loss.given)  # to the last bit

    def public_step(self, loss: StandardDescent, state: SelfTuningState, gains: Gains) -> Any:
        loss.is_underway = state.fading < 1
        fading = state.fading * (state.fading > FADED) * _kept(loss.problem, gains)
        if isinstance(state, StandardState):
            return replace(self.step(loss, state, gains), fading=fading)
        new = self.step(loss, _converted(state, torch.div, loss.units), gains)
        return replace(_converted(new, torch.mul, loss.units), previous=state.x, fading=fading)

    def kernel(self, whiten: bool) -> FusedKernel:
        return stack_kernel("SelfTuningPlan" if whiten else "UnwhitenedSelfTuningPlan")

    def defaults(self, given: Values, has_groups: bool) -> Values:
        analytic: Values = dict.fromkeys(
            ("k_i", "alpha", "tau", "rho", "rise", "kappa"), Relative(1.0)
        )
        return analytic | {"lambda0": Relative(0.46)}

    def version(self, given: Values, has_groups: bool) -> int:
        """Version 1 takes A's scales to be even."""
        return 2

    def prepare(
        self, layer: Options, problem: Problem, stored: Gains
    ) -> tuple[StandardDescent, Gains]:
        gains = dict(stored)
        if layer.whiten and ("gamma" not in stored or "gamma" in layer.relative):
            standard = _standard(layer, problem)
            share = (
                stored["gamma"]
                if "gamma" in stored
                else analytic_damping(problem, stored["tau"], standard)
            )
            gains["gamma"] = share * standard.mean_power
        loss = self.descent(layer, problem, gains)
        if set(layer.relative) - {"gamma", "lambda0"}:  # else A need not be measured
            gains |= analytic_gains(loss.f, layer.prox, gains, layer.relative)
        return loss, gains

    def descent(self, layer: Options, problem: Problem, gains: Gains) -> StandardDescent:
        return StandardDescent(layer, problem, gains.get("gamma"))

    def length_of_move(self, layer: Options, problem: Problem, old: Tensor, new: Tensor) -> Tensor:
        moved, dims = super().length_of_move(layer, problem, old, new), problem.code_dims
        if not (standard := _standard(layer, problem)).has_uneven_norms:
            return moved
        # A small atom's coefficient magnifies the rounding of y, and would never be still.
        share = norm((new - old) * standard.norms, dims) / norm(new * standard.norms, dims)
        is_rounding = share <= ROUNDING * torch.finfo(new.dtype).eps
        return moved.minimum(share * norm(new, dims)).where(is_rounding, moved)

    def lingering(
        self, layer: Options, problem: Problem, old: Any, new: Any, gains: Gains
    ) -> Tensor:
        # As far as v remembers, x overshoots, and rests for a step wherever it turns round.
        earlier = self.length_of_move(layer, problem, old.previous, old.x) * _kept(problem, gains)
        # It may also wait at first, while λ falls towards its floor.
        return earlier.maximum(norm(new.lam, problem.code_dims) * (new.fading > 0))

    def at_rest(self, state: SelfTuningState) -> SelfTuningState:
        # The last move is only rounding, so take a step that is safe for any curvature.
        return replace(state, previous=state.x, curvature=torch.ones_like(state.curvature) / MEMORY)


def least_telling_move(dtype: torch.dtype) -> float:
    """Below this ‖Δx‖², the guard passes no gradient: a ratio of roundings would blow it up."""
    return torch.finfo(dtype).eps ** 0.5


def _standard(layer: Options, problem: Problem) -> Standardized:
    if layer._version > 1:
        # Atoms that repeat within a group are told apart best by the gains for similar atoms.
        return balanced(problem, layer.whiten, merges=not layer.prox.has_groups)
    return (layer.whiten and problem.whitened) or problem.unwhitened


def _converted(state: Any, convert: Callable[[Tensor, Tensor], Tensor], units: Tensor) -> Any:
    names = ("x", "lam", "gradient", "v", "previous")
    return replace(state, **{name: convert(getattr(state, name), units) for name in names})


def _kept(problem: Problem, gains: Gains) -> Tensor:
    """1 − α, for the coefficient of each signal that leaks least."""
    kept = 1 - gains["alpha"].detach()
    dims = problem.code_dims_in(kept)
    return kept.amax(dims, keepdim=True) if dims else kept
