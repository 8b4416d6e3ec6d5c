"""The driver that repeats a layer until it converges."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_iista import backends
from torch_iista.backends import Backend
from torch_iista.implicit import attach_gradient
from torch_iista.layers import Layer, State
from torch_iista.problems import Problem
from torch_iista.stopping import ConvergenceWarning, Stopping
from torch_iista.tensors import (
    Array,
    as_tensor,
    full_precision,
    is_exported,
    is_traced,
    norm,
    require_finite,
)

#: Finished signals ride along until this share of the batch is left, since dropping them copies.
_COMPACT_AT = 0.75


@dataclass(frozen=True)
class Solution:
    """What `solve` found.

    Attributes:
        x: the codes, (..., n).
        iterations: the steps that each signal took, (...).
        converged: whether each signal met the tolerance, (...).
        state: the layer's whole state, from which `solve` can go on. It has no gradient.
        history: if asked for, the record after each step, (steps, ...). A signal that has
            stopped repeats its last.
    """

    x: Tensor
    iterations: Tensor
    converged: Tensor
    state: State
    history: Tensor | None = None


def solve(
    problem: Problem,
    layer: Layer,
    tol: float | None = None,
    max_iter: int = 50_000,
    *,
    rtol: float | None = None,
    start: Array | State | None = None,
    history: bool | Callable[[Tensor], Tensor] = False,
    backend: Backend = "auto",
    warn: bool = True,
    differentiable: bool | None = None,
) -> Solution:
    """Repeats a layer on each signal until ‖x⁺ − x‖ ≤ tol + rtol·‖x⁺‖.

    A signal that only rests while its threshold falls has not converged.

    Args:
        tol, rtol: with neither given, rtol is 1e-6 in float32 and 1e-12 in float64.
        start: codes (..., n) to start from, or an earlier `Solution.state`. It is not changed.
        history: True to keep x after each step, or a function of x whose values to keep.
        backend: "fused" for the CPU kernels, "torch" for plain PyTorch, "auto" for the quicker.
        warn: whether signals that do not converge raise a `ConvergenceWarning`.
        differentiable: whether `Solution.x` has gradients, in y, A and the gains. None is whether
            y or A requires one. They come from the fixed point, so their memory does not grow
            with the iterations, and `backward` raises for a signal that has none.

    >>> from torch_iista import IISTALayer, LeastSquares
    >>> problem = LeastSquares(torch.eye(2), torch.tensor([[4.0, 0.0], [0.0, 0.0]]))
    >>> solution = solve(problem, IISTALayer(learn=False))
    >>> solution.x.round(decimals=3), solution.converged
    (tensor([[4., 0.],
            [0., 0.]]), tensor([True, True]))
    """
    if not isinstance(problem, Problem) or not isinstance(layer, Layer):
        raise TypeError(
            "solve takes a problem and a layer, as in (LeastSquares(A, y), IISTALayer())"
        )
    if is_traced() and (is_exported() or not torch.compiler.is_compiling()):
        raise RuntimeError(
            "solve stops when the data say so, which export, torch.func and forward-mode "
            "derivatives cannot follow: use UnrolledNet, or backward()"
        )
    stopping = Stopping.of(tol, rtol, max_iter, problem.y.dtype)
    if backends.checked(backend) == "fused" and history:
        raise ValueError('the fused kernels keep no history: use backend="auto" or "torch"')
    records: list[Tensor] = []

    def record(x: Tensor) -> None:
        records.append((history(x) if callable(history) else x).clone())

    if differentiable is None:
        differentiable = torch.is_grad_enabled() and problem.requires_grad
    with torch.no_grad(), full_precision(problem.y.device):
        constant = problem.detach()
        state = _first_state(constant, layer, start)
        outcome = None if history else backends.converge(backend, constant, layer, state, stopping)
        state, iterations, converged = outcome or _iterate(
            constant, layer, state, stopping, record if history else None
        )
    if warn:
        warn_if_unconverged(state.x, converged, max_iter)
    x = state.x
    if differentiable and torch.is_grad_enabled():
        with full_precision(x.device):
            x = attach_gradient(problem, layer, state, converged, stopping)
    return Solution(x, iterations, converged, state, torch.stack(records) if records else None)


def warn_if_unconverged(x: Tensor, converged: Tensor, max_iter: int) -> None:
    if converged.all():
        return
    cause = f"within {max_iter} iterations" if x.isfinite().all() else "and some diverged"
    message = f"{int((~converged).sum())} of {converged.numel()} signals did not converge {cause}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _first_state(problem: Problem, layer: Layer, start: Array | State | None) -> State:
    zeros = problem.zeros()
    if start is None:
        return layer.start(problem, zeros)
    x = start.x if isinstance(start, State) else as_tensor(start, "start")
    if x.shape != zeros.shape:
        raise ValueError(f"start must have shape {tuple(zeros.shape)}, not {tuple(x.shape)}")
    if x.is_complex() and not zeros.is_complex():
        raise ValueError("start is complex, but the problem is real")
    require_finite(x, "start")
    fresh = layer.start(problem, x.to(zeros))
    if not isinstance(start, State):
        return fresh
    if type(start) is not type(fresh):
        raise TypeError(f"{type(layer).__name__} cannot go on from a {type(start).__name__}")
    parts = []
    for name, like in vars(fresh).items():
        given = getattr(start, name)
        if given.shape != like.shape:
            raise ValueError(
                f"start.{name} must have shape {tuple(like.shape)}, not {tuple(given.shape)}"
            )
        parts.append(given.to(like))
    return type(fresh)(*parts)


def _iterate(
    problem: Problem,
    layer: Layer,
    state: State,
    stopping: Stopping,
    record: Callable[[Tensor], None] | None,
) -> tuple[State, Tensor, Tensor]:
    batch = problem.batch_shape
    count = math.prod(batch)
    state = state.map(lambda tensor: tensor.reshape(count, *tensor.shape[len(batch) :]))
    final = state.map(lambda tensor: tensor.clone(memory_format=torch.contiguous_format))
    result = final.map(lambda tensor: tensor.view(batch + tensor.shape[1:]))  # the same memory
    rows = torch.arange(count, device=state.x.device)
    iterations, converged = torch.zeros_like(rows), torch.zeros_like(rows, dtype=torch.bool)
    running = ~converged
    problem = problem.select(rows)
    gains = layer.gains(problem)

    for iteration in range(1, stopping.max_iter + 1):
        old, state = state, layer.step(problem, state, gains)
        moved = layer.movement(problem, old, state, gains).flatten()
        allowed: Tensor | float = stopping.tol
        if stopping.rtol:
            allowed = allowed + stopping.rtol * norm(state.x, problem.code_dims).flatten()
        diverged = ~moved.isfinite()
        settled = (moved <= allowed) & ~diverged
        stopped = running & (settled | diverged | (iteration == stopping.max_iter))
        if record:
            final.x[rows[running]] = state.x[running]
            record(result.x)
        if count and not stopped.any():
            continue
        for kept, current in zip(final.tensors(), state.tensors(), strict=True):
            kept[rows[stopped]] = current[stopped]
        iterations[rows[stopped]], converged[rows[stopped]] = iteration, settled[stopped]
        running = running & ~stopped
        left = running.nonzero().flatten()
        if len(left) == 0:
            break
        if len(left) <= _COMPACT_AT * len(rows):
            problem, rows, running = problem.select(left), rows[left], running[left]
            state, gains = state.map(lambda tensor: tensor[left]), layer.gains(problem)  # noqa: B023
    return result, iterations.view(batch), converged.view(batch)
