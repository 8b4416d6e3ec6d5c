"""I-ISTA, from Cerone, Fosson, Re and Regruto (arXiv 2504.12814)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_iista.layers.base import FixedPoint, Gains, Layer, State
from torch_iista.layers.gains import NON_NEGATIVE, REAL, Gain, GainValue, Interval, Names, describe
from torch_iista.layers.stack_kernel import FusedKernel
from torch_iista.layers.step_size import GradientStepLayer
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.support.tensors import norm

#: The share of the step that λ holds back which counts as movement. Any share rules out a stop
#: while x waits for λ to fall; a small one leaves the paper's stopping rule in charge otherwise.
HELD_BACK_SHARE = 0.01


@dataclass(frozen=True)
class IISTAState(State):
    #: ∇f at the x before this one.
    gradient: Tensor


class IISTALayer(GradientStepLayer):
    """One proximal-gradient step whose threshold is set by an integral controller.

        x⁺ = S_{τ·max(λ, 0)}(x − τ·g)        g = ∇f(x)
        λ⁺ = (1 − α)·λ + k_i·g

    Each gain is a number, or an array with one for each coefficient.

    Args:
        k_i: the integral gain, with |k_i| < α.
        alpha: the integrator's leak, in (0, 1).
        tau: the step, in (0, 2/β). None is 1/β, where β = ‖A‖² for least squares.
        lambda0: λ at the start. None is ‖∇f(0)‖∞/2, for each signal.
        learn: the gains to learn: names, True for all or False for none.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.
        constrained: False lifts the limits on τ and k_i. Such a network can train to a lower
            error, and can diverge on signals unlike those it was trained on.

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

    alpha = Gain(Interval(0.0, 1.0))
    k_i = Gain(REAL)
    lambda0 = Gain(NON_NEGATIVE, unit="·‖∇f(0)‖∞", default=0.5, initial=True)
    options = ("constrained",)

    fixed_point = FixedPoint.SUPPORT
    # It has no backward kernel, and its plain step is too cheap to beat in a few layers.
    fused_kernel = FusedKernel("iista", shortest_code=64, fewest_layers=4)

    def __init__(
        self,
        k_i: GainValue = 1e-3,
        alpha: GainValue = 0.05,
        tau: GainValue | None = None,
        lambda0: GainValue | None = None,
        learn: Names = True,
        *,
        nonnegative: bool = False,
        prox: Prox | None = None,
        constrained: bool = True,
    ) -> None:
        self.constrained = constrained
        super().__init__(learn, nonnegative, prox, k_i=k_i, alpha=alpha, tau=tau, lambda0=lambda0)
        if constrained and (self.k_i.abs() >= self.alpha).any():
            raise ValueError(
                f"|k_i| must be under alpha={describe(self.alpha)}, but k_i={describe(self.k_i)}; "
                "constrained=False lifts this limit"
            )

    def start(self, problem: Problem, x: Tensor) -> IISTAState:
        lam = self.gain("lambda0", problem)
        if "lambda0" in self.relative:
            lam = lam * problem.largest_gradient(x)
        return IISTAState(x, lam.expand(x.shape), torch.zeros_like(x))

    def step(self, problem: Problem, state: IISTAState, gains: Gains) -> IISTAState:
        tau, alpha, k_i = gains["tau"], gains["alpha"], gains["k_i"]
        g = problem.gradient(state.x)
        x = self.prox.shrink(state.x - tau * g, tau * state.lam.relu())
        lam = (1 - alpha) * state.lam + k_i * self.prox.pool(g)
        return IISTAState(x, lam, g)

    def movement(self, problem: Problem, old: IISTAState, new: IISTAState, gains: Gains) -> Tensor:
        unhindered = self.prox.shrink(old.x - gains["tau"] * new.gradient, new.lam.new_zeros(()))
        held_back = norm(unhindered - old.x, problem.code_dims)
        return super().movement(problem, old, new, gains).maximum(HELD_BACK_SHARE * held_back)

    def interval(self, name: str) -> Interval:
        """Keeps |k_i| < α: by bounding k_i if it is learned, and otherwise by bounding α."""
        if self.constrained and name in self.learned:
            paired = self.shapes["k_i"] == self.shapes["alpha"]
            if name == "k_i":
                bound = self.alpha if paired else self.alpha.min()
                return Interval(-bound, bound)
            if name == "alpha" and "k_i" not in self.learned:
                return Interval(self.k_i.abs() if paired else self.k_i.abs().max(), 1.0)
        return super().interval(name)

    def share(self, other: Layer, names: tuple[str, ...]) -> None:
        both_learned = self.constrained and {"k_i", "alpha"} <= set(self.learned)
        if both_learned and "k_i" in names and "alpha" not in names:
            raise ValueError("k_i is learned as a share of alpha, so tying it needs alpha tied too")
        super().share(other, names)
