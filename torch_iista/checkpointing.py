"""Running a stack of layers with less memory, by running most of them twice."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_iista.layers import Layer, State
from torch_iista.problems import Problem
from torch_iista.tensors import is_traced

Step = Callable[[Problem, State | None], State]


def run(
    problem: Problem, steps: Sequence[Step], state: State | None, all_layers: bool
) -> tuple[State, list[Tensor]]:
    """The state after these layers and, if `all_layers`, the codes after each."""
    iterates = []
    for layer in steps:
        state = layer(problem, state)
        if all_layers:
            iterates.append(state.x)
    assert state is not None
    return state, iterates


def run_checkpointed(
    problem: Problem, steps: list[Layer], state: State | None, all_layers: bool
) -> tuple[State, list[Tensor]]:
    """As `run`, but backward gets only one state in √depth, and recomputes what lies between."""
    if is_traced():  # a compiler chooses for itself what to keep, and torch.func cannot recompute
        return run(problem, steps, state, all_layers)
    # The first step derives what all steps share, so a recomputation finds the same caches.
    state, iterates = run(problem, steps[:1], state, all_layers)
    length = math.isqrt(len(steps))
    for first in range(1, len(steps), length):
        segment = [_with_present_weights(layer) for layer in steps[first : first + length]]
        state, more = checkpoint(run, problem, segment, state, all_layers, use_reentrant=False)
        iterates += more
    return state, iterates


def _with_present_weights(layer: Layer) -> Step:
    """By the time of backward, weights that `functional_call` lent the layer are gone from it."""
    weights = dict(layer.named_parameters()) | dict(layer.named_buffers())
    return lambda *arguments: torch.func.functional_call(layer, weights, arguments)
