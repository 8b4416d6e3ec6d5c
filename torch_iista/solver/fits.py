"""Judging codes at which an iteration has stopped: are they exact, too dense, or stuck?"""

import math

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
#: Many missing groups look like noise, so a code in groups is in doubt if it leaves this much of y.
_MOST_LEFT = 1 / 3
#: An exact fit is dense from these numbers of entries for each of y's, and not only from 1. Under a
#: convolution, the stretches around the events fill up first.
_DENSE_GROUPS, _DENSE_CONVOLUTION = 0.75, 0.5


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


def may_mislead(problem: Problem, layer: Layer, x: Tensor) -> bool:
    """Whether any code is 0, dense or in groups. It spares most calls the two tests below."""
    counts = x.count_nonzero(problem.code_dims).flatten().tolist()
    most = _most_determined(problem, layer)
    return bool(counts) and (layer.prox.has_groups or not 0 < min(counts) <= max(counts) <= most)


def is_unexplained(problem: Problem, layer: Layer, x: Tensor) -> Tensor:
    """Whether each code is 0, or lacks many groups, only because its threshold kept atoms out."""
    is_short = x.count_nonzero(problem.code_dims) == 0
    is_lasso = layer.fixed_point is FixedPoint.STEP  # whose code is its optimum
    if is_lasso or not (layer.prox.has_groups or is_short.any()):
        return torch.zeros_like(is_short)
    residual = problem.loss_gradient(problem.operator(x))
    dims = tuple(range(is_short.ndim, residual.ndim))
    left = norm(residual, dims)
    if layer.prox.has_groups and problem.is_least_squares:
        whole = _shared(problem, layer, norm(problem.y, dims))
        is_short |= _shared(problem, layer, left) > _MOST_LEFT * whole
    cosines = -problem.operator.adjoint(residual / safe_divisor(left)) / problem.operator.atom_norms
    allowed = layer.prox.shrink(cosines, cosines.real.new_zeros(()))  # as by x ≥ 0
    return is_short & (norm(allowed, problem.code_dims).view(is_short.shape) ** 2 > _EXPLAINABLE)


def is_dense_fit(problem: Problem, layer: Layer, x: Tensor, stopping: Stopping) -> Tensor:
    """Whether each code is one of the many exact fits with more non-zeros than y determines."""
    most = _most_determined(problem, layer)
    is_dense = (x != 0).sum(problem.code_dims) > most
    if not is_dense.any():
        return is_dense
    fit = SettledCodes(problem, layer.prox, x, stopping)
    is_exact = fit.is_exact(layer.gradient_step(problem, x))
    is_full = fit.support.sum(fit.dims, keepdim=True) >= most
    is_one_of_many = is_exact & (is_full | fit.is_spread(fit.support))
    return is_dense & (_shared(problem, layer, is_one_of_many.float()) > 0)


def _most_determined(problem: Problem, layer: Layer) -> float:
    """The most non-zeros in an exact fit that can be trusted to be the only sparse one."""
    m = problem.signal_numel
    if math.prod(problem.operator.code_shape) <= m:
        return m
    if problem.operator.is_convolution:
        return _DENSE_CONVOLUTION * m
    return _DENSE_GROUPS * m if layer.prox.has_groups else m


def _shared(problem: Problem, layer: Layer, sizes: Tensor) -> Tensor:
    """A size for each signal, (...). Coupled signals share one support, so they share their rms."""
    batch, ndim = problem.batch_shape, len(problem.code_dims)
    if layer.prox.couples_signals(ndim):
        sizes = layer.prox.magnitude(sizes.reshape(batch + (1,) * ndim))
    return sizes.reshape(batch)
