"""The two-sided form of `IISTALayer`, whose integral of the gradient pushes x either way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_iista import theory
from torch_iista.layers.gains import Gains, Interval, LateGain, Relative, describe
from torch_iista.layers.rules import among_signals
from torch_iista.layers.rules.base import Descent, IISTAState, Options, Values, stack_kernel
from torch_iista.layers.rules.falling import Falling
from torch_iista.layers.stack_kernel import FusedKernel
from torch_iista.layers.state import Course, FixedPoint
from torch_iista.problems import Problem
from torch_iista.support.quick_gradients import leaked, plus_multiple
from torch_iista.support.tensors import norm

ANALYTIC_GAINS: Values = {"k_i": Relative(1.0), "alpha": Relative(1.0), "tau": Relative(1.8)}


@dataclass(frozen=True)
class TwoSidedState(IISTAState):
    #: The leaky integral of the gradient.
    v: Tensor
    #: The x before this one.
    previous: Tensor

    def controller(self) -> Tensor:
        return self.lam + self.v.real


class TwoSided(Falling):
    """x⁺ = S_{τλ}(x − τ·(g + v)), λ⁺ = (1 − α)·λ and v⁺ = (1 − α)·v + k_i·g."""

    leak = LateGain(Interval(0.0, 1.0))
    mu = LateGain(Interval(-1.0, 1.0))

    title = "two-sided"
    fixed_point, starts_from_lambda0, prepares_stacks = FixedPoint.SUPPORT, True, True

    def start(self, loss: Descent, gains: Gains) -> TwoSidedState:
        x, zeros = loss.origin, torch.zeros_like(loss.origin)
        return TwoSidedState(x, self.first_threshold(loss, gains), zeros, zeros, x)

    def step(self, loss: Descent, state: TwoSidedState, gains: Gains) -> TwoSidedState:
        tau, alpha, k_i = gains["tau"], gains["alpha"], gains["k_i"]
        g = loss.gradient(state.x)
        push = g + state.v
        z = plus_multiple(state.x, tau, push, -1, into=push)
        if "mu" in gains:
            z = plus_multiple(z, gains["mu"], state.x - state.previous)
        x = loss.prox.shrink(z, tau * state.lam)
        lam = plus_multiple(state.lam, alpha, state.lam, -1)
        v = leaked(state.v, gains.get("leak", alpha), k_i, g)
        return TwoSidedState(x, lam, g, v, state.x)

    def course(self, loss: Descent, each: list[Gains]) -> Course | None:
        if len(each) < 2 or not among_signals.is_allowed(loss):
            return None
        return among_signals.course(loss, each, self.first_threshold(loss, each[0]))

    def kernel(self, whiten: bool) -> FusedKernel:
        return stack_kernel("WhitenedTwoSidedPlan" if whiten else "TwoSidedPlan")

    def defaults(self, given: Values, has_groups: bool) -> Values:
        slower: Values = {"alpha": Relative(0.5), "lambda0": Relative(0.25)}
        return ANALYTIC_GAINS | slower if has_groups else ANALYTIC_GAINS

    def lingering(
        self, layer: Options, problem: Problem, old: Any, new: Any, gains: Gains
    ) -> Tensor:
        # x overshoots, and rests for a step wherever it turns round.
        earlier = norm(old.x - old.previous, problem.code_dims)
        return super().lingering(layer, problem, old, new, gains).maximum(earlier)

    def instability(
        self, layer: Options, problem: Problem, in_force: Callable[[], Gains]
    ) -> str | None:
        gains = in_force()
        step = gains["tau"] * self.descent(layer, problem, gains).f.smoothness
        k_i, leak = gains["k_i"], gains.get("leak", gains["alpha"])
        if theory.is_stable(k_i, leak, step, gains.get("mu", 0.0)):
            return None
        return (
            f"k_i={describe(k_i)} is unstable with a leak of {describe(leak)} and τβ = "
            f"{describe(step)}: without momentum, keep τβ < 2 and 0 ≤ k_i < 1 − α + α/(τβ)"
        )
