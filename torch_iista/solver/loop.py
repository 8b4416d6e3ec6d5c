"""`solve`: it runs a layer until each signal stops, and says where that was."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch_iista import backends
from torch_iista.backends import Backend
from torch_iista.iteration import Runner
from torch_iista.layers import Layer, State
from torch_iista.problems import Problem
from torch_iista.solver import refining
from torch_iista.solver.advice import warn_if_unconverged, warn_if_untrusted, warn_of_similar_atoms
from torch_iista.solver.implicit import with_fixed_point_gradient
from torch_iista.solver.judge import Judge, is_penalised
from torch_iista.solver.rescue import Rescue, gains_in_force
from torch_iista.solver.screen import screened_reasons
from torch_iista.support.stopping import (
    ConvergenceWarning,
    Reason,
    Stopping,
    default_rtol,
    is_among,
)
from torch_iista.support.tensors import (
    Array,
    full_precision,
    is_exported,
    is_traced,
    norm,
    pattern_like,
    require_finite,
)


@dataclass(frozen=True)
class Solution:
    """What `solve` found.

    Attributes:
        x: the codes, (..., n).
        iterations: the steps that each signal took, (...).
        converged: whether each signal met the tolerance, and is not unexplained, (...). It does
            not say that the code can be trusted, as `ended_as(Reason.CONVERGED)` does.
        state: the layer's whole state, from which `solve` can go on. It has no gradient.
        history: if asked for, the record after each step, (steps, ...). A signal that has
            stopped repeats its last. Tries with a lower `rho` follow, and then the result.
        reason: why each signal stopped, (...), as the values of `Reason`.
        searched: whether `refine` searched for each signal's support, (...). Where A or the code
            is too large for that, it only refits and prunes. None without `refine`.
    """

    x: Tensor
    iterations: Tensor
    converged: Tensor
    state: State
    history: Tensor | None = None
    reason: Tensor = field(default_factory=lambda: torch.empty(0, dtype=torch.long))
    searched: Tensor | None = None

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
    refine: bool = False,
) -> Solution:
    """Repeats a layer on each signal until ‖x⁺ − x‖ ≤ tol + rtol·‖x⁺‖.

    A signal that only rests while its threshold falls has not converged. Signals that a
    `GroupSparsity` couples stop together. Each code is then judged by its residual and its number
    of non-zeros, and `Solution.reason` is `CONVERGED` only for those that can be trusted. If the
    problem knows its noise, a self-tuning or adaptive layer that stalls far above it tries again
    with a lower `rho`.

    Args:
        problem: the losses to minimise, such as `LeastSquares(A, y)`.
        layer: the step to repeat, such as `IISTALayer(self_tuning=True)`.
        tol: the absolute tolerance.
        rtol: the relative tolerance. With neither given, it is 1e-6 in float32 and 1e-12 in
            float64, or just above the rounding of A's products if that is coarser, as under TF32.
        max_iter: the most steps that a signal may take, over all its tries.
        start: codes (..., n) to start from, or an earlier `Solution.state`. It is not changed.
        history: True to keep x after each step, or a function of x whose values to keep.
        backend: "fused" for the CPU kernels, "torch" for plain PyTorch, "auto" for the quicker.
        warn: whether to give a `ConvergenceWarning` for signals that run out of steps, diverge,
            or end on a code that is not trusted, and for gains that are known to be unstable.
        differentiable: whether `Solution.x` has gradients, in y, A and the gains. By default it has
            them if y or A requires one. They come from the fixed point, so their memory does not
            grow with the iterations, and `backward` raises for a signal that has none.
        refine: whether to go on from the layer's support, by dropping, adding and swapping atoms
            or groups, and to return the best fit of the plain loss on the support that is found.
            Use it where atoms are similar. The reason and the gradients are then those of that
            fit, while `state` and `iterations` stay the layer's.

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
    if refine:
        refining.require_refinable(problem, layer.prox)
    stopping = Stopping.of(tol, rtol, max_iter, problem.y.dtype)
    if backends.checked(backend) == "fused" and history:
        raise ValueError('the fused kernels keep no history: use backend="auto" or "torch"')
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
        runner = Runner(kernel, history)
        if run := runner.fused(constant, layer, state, stopping):
            reason = screened_reasons(constant, layer, stopping, run)
        else:
            if tol is None and rtol is None:
                stopping = replace(stopping, rtol=attainable_rtol(constant))
            run = runner(constant, layer, state, stopping)
            reason = Judge(constant, layer, stopping).reasons(run.state.x, run.reason)
        factors = None
        if reason is not run.reason and constant.knows_noise and layer.noise_margin:
            judge = Judge(constant, layer, stopping)
            rescue = Rescue(judge, layer, runner, run)
            rescue.lower()
            run, factors = rescue.run, rescue.factors
            reason = judge.reasons(run.state.x, run.reason)
            runner.record(run.state.x)  # since the last try may have been dropped
        x, ended, searched, is_misplaced = run.state.x, run.reason, None, None
        if refine:
            starts = [x] if start is None else [x, state.x]
            x, is_settled, searched = refining.refined(constant, layer.prox, starts, backend)
            ended = ~is_settled * Reason.OUT_OF_STEPS.value
            reason = Judge(constant, layer, stopping, is_refitted=True).reasons(x, ended)
            is_misplaced = refining.is_uncertain(constant, layer.prox, x, searched & (reason == 0))
            runner.record(x)
        elif not is_penalised(layer):
            is_sparse = (ended == 0) & (reason != Reason.DENSE_FIT.value)
            is_misplaced = refining.is_one_swap_from_better(constant, layer.prox, x, is_sparse)
    settled, is_doubted = ended.logical_not(), reason is not ended  # CONVERGED is 0
    if warn:
        warn_if_unconverged(x, settled, None if refine else max_iter)
    if warn and (refine or layer.seeks_sparsity):
        if is_doubted:
            warn_if_untrusted(constant, layer, reason, refine)
        if is_misplaced is not None:
            warn_of_similar_atoms(is_misplaced, refine)
    if is_misplaced is not None:
        reason = reason.masked_fill(is_misplaced & (reason == 0), Reason.IN_DOUBT.value)
    if differentiable and torch.is_grad_enabled():
        with full_precision(x.device):
            if refine:
                x = refining.with_refit_gradient(problem, x, settled)
            else:
                gains = gains_in_force(problem, layer, factors)
                x = with_fixed_point_gradient(problem, layer, run.state, settled, stopping, gains)
    converged = settled & (reason != Reason.UNEXPLAINED) if is_doubted else settled
    return Solution(x, run.iterations, converged, run.state, runner.history(), reason, searched)


def attainable_rtol(problem: Problem) -> float:
    """The default relative tolerance, raised if A's products are rounded coarsely, as by TF32.

    The rounding is measured, since it depends on the device, the product and several settings.
    """
    finest, x = default_rtol(problem.y.dtype), problem.zeros()
    if x.real.dtype != torch.float32 or not x.numel():
        return finest
    x = pattern_like(x)
    once, again = problem.operator(x).flatten(), problem.operator(0.7 * x).flatten() / 0.7
    rounding = (norm(once - again, (0,)) / norm(once, (0,))).item()
    return 4 * rounding if 2e-5 < rounding < 0.02 else finest


def _first_state(problem: Problem, layer: Layer, start: Array | State | None) -> State:
    if start is None:
        return layer.start(problem, problem.zeros())
    x = problem.as_codes(start.x if isinstance(start, State) else start, "start")
    if not x.is_cpu:
        require_finite(x, "start")
    fresh = layer.start(problem, x)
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
