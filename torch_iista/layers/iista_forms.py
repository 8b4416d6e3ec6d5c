"""What a form of `IISTALayer` supplies, and the two forms whose threshold falls to 0."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from torch_iista import theory
from torch_iista.layers.base import FixedPoint, Gains, State
from torch_iista.layers.gains import GainValue, Relative, describe
from torch_iista.problems import Problem
from torch_iista.problems.whitened import Whitened, whitening_of
from torch_iista.prox import InUnitAtoms, Prox
from torch_iista.support.quick_gradients import plus_multiple
from torch_iista.support.tensors import norm

if TYPE_CHECKING:
    from torch_iista.layers.iista import IISTALayer

Values = dict[str, GainValue]

PAPER_GAINS: Values = {"k_i": 1e-3, "alpha": 0.05, "tau": Relative(1.0)}
ANALYTIC_GAINS: Values = {"k_i": Relative(1.0), "alpha": Relative(1.0), "tau": Relative(1.8)}
#: Where a relative α is held.
LARGEST_ALPHA = 0.999
#: The share of the step that λ holds back which counts as movement. Any share rules out a stop
#: while x waits for λ to fall; a small one leaves the paper's stopping rule in charge otherwise.
HELD_BACK_SHARE = 0.01


@dataclass(frozen=True)
class IISTAState(State):
    #: ∇f at the x before this one.
    gradient: Tensor


@dataclass(frozen=True)
class TwoSidedState(IISTAState):
    #: The leaky integral of the gradient.
    v: Tensor
    #: The x before this one.
    previous: Tensor

    def controller(self) -> Tensor:
        return self.lam + self.v.real


@dataclass(frozen=True)
class OpeningState(TwoSidedState):
    """x = 0 inside a network. `gradient` is already that at x, and λ only broadcasts to x."""


class Form(ABC):
    """One rule of `IISTALayer`. The layer holds the gains, and hands each of its calls on."""

    #: The optional gains that it takes, beside γ.
    extra_gains: ClassVar[tuple[str, ...]] = ()
    #: What a relative gain multiplies, where that is not what the layer declares.
    units: ClassVar[dict[str, str]] = {}
    fixed_point: ClassVar[FixedPoint]

    def __init__(self, layer: "IISTALayer") -> None:
        self.layer = layer

    @classmethod
    @abstractmethod
    def defaults(cls, given: Values, has_groups: bool) -> Values:
        """What stands for each gain that is not given."""

    @classmethod
    def version(cls, given: Values, has_groups: bool) -> int:
        """The layer's `_version`, which says how `resolve` reads the stored gains."""
        return 1

    @abstractmethod
    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        """Turns the relative ones of these gains into plain numbers."""

    @abstractmethod
    def loss(self, problem: Problem, gains: Gains) -> Problem | Whitened:
        """The f that it descends."""

    @abstractmethod
    def first_state(self, problem: Problem, x: Tensor, gains: Gains) -> Any: ...

    @abstractmethod
    def opening(self, problem: Problem, gains: Gains) -> Any:
        """The first state at x = 0, in a form that makes the steps cheaper and is never shown."""

    @abstractmethod
    def step(self, problem: Problem, state: Any, gains: Gains) -> Any: ...

    @abstractmethod
    def lingering(self, problem: Problem, old: Any, new: Any, gains: Gains) -> Tensor:
        """A length, beside the move of x, that must be small too for convergence."""

    def at_rest(self, state: Any) -> Any:
        return state

    def instability(self, problem: Problem) -> str | None:
        return None


class FallingForm(Form):
    """λ leaks to 0 from a large start, and τ stays under 2/β."""

    fixed_point = FixedPoint.SUPPORT

    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        layer, gains = self.layer, dict(stored)
        if layer.whiten and ("gamma" not in stored or "gamma" in layer.relative):
            whitening = whitening_of(problem)
            share = stored.get("gamma", stored["tau"].new_full((), whitening.light_damping))
            gains["gamma"] = share * whitening.atoms / whitening.rank
        loss = self.loss(problem, gains)
        gains["tau"] = layer._step_size(gains["tau"], loss)
        if "alpha" in layer.relative:
            gains["alpha"] = (gains["alpha"] * 0.35 * loss.evenness).clamp(max=LARGEST_ALPHA)
        if "k_i" in layer.relative:
            gains["k_i"] = gains["k_i"] * loss.evenness.clamp(max=0.3)
        return gains

    def loss(self, problem: Problem, gains: Gains) -> Problem | Whitened:
        return Whitened(problem, gains["gamma"]) if self.layer.whiten else problem

    def prox(self, problem: Problem) -> Prox:
        if self.layer.whiten and self.layer.prox.compares_entries:
            return InUnitAtoms(self.layer.prox, problem.standardized.norms)
        return self.layer.prox

    def first_threshold(self, problem: Problem, x: Tensor, gains: Gains) -> Tensor:
        lam = gains["lambda0"]
        if "lambda0" in self.layer.relative:
            lam = lam * self.loss(problem, gains).largest_gradient(x)
        return lam.expand(x.shape)

    def opening(self, problem: Problem, gains: Gains) -> OpeningState:
        loss, zeros, lam = self.loss(problem, gains), problem.zeros(), gains["lambda0"]
        is_plain = loss is problem and problem.is_least_squares
        g = problem.operator.adjoint(-problem.y) if is_plain else loss.gradient(zeros)
        if "lambda0" in self.layer.relative:
            lam = lam * loss.largest_entry(g)
        return OpeningState(zeros, lam, g, zeros, zeros)

    def gradient(self, problem: Problem, state: IISTAState, gains: Gains) -> Tensor:
        if isinstance(state, OpeningState):
            return state.gradient
        return self.loss(problem, gains).gradient(state.x)

    def lingering(self, problem: Problem, old: Any, new: Any, gains: Gains) -> Tensor:
        z = old.x - gains["tau"] * new.gradient
        unhindered = self.prox(problem).shrink(z, new.lam.new_zeros(()))
        return HELD_BACK_SHARE * norm(unhindered - old.x, problem.code_dims)


