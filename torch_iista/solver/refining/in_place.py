"""What products with A alone can do on a support: refit, prune and differentiate."""

import math

import torch
from torch import Tensor

from torch_iista.encoder.linear import conjugate_gradients
from torch_iista.operators import Matrix
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.solver.refining.losses import (
    FLATTEST,
    dispersion,
    in_double,
    price_of,
    slopes_and_bends,
)
from torch_iista.support.adjoint import with_adjoint
from torch_iista.support.tensors import copy_with, narrowed, norm, safe_divisor, squares, widened

_NEWTON_STEPS, _PRODUCTS, _HALVINGS, _PRUNINGS = 20, 200, 20, 8


def pruned(problem: Problem, prox: Prox, x: Tensor) -> tuple[Tensor, Tensor]:
    """The best code on what is left of x's support, and whether each fit came to rest.

    A group goes if it would not pay its price even if no other could make up for it.
    """
    A, rows = problem.operator, problem.signal_numel
    dims, parts = tuple(range(-A.signal_ndim, 0)), 1 + x.is_complex()
    sizes = prox.magnitude(x * A.atom_norms)
    if (most := max(1, rows // (2 * parts))) < math.prod(A.code_shape):  # more would fit the noise
        largest = sizes.flatten(-A.code_ndim).topk(most + 1).values
        x = x * (sizes > A.for_each_code(largest[..., -1]))
    x, is_settled = _refitted(problem, prox, x)
    size = prox.group_size(x.real) * x.real.new_ones(())
    groups = math.prod(A.code_shape) / (1 if prox.couples_signals(A.code_ndim) else size.mean())
    price = price_of(parts * size, float(groups), rows)
    for _ in range(_PRUNINGS):
        slopes, bends = slopes_and_bends(problem, A(x))
        bends = (bends.real + bends.imag if bends.is_complex() else bends).sum(dims)
        used = parts * (x != 0).sum(problem.code_dims) / rows
        spread = dispersion(problem, squares(slopes).sum(dims), bends, used)
        if problem.knows_noise:
            spread = problem.noise**2 / (1 + problem.y.is_complex())  # type: ignore[operator]
        worth = squares(x * A.atom_norms) * A.for_each_code(bends / rows / safe_divisor(spread))
        is_weak = (x != 0) & (size * prox.pool(worth) < price) & A.for_each_code(spread > 0)
        if not is_weak.any():
            break
        x, is_settled = _refitted(problem, prox, x * ~is_weak)
    return x, is_settled


def _refitted(problem: Problem, prox: Prox, x: Tensor) -> tuple[Tensor, Tensor]:
    A, eps = problem.operator, torch.finfo(x.dtype).eps
    values = problem.loss_values(A(x))
    is_running = torch.ones_like(values, dtype=torch.bool)
    for _ in range(_NEWTON_STEPS):
        g = problem.gradient(x)
        is_free = prox.magnitude(x) > 0
        is_free = is_free & ((x > 0) | (g < 0)) if prox.needs_real_codes else is_free
        step = -_solved(problem, x, is_free, g, _PRODUCTS, FLATTEST)[0]
        length = is_running.to(values.dtype)
        for _ in range(_HALVINGS):
            trial = x + A.for_each_code(length) * step
            trial = trial.relu() if prox.needs_real_codes else trial
            found = problem.loss_values(A(trial))
            if not (is_worse := is_running & ~(found <= values + 4 * eps * values.abs())).any():
                break
            length = length.where(~is_worse, length / 4)
        is_running &= ~is_worse
        moved, size = (norm(each * A.atom_norms, problem.code_dims) for each in (trial - x, x))
        x, values = trial.where(A.for_each_code(is_running), x), found.where(is_running, values)
        is_running &= (moved > eps**0.5 * size).view(values.shape)
        if not is_running.any():
            break
    return x, ~is_running


def with_refit_gradient(problem: Problem, x: Tensor, is_settled: Tensor) -> Tensor:
    """x, connected to all that ∇f = 0 on its support depends on."""
    matrix = problem.operator.as_matrix()
    wide = in_double(problem) if matrix else problem
    if matrix and wide is not problem and problem.operator.signal_ndim == 1:
        wide = copy_with(wide, operator=Matrix(widened(matrix.A).to(wide.y.dtype)))
    point = x if wide is problem else widened(x)
    support, steps = point != 0, min(200 + 20 * problem.signal_numel, 4000)
    numbers = support.sum(problem.code_dims) * (1 + x.is_complex())
    is_unique = is_settled.to(numbers.device) & (numbers <= problem.signal_numel)

    def adjoint(cotangent: Tensor) -> list[Tensor]:
        v, is_solved = _solved(wide, point, support, cotangent, steps)
        # A loss that has overflowed is the caller's to handle, as loss scaling does.
        size = norm(cotangent * support, problem.code_dims)
        is_used = ((size > 0) & size.isfinite()).view(problem.batch_shape)
        if count := int((is_used & ~(is_solved & is_unique)).sum()):
            raise RuntimeError(
                f"{count} refined codes have no gradient, because their fit did not settle or is "
                "one of many: leave them out of the loss with `solution.ended_as`"
            )
        return [-v.where(size.isfinite(), cotangent)]

    return narrowed(with_adjoint("solve", adjoint, point, wide.gradient(point) * support), x)


def _solved(
    problem: Problem, x: Tensor, support: Tensor, target: Tensor, steps: int, ridge: float = 0.0
) -> tuple[Tensor, Tensor]:
    """H⁻¹·target for the Hessian H of f on the support, and whether that was found."""
    A = problem.operator
    norms, flat = A.atom_norms.detach(), (-1, *A.code_shape)
    with torch.inference_mode(False), torch.enable_grad():
        prediction = A(x).detach().clone().requires_grad_()
        slopes = problem.loss_gradient(prediction)

    def curvature(v: Tensor) -> Tensor:
        image = A(v.view(x.shape) / norms)
        (bent,) = torch.autograd.grad(slopes, prediction, image, True, materialize_grads=True)
        found = A.adjoint(bent + ridge * problem.curvature * image) / norms * support
        return found.reshape(flat)

    target = target * support / norms
    size, rtol = safe_divisor(norm(target, problem.code_dims)), torch.finfo(x.dtype).eps ** 0.7
    v, is_solved = conjugate_gradients(curvature, (target / size).reshape(flat), rtol, steps)
    return v.view(x.shape) * size / norms, is_solved.view(problem.batch_shape)
