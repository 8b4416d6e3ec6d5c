"""Least squares with its measurements whitened, so that it curves alike in all directions."""

from functools import partial

import torch
from torch import Tensor

from torch_iista.operators import Composed, Matrix
from torch_iista.operators.fourier_whitening import FourierWhitening
from torch_iista.operators.overlap import Overlap, probed_overlap
from torch_iista.operators.spectrum import Spectrum, signs
from torch_iista.operators.whitening import Whitening
from torch_iista.problems.base import Gradient, Halves, Preconditioned, Problem, Standardized
from torch_iista.support.tensors import copy_with, derived, is_concrete, plus_floor, safe_divisor

#: Up to this ratio of the largest s² to their mean, an operator does well without whitening.
_WELL_CONDITIONED = 6.0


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


def balanced(problem: Problem, whiten: bool, merges: bool) -> Standardized:
    """`problem.whitened` or `problem.unwhitened`, with what they assume of A measured.

    If it `merges`, atoms that repeat each other count as one.
    """
    kept, key = problem.balanced_forms, (whiten, merges)
    if key not in kept:
        matrix = problem.least_squares_matrix() if whiten else None
        kept[key] = BalancedMatrix(problem, matrix, merges) if matrix else _probed(problem, whiten)
    return kept[key]


def _probed(problem: Problem, whiten: bool) -> Standardized:
    A, y, whitened = problem.operator, problem.y, problem.whitened if whiten else None
    if (not whitened or is_concrete(y)) and (shares := A.column_shares(y)) is not None:
        measured = Measured(problem, shares)
        # A physics can whiten only the columns that it has, so it is one remedy or the other.
        if not whitened or (measured.largest_power < _WELL_CONDITIONED * measured.mean_power).all():
            return measured
    standard = whitened or problem.unwhitened
    if not isinstance(A, Composed):
        return standard
    seen = A.seen_share(y)
    return copy_with(standard, seen=seen, repeats=1 / seen)


class BalancedMatrix(Preconditioned):
    """Least squares in the units of its matrix's `Balance`."""

    def __init__(self, problem: Problem, matrix: Matrix, merges: bool) -> None:
        self.balance = balance = matrix.balance
        shares = balance.shares if balance.has_uneven_rows else None
        super().__init__(problem, matrix, shares, balance.whitening)
        self._overlap = overlap = balance.overlap
        if merges:
            self.repeats = overlap.repeats
            self._overlap = copy_with(overlap, coherence=overlap.distinct_coherence)

    mean_power = property(lambda self: self.balance.mean_power)
    overlap = property(lambda self: self._overlap)

    def gradient(self, x: Tensor | None, gamma: Tensor, factor: Tensor | None = None) -> Tensor:
        if x is not None and not self.balance.has_uneven_rows:
            return super().gradient(x, gamma, factor)
        residual = self.residual(x)
        gamma = self.balance.damping(residual, gamma).clamp(min=least_damping(gamma.dtype))
        return self.whitening.pullback(gamma, 1.0 if factor is None else factor)(residual)

    def gradient_for(self, gamma: Tensor, factor: Tensor | float) -> Gradient:
        if not self.balance.has_uneven_rows:
            return super().gradient_for(gamma, factor)
        return partial(self.gradient, gamma=gamma, factor=factor)  # type: ignore[arg-type]


class Measured(Standardized):
    """For an operator whose columns' norms are these `shares` of its `atom_norms`."""

    def __init__(self, problem: Problem, shares: Tensor) -> None:
        super().__init__(problem, problem.operator, safe_divisor(shares))
        dims, self.shares = problem.code_dims, shares
        # A batch may hold signals with even columns too, which must get what they get alone.
        self.is_uneven = (shares != 1).sum(dims, keepdim=True) > 0
        self.atoms = (shares > 0).sum(dims, keepdim=True).clamp(min=1).to(shares.dtype)
        self.rank = self.atoms.clamp(max=problem.signal_numel)

    def _gram(self, x: Tensor) -> Tensor:
        A = self.problem.operator
        return A.adjoint(A(x / self.norms)) / self.norms

    def smoothness(self, gamma: Tensor) -> Tensor:
        return self.largest_power.where(self.is_uneven, super().smoothness(gamma))

    @derived
    def largest_power(self) -> Tensor:
        A = self.problem.operator
        return A.for_each_code(Spectrum(self._gram, self.problem.zeros(), A.code_ndim).largest)

    @derived
    def overlap(self) -> Overlap:
        zeros, ndim = self.problem.zeros(), self.problem.operator.code_ndim
        merit = self._gram(signs(zeros, ndim)).detach().abs()
        own, usual = probed_overlap(self._gram, zeros, ndim, merit), self.problem.unwhitened.overlap
        pick = partial(torch.where, self.is_uneven)
        return copy_with(own, **{k: pick(v, getattr(usual, k)) for k, v in vars(own).items()})
