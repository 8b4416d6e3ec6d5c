"""Least squares with its measurements whitened, so that it curves alike in all directions."""

import torch
from torch import Tensor

from torch_iista.operators.fourier_whitening import FourierWhitening
from torch_iista.operators.whitening import Whitening
from torch_iista.problems.base import Gradient, Halves, Preconditioned, Problem, Standardized
from torch_iista.support.tensors import plus_floor


class Whitened:
    """The loss ½‖(AAᴴ + γI)^(−1/2)(Ax − y)‖², for A with unit-norm columns, scaled so that β = 1.

    It offers what a gradient step asks of a `Problem`. Gradients are in the units of x. Given
    `problem.unwhitened` as its `standard`, it is the problem's own loss, scaled in the same way.
    """

    def __init__(
        self, problem: Problem, gamma: Tensor, standard: Standardized | None = None
    ) -> None:
        self.problem, self.gamma = problem, plus_floor(gamma, least_damping(gamma.dtype))
        self.standard = standard or _preconditioned(problem)
        #: Before it is scaled, the loss curves by 1 along an average atom.
        self.evenness = 1 / self.standard.smoothness(self.gamma)
        self.smoothness = torch.ones_like(gamma)
        self._gradient: Gradient | None = None

    def gradient(self, x: Tensor | None) -> Tensor:
        units = self.standard.units
        return self.standard_gradient(None if x is None else x / units) * units

    def standard_gradient(self, x: Tensor | None) -> Tensor:
        """The same, from and to standard units. None stands for x = 0 in both."""
        if self._gradient is not None:
            return self._gradient(x)
        x = self.problem.zeros() if x is None else x
        return self.standard.gradient(x, self.gamma, self.evenness)

    def prepare(self) -> None:
        """Does now what each gradient would repeat. For a single one, that would not pay."""
        self._gradient = self.standard.gradient_for(self.gamma, self.evenness)

    def gradient_in_halves(self) -> Halves:
        standard = _preconditioned(self.problem)
        pullback, units = standard.whitening.pullback(self.gamma, self.evenness), standard.units
        return (
            lambda x: standard.residual(None if x is None else x / units),
            lambda residual: pullback(residual) * units,
        )

    def largest_gradient(self, x: Tensor) -> Tensor:
        """‖∇f(x)‖∞ for unit-norm atoms, in the units of each coefficient."""
        return self.largest_entry(self.gradient(x))

    def largest_entry(self, gradient: Tensor) -> Tensor:
        norms = self.standard.norms
        return (gradient * norms).abs().amax(self.problem.code_dims, keepdim=True) / norms


def whitening_of(problem: Problem) -> Whitening | FourierWhitening:
    return _preconditioned(problem).whitening


def _preconditioned(problem: Problem) -> Preconditioned:
    if (standard := problem.whitened) is None:
        raise ValueError(
            "whiten=True needs least squares with a matrix, a Convolution or a sensing that has "
            f"prox_l2, not a {type(problem).__name__} with a {type(problem.operator).__name__}: "
            "use self_tuning=True, or two_sided=True alone"
        )
    return standard


def least_damping(dtype: torch.dtype) -> float:
    """Added to γ, or a singular value that is only rounding would count in full."""
    return torch.finfo(dtype).eps ** (2 / 3)
