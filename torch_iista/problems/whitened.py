"""Least squares with its measurements whitened, so that it curves alike in all directions."""

import torch
from torch import Tensor

from torch_iista.operators.whitening import Whitening
from torch_iista.problems.base import Problem
from torch_iista.support.tensors import plus_floor, safe_divisor


class Whitened:
    """The loss ½‖(AAᴴ + γI)^(−1/2)(Ax − y)‖², for A with unit-norm columns, scaled so that β = 1.

    It offers what a gradient step asks of a `Problem`. Gradients are in the units of x.
    """

    def __init__(self, problem: Problem, gamma: Tensor) -> None:
        self.problem, self.gamma = problem, plus_floor(gamma, least_damping(gamma.dtype))
        #: Before it is scaled, the loss curves by 1 along an average atom.
        self.evenness = 1 / safe_divisor(whitening_of(problem).norm(self.gamma))
        self.smoothness = torch.ones_like(gamma)

    def gradient(self, x: Tensor) -> Tensor:
        standard = self.problem.standardized
        return standard.gradient(x / standard.units, self.gamma) * (standard.units * self.evenness)

    def largest_gradient(self, x: Tensor) -> Tensor:
        """‖∇f(x)‖∞ for unit-norm atoms, in the units of each coefficient."""
        norms = self.problem.standardized.norms
        return (self.gradient(x) * norms).abs().amax(-1, keepdim=True) / norms


def whitening_of(problem: Problem) -> Whitening:
    if (matrix := problem.least_squares_matrix()) is None:
        raise ValueError(
            f"whiten=True needs least squares with a matrix, not a {type(problem).__name__} with "
            f"a {type(problem.operator).__name__}: use two_sided=True alone"
        )
    return matrix.normalized.whitening


def least_damping(dtype: torch.dtype) -> float:
    """Added to γ, or a singular value that is only rounding would count in full."""
    return torch.finfo(dtype).eps ** (2 / 3)
