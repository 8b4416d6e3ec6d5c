"""FISTA: ISTA with the extrapolation of Beck and Teboulle (2009)."""

from dataclasses import dataclass

from torch import Tensor

from torch_iista.layers.base import Gains, State
from torch_iista.layers.gains import GainValue, Names
from torch_iista.layers.ista import ISTALayer
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.support.tensors import norm


@dataclass(frozen=True)
class FISTAState(State):
    #: The extrapolated point from which the next step descends.
    ahead: Tensor
    t: Tensor


class FISTALayer(ISTALayer):
    """An ISTA step from an extrapolated point v.

        x⁺ = S_{τλ}(v − τ·∇f(v))
        v⁺ = x⁺ + (t − 1)/t⁺ · (x⁺ − x)        t⁺ = (1 + √(1 + 4t²))/2,  t = 1 at the start

    Args:
        lam: λ. None is ‖∇f(0)‖∞/10, for each signal.
        tau: the step. None is 1/β, where β = ‖A‖² for least squares. Convergence needs τ ≤ 1/β.
        learn: the gains to learn: names, True for all or False for none.
        momentum: a constant in [0, 1) to use in place of (t − 1)/t⁺.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.

    Shapes: `state.x` and `state.lam` are (..., n) for y of shape (..., m).

    >>> import torch
    >>> from torch_iista import LeastSquares, solve
    >>> solve(LeastSquares(torch.eye(2), torch.tensor([3.0, 0.5])), FISTALayer(lam=1.0)).x
    tensor([2., 0.])
    """

    options = ("momentum",)

    def __init__(
        self,
        lam: GainValue | None = None,
        tau: GainValue | None = None,
        learn: Names = True,
        *,
        momentum: float | None = None,
        nonnegative: bool = False,
        prox: Prox | None = None,
    ) -> None:
        if momentum is not None and not 0 <= momentum < 1:
            raise ValueError(f"momentum must lie in [0, 1), but is {momentum}")
        super().__init__(lam, tau, learn, nonnegative=nonnegative, prox=prox)
        self.momentum = momentum

    def start(self, problem: Problem, x: Tensor) -> FISTAState:
        t = x.real.new_ones(problem.batch_shape + (1,) * len(problem.code_dims))
        return FISTAState(x, super().start(problem, x).lam, x, t)

    def step(self, problem: Problem, state: FISTAState, gains: Gains) -> FISTAState:  # type: ignore[override]
        x = self.descend(problem, state.ahead, gains)
        t = (1 + (1 + 4 * state.t**2).sqrt()) / 2
        momentum = (state.t - 1) / t if self.momentum is None else self.momentum
        return FISTAState(x, gains["lam"].expand(x.shape), x + momentum * (x - state.x), t)

    def movement(self, problem: Problem, old: FISTAState, new: FISTAState, gains: Gains) -> Tensor:
        # x can rest for a step where it turns round, but then v is not a fixed point.
        descent = norm(new.x - old.ahead, problem.code_dims)
        return super().movement(problem, old, new, gains).maximum(descent)
