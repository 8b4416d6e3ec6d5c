"""The few numbers for each signal that the judge needs.

They are NumPy arrays in the batch's shape, since PyTorch's small operations would weigh on the
solve of a single signal.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_iista.iteration import where
from torch_iista.layers import Layer
from torch_iista.operators import Matrix
from torch_iista.problems import Problem
from torch_iista.solver.refining.likeness import first_copies
from torch_iista.solver.refining.losses import slopes_and_bends
from torch_iista.support.tensors import norm, pattern_like, rms, safe_divisor

#: A direction of A with under this share of the mean power counts as that weak, and no weaker.
_FAINTEST = 1e-3


def sees_unit_atoms(layer: Layer) -> bool:
    """Whether it scales the atoms, and so has factorised `normalized` and not the matrix itself."""
    return layer.scales_atoms


class Sizes:
    """Measures a problem, and codes for it."""

    def __init__(self, problem: Problem, layer: Layer) -> None:
        self.problem, self.layer, self.prox = problem, layer, layer.prox
        self.batch, self.matrix = problem.batch_shape, problem.operator.as_matrix()
        self.is_coupled = self.prox.couples_signals(problem.operator.code_ndim)
        whole = problem.y if problem.is_least_squares else self.residual(problem.zeros())
        self.outputs = math.prod(whole.shape[len(self.batch) :])
        #: ‖y‖, or for another loss the norm of its gradient at x = 0.
        self.size = self.shared(self.norms(whole))
        self._parts = problem.signal_numel // self.outputs
        #: How many of y's numbers are not 0.
        self.heard = self.count(whole) * self._parts

    def residual(self, x: Tensor) -> Tensor:
        return self.problem.loss_gradient(self.problem.operator(x))

    def share_of_y(self, residual: Tensor) -> ndarray:
        left = self.shared(self.norms(residual))
        return np.where(left == 0, 0, left / self.size)

    def left_by(self, x: Tensor) -> tuple[Tensor, ndarray]:
        """The residual in the units of Ax, and its share of y.

        A robust loss clips the residual, and y even more. So another loss is seen as the least
        squares that is as precise: its slopes are divided by their mean derivative, without the
        measurements that the code's k entries can fit at will. A loss that is flat because it
        forgives small errors is judged by its slopes alone, which then leave less.
        """
        problem = self.problem
        if problem.is_least_squares:
            return (residual := self.residual(x)), self.share_of_y(residual)
        if problem.expects_misfit:
            return (slopes := self.residual(x)) / problem.curvature, self.share_of_y(slopes)
        slopes, bends = slopes_and_bends(problem, prediction := problem.operator(x))
        bends = self._flat(bends.real).sort(descending=True).values
        k = self._flat(x).count_nonzero(-1)[..., None].clamp(max=self.outputs // 2)
        mean = bends.where(torch.arange(self.outputs, device=x.device) >= k, torch.nan).nanmean(-1)
        residual = slopes / mean.view(self.batch + (1,) * problem.operator.signal_ndim)
        left, size = (self.shared(self.norms(each)) for each in (residual, prediction - residual))
        share, plain = np.where(left == 0, 0, left / size), self.share_of_y(slopes)
        is_plain = torch.as_tensor(plain < share, device=x.device)
        return where(is_plain, slopes / problem.curvature, residual), np.fmin(share, plain)

    @cached_property
    def noise(self) -> ndarray:
        """The expected norm of the known noise, as a share of ‖y‖."""
        sigma: Any = self.problem.noise
        return self.shared(sigma.numpy(force=True)) * math.sqrt(self.outputs) / self.size

    @cached_property
    def flatness(self) -> ndarray | float:
        """The geometric mean of A's squared singular values over their mean."""
        if not isinstance(matrix := self.matrix, Matrix):
            return 1.0  # products do not show it
        seen = self._as_factorised(matrix)
        return seen.derive((Sizes, "flatness"), lambda: _flatness(seen.powers))

    def _as_factorised(self, matrix: Matrix) -> Matrix:
        """The form of A whose singular values the layer has already paid for."""
        return matrix.normalized if self.layer.scales_atoms else matrix

    @cached_property
    def numbers_in_a_choice(self) -> float:
        """How many real numbers of a code become non-zero together."""
        parts = 2 if self.problem.operator.dtype.is_complex else 1
        if not self.prox.has_groups:
            return parts
        one = torch.ones((), dtype=torch.float32, device="cpu")
        return parts * (self.prox.group_size(one) * one).mean().item()

    def explainable(self, x: Tensor, residual: Tensor) -> ndarray:
        """The sum of the residual's squared cosines with the atoms that the prox lets x use."""
        A = self.problem.operator
        unit = residual / safe_divisor(norm(residual, tuple(range(-A.signal_ndim, 0))))
        cosines = -A.adjoint(unit) / A.atom_norms
        allowed = cosines.where(x != 0, self.prox.shrink(cosines, cosines.real.new_zeros(())))
        return self.shared(self.norms(allowed)) ** 2

    def count_above(self, x: Tensor, shares: ndarray) -> ndarray:
        """How many entries of each code exceed this share of its largest, for unit atoms."""
        entries = self._flat(x * self.problem.operator.atom_norms).abs()
        share = torch.as_tensor(shares, dtype=entries.dtype, device=x.device)
        return self._count_distinct(entries > share[..., None] * entries.amax(-1, keepdim=True))

    def count_audible(self, x: Tensor, residual: Tensor) -> ndarray:
        """How many entries of each code, for unit atoms, exceed the rms of its residual."""
        A = self.problem.operator
        level = A.for_each_code(rms(residual, A.signal_ndim))
        return self._count_distinct(self.prox.magnitude(x * A.atom_norms) > level)

    def _count_distinct(self, is_used: Tensor) -> ndarray:
        """Copies of an atom share its coefficient, and count as one."""
        first = first_copies(self.matrix) if isinstance(self.matrix, Matrix) else None
        if first is not None:
            counts = self._flat(is_used).int()
            is_used = torch.zeros_like(counts).index_add(-1, first, counts)
        return self.count(is_used)

    def count(self, tensor: Tensor) -> ndarray:
        flat = self._flat(tensor)
        if flat.is_cpu:  # where NumPy is several times quicker
            return (flat.numpy(force=True) != 0).sum(-1, dtype=np.int32)
        return flat.count_nonzero(-1).numpy(force=True)

    def norms(self, tensor: Tensor) -> ndarray:
        flat = self._flat(tensor)
        norms = torch.linalg.vector_norm(flat, dim=-1).numpy(force=True)
        if not ((norms > 1e-12) & (norms < 1e12)).all():  # squares may have left the dtype's range
            norms = norm(flat, (-1,))[..., 0].numpy(force=True)
        return norms

    def shared(self, sizes: ndarray) -> ndarray:
        """Signals that groups couple have one support, so each takes the rms of their sizes."""
        if not self.is_coupled:
            return sizes
        shape = self.batch + (1,) * self.problem.operator.code_ndim
        pooled = self.prox.magnitude(
            torch.tensor(sizes, dtype=torch.float64, device="cpu").reshape(shape)
        )
        return pooled.reshape(self.batch).numpy()

    def _flat(self, tensor: Tensor) -> Tensor:
        return tensor.flatten(len(self.batch))

    @cached_property
    def shape(self) -> tuple[Any, Any]:
        """How many independent measurements there are, and how many atoms.

        A matrix has a rank. Of another operator's outputs, a mask may leave only some.
        """
        if isinstance(matrix := self.matrix, Matrix):
            seen = self._as_factorised(matrix)
            return seen.derive((Sizes, "shape"), lambda: _rank_and_atoms(seen))
        return self.reached, math.prod(self.problem.operator.code_shape)

    @cached_property
    def reached(self) -> ndarray:
        """How many of y's numbers A can give. A mask hides the others, and their noise too."""
        if isinstance(matrix := self.matrix, Matrix):
            rows = matrix.derive((Sizes, "rows"), lambda: (matrix.A != 0).any(-1).sum(-1))
            return self._parts * rows.numpy(force=True)
        return self._parts * self.count(self.problem.operator(pattern_like(self.problem.zeros())))


