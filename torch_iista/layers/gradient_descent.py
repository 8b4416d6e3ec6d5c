"""Gradient descent: the baseline that promotes no sparsity."""

import torch
from torch import Tensor

from torch_iista.layers.base import Gains, State
from torch_iista.layers.gains import GainValue, Names
from torch_iista.layers.step_size import GradientStepLayer
from torch_iista.problems import Problem
from torch_iista.prox import Prox


class GradientDescentLayer(GradientStepLayer):
    """One step towards the minimum of f alone.

        x⁺ = x − τ·∇f(x)

    Args:
        tau: the step, in (0, 2/β). None is 1/β, where β = ‖A‖² for least squares.
        learn: the gains to learn: names, True for all or False for none.
        nonnegative: whether to keep x ≥ 0.
        prox: a kind of sparsity. Its threshold is 0, which leaves only its constraints.

    Shapes: `state.x` and `state.lam` = 0 are (..., n) for y of shape (..., m).

    >>> from torch_iista import LeastSquares
    >>> problem = LeastSquares(torch.eye(2), torch.tensor([3.0, -1.0]))
    >>> GradientDescentLayer(tau=0.5, learn=False)(problem).x
    tensor([ 1.5000, -0.5000])
    """

    seeks_sparsity = False

    def __init__(
        self,
        tau: GainValue | None = None,
        learn: Names = True,
        *,
        nonnegative: bool = False,
        prox: Prox | None = None,
    ) -> None:
        super().__init__(learn, nonnegative, prox, tau=tau)

    def start(self, problem: Problem, x: Tensor) -> State:
        return State(x, torch.zeros_like(x.real))

    def step(self, problem: Problem, state: State, gains: Gains) -> State:
        z = state.x - gains["tau"] * problem.gradient(state.x)
        # With no threshold, the plain shrinkage would only hide the gradient at z = 0.
        x = z if self.prox.fused_as == "signed" else self.prox.shrink(z, state.lam)
        return State(x, state.lam)
