"""What every smooth loss of the form f(x) = loss(Ax, y) shares."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

from torch import Tensor

from torch_iista.operators import Operator, as_operator
from torch_iista.tensors import Array, as_tensor, copy_as, derived, nonzero, require_finite


class Problem(ABC):
    """A batch of losses f(x) = loss(Ax, y), one for each signal in y.

    A subclass gives `loss_gradient` and `curvature`. A problem keeps the values that A and y had
    when it was made, so make a new one when they change; an unchanged A is not factorised again.
    """

    #: A bound on the second derivative of the loss in its first argument.
    curvature: float = 1.0

    def __init__(self, A: Array | Operator, y: Array) -> None:
        y = as_tensor(y, "y")
        self.operator = as_operator(A).bind(y)
        self.y = copy_as(y, self.operator.dtype)
        require_finite(self.y, "y")

    @abstractmethod
    def loss_gradient(self, prediction: Tensor) -> Tensor:
        """The gradient of the loss in its first argument, at `prediction` = Ax."""

    def gradient(self, x: Tensor) -> Tensor:
        """∇f(x)."""
        return self.operator.adjoint(self.loss_gradient(self.operator(x)))

    @property
    def smoothness(self) -> Tensor:
        """β, a Lipschitz constant of ∇f. It is 1 for A = 0, where any would do."""
        return nonzero(self.curvature * self.operator.squared_norm)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.y.shape[: self.y.ndim - self.operator.signal_ndim])

    @property
    def code_dims(self) -> tuple[int, ...]:
        """The dimensions of x to reduce over for one number a signal."""
        return tuple(range(-self.operator.code_ndim, 0))

    @property
    def requires_grad(self) -> bool:
        return self.y.requires_grad or self.operator.requires_grad

    def zeros(self) -> Tensor:
        return self.y.new_zeros(self.batch_shape + self.operator.code_shape)

    def largest_gradient(self, x: Tensor) -> Tensor:
        """‖∇f(x)‖∞ for each signal. At x = 0, it is the smallest λ whose solution is 0."""
        return self.gradient(x).abs().amax(self.code_dims, keepdim=True)

    def select(self, rows: Tensor) -> Self:
        """The problem of these signals of the flattened batch."""
        signal_shape = self.y.shape[len(self.batch_shape) :]
        y = self.y.reshape(math.prod(self.batch_shape), *signal_shape)[rows]
        return self._with(self.operator.select(rows), y)

    def detach(self) -> Self:
        return self._with(self.operator.detach(), self.y.detach()) if self.requires_grad else self

    def _with(self, operator: Operator, y: Tensor) -> Self:
        other = copy.copy(self)
        other.operator, other.y = operator, y
        vars(other).pop("standardized", None)
        return other

    @derived
    def standardized(self) -> "Standardized":
        return self._standardize()

    def _standardize(self) -> "Standardized":
        return Standardized(self)


class Standardized:
    """A problem in units in which atoms have norm 1 and each signal has size about 1.

    The adaptive layer works here, so no scale of the data can overflow its squares. This base
    class does not precondition: it is the limit of large damping γ, and ignores γ.
    """

    def __init__(self, problem: Problem) -> None:
        operator = problem.operator
        # Not the problem itself, which holds this object: the cycle would delay freeing both.
        self.problem = copy.copy(problem)
        residual = problem.loss_gradient(problem.y.new_zeros(problem.y.shape)).detach()
        size = residual.abs().amax(tuple(range(-operator.signal_ndim, 0)))
        self.size = nonzero(size).reshape(problem.batch_shape + (1,) * operator.code_ndim)
        #: What a standardised code of 1 stands for, in each coefficient.
        self.units = self.size / operator.atom_norms
        self.atoms: Tensor | int = math.prod(operator.code_shape)
        measurements = math.prod(problem.y.shape[len(problem.batch_shape) :])
        self.rank: Tensor | int = min(math.prod(operator.code_shape), measurements)

    def gradient(self, x: Tensor, gamma: Tensor) -> Tensor:
        """The gradient at standardised codes x, scaled to curve by about 1 along each atom."""
        problem = self.problem
        residual = problem.loss_gradient(problem.operator(x * self.units))
        # γ has no effect, but DDP wants a gradient for every parameter.
        scale = problem.curvature * self.size + 0 * gamma
        return problem.operator.normalized.adjoint(residual) / scale

    def smoothness(self, gamma: Tensor) -> Tensor:
        """A Lipschitz constant of `gradient`."""
        return nonzero(self.problem.operator.normalized.squared_norm)