class PaperForm(FallingForm):
    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        gains = super().resolve(problem, stored)
        if self.layer._version > 1:
            # With enough rows only one code fits, so λ may fall at up to the paper's pace. The
            # worse A is conditioned, the longer x needs the threshold to find that code.
            tallness = problem.signal_numel / math.prod(problem.operator.code_shape)
            pace = (400 * problem.evenness**3).clamp(max=min(10 * tallness - 7, 5)).clamp(min=1)
            alpha = (pace * gains["alpha"]).clamp(max=LARGEST_ALPHA)
            gains |= {"alpha": alpha, "k_i": gains["k_i"] * alpha / gains["alpha"]}
        return gains

    @classmethod
    def version(cls, given: Values, has_groups: bool) -> int:
        return 2 if has_groups and not given.keys() - {"gamma"} else 1

    @classmethod
    def defaults(cls, given: Values, has_groups: bool) -> Values:
        if any(isinstance(given.get(name), Relative) for name in ("k_i", "alpha")):
            raise ValueError(
                "the paper's k_i and alpha have no natural scale, so cannot be Relative"
            )
        if cls.version(given, has_groups) == 1:
            return PAPER_GAINS
        # Groups fill much of a code, and take longer to find, so λ starts lower and falls slowly.
        return {"k_i": 2e-4, "alpha": 0.01, "tau": Relative(1.8), "lambda0": Relative(0.1)}

    def first_state(self, problem: Problem, x: Tensor, gains: Gains) -> IISTAState:
        return IISTAState(x, self.first_threshold(problem, x, gains), torch.zeros_like(x))

    def step(self, problem: Problem, state: IISTAState, gains: Gains) -> IISTAState:
        tau, alpha, k_i = gains["tau"], gains["alpha"], gains["k_i"]
        g, prox = self.gradient(problem, state, gains), self.prox(problem)
        x = prox.shrink(plus_multiple(state.x, -tau, g), tau * state.lam.relu())
        lam = (1 - alpha) * state.lam + k_i * prox.pool(g)
        return IISTAState(x, lam, g)


class TwoSidedForm(FallingForm):
    extra_gains = ("leak", "mu")

    @classmethod
    def defaults(cls, given: Values, has_groups: bool) -> Values:
        slower: Values = {"alpha": Relative(0.5), "lambda0": Relative(0.25)}
        return ANALYTIC_GAINS | slower if has_groups else ANALYTIC_GAINS

    def first_state(self, problem: Problem, x: Tensor, gains: Gains) -> TwoSidedState:
        zeros = torch.zeros_like(x)
        return TwoSidedState(x, self.first_threshold(problem, x, gains), zeros, zeros, x)

    def step(self, problem: Problem, state: TwoSidedState, gains: Gains) -> TwoSidedState:
        tau, alpha, k_i = gains["tau"], gains["alpha"], gains["k_i"]
        g = self.gradient(problem, state, gains)
        z = plus_multiple(state.x, -tau, g + state.v)
        if "mu" in gains:
            z = z + gains["mu"] * (state.x - state.previous)
        x = self.prox(problem).shrink(z, tau * state.lam)
        lam = (1 - alpha) * state.lam
        v = plus_multiple((1 - gains.get("leak", alpha)) * state.v, k_i, g)
        return TwoSidedState(x, lam, g, v, state.x)

    def lingering(self, problem: Problem, old: Any, new: Any, gains: Gains) -> Tensor:
        # x overshoots, and rests for a step wherever it turns round.
        earlier = norm(old.x - old.previous, problem.code_dims)
        return super().lingering(problem, old, new, gains).maximum(earlier)

    def instability(self, problem: Problem) -> str | None:
        gains = self.layer.gains(problem)
        step = gains["tau"] * self.loss(problem, gains).smoothness
        k_i, leak = gains["k_i"], gains.get("leak", gains["alpha"])
        if theory.is_stable(k_i, leak, step, gains.get("mu", 0.0)):
            return None
        return (
            f"k_i={describe(k_i)} is unstable with a leak of {describe(leak)} and τβ = "
            f"{describe(step)}: without momentum, keep τβ < 2 and 0 ≤ k_i < 1 − α + α/(τβ)"
        )
