"""The paper's form of `IISTALayer`, whose integral of the gradient is the threshold itself."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_iista.layers.analytic import LARGEST_ALPHA
from torch_iista.layers.gains import Gains, Interval, Relative, describe
from torch_iista.layers.rules.base import Descent, IISTAState, Options, Values, stack_kernel
from torch_iista.layers.rules.falling import Falling
from torch_iista.layers.stack_kernel import FusedKernel
from torch_iista.layers.state import FixedPoint
from torch_iista.problems import Problem
from torch_iista.support.quick_gradients import leaked, plus_multiple

PAPER_GAINS: Values = {"k_i": 1e-3, "alpha": 0.05, "tau": Relative(1.0)}
#: The paper chooses its α for each problem. A few layers want a far faster leak than it has.
_LEAKS = [0.02, 0.03, 0.05, 0.07, 0.1, 0.14, 0.2, 0.25, 0.3, 0.4, 0.5]


class Paper(Falling):
    """x⁺ = S_{τ·max(λ, 0)}(x − τ·g) and λ⁺ = (1 − α)·λ + k_i·g."""

    title = "the paper's rule"
    fixed_point, starts_from_lambda0, prepares_stacks = FixedPoint.SUPPORT, True, True
    open_gain: ClassVar[tuple[str, list[Any]]] = "alpha", _LEAKS

    def start(self, loss: Descent, gains: Gains) -> IISTAState:
        x = loss.origin
        return IISTAState(x, self.first_threshold(loss, gains), torch.zeros_like(x))

    def step(self, loss: Descent, state: IISTAState, gains: Gains) -> IISTAState:
        tau, alpha, k_i = gains["tau"], gains["alpha"], gains["k_i"]
        g = loss.gradient(state.x)
        x = loss.prox.shrink(plus_multiple(state.x, tau, g, -1), tau * state.lam.relu())
        return IISTAState(x, leaked(state.lam, alpha, k_i, loss.prox.pool(g)), g)

    def kernel(self, whiten: bool) -> FusedKernel:
        return stack_kernel("WhitenedPlan" if whiten else "IISTAPlan")

    def defaults(self, given: Values, has_groups: bool) -> Values:
        if any(isinstance(given.get(name), Relative) for name in ("k_i", "alpha")):
            raise ValueError(
                "the paper's k_i and alpha have no natural scale, so cannot be Relative"
            )
        if self.version(given, has_groups) == 1:
            return PAPER_GAINS
        # Groups fill much of a code, and take longer to find, so λ starts lower and falls slowly.
        return {"k_i": 2e-4, "alpha": 0.01, "tau": Relative(1.8), "lambda0": Relative(0.1)}

    def version(self, given: Values, has_groups: bool) -> int:
        return 2 if has_groups and not given.keys() - {"gamma"} else 1

    def prepare(self, layer: Options, problem: Problem, stored: Gains) -> tuple[Descent, Gains]:
        loss, gains = super().prepare(layer, problem, stored)
        if layer._version > 1:
            # With enough rows only one code fits, so λ may fall at up to the paper's pace. The
            # worse A is conditioned, the longer x needs the threshold to find that code.
            tallness = problem.signal_numel / math.prod(problem.operator.code_shape)
            pace = (400 * problem.evenness**3).clamp(max=min(10 * tallness - 7, 5)).clamp(min=1)
            alpha = (pace * gains["alpha"]).clamp(max=LARGEST_ALPHA)
            gains |= {"alpha": alpha, "k_i": gains["k_i"] * alpha / gains["alpha"]}
        return loss, gains

    def interval(
        self, layer: Options, name: str, value_of: Callable[[str], Tensor]
    ) -> Interval | None:
        """Keeps |k_i| < α: by bounding k_i if it is learned, and otherwise α."""
        if not (layer.constrained and name in layer.learned):
            return None

        def tightest(other: str, bounds: Tensor, reduce: Callable[..., Tensor]) -> Tensor:
            dims = tuple(range(-len(layer.shapes[other]), 0))
            if not dims or layer.shapes[other] == layer.shapes[name]:
                return bounds
            return reduce(bounds, dims, keepdim=bounds.ndim > len(dims))

        if name == "k_i":
            bound = tightest("alpha", value_of("alpha"), torch.amin)
            return Interval(-bound, bound)
        if name == "alpha" and "k_i" not in layer.learned:
            return Interval(tightest("k_i", value_of("k_i").abs(), torch.amax), 1.0)
        return None

    def check_values(self, layer: Options, value_of: Callable[[str], Tensor]) -> None:
        k_i, alpha = value_of("k_i"), value_of("alpha")
        if layer.constrained and (k_i.abs() >= alpha).any():
            raise ValueError(
                f"|k_i| must be under alpha={describe(alpha)}, but k_i={describe(k_i)}; "
                "constrained=False lifts this limit"
            )

    def check_tied(self, layer: Options, tied: tuple[str, ...]) -> None:
        both_learned = layer.constrained and {"k_i", "alpha"} <= set(layer.learned)
        if both_learned and "k_i" in tied and "alpha" not in tied:
            raise ValueError("k_i is learned as a share of alpha, so tying it needs alpha tied too")