def _rank_and_atoms(matrix: Matrix) -> tuple[ndarray, ndarray]:
    """A large row or column hides the others, so a rank that is short is sought again without."""
    atoms, rank = matrix.is_used.sum(-1).clamp(min=1).numpy(force=True), _rank(matrix)
    if (rank < np.minimum(atoms, matrix.A.shape[-2])).any():
        unit = matrix.normalized.A
        rows = Matrix(unit / safe_divisor(norm(unit, (-1,))))
        rank = np.maximum(_rank(matrix.normalized), _rank(rows.normalized))
    return rank, atoms


def _rank(matrix: Matrix) -> ndarray:
    return _is_nonzero(matrix.powers).sum(-1)


def _flatness(powers: Tensor) -> ndarray:
    is_kept, values = _is_nonzero(powers), powers.numpy(force=True)
    weights = is_kept / np.maximum(is_kept.sum(-1, keepdims=True), 1)
    mean = (weights * values).sum(-1, keepdims=True)
    shares = np.where(is_kept, values / np.where(mean > 0, mean, 1), 1)
    return np.exp((weights * np.log((shares + _FAINTEST) / (1 + _FAINTEST))).sum(-1))


def _is_nonzero(powers: Tensor) -> ndarray:
    """Whether each singular value exceeds a millionth of the largest, as rounding does not."""
    return (powers > 1e-12 * powers[..., -1:]).numpy(force=True)
