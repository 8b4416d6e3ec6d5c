"""A pass of the two-sided rule that keeps its integral among the signals, at the cost of LISTA.

Each gradient is Aᴴr for a residual r, so their integral v is Aᴴw, where w is the same integral of
r. With q = −τ·(r + w), a step is one product each way and a threshold:

    x⁺ = S_{τλ}(x + Aᴴq)        w⁺ = (1 − α)·w + k_i·r

The state holds −τw and τλ for the τ of the coming step, and w⁺ is worked out from q and r. So
backward keeps only x, q and r of each step.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_iista.layers.gains import Gains
from torch_iista.layers.rules.base import Descent
from torch_iista.layers.state import Course, State
from torch_iista.operators import Operator
from torch_iista.problems import Problem
from torch_iista.problems.whitened import Whitened
from torch_iista.support.quick_gradients import plus_multiple


@dataclass(frozen=True)
class SignalState(State):
    #: −τw. Like `lam`, which is τλ, it is for the τ of the coming step.
    integral: Tensor
    previous: Tensor


class Factors(NamedTuple):
    """What a step multiplies by."""

    r_in_q: Tensor
    q_in_integral: Tensor
    r_in_integral: Tensor
    lam: Tensor
    momentum: Tensor | None


def is_allowed(loss: Descent) -> bool:
    """Whether the gradient is known to be Aᴴr, and the gains can pass through Aᴴ."""
    shapes, f = loss.options.shapes, loss.f
    if shapes["tau"] or shapes["k_i"] or shapes.get("leak", shapes["alpha"]):
        return False
    is_usual = type(f).gradient is Problem.gradient and "gradient" not in vars(f)
    return is_usual or isinstance(f, Whitened)


def course(loss: Descent, each: list[Gains], lam: Tensor) -> Course:
    """The steps with these gains, from `loss.origin` and this λ."""
    residual, pulled_back = loss.f.gradient_in_halves()
    first, x = each[0], loss.origin

    def step(factors: Factors, problem: Problem, state: SignalState) -> SignalState:
        is_first = state.x is x
        is_zero = is_first and loss.given is None and loss.problem.is_least_squares
        r = residual(None if is_zero else state.x)
        q = factors.r_in_q * r if is_first else state.integral.addcmul(factors.r_in_q, r)
        is_known = is_first and loss.first_gradient is not None  # if λ has needed it
        move = -first["tau"] * loss.gradient(x) if is_known else pulled_back(q)
        z = move if is_zero else state.x + move
        if factors.momentum is not None:
            z = plus_multiple(z, factors.momentum, state.x - state.previous)
        integral = (factors.q_in_integral * q).addcmul(factors.r_in_integral, r)
        return SignalState(
            loss.prox.shrink(z, state.lam), factors.lam * state.lam, integral, state.x
        )

    factors_of = partial(_factors, loss.problem.operator)
    if all(gains[name] is first[name] for gains in each for name in first):  # they are tied
        steps = [partial(step, factors_of(first, first))] * len(each)
    else:
        steps = [partial(step, one) for one in map(factors_of, each, each[1:] + each[-1:])]
    start = SignalState(x, first["tau"] * lam, lam.new_zeros(()), x)
    return Course(start, steps, reaches_all_gains=True)


def _factors(A: Operator, gains: Gains, coming: Gains) -> Factors:
    tau, kept = gains["tau"], 1 - gains["alpha"]
    remembered = 1 - gains["leak"] if "leak" in gains else kept
    to_integral = coming["tau"] * (remembered - gains["k_i"])
    if coming["tau"] is not tau:
        growth = coming["tau"] / tau
        kept, remembered = growth * kept, growth * remembered
    step, remembered, to_integral = map(A.for_each_signal, (-tau, remembered, to_integral))
    return Factors(step, remembered, to_integral, kept, gains.get("mu"))
