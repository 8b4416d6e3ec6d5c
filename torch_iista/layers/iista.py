"""I-ISTA, from Cerone, Fosson, Re and Regruto (arXiv 2504.12814), and its two-sided form."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_iista import theory
from torch_iista.layers.base import FixedPoint, Gains, Layer, State
from torch_iista.layers.gains import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Gain,
    GainValue,
    Interval,
    LateGain,
    Names,
    Relative,
    describe,
)
from torch_iista.layers.stack_kernel import FusedKernel
from torch_iista.layers.step_size import GradientStepLayer
from torch_iista.problems import Problem
from torch_iista.problems.whitened import Whitened, whitening_of
from torch_iista.prox import InUnitAtoms, Prox
from torch_iista.support.tensors import norm

#: What a gain that is not given stands for, in the paper's form and in the two-sided one.
PAPER_GAINS: dict[str, GainValue] = {"k_i": 1e-3, "alpha": 0.05, "tau": Relative(1.0)}
ANALYTIC_GAINS: dict[str, GainValue] = {
    "k_i": Relative(1.0),
    "alpha": Relative(1.0),
    "tau": Relative(1.8),
}
#: Groups fill much of a code, and take longer to find, so their λ starts lower and falls slowly.
_PAPER_GROUP_GAINS: dict[str, GainValue] = {
    "k_i": 2e-4,
    "alpha": 0.01,
    "tau": Relative(1.8),
    "lambda0": Relative(0.1),
}
_ANALYTIC_GROUP_GAINS = ANALYTIC_GAINS | {"alpha": Relative(0.5), "lambda0": Relative(0.25)}
#: Where a relative α is held.
LARGEST_ALPHA = 0.999
#: γ where none is given, as a share of the mean of A's squared singular values.
LIGHT_DAMPING = 1e-3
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


class IISTALayer(GradientStepLayer):
    """One proximal-gradient step whose threshold is set by an integral controller.

    With g = ∇f(x), the paper's rule and our two-sided form of it are:

        x⁺ = S_{τ·max(λ, 0)}(x − τ·g)          x⁺ = S_{τλ}(x − τ·(g + v))
        λ⁺ = (1 − α)·λ + k_i·g                 λ⁺ = (1 − α)·λ
                                               v⁺ = (1 − α)·v + k_i·g

    The paper's integral helps positive coefficients in, and holds negative ones back. On the
    right, the thresholds of the two signs are λ + v and λ − v, so it helps both. For accuracy in
    few steps, use `IISTALayer(two_sided=True, whiten=True)`.

    Gains that are not given take the paper's values, or in the two-sided form analytic ones. Those
    follow from q = `problem.evenness`, which is about m/n for a wide matrix that is whitened. Each
    gain but γ is a number, or an array with one for each coefficient.

    With groups, the two-sided form halves the default α and λ(0). The paper's form, if it is given
    no gain at all, takes k_i = 0.0002, α = 0.01, τ = 1.8/β and λ(0) = ‖∇f(0)‖∞/10.

    Args:
        k_i: the integral gain. None is 0.001, or k₀ = min(q, 0.3) if two-sided. The paper's form
            needs |k_i| < α.
        alpha: the integrator's leak, in (0, 1). None is 0.05, or α₀ = 0.35·q if two-sided.
        tau: the step, in (0, 2/β). None is 1/β, or 1.8/β if two-sided. For least squares
            β = ‖A‖², or 1 if it is whitened.
        lambda0: λ at the start. None is ‖∇f(0)‖∞/2, for each signal.
        learn: the gains to learn: names, True for all or False for none.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.
        constrained: False lifts the limits on τ and k_i. Such a network can train to a lower
            error, and can diverge on signals unlike those it was trained on.
        two_sided: whether to use the rule on the right.
        whiten: whether f is ½‖(AAᴴ + γI)^(−1/2)(Ax − y)‖², with A's columns scaled to unit norm.
            That has the same exact fits, and is far better conditioned. It needs least squares
            with a matrix.
        gamma: the damping γ, which keeps whitening from amplifying noise. All layers of a network
            share it. None is a fixed 0.001 times the mean of A's squared singular values. Under
            noise, start from `Relative(0.05)`.
        leak: for the two-sided form, a leak for v in place of α, in (0, 1).
        mu: for the two-sided form, a momentum, which adds μ·(x − x⁻) to the point that S shrinks.
            With `leak`, it makes a trained network more accurate. Both are left out unless given.

    Shapes: `state.x` and `state.lam` are (..., n) for y of shape (..., m).

    >>> from torch_iista import LeastSquares
    >>> problem = LeastSquares(torch.eye(2), torch.tensor([4.0, 1.0]))
    >>> layer = IISTALayer(learn=False)
    >>> state = layer(problem)
    >>> state.x, state.lam
    (tensor([2., 0.]), tensor([1.8960, 1.8990]))
    >>> layer(problem, state).x
    tensor([2.1040, 0.0000])
    """

    alpha = Gain(Interval(0.0, 1.0), unit="·α₀")
    k_i = Gain(REAL, unit="·k₀")
    lambda0 = Gain(NON_NEGATIVE, unit="·‖∇f(0)‖∞", default=0.5, initial=True)
    gamma = LateGain(NON_NEGATIVE, unit="·mean(s²)", scalar=True, shared=True)
    leak = LateGain(Interval(0.0, 1.0))
    mu = LateGain(Interval(-1.0, 1.0))
    options = ("constrained", "two_sided", "whiten")
    two_sided = whiten = False  # for layers that were pickled without these options

    fixed_point = FixedPoint.SUPPORT
    # Its plain step is too cheap to beat in a few layers.
    fused_kernel = FusedKernel(
        "iista", shortest_code=64, fewest_layers=4, largest_trained_bytes=2**21, options=options
    )
    assumes = Layer.assumes | {
        "fused_kernel": (*Layer.assumes["fused_kernel"], "resolve", "first_state")
    }

    def __init__(
        self,
        k_i: GainValue | None = None,
        alpha: GainValue | None = None,
        tau: GainValue | None = None,
        lambda0: GainValue | None = None,
        learn: Names = True,
        *,
        nonnegative: bool = False,
        prox: Prox | None = None,
        constrained: bool = True,
        two_sided: bool = False,
        whiten: bool = False,
        gamma: GainValue | None = None,
        leak: GainValue | None = None,
        mu: GainValue | None = None,
    ) -> None:
        self.constrained, self.two_sided, self.whiten = constrained, bool(two_sided), bool(whiten)
        if gamma is not None and not whiten:
            raise ValueError("gamma damps the whitening, so it needs whiten=True, or gamma=None")
        if not two_sided and (leak is not None or mu is not None):
            raise ValueError("leak and mu belong to the two-sided form: pass two_sided=True")
        if not two_sided and (isinstance(k_i, Relative) or isinstance(alpha, Relative)):
            raise ValueError(
                "the paper's k_i and alpha have no natural scale, so cannot be Relative"
            )
        gains = {"k_i": k_i, "alpha": alpha, "tau": tau, "lambda0": lambda0}
        given = {name: value for name, value in gains.items() if value is not None}
        defaults = ANALYTIC_GAINS if two_sided else PAPER_GAINS
        if prox and prox.has_groups and (two_sided or not given):
            defaults = _ANALYTIC_GROUP_GAINS if two_sided else _PAPER_GROUP_GAINS
        super().__init__(
            learn, nonnegative, prox, **gains | defaults | given, gamma=gamma, leak=leak, mu=mu
        )
        if self._bounds_k_i and (self.k_i.abs() >= self.alpha).any():
            raise ValueError(
                f"|k_i| must be under alpha={describe(self.alpha)}, but k_i={describe(self.k_i)}; "
                "constrained=False lifts this limit"
            )

    def start(self, problem: Problem, x: Tensor) -> IISTAState:
        gains = self.gains(problem) if self.whiten else {}
        return self.first_state(problem, x, {**gains, "lambda0": self.gain("lambda0", problem)})

    def first_state(self, problem: Problem, x: Tensor, gains: Gains) -> IISTAState:
        lam, zeros = gains["lambda0"], torch.zeros_like(x)
        if "lambda0" in self.relative:
            lam = lam * self._loss(problem, gains).largest_gradient(x)
        if self.two_sided:
            return TwoSidedState(x, lam.expand(x.shape), zeros, zeros, x)
        return IISTAState(x, lam.expand(x.shape), zeros)

    def step(self, problem: Problem, state: Any, gains: Gains) -> IISTAState:
        tau, alpha, k_i = gains["tau"], gains["alpha"], gains["k_i"]
        g, prox = self._loss(problem, gains).gradient(state.x), self._prox(problem)
        if not self.two_sided:
            x = prox.shrink(state.x - tau * g, tau * state.lam.relu())
            lam = (1 - alpha) * state.lam + k_i * prox.pool(g)
            return IISTAState(x, lam, g)

        z = state.x - tau * (g + state.v)
        if "mu" in gains:
            z = z + gains["mu"] * (state.x - state.previous)
        x = prox.shrink(z, tau * state.lam)
        lam = (1 - alpha) * state.lam
        v = (1 - gains.get("leak", alpha)) * state.v + k_i * g
        return TwoSidedState(x, lam, g, v, state.x)

    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        gains = dict(stored)
        if self.whiten and ("gamma" not in stored or "gamma" in self.relative):
            whitening = whitening_of(problem)
            gains["gamma"] = stored.get("gamma", LIGHT_DAMPING) * whitening.atoms / whitening.rank
        loss = self._loss(problem, gains)
        gains["tau"] = self._step_size(gains["tau"], loss)
        if "alpha" in self.relative:
            gains["alpha"] = (gains["alpha"] * 0.35 * loss.evenness).clamp(max=LARGEST_ALPHA)
        if "k_i" in self.relative:
            gains["k_i"] = gains["k_i"] * loss.evenness.clamp(max=0.3)
        return gains

    def _loss(self, problem: Problem, gains: Gains) -> Problem | Whitened:
        return Whitened(problem, gains["gamma"]) if self.whiten else problem

    def _prox(self, problem: Problem) -> Prox:
        if self.whiten and self.prox.compares_entries:
            return InUnitAtoms(self.prox, problem.standardized.norms)
        return self.prox

    def gradient_step(self, problem: Problem, x: Tensor) -> Tensor:
        loss = self._loss(problem, self.gains(problem))
        return loss.gradient(x) / loss.smoothness

    def movement(self, problem: Problem, old: Any, new: IISTAState, gains: Gains) -> Tensor:
        z = old.x - gains["tau"] * new.gradient
        unhindered = self._prox(problem).shrink(z, new.lam.new_zeros(()))
        held_back = norm(unhindered - old.x, problem.code_dims)
        moved = super().movement(problem, old, new, gains).maximum(HELD_BACK_SHARE * held_back)
        if self.two_sided:  # x overshoots, and rests for a step wherever it turns round
            moved = moved.maximum(norm(old.x - old.previous, problem.code_dims))
        return moved

    def instability(self, problem: Problem) -> str | None:
        if not self.two_sided:
            return None
        gains = self.gains(problem)
        step = gains["tau"] * self._loss(problem, gains).smoothness
        k_i, leak = gains["k_i"], gains.get("leak", gains["alpha"])
        if theory.is_stable(k_i, leak, step, gains.get("mu", 0.0)):
            return None
        return (
            f"k_i={describe(k_i)} is unstable with a leak of {describe(leak)} and τβ = "
            f"{describe(step)}: without momentum, keep τβ < 2 and 0 ≤ k_i < 1 − α + α/(τβ)"
        )

    @property
    def _bounds_k_i(self) -> bool:
        return self.constrained and not self.two_sided

    def interval(self, name: str) -> Interval:
        """Keeps the paper's |k_i| < α: by bounding k_i if it is learned, and otherwise α."""
        if self._bounds_k_i and name in self.learned:
            paired = self.shapes["k_i"] == self.shapes["alpha"]
            if name == "k_i":
                bound = self.alpha if paired else self.alpha.min()
                return Interval(-bound, bound)
            if name == "alpha" and "k_i" not in self.learned:
                return Interval(self.k_i.abs() if paired else self.k_i.abs().max(), 1.0)
        return POSITIVE if name == "alpha" and name in self.relative else super().interval(name)

    def share(self, other: Layer, names: tuple[str, ...]) -> None:
        both_learned = self._bounds_k_i and {"k_i", "alpha"} <= set(self.learned)
        if both_learned and "k_i" in names and "alpha" not in names:
            raise ValueError("k_i is learned as a share of alpha, so tying it needs alpha tied too")
        super().share(other, names)
