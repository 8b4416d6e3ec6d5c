"""The least-squares loss."""

from typing import Any

import torch
from torch import Tensor

from torch_iista.operators import Operator
from torch_iista.problems.base import Problem
from torch_iista.support.tensors import Array, as_tensor, for_each_signal


class LeastSquares(Problem):
    """f(x) = ½‖Ax − y‖².

    Args:
        A: a matrix (m, n), one matrix for each signal (B, m, n), or an `Operator`.
        y: measurements (..., m), signals as rows. Real or complex.
        noise: the standard deviation σ of the noise in each measurement, if it is known. It is one
            number, or has shape (...) or (..., 1) with one for each signal. 0 means exact data.
            `solve` then compares each residual with it, and does not rest far above it.

    >>> import torch
    >>> problem = LeastSquares(2 * torch.eye(2), torch.tensor([1.0, -3.0]))
    >>> problem.gradient(torch.zeros(2)), problem.smoothness
    (tensor([-2.,  6.]), tensor(4.))
    """

    is_least_squares, per_signal = True, ()

    def __init__(self, A: Array | Operator, y: Array, noise: Any = None) -> None:
        super().__init__(A, y)
        if noise is None:
            return
        is_number = type(noise) in (int, float)  # which a compiler cannot pass through NumPy
        sigma = torch.tensor(noise, dtype=torch.float64) if is_number else as_tensor(noise, "noise")
        if sigma.shape == self.batch_shape:
            sigma = sigma.unsqueeze(-1)
        self.noise = for_each_signal(sigma, "noise", self.batch_shape).to(self.y.real, copy=True)

    def loss_gradient(self, prediction: Tensor) -> Tensor:
        return prediction - self.y
