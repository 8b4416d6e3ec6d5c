"""AD-ISTA: ISTA for the Log-Lasso, whose threshold falls as a coefficient grows."""

from dataclasses import replace

from torch import Tensor

from torch_iista.layers.base import Gains, Layer, State
from torch_iista.layers.gains import POSITIVE, Gain, GainValue, Names
from torch_iista.layers.ista import ISTALayer
from torch_iista.problems import Problem
from torch_iista.prox import Prox


class ADISTALayer(ISTALayer):
    """One step towards a local minimum of f(x) + λ·Σ log(ε + |x_i|).

        x⁺ = S_{τλ/(ε + |x|)}(x − τ·∇f(x))

    Args:
        lam: λ. The default suits codes whose entries are about 1 in size.
        epsilon: ε, the size below which a coefficient bears the full threshold τλ/ε.
        tau: the step, in (0, 2/β). None is 1/β, where β = ‖A‖² for least squares.
        learn: the gains to learn: names, True for all or False for none.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.

    Shapes: `state.x` and `state.lam` = λ/(ε + |x|) are (..., n) for y of shape (..., m).

    >>> import torch
    >>> from torch_iista import LeastSquares, solve
    >>> solve(LeastSquares(torch.eye(2), torch.tensor([3.0, 0.2])), ADISTALayer()).x
    tensor([2.9990, 0.0000])
    """

    epsilon = Gain(POSITIVE)

    def __init__(
        self,
        lam: GainValue = 3e-3,
        epsilon: GainValue = 1e-2,
        tau: GainValue | None = None,
        learn: Names = True,
        *,
        nonnegative: bool = False,
        prox: Prox | None = None,
    ) -> None:
        Layer.__init__(self, learn, nonnegative, prox, lam=lam, epsilon=epsilon, tau=tau)

    def start(self, problem: Problem, x: Tensor) -> State:
        return replace(super().start(problem, x), lam=self._slope(x, self.gains(problem)))

    def step(self, problem: Problem, state: State, gains: Gains) -> State:
        state = super().step(problem, state, gains)
        return replace(state, lam=self._slope(state.x, gains))

    def descend(self, problem: Problem, x: Tensor, gains: Gains) -> Tensor:
        return super().descend(problem, x, {**gains, "lam": self._slope(x, gains)})

    def _slope(self, x: Tensor, gains: Gains) -> Tensor:
        return gains["lam"] / (gains["epsilon"] + self.prox.magnitude(x))
