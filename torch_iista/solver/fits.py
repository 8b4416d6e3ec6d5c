"""Judging codes at which an iteration has stopped: are they exact, too dense, or stuck at 0?"""

import torch
from torch import Tensor

from torch_iista.layers import FixedPoint, Layer
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.support.stopping import Stopping, default_rtol
from torch_iista.support.tensors import norm, safe_divisor

#: A gradient step within this many tolerances of 0 counts as an exact fit. The paper's layer stops
#: at 100.
_EXACT_FIT = 150.0
#: Atoms would explain a signal if their squared cosines with it sum to more than this. The sum is
#: about 1 or more for a signal that is made of atoms, and n/m for noise.
_EXPLAINABLE = 0.25


class SettledCodes:
    """Codes x, as accurate as `stopping` asks. Every result keeps the codes' dimensions."""

    def __init__(self, problem: Problem, prox: Prox, x: Tensor, stopping: Stopping) -> None:
        self.problem, self.prox, self.x, self.dims = problem, prox, x, problem.code_dims
        self.size = norm(x, self.dims)
        relative = stopping.rtol + stopping.tol / safe_divisor(self.size)
        self.accuracy = relative.clamp(default_rtol(x.dtype), 1e-3)
        self.negligible = self.accuracy.sqrt() * x.abs().amax(self.dims, keepdim=True)
        self.support = prox.magnitude(x) > self.negligible

    def is_exact(self, step: Tensor) -> Tensor:
        """Whether the gradient step ∇f(x)/β moves x no further, even with no threshold."""
        unhindered = self.prox.shrink(self.x - step, self.size.new_zeros(()))
        return norm(unhindered - self.x, self.dims) <= _EXACT_FIT * self.accuracy * self.size

    def is_spread(self, support: Tensor) -> Tensor:
        """Whether the support is larger than y can determine, or much of x lies outside it."""
        is_large = support.sum(self.dims, keepdim=True) > self.problem.signal_numel
        return is_large | (norm(self.x * ~support, self.dims) > 2 * self.negligible)


def may_mislead(problem: Problem, x: Tensor) -> bool:
    """Whether any code is 0 or dense. It spares most calls the two tests below."""
    counts = x.count_nonzero(problem.code_dims).flatten().tolist()
    return bool(counts) and not 0 < min(counts) <= max(counts) <= problem.signal_numel


def is_unexplained(problem: Problem, layer: Layer, x: Tensor) -> Tensor:
    """Whether each code is 0 only because its threshold let no atom in."""
    is_zero = x.count_nonzero(problem.code_dims) == 0
    if layer.fixed_point is FixedPoint.STEP or not is_zero.any():  # a Lasso's 0 is its optimum
        return torch.zeros_like(is_zero)
    residual = problem.loss_gradient(torch.zeros_like(problem.y))
    residual = residual / safe_divisor(norm(residual, tuple(range(is_zero.ndim, residual.ndim))))
    cosines = -problem.operator.adjoint(residual) / problem.operator.atom_norms
    allowed = layer.prox.shrink(cosines, cosines.real.new_zeros(()))  # as by x ≥ 0
    return is_zero & (norm(allowed, problem.code_dims).view(is_zero.shape) ** 2 > _EXPLAINABLE)


def is_dense_fit(problem: Problem, layer: Layer, x: Tensor, stopping: Stopping) -> Tensor:
    """Whether each code is one of the many exact fits with more non-zeros than y has entries."""
    is_dense = (x != 0).sum(problem.code_dims) > problem.signal_numel
    if not is_dense.any():
        return is_dense
    fit = SettledCodes(problem, layer.prox, x, stopping)
    is_exact = fit.is_exact(layer.gradient_step(problem, x))
    is_one_of_many = is_exact & fit.is_spread(fit.support)
    if layer.prox.couples_signals(len(fit.dims)):  # they share one support, so one verdict
        is_one_of_many = layer.prox.pool(is_one_of_many.float()) > 0
    return is_dense & is_one_of_many.view(is_dense.shape)
