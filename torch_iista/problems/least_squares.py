"""The least-squares loss."""

from typing import Any

import torch
from torch import Tensor

from torch_iista.operators import Operator
from torch_iista.problems.base import Problem
from torch_iista.support.tensors import Array, as_tensor, for_each_signal, rms, squares


class LeastSquares(Problem):
    """f(x) = ½‖Ax − y‖².

    Args:
        A: a matrix (m, n), a batch of them that broadcasts against y, or an `Operator`.
        y: measurements (..., m), signals as rows. Real or complex.
        noise: the standard deviation σ of the noise in each measurement, if it is known. It is one
            number, or has shape (...) or (..., 1) with one for each signal. 0 means exact data,
            but for the rounding of y. `solve` then compares each residual with it, and does not
            rest far above it.
        real: whether x is real although A or y is complex. A layer with `nonnegative=True` implies
            that.

    >>> import torch
    >>> problem = LeastSquares(2 * torch.eye(2), torch.tensor([1.0, -3.0]))
    >>> problem.gradient(torch.zeros(2)), problem.smoothness
    (tensor([-2.,  6.]), tensor(4.))
    """

    is_least_squares, per_signal = True, ()

    def __init__(
        self, A: Array | Operator, y: Array, noise: Any = None, *, real: bool = False
    ) -> None:
        super().__init__(A, y)
        if noise is not None:
            self.noise = self._with_rounding(self._checked(noise), as_tensor(y, "y").dtype)
        if real:
            vars(self).update(vars(self.with_real_codes()))

    def _checked(self, noise: Any) -> Tensor:
        is_number = type(noise) in (int, float)  # which a compiler cannot pass through NumPy
        sigma = torch.tensor(noise, dtype=torch.float64) if is_number else as_tensor(noise, "noise")
        if sigma.shape == self.batch_shape:
            sigma = sigma.unsqueeze(-1)
        return for_each_signal(sigma, "noise", self.batch_shape).to(self.y.real, copy=True)

    def _with_rounding(self, noise: Tensor, given: torch.dtype) -> Tensor:
        """Readings in half precision have been rounded by far more than the steps round."""
        if not (given.is_floating_point and given.itemsize < 4):
            return noise
        rounding = (
            torch.finfo(given).eps / 12**0.5 * rms(self.y.detach(), self.operator.signal_ndim)
        )
        return noise.hypot(rounding + torch.finfo(noise.dtype).tiny)

    def loss_gradient(self, prediction: Tensor) -> Tensor:
        return prediction - self.y

    def loss_values(self, prediction: Tensor) -> Tensor:
        return squares(prediction - self.y).flatten(len(self.batch_shape)).sum(-1) / 2
