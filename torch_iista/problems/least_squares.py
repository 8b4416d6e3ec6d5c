"""The least-squares loss."""

from torch import Tensor

from torch_iista.operators import Matrix
from torch_iista.problems.base import Problem, Standardized
from torch_iista.tensors import nonzero


class LeastSquares(Problem):
    """f(x) = ½‖Ax − y‖².

    Args:
        A: a matrix (m, n), one matrix for each signal (B, m, n), or an `Operator`.
        y: measurements (..., m), signals as rows. Real or complex.

    >>> import torch
    >>> problem = LeastSquares(2 * torch.eye(2), torch.tensor([1.0, -3.0]))
    >>> problem.gradient(torch.zeros(2)), problem.smoothness
    (tensor([-2.,  6.]), tensor(4.))
    """

    def loss_gradient(self, prediction: Tensor) -> Tensor:
        return prediction - self.y

    def _standardize(self) -> Standardized:
        if isinstance(self.operator, Matrix):
            return Preconditioned(self, self.operator)
        return Standardized(self)


class Preconditioned(Standardized):
    """Least squares with a matrix, whose gradient can be whitened: g = Wᴴ(Ax − y)."""

    def __init__(self, problem: LeastSquares, matrix: Matrix) -> None:
        super().__init__(problem)
        self.whitening = matrix.normalized.whitening
        self.atoms, self.rank = self.whitening.atoms, self.whitening.rank
        self.projected = self.whitening.project(problem.y / self.size)

    def gradient(self, x: Tensor, gamma: Tensor) -> Tensor:
        return self.whitening.gradient(x, self.projected, gamma)

    def smoothness(self, gamma: Tensor) -> Tensor:
        return nonzero(self.whitening.norm(gamma))
