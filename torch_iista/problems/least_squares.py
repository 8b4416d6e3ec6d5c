"""The least-squares loss."""

from torch import Tensor

from torch_iista.problems.base import Problem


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

    is_least_squares, per_signal = True, ()

    def loss_gradient(self, prediction: Tensor) -> Tensor:
        return prediction - self.y
