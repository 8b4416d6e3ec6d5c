"""The one loop over layers, and the same loop in less memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_iista import backends
from torch_iista.layers import Layer, State
from torch_iista.layers.base import with_gains  # noqa: F401  # earlier releases had it here
from torch_iista.layers.kernel import Kernel
from torch_iista.layers.state import Course, Step
from torch_iista.operators import Matrix
from torch_iista.problems import Problem
from torch_iista.support.quick_gradients import is_inference
from torch_iista.support.tensors import is_traced
from torch_iista.support.torch_internals import have_hooks


@dataclass(frozen=True)
class Pass:
    state: State
    #: The codes after each step, if they were asked for.
    iterates: list[Tensor]
    #: What each step observed, or None.
    observed: list[Tensor | None]

    @property
    def codes(self) -> Tensor:
        return torch.stack(self.iterates) if self.iterates else self.state.x

    def dense_codes(
        self,
        problem: Problem,
        units: Tensor | None = None,
        layout: torch.memory_format = torch.contiguous_format,
    ) -> Tensor:
        """`codes`, for a state that may hold them in another form, or in these units."""
        each = [self.state.dense(x, problem) for x in self.iterates or [self.state.x]]
        each = [_contiguous(x if units is None else x * units, layout) for x in each]
        return torch.stack(each) if self.iterates else each[0]


def quickest_way(
    backend: backends.Backend,
    problem: Problem,
    steps: list[Layer],
    saves_memory: bool,
    start: Tensor | None = None,
) -> Kernel | Course:
    """For a pass from these codes, or from 0: the kernel that runs it, or else its plain course."""
    kernel = None if saves_memory else backends.kernel_to_unroll(backend, problem, steps)
    if not kernel and start is None and not _IN_BLOCKS.lacks(problem, steps):
        kernel = _IN_BLOCKS
    return kernel or steps[0].course(problem, steps, start)


class _InBlocks(Kernel[Layer]):
    """Plain PyTorch on parts of a large batch, whose temporaries stay in a CPU's cache."""

    def lacks(self, problem: Problem, steps: list[Layer]) -> str | None:
        A = problem.operator
        if not (is_inference() and problem.y.is_cpu and type(A) is Matrix and A.A.ndim == 2):
            return "inference with one matrix on the CPU"
        if self._count(problem, steps[0]) < 2 or not problem.can_select or have_hooks(steps):
            return "a large batch that can be parted unseen"
        length = A.code_shape[0]
        are_alone = (s.signals_per_block(length) and not s.prox.couples_signals(1) for s in steps)
        return None if all(are_alone) else "signals that are independent"

    def unroll(self, problem: Problem, steps: list[Layer], all_layers: bool) -> Tensor:
        signals, codes = torch.arange(math.prod(problem.batch_shape), device="cpu"), []
        for part in map(problem.select, signals.tensor_split(self._count(problem, steps[0]))):
            course = steps[0].course(part, steps, None)
            done = run(part, steps, course.first_state, all_layers, course.steps)
            codes.append(done.dense_codes(part, course.units))
        return torch.cat(codes, -2).unflatten(-2, problem.batch_shape)

    @staticmethod
    def _count(problem: Problem, layer: Layer) -> int:
        size = layer.signals_per_block(problem.operator.code_shape[0])
        return math.prod(problem.batch_shape) // (size * torch.get_num_threads()) if size else 0


_IN_BLOCKS = _InBlocks()


def run_and_adapt(
    problem: Problem,
    steps: list[Layer],
    state: State | Course | None,
    all_layers: bool,
    saves_memory: bool,
) -> Pass:
    """A network's pass in PyTorch, after which the layers that are in training adapt."""
    course = state if isinstance(state, Course) else Course(state, steps)
    go = run_checkpointed if saves_memory else run
    done = go(problem, steps, course.first_state, all_layers, course.steps)
    # A layer that runs at several depths adapts once, to the last.
    for layer, observed in dict(zip(steps, done.observed, strict=True)).items():
        if observed is not None:
            with torch.no_grad():
                layer.adapt(observed.detach())
    return done


def run(
    problem: Problem,
    steps: Sequence[Step],
    state: State | None = None,
    all_layers: bool = False,
    prepared: Sequence[Step] = (),
) -> Pass:
    """Takes the steps from `state`, or from x = 0. Each may have been `prepared` by a `Course`."""
    iterates, observed = [], []
    for step, take in zip(steps, prepared or steps, strict=True):
        state = take(problem, state)
        if all_layers:
            iterates.append(state.x)
        is_training = getattr(step, "training", False)
        observed.append(step.observe(problem, state) if is_training else None)  # type: ignore[attr-defined]
    assert state is not None
    return Pass(state, iterates, observed)


def run_checkpointed(
    problem: Problem,
    steps: list[Layer],
    state: State | None = None,
    all_layers: bool = False,
    prepared: Sequence[Step] = (),
) -> Pass:
    """Like `run`, but backward gets only one state in √depth, and recomputes what lies between."""
    if is_traced():  # a compiler chooses for itself what to keep, and torch.func cannot recompute
        return run(problem, steps, state, all_layers, prepared)
    # The first step derives what all steps share, so a recomputation finds the same caches.
    done = run(problem, steps[:1], state, all_layers, prepared[:1])
    length, pairs = math.isqrt(len(steps)), [*zip(steps, prepared or steps, strict=True)]
    for first in range(1, len(steps), length):
        segment = [_AsItIsNow(*pair, problem) for pair in pairs[first : first + length]]
        more = checkpoint(run, problem, segment, done.state, all_layers, use_reentrant=False)
        done = Pass(more.state, done.iterates + more.iterates, done.observed + more.observed)
    return done


class _AsItIsNow:
    """By the time of backward, `adapt` has moved a layer's buffers, and lent weights are gone."""

    def __init__(self, layer: Layer, step: Any, problem: Problem) -> None:
        self.training, self.observe = layer.training, layer.observe
        self.parts = nn.ModuleDict({"layer": layer})
        self.parts.forward = step.__call__
        if isinstance(problem.operator, nn.Module):
            self.parts["operator"] = problem.operator
        self.weights: dict[str, Tensor] | None = None

    def __call__(self, problem: Problem, state: State) -> State:
        if self.weights is not None:
            return torch.func.functional_call(self.parts, self.weights, (problem, state))
        # The pass itself runs on the real buffers, which a step may update, as a batch norm does.
        parts = self.parts
        self.weights = dict(parts.named_parameters()) | dict(parts.named_buffers())
        self.weights |= {name: each.clone() for name, each in parts["layer"].named_buffers("layer")}
        return parts(problem, state)


def _contiguous(x: Tensor, layout: torch.memory_format = torch.contiguous_format) -> Tensor:
    """Its gradient returns in x's own layout: arithmetic on mixed layouts is five times slower."""
    if is_traced():
        return x if layout == torch.contiguous_format else x.contiguous(memory_format=layout)
    if x.is_contiguous(memory_format=layout):
        return x
    order = sorted(range(x.ndim), key=lambda dim: -x.stride()[dim])
    laid_out = x.permute(order)
    laid_out = laid_out.flatten().view(laid_out.shape)  # whose backward makes the copy
    return laid_out.movedim(tuple(range(x.ndim)), order).contiguous(memory_format=layout)
