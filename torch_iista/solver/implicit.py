"""Gradients of a converged solution, from the equation that it satisfies.

At a fixed point s = T(s, θ), a loss with gradient c in s has gradient (∂T/∂θ)ᵀv in θ, where
v = c + (∂T/∂s)ᵀv. That takes the graph of one step, however many steps found s.
"""

import math
import warnings

import torch
from torch import Tensor

from torch_iista.layers import Layer, State
from torch_iista.layers.base import FixedPoint, Gains
from torch_iista.problems import Problem
from torch_iista.solver.settled import SettledCodes
from torch_iista.support.adjoint import with_adjoint
from torch_iista.support.stopping import Stopping
from torch_iista.support.tensors import norm, safe_divisor


def with_fixed_point_gradient(
    problem: Problem,
    layer: Layer,
    state: State,
    converged: Tensor,
    stopping: Stopping,
    gains: Gains | None = None,
) -> Tensor:
    """`state.x`, connected to all that the problem and the layer depend on."""
    gains = gains or layer.gains(problem)
    equation = _FixedPoint(problem, layer, gains, state, converged, stopping)
    return with_adjoint("solve", equation.adjoint, state.x, *equation.image)


class _FixedPoint:
    """The graph of one step from the solution.

    Where the thresholds have gone to 0, they no longer say which coefficients are free to move.
    There the step is replaced by plain descent on the support, whose fixed point is ∇f = 0 on it.
    """

    def __init__(
        self,
        problem: Problem,
        layer: Layer,
        gains: Gains,
        state: State,
        converged: Tensor,
        stopping: Stopping,
    ) -> None:
        self.dims, self.max_iter = problem.code_dims, stopping.max_iter
        self.converged = problem.operator.for_each_code(converged)
        # A diverged signal's NaN would reach every other signal through A.
        state = layer.at_rest(state).map(lambda tensor: tensor.where(self.converged, 0))
        point = state.map(lambda tensor: tensor.requires_grad_(tensor.real.is_floating_point()))
        image = layer.step(problem, point, gains).tensors()
        step = layer.gradient_step(problem, point.x)
        with torch.no_grad():
            fit = SettledCodes(problem, layer.prox, point.x, stopping)
            unpenalised = torch.full_like(self.converged, layer.fixed_point is FixedPoint.SUPPORT)
            if layer.fixed_point is FixedPoint.SUPPORT_IF_EXACT:
                unpenalised = fit.is_exact(step)
            support = self._free(problem, layer, fit, step, unpenalised)
        self.accuracy = fit.accuracy
        image[0] = torch.where(unpenalised, (point.x - step) * support, image[0])
        # Counters, such as FISTA's t, never settle, and have no effect once x has.
        pairs = [
            (before, after)
            for before, after in zip(point.tensors(), image, strict=True)
            if after.requires_grad and before.shape == point.x.shape
        ]
        self.point, self.image = zip(*pairs, strict=True)

    def _free(
        self, problem: Problem, layer: Layer, fit: SettledCodes, step: Tensor, unpenalised: Tensor
    ) -> Tensor:
        """The coefficients that are free to move. Notes the signals that this leaves in doubt."""
        negligible, support = fit.negligible, fit.support
        is_determined = math.prod(problem.operator.code_shape) <= problem.signal_numel
        if is_determined and layer.fixed_point is FixedPoint.SUPPORT:
            support = torch.ones_like(support)
        self.ambiguous = unpenalised & fit.is_spread(support)
        # A constraint, such as x ≥ 0, holds a coefficient that a nudge cannot move.
        for nudged in (fit.x - safe_divisor(negligible), fit.x + safe_divisor(negligible)):
            held_back = layer.prox.shrink(nudged, negligible.new_zeros(())) - nudged
            support = support & (held_back.abs() <= safe_divisor(negligible) / 2)
        loose = ~support & (step.abs() < negligible)
        self.kinked = unpenalised & loose.any(self.dims, keepdim=True)
        return support

    def adjoint(self, cotangent: Tensor) -> list[Tensor]:
        """v, as the sum of the series c + Jᵀc + (Jᵀ)²c + …"""
        size = norm(cotangent, self.dims)
        used = size > 0
        if count := int((used & ~self.converged).sum()):
            raise RuntimeError(
                f"{count} signals did not converge, so their codes have no gradient: raise "
                "max_iter, or leave them out of the loss with `solution.converged`"
            )
        if count := int((used & self.ambiguous).sum()):
            raise RuntimeError(
                f"{count} solutions are dense exact fits, one of many, so they have no gradient: "
                "leave them out of the loss, or use FISTALayer, whose penalty makes a code unique"
            )
        if count := int((used & self.kinked).sum()):
            warnings.warn(
                f"{count} solutions are sparse exact fits, where x is not smooth: their gradient "
                "holds the support fixed, and is exact only for changes that keep the fit exact",
                stacklevel=1,
            )
        term = [cotangent, *[torch.zeros_like(tensor) for tensor in self.point[1:]]]
        total = [tensor.clone() for tensor in term]
        mark, patience, progressed = torch.inf, max(1000, self.max_iter // 20), 0
        for iteration in range(self.max_iter):
            term = list(
                torch.autograd.grad(self.image, self.point, term, True, materialize_grads=True)
            )
            for sum_, part in zip(total, term, strict=True):
                sum_ += part
            left = torch.stack([norm(part, self.dims) for part in term]).amax(0)
            # A loss that has overflowed is the caller's to handle, as loss scaling does.
            excess = (left / (self.accuracy * safe_divisor(size))).where(size.isfinite(), 0)
            if (excess <= 1).all():
                return total
            if (worst := excess.max().item()) < mark / 2:
                mark, progressed = worst, iteration
            if not math.isfinite(worst) or iteration > progressed + patience:
                break
        raise RuntimeError(
            "the gradient of solve does not converge: the solution is not unique or not stable, "
            f"or max_iter={self.max_iter} is too low"
        )
