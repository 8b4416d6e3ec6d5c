"""The one loop over layers, and the same loop in less memory."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_iista import backends
from torch_iista.layers import Layer, State
from torch_iista.layers.base import Gains
from torch_iista.layers.kernel import Kernel
from torch_iista.problems import Problem
from torch_iista.support.tensors import is_traced

#: A layer, or anything else that takes (problem, state) to the next state.
Step = Callable[[Problem, Any], State]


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

    def dense_codes(self, problem: Problem) -> Tensor:
        """`codes`, for a state that may hold them in another form."""
        each = [_contiguous(self.state.dense(x, problem)) for x in self.iterates or [self.state.x]]
        return torch.stack(each) if self.iterates else each[0]


def quickest_way(
    backend: backends.Backend, problem: Problem, steps: list[Layer], saves_memory: bool
) -> Kernel | State | None:
    """For a pass from x = 0: the kernel that runs it, or else the state that PyTorch starts at."""
    kernel = None if saves_memory else backends.kernel_to_unroll(backend, problem, steps)
    return kernel or steps[0].opening(problem, steps)


def run_and_adapt(
    problem: Problem, steps: list[Layer], state: State | None, all_layers: bool, saves_memory: bool
) -> Pass:
    """A network's pass in PyTorch, after which the layers that are in training adapt."""
    done = (run_checkpointed if saves_memory else run)(problem, steps, state, all_layers)
    # A layer that runs at several depths adapts once, to the last.
    for layer, observed in dict(zip(steps, done.observed, strict=True)).items():
        if observed is not None:
            with torch.no_grad():
                layer.adapt(observed.detach())
    return done


def run(
    problem: Problem, steps: Sequence[Step], state: State | None = None, all_layers: bool = False
) -> Pass:
    """Takes the steps from `state`, or from x = 0."""
    iterates, observed = [], []
    for step in steps:
        state = step(problem, state)
        if all_layers:
            iterates.append(state.x)
        is_training = getattr(step, "training", False)
        observed.append(step.observe(problem, state) if is_training else None)  # type: ignore[attr-defined]
    assert state is not None
    return Pass(state, iterates, observed)


def with_gains(layer: Layer, gains: Gains) -> Step:
    """A layer's step with gains that are already worked out. It needs a state to start from."""
    return lambda problem, state: layer.step(problem, state, gains)


def run_checkpointed(
    problem: Problem, steps: list[Layer], state: State | None = None, all_layers: bool = False
) -> Pass:
    """Like `run`, but backward gets only one state in √depth, and recomputes what lies between."""
    if is_traced():  # a compiler chooses for itself what to keep, and torch.func cannot recompute
        return run(problem, steps, state, all_layers)
    # The first step derives what all steps share, so a recomputation finds the same caches.
    done = run(problem, steps[:1], state, all_layers)
    length = math.isqrt(len(steps))
    for first in range(1, len(steps), length):
        segment = [_AsItIsNow(layer, problem) for layer in steps[first : first + length]]
        more = checkpoint(run, problem, segment, done.state, all_layers, use_reentrant=False)
        done = Pass(more.state, done.iterates + more.iterates, done.observed + more.observed)
    return done


class _AsItIsNow:
    """By the time of backward, `adapt` has moved a layer's buffers, and lent weights are gone."""

    def __init__(self, layer: Layer, problem: Problem) -> None:
        self.training, self.observe = layer.training, layer.observe
        self.parts = nn.ModuleDict({"layer": layer})
        self.parts.forward = layer.__call__
        if isinstance(problem.operator, nn.Module):
            self.parts["operator"] = problem.operator
        self.weights = dict(self.parts.named_parameters()) | dict(self.parts.named_buffers())
        self.weights |= {name: each.clone() for name, each in layer.named_buffers("layer")}

    def __call__(self, problem: Problem, state: State) -> State:
        return torch.func.functional_call(self.parts, self.weights, (problem, state))


def _contiguous(x: Tensor) -> Tensor:
    """Its gradient returns in x's own layout: arithmetic on mixed layouts is five times slower."""
    if is_traced() or x.is_contiguous():
        return x
    order = sorted(range(x.ndim), key=lambda dim: -x.stride()[dim])
    laid_out = x.permute(order)
    laid_out = laid_out.flatten().view(laid_out.shape)  # whose backward makes the copy
    return laid_out.movedim(tuple(range(x.ndim)), order).contiguous()
