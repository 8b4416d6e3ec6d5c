"""ISTA: proximal gradient with a constant threshold."""

from torch import Tensor

from torch_iista.layers.base import Gains, State
from torch_iista.layers.gains import NON_NEGATIVE, Gain, GainValue, Names
from torch_iista.layers.step_size import GradientStepLayer
from torch_iista.problems import Problem
from torch_iista.prox import Prox


class ISTALayer(GradientStepLayer):
    """One step towards the minimum of f(x) + λ‖x‖₁.

        x⁺ = S_{τλ}(x − τ·∇f(x))

    Args:
        lam: λ. None is ‖∇f(0)‖∞/10, for each signal.
        tau: the step, in (0, 2/β). None is 1/β, where β = ‖A‖² for least squares.
        learn: the gains to learn: names, True for all or False for none.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.

    Shapes: `state.x` and `state.lam` are (..., n) for y of shape (..., m).

    >>> import torch
    >>> from torch_iista import LeastSquares
    >>> ISTALayer(lam=1.0, learn=False)(LeastSquares(torch.eye(2), torch.tensor([3.0, 0.5]))).x
    tensor([2., 0.])
    """

    lam = Gain(NON_NEGATIVE, unit="·‖∇f(0)‖∞", default=0.1)

    def __init__(
        self,
        lam: GainValue | None = None,
        tau: GainValue | None = None,
        learn: Names = True,
        *,
        nonnegative: bool = False,
        prox: Prox | None = None,
    ) -> None:
        super().__init__(learn, nonnegative, prox, lam=lam, tau=tau)

    def start(self, problem: Problem, x: Tensor) -> State:
        return State(x, self.gains(problem)["lam"].expand(x.shape))

    def step(self, problem: Problem, state: State, gains: Gains) -> State:
        return State(self.descend(problem, state.x, gains), gains["lam"].expand(state.x.shape))

    def descend(self, problem: Problem, x: Tensor, gains: Gains) -> Tensor:
        tau = gains["tau"]
        return self.prox.shrink(x - tau * problem.gradient(x), tau * gains["lam"])

    def gains(self, problem: Problem) -> Gains:
        gains = super().gains(problem)
        if "lam" in self.relative:
            gains["lam"] = gains["lam"] * problem.largest_gradient(problem.zeros())
        return gains
