"""A caller's own loss, differentiated by autograd."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_iista.operators import Operator
from torch_iista.problems.base import Problem
from torch_iista.support.tensors import Array
from torch_iista.support.torch_internals import is_exporting


class SmoothLoss(Problem):
    """f(x) = loss(Ax, y), for any convex loss with a bounded second derivative.

    Args:
        A: a matrix (m, n), a batch of them that broadcasts against y, or an `Operator`.
        y: measurements (..., m), signals as rows.
        loss: a function of one signal's prediction and measurements, which `torch.func.vmap`
            runs over the batch. If it returns several values, they are summed.
        curvature: a bound on its second derivative in the prediction. Then β = curvature·‖A‖².

    >>> def log_cosh(prediction, y):
    ...     return (prediction - y).cosh().log()
    >>> problem = SmoothLoss(torch.eye(2), torch.tensor([0.0, 50.0]), log_cosh, curvature=1.0)
    >>> problem.gradient(torch.zeros(2))
    tensor([ 0., -1.])
    """

    per_signal = ()

    def __init__(
        self,
        A: Array | Operator,
        y: Array,
        loss: Callable[[Tensor, Tensor], Tensor],
        curvature: float,
    ) -> None:
        if not callable(loss):
            raise TypeError(f"loss must be a function of (prediction, y), not {loss!r}")
        if not 0 < curvature < math.inf:
            raise ValueError(f"curvature must be positive and finite, not {curvature}")
        if is_exporting():
            raise RuntimeError("a SmoothLoss calls autograd, which cannot be exported")
        super().__init__(A, y)
        self.loss, self.curvature = loss, curvature

    def loss_gradient(self, prediction: Tensor) -> Tensor:
        if 0 in self.batch_shape:
            return torch.zeros_like(prediction)
        gradient = torch.func.grad(lambda one, y: self.loss(one, y).sum())
        for _ in self.batch_shape:
            gradient = torch.func.vmap(gradient)
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return gradient(prediction, self.y)
        # In inference mode, `torch.func.grad` returns zeros up to PyTorch 2.10.
        with torch.inference_mode(False), torch.no_grad():
            return gradient(prediction.clone(), self.y.clone())

    def loss_values(self, prediction: Tensor) -> Tensor:
        def value(one: Tensor, y: Tensor) -> Tensor:
            return self.loss(one, y).sum()

        for _ in self.batch_shape:
            value = torch.func.vmap(value)
        return value(prediction, self.y)

    @property
    def requires_grad(self) -> bool:
        # The loss may close over parameters.
        return super().requires_grad or self.loss_gradient(self.y).requires_grad
