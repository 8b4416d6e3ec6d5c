"""The logistic loss."""

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.operators import Operator
from torch_iista.problems.base import Problem
from torch_iista.support.tensors import Array, is_on_host


class Logistic(Problem):
    """f(x) = Σ log(1 + exp((Ax)_i)) − y_i·(Ax)_i, the loss of logistic regression.

    Args:
        A: a real matrix (m, n) whose rows are the examples, a batch of them, or an `Operator`.
        y: labels (..., m): 0 and 1, −1 and 1, or probabilities.

    >>> import torch
    >>> problem = Logistic(2 * torch.eye(2), torch.tensor([1, 0]))
    >>> problem.gradient(torch.zeros(2)), problem.smoothness
    (tensor([-1.,  1.]), tensor(1.))
    """

    curvature, per_signal, expects_misfit = 0.25, (), True

    def __init__(self, A: Array | Operator, y: Array) -> None:
        super().__init__(A, y)
        y = self.y
        if y.is_complex():
            raise ValueError("Logistic needs real A and y")
        is_valid = (y.abs() == 1).all() | ((y >= 0) & (y <= 1)).all()
        if is_on_host(y) and not is_valid:
            raise ValueError(
                "y must hold labels 0 and 1, labels −1 and 1, or probabilities, but has other "
                f"values between {y.min():g} and {y.max():g}"
            )
        self.y = y.clamp(min=0).where(is_valid, torch.nan)  # where it cannot raise

    def loss_gradient(self, prediction: Tensor) -> Tensor:
        return prediction.sigmoid() - self.y

    def loss_values(self, prediction: Tensor) -> Tensor:
        each = functional.binary_cross_entropy_with_logits(prediction, self.y, reduction="none")
        return each.flatten(len(self.batch_shape)).sum(-1)
