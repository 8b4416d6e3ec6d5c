"""Sparse coding with no training and nothing to tune.

The adaptive layer with a high threshold is quick and accurate under noise, but can stall on a
signal with many coefficients, which it takes for noise. So a signal that it does not fit exactly
is tried again, from a rough code that a low threshold finds, and keeps the more probable result.
"""

import math
import warnings
from functools import partial
from statistics import NormalDist
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_iista.backends import Backend
from torch_iista.layers import AdaptiveIISTALayer, Relative
from torch_iista.operators import Operator
from torch_iista.problems import LeastSquares, Problem
from torch_iista.solver import solve, warn_if_unconverged
from torch_iista.stopping import ConvergenceWarning, default_rtol
from torch_iista.tensors import Array, nonzero, norm

Signals = TypeVar("Signals", Tensor, np.ndarray)

#: Residuals, as shares of ‖y‖, that count as an exact fit and as no fit.
_EXACT, _UNEXPLAINED = 1e-5, 0.6
_EXPLORING_STEPS = 60
#: The coefficients in a chunk of signals, which bounds the memory of the solver's state.
_CHUNK = 2**22


def sparse_encode(
    A: Array | Operator,
    y: Signals,
    *,
    nonnegative: bool = False,
    max_iter: int = 5000,
    backend: Backend = "auto",
) -> Signals:
    """A sparse x with Ax ≈ y, for each signal. The noise level and the sparsity are inferred.

    It gives a `ConvergenceWarning` if signals do not converge, or if no sparse code explains them.

    Args:
        A: the matrix (m, n), or anything else that `LeastSquares` takes.
        y: measurements (..., m). The codes (..., n) are a tensor or a NumPy array, as y is.
        nonnegative: whether to keep x ≥ 0.
        max_iter, backend: as for `solve`.

    >>> A, x = torch.randn(30, 60), torch.zeros(60)
    >>> x[[7, 40]] = torch.tensor([2.0, -1.0])
    >>> sparse_encode(A, A @ x).nonzero().flatten()
    tensor([ 7, 40])
    """
    problem = LeastSquares(A, y)
    encoder = _Encoder(problem, nonnegative, max_iter, backend)
    count, constant = math.prod(problem.batch_shape), problem.detach()
    x = constant.zeros()
    codes = x.view(count, *problem.operator.code_shape)
    converged, residual = x.new_empty(count, dtype=torch.bool), x.real.new_empty(count)
    for rows in torch.arange(count).split(max(1, _CHUNK // encoder.n)):
        codes[rows], converged[rows], residual[rows] = encoder(constant.select(rows))

    warn_if_unconverged(x, converged, max_iter)
    if stalled := int((converged & (residual > _UNEXPLAINED)).sum()):
        message = (
            f"{stalled} of {count} signals did not converge to a code that explains them: "
            "they are too dense or too noisy for this matrix"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if torch.is_grad_enabled() and problem.requires_grad:
        settled = encoder.solve(problem, encoder.settle, start=x).x
        x = x + (settled - settled.detach())  # its gradient alone, so that zeros stay zeros
    return x if isinstance(y, Tensor) else x.numpy(force=True)


class _Encoder:
    def __init__(
        self, problem: Problem, nonnegative: bool, max_iter: int, backend: Backend
    ) -> None:
        self.m = math.prod(problem.y.shape[len(problem.batch_shape) :])
        self.n = math.prod(problem.operator.code_shape)
        self.rtol = default_rtol(problem.y.dtype) / 2
        self.solve = partial(solve, rtol=self.rtol, max_iter=max_iter, backend=backend, warn=False)
        self.exploring_steps = min(_EXPLORING_STEPS, max_iter)
        self.settle = AdaptiveIISTALayer(learn=False, nonnegative=nonnegative)
        # Noise alone lifts a coefficient for every three measurements over this threshold. That
        # would let σ collapse on a dense fit, but ringing from the momentum holds it up for a time.
        rank = min(self.m, self.n)
        low = min(NormalDist().inv_cdf(1 - rank / self.n / 6), 0.5 * math.sqrt(rank))
        self.explore = AdaptiveIISTALayer(
            k_i=0.025,
            alpha=0.5,
            tau=Relative(2.5),
            mu=0.93,
            rho=low,
            gamma=Relative(0.01),
            learn=False,
            nonnegative=nonnegative,
        )

    def __call__(self, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        """The codes of a flat batch, whether each converged, and its relative residual."""
        x, converged, residual, cost = self._attempt(problem, start=None)
        is_sparse = (x != 0).flatten(1).sum(1) <= self.m / 2
        rows = (~(converged & is_sparse & (residual <= _EXACT))).nonzero().flatten()
        if len(rows):
            part = problem.select(rows)
            *second, second_cost = self._attempt(part, self._rough_codes(part))
            better = second_cost < cost[rows]
            for kept, new in zip((x, converged, residual), second, strict=True):
                kept[rows[better]] = new[better]
        return x, converged, residual

    def _rough_codes(self, problem: Problem) -> Tensor:
        """Only the m/2 largest coefficients, so that the residual still shows the noise."""
        x = self.solve(problem, self.explore, max_iter=self.exploring_steps).x
        sizes = (x * problem.operator.atom_norms).abs().flatten(1)
        smallest = sizes.topk(min(math.ceil(self.m / 2), self.n)).values[:, -1:]
        return x.where((sizes >= smallest).view(x.shape), 0)

    def _attempt(self, problem: Problem, start: Tensor | None) -> tuple[Tensor, ...]:
        solution = self.solve(problem, self.settle, start=start)
        y_norm = nonzero(norm(problem.y.flatten(1), (1,)))
        sizes = (solution.x * problem.operator.atom_norms).abs().flatten(1) / y_norm
        energy = sizes.norm(dim=1)
        is_dust = sizes <= self.rtol * energy[:, None]
        x = solution.x.masked_fill(is_dust.view(solution.x.shape), 0)
        residual = ((problem.operator(x) - problem.y).flatten(1) / y_norm).norm(dim=1)
        k = (self.n - is_dust.sum(1)).clamp(max=self.m).to(residual.dtype)
        return x, solution.converged, residual, self._cost(k, energy, residual)

    def _cost(self, k: Tensor, energy: Tensor, residual: Tensor) -> Tensor:
        """Minus a code's log-probability, up to a constant.

        The model: a support of k drawn uniformly, Gaussian coefficients on it, and Gaussian noise
        in the m − k dimensions that they do not span.
        """
        free = self.m - k
        noise = residual.clamp(min=torch.finfo(residual.dtype).eps)
        cost = free * noise.log() - free.xlogy(free) / 2 + k * energy.log() - k.xlogy(k) / 2
        cost -= (k + 1).lgamma() + (self.n - k + 1).lgamma()
        return cost.nan_to_num(math.inf)  # an empty or diverged code loses to any other
