"""Stepping each signal until it stops."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_iista.layers import Kernel, Layer, State
from torch_iista.problems import Problem
from torch_iista.support.stopping import Reason, Stopping
from torch_iista.support.tensors import is_on_host, norm

#: Finished signals ride along until this share of the batch is left, since dropping them copies.
_COMPACT_AT = 0.75
#: Off the CPU, asking which signals have finished stalls the device, so it waits this many steps.
_STEPS_BETWEEN_READS = 8


class Run(NamedTuple):
    """The final state, and each signal's steps and `Reason` for stopping."""

    state: State
    iterations: Tensor
    reason: Tensor


class Runner:
    """Runs layers to their end, in a kernel if there is one, and keeps the history if asked to."""

    def __init__(self, kernel: Kernel | None, history: bool | Callable[[Tensor], Tensor]) -> None:
        self.kernel, self.watch = kernel, history
        self.records: list[Tensor] = []

    def fused(self, problem: Problem, layer: Layer, state: State, stopping: Stopping) -> Run | None:
        outcome = self.kernel and self.kernel.converge(problem, layer, state, stopping)
        return Run(*outcome) if outcome else None

    def __call__(
        self,
        problem: Problem,
        layer: Layer,
        state: State,
        stopping: Stopping,
        among_all: Callable[[Tensor], Tensor] = lambda x: x,
    ) -> Run:
        """If the problem is a part of the batch, `among_all` puts its codes among the others."""
        earlier = len(self.records)
        record = (lambda x: self.record(among_all(x))) if self.watch else None
        run = self.fused(problem, layer, state, stopping)
        run = run or _iterate(problem, layer, state, stopping, record)
        if self.records and run.iterations.numel():  # off the CPU, the loop may have run on
            del self.records[earlier + int(run.iterations.max()) :]
        return run

    def record(self, x: Tensor) -> None:
        if self.watch:
            self.records.append((self.watch(x) if callable(self.watch) else x).clone())

    def history(self) -> Tensor | None:
        return torch.stack(self.records) if self.records else None


def can_part(problem: Problem, layer: Layer) -> bool:
    """Whether some signals can go on without the others, and without copying shared matrices."""
    is_coupled = layer.prox.couples_signals(len(problem.code_dims))
    return problem.can_select and not (is_coupled or problem.shares_matrices)


def where(condition: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """`new` for the signals for which the condition holds, and `old` for the others."""
    return new.where(condition.view(condition.shape + (1,) * (new.ndim - condition.ndim)), old)


def _iterate(
    problem: Problem,
    layer: Layer,
    state: State,
    stopping: Stopping,
    record: Callable[[Tensor], None] | None,
) -> Run:
    batch, device = problem.batch_shape, state.x.device
    running = torch.ones(batch, dtype=torch.bool, device=device)
    # For the signals still in the batch, and for all of them: steps, reason, then the state.
    kept = [running.long(), running.long(), *state.tensors()]
    final = [each.clone(memory_format=torch.contiguous_format) for each in kept]
    rows = torch.arange(math.prod(batch), device=device)
    gains, is_cheap_to_read = layer.gains(problem), is_on_host(running)

    is_coupled = layer.prox.couples_signals(len(problem.code_dims))
    may_drop = can_part(problem, layer)

    def for_each_signal(length: Tensor) -> Tensor:
        if is_coupled:
            length = layer.prox.pool(length.reshape(batch + (1,) * len(problem.code_dims)))
        return length.reshape(running.shape)

    def flat(tensor: Tensor, dims: int) -> Tensor:
        return tensor.reshape(math.prod(tensor.shape[:dims]), *tensor.shape[dims:])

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
    return Run(type(state)(*final[2:]), final[0], final[1])
