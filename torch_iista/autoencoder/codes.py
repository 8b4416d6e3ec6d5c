"""An autoencoder's codes and their prediction, found with as few dense tensors as possible."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_iista.layers.budget_kernel import BudgetKernel
from torch_iista.layers.budget_state import ListedState
from torch_iista.layers.state import Course
from torch_iista.network import UnrolledNet
from torch_iista.network.loop import quickest_way, run_and_adapt
from torch_iista.network.statistics import adapting_once
from torch_iista.operators import Matrix
from torch_iista.problems import LeastSquares
from torch_iista.support.tensors import full_precision, needs_gradient

#: The places of the non-zeros in the flattened codes, in rising order, and their values.
Entries = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Explanation:
    #: Dense codes, or if there are `atoms`, the values on each signal's list of those.
    x: Tensor
    prediction: Tensor
    atoms: Tensor | None = None
    code_length: int = 0

    def dense(self) -> Tensor:
        if self.atoms is None:
            return self.x
        zeros = self.x.new_zeros(*self.x.shape[:-1], self.code_length)
        return zeros.scatter_(-1, self.atoms, self.x)

    def entries(self) -> Entries:
        """The non-zeros of codes for a batch of one dimension."""
        places, values = _entries(self.x)
        if self.atoms is None:
            return places, values
        signals = places // self.x.shape[1]
        places, order = (signals * self.code_length + self.atoms.flatten()[places]).sort()
        return places, values[order]


def explain(net: UnrolledNet, y: Tensor, fused: bool = True) -> Explanation:
    """What `net(y)` and `net.decode` give, for a network that learns a matrix.

    The kernel and the lists have D·x without a dense product, and normalise the atoms themselves.
    A hook on the network may change the codes, so then it is called as any module is.
    """
    steps, weight = net.steps, net.dictionary.weight
    saves_memory = net.checkpoint and torch.is_grad_enabled()
    with full_precision(weight.device):
        if net.is_plain:
            # Without gradients, the network keeps what it derived last time.
            A = Matrix(weight) if needs_gradient(weight) else net.dictionary.operator()
            problem = LeastSquares(A, y)
            way = quickest_way(net.backend if fused else "torch", problem, steps, saves_memory)
            if isinstance(way, BudgetKernel):
                with adapting_once(steps, problem.y):
                    return Explanation(*way.explain(problem, steps))
            if isinstance(way, Course) and isinstance(way.first_state, ListedState):
                with adapting_once(steps, problem.y):
                    state: Any = run_and_adapt(problem, steps, way, False, saves_memory).state
                return Explanation(state.x, state.prediction, state.atoms, weight.shape[1])
        x = net(y)
        return Explanation(x, net.decode(x))


def entries_by_chunks(encode: Callable[[Tensor], Tensor], y: Tensor, size: int) -> Entries:
    """The non-zeros of y's codes. Backward encodes each chunk again, to save memory."""
    size = max(size, 1)
    chunks = y.split(size)

    def entries(chunk: Tensor, first: int) -> Entries:
        codes = encode(chunk)
        places, values = _entries(codes)
        return places + first * codes.shape[1], values

    if len(chunks) > 1 and torch.is_grad_enabled():
        entries = partial(checkpoint, entries, use_reentrant=False)
    found = [entries(chunk, number * size) for number, chunk in enumerate(chunks)]
    places, values = zip(*found, strict=True)
    return torch.cat(places), torch.cat(values)


def as_coo(places: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    indices = torch.stack(torch.unravel_index(places, shape))
    return torch.sparse_coo_tensor(
        indices, values, shape, is_coalesced=True, check_invariants=False
    )


def _entries(codes: Tensor) -> Entries:
    places = codes.detach().flatten().nonzero()[:, 0]
    return places, codes.flatten()[places]
