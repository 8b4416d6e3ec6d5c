"""`solve`, and the loop that steps each signal until it stops."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_iista import backends
from torch_iista.backends import Backend
from torch_iista.layers import Layer, State
from torch_iista.problems import Problem
from torch_iista.solver.fits import is_dense_fit, is_unexplained, may_mislead
from torch_iista.solver.implicit import with_fixed_point_gradient
from torch_iista.support.stopping import (
    ConvergenceWarning,
    Reason,
    Stopping,
    default_rtol,
    is_among,
)
from torch_iista.support.tensors import (
    Array,
    as_tensor,
    full_precision,
    is_exported,
    is_on_host,
    is_traced,
    norm,
    require_finite,
)

#: Finished signals ride along until this share of the batch is left, since dropping them copies.
_COMPACT_AT = 0.75
#: Off the CPU, asking which signals have finished stalls the device, so it waits this many steps.
_STEPS_BETWEEN_READS = 8
_MISLEADING = {
    Reason.DENSE_FIT: "settled on a dense fit: one of many exact solutions, and not a sparse one. "
    "The thresholds fell too fast or are too low; lower an IISTALayer's alpha, or use "
    "AdaptiveIISTALayer or sparse_encode",
    Reason.UNEXPLAINED: "did not converge to a code that explains them, but stayed at 0 or left "
    "over a third of y: they are too noisy or too dense, or the thresholds are too high. Lower an "
    "AdaptiveIISTALayer's rho, or use IISTALayer(two_sided=True, whiten=True)",
}


@dataclass(frozen=True)
class Solution:
    """What `solve` found.

    Attributes:
        x: the codes, (..., n).
        iterations: the steps that each signal took, (...).
        converged: whether each signal met the tolerance, and is not unexplained, (...).
        state: the layer's whole state, from which `solve` can go on. It has no gradient.
        history: if asked for, the record after each step, (steps, ...). A signal that has
            stopped repeats its last.
        reason: why each signal stopped, (...), as the values of `Reason`.
    """

    x: Tensor
    iterations: Tensor
    converged: Tensor
    state: State
    history: Tensor | None = None
    reason: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.long))

    def ended_as(self, *reasons: Reason) -> Tensor:
        """Whether each signal ended in one of these ways. Unlike `==`, it refuses an `Outcome`."""
        return is_among(self.reason, reasons, Reason)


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

    A signal that only rests while its threshold falls has not converged. Signals that a
    `GroupSparsity` couples stop together.

    Args:
        problem: the losses to minimise, such as `LeastSquares(A, y)`.
        layer: the step to repeat, such as `AdaptiveIISTALayer()`.
        tol: the absolute tolerance.
        rtol: the relative tolerance. With neither given, it is 1e-6 in float32 and 1e-12 in
            float64, or just above the rounding of A's products if that is coarser, as under TF32.
        max_iter: the most steps that a signal may take.
        start: codes (..., n) to start from, or an earlier `Solution.state`. It is not changed.
        history: True to keep x after each step, or a function of x whose values to keep.
        backend: "fused" for the CPU kernels, "torch" for plain PyTorch, "auto" for the quicker.
        warn: whether to give a `ConvergenceWarning` for signals that run out of steps, diverge,
            stay unexplained or settle on a dense fit, and for gains that are known to be unstable.
        differentiable: whether `Solution.x` has gradients, in y, A and the gains. By default it has
            them if y or A requires one. They come from the fixed point, so their memory does not
            grow with the iterations, and `backward` raises for a signal that has none.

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
    problem = layer.posed(problem)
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
        if not problem.y.is_cpu:  # where a problem does not check itself
            require_finite(problem.y, "y")
        state = _first_state(constant, layer, start)
        if warn and (cause := layer.instability(constant)):
            warnings.warn(f"solve may not converge: {cause}", ConvergenceWarning, stacklevel=2)
        kernel = None if history else backends.kernel_for(backend, constant, [layer])
        outcome = kernel and kernel.converge(constant, layer, state, stopping)
        if outcome is None and tol is None and rtol is None:
            stopping = replace(stopping, rtol=attainable_rtol(constant))
        state, iterations, reason = outcome or _iterate(
            constant, layer, state, stopping, record if history else None
        )
        converged = settled = reason.logical_not()  # CONVERGED is 0
        if is_suspect := may_mislead(constant, layer, state.x):
            is_dense = settled & is_dense_fit(constant, layer, state.x, stopping)
            is_stuck = settled & is_unexplained(constant, layer, state.x)
            reason = reason.masked_fill(is_dense, Reason.DENSE_FIT)
            reason = reason.masked_fill(is_stuck, Reason.UNEXPLAINED)
            converged = settled & ~is_stuck
    if warn:
        warn_if_unconverged(state.x, settled, max_iter)
        if is_suspect and layer.seeks_sparsity:
            _warn_if_misleading(reason)
    x = state.x
    if differentiable and torch.is_grad_enabled():
        with full_precision(x.device):
            x = with_fixed_point_gradient(problem, layer, state, settled, stopping)
    if records and iterations.numel():
        del records[int(iterations.max()) :]
    kept = torch.stack(records) if records else None
    return Solution(x, iterations, converged, state, kept, reason)


def attainable_rtol(problem: Problem) -> float:
    """The default relative tolerance, raised if A's products are rounded coarsely, as by TF32.

    The rounding is measured, since it depends on the device, the product and several settings.
    """
    finest, x = default_rtol(problem.y.dtype), problem.zeros()
    if x.real.dtype != torch.float32 or not x.numel():
        return finest
    x = x + torch.arange(x.shape[-1], device=x.device).add(1).square().sin()
    once, again = problem.operator(x).flatten(), problem.operator(0.7 * x).flatten() / 0.7
    rounding = (norm(once - again, (0,)) / norm(once, (0,))).item()
    return 4 * rounding if 2e-5 < rounding < 0.02 else finest


def warn_if_unconverged(x: Tensor, converged: Tensor, max_iter: int) -> None:
    if converged.all():
        return
    cause = f"within {max_iter} iterations" if x.isfinite().all() else "and some diverged"
    message = f"{int((~converged).sum())} of {converged.numel()} signals did not converge {cause}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _warn_if_misleading(reason: Tensor) -> None:
    for kind, trouble in _MISLEADING.items():
        if count := int((reason == kind).sum()):
            message = f"{count} of {reason.numel()} signals {trouble}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _first_state(problem: Problem, layer: Layer, start: Array | State | None) -> State:
    zeros = problem.zeros()
    if start is None:
        return layer.start(problem, zeros)
    x = start.x if isinstance(start, State) else as_tensor(start, "start")
    if x.shape != zeros.shape:
        raise ValueError(f"start must have shape {tuple(zeros.shape)}, not {tuple(x.shape)}")
    if x.is_complex() and not zeros.is_complex():
        raise ValueError("start is complex, but the codes of this problem are real")
    require_finite(x, "start")
    fresh = layer.start(problem, x.to(zeros))
    if not isinstance(start, State):
        return fresh
    if type(start) is not type(fresh):
        raise layer.wrong_state(start)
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
    """The final state, and each signal's steps and reason for stopping."""
    batch, device = problem.batch_shape, state.x.device
    running = torch.ones(batch, dtype=torch.bool, device=device)
    # For the signals still in the batch, and for all of them: steps, reason, then the state.
    kept = [running.long(), running.long(), *state.tensors()]
    final = [each.clone(memory_format=torch.contiguous_format) for each in kept]
    rows = torch.arange(math.prod(batch), device=device)
    gains, is_cheap_to_read = layer.gains(problem), is_on_host(running)

    is_coupled = layer.prox.couples_signals(len(problem.code_dims))
    may_drop = problem.can_select and not (is_coupled or problem.shares_matrices)

    def for_each_signal(length: Tensor) -> Tensor:
        if is_coupled:
            length = layer.prox.pool(length.reshape(batch + (1,) * len(problem.code_dims)))
        return length.reshape(running.shape)

    def flat(tensor: Tensor, dims: int) -> Tensor:
        return tensor.reshape(math.prod(tensor.shape[:dims]), *tensor.shape[dims:])

    def where(condition: Tensor, new: Tensor, old: Tensor) -> Tensor:
        return new.where(condition.view(condition.shape + (1,) * (new.ndim - condition.ndim)), old)

    for iteration in range(1, stopping.max_iter + 1):
        old, state = state, layer.step(problem, state, gains)
        moved = for_each_signal(layer.movement(problem, old, state, gains))
        allowed: Tensor | float = stopping.tol
        if stopping.rtol:
            allowed = allowed + stopping.rtol * for_each_signal(norm(state.x, problem.code_dims))
        diverged, settled = ~moved.isfinite(), moved <= allowed
        is_last = iteration == stopping.max_iter
        stopped = running & (settled | diverged | is_last)
        if record:
            flat(final[2], len(batch))[rows] = flat(where(running, state.x, kept[2]), moved.ndim)
            record(final[2])
        if is_cheap_to_read and len(rows) and not stopped.any():
            continue
        reason = (~settled * Reason.OUT_OF_STEPS).masked_fill(diverged, Reason.DIVERGED)
        now = [torch.full_like(reason, iteration), reason, *state.tensors()]
        kept = [where(stopped, new, old) for new, old in zip(now, kept, strict=True)]
        running = running & ~stopped
        if not (is_cheap_to_read or is_last or iteration % _STEPS_BETWEEN_READS == 0):
            continue
        left = running.flatten().nonzero().flatten()
        if len(left) and not (may_drop and len(left) <= _COMPACT_AT * len(rows)):
            continue
        for whole, part in zip(final, kept, strict=True):
            flat(whole, len(batch))[rows] = flat(part, moved.ndim)
        if not len(left):
            break
        problem, rows = problem.select(left), rows[left]
        running, *kept = (flat(each, moved.ndim)[left] for each in (running, *kept))
        state = type(state)(*(flat(each, moved.ndim)[left] for each in state.tensors()))
        gains = layer.gains(problem)
    return type(state)(*final[2:]), final[0], final[1]
