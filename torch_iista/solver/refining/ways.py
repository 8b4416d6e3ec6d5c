"""Which search refines a problem's codes."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_iista.backends import Backend
from torch_iista.encoder.encode import Outcome, encoded
from torch_iista.encoder.request import Request
from torch_iista.problems import Problem
from torch_iista.prox import GroupSparsity, Prox
from torch_iista.solver.refining.in_place import pruned
from torch_iista.solver.refining.layout import Layout, as_dense, widest_of
from torch_iista.solver.refining.likeness import mislead_a_search
from torch_iista.solver.refining.search import MOST_ENTRIES, search

#: The most atoms and entries of an operator that is read into a matrix for the general search.
_SEARCHED = 4096, 2**24
#: The most atoms of an operator that `sparse_encode` is given, and its most moves from one start.
_MOST_ENCODED, _MOST_MOVES = 2**15, 5000
#: The entries of the largest tensor that one batch of searches should hold.
_AT_ONCE = 2**21


class Refined(NamedTuple):
    x: Tensor
    #: For each signal: whether its refit and its search came to rest, and whether it had a search.
    is_settled: Tensor
    is_searched: Tensor


def require_refinable(problem: Problem, prox: Prox) -> None:
    if need := lacks(problem, prox):
        raise ValueError(f"refine=True needs {need}")


def lacks(problem: Problem, prox: Prox) -> str | None:
    if not (prox.fused_as or type(prox) is GroupSparsity):
        return (
            f"plain, non-negative or group sparsity, not {prox}. For a number of non-zeros, use "
            "sparse_encode(A, y, nonzeros=k)"
        )
    if type(problem).loss_values is Problem.loss_values or not problem._selects:
        return f"the loss's value: give {type(problem).__name__} a loss_values, and per_signal"
    return None


def refined(problem: Problem, prox: Prox, starts: list[Tensor], backend: Backend) -> Refined:
    """From the layer's codes, and from any others that follow them."""
    A, x = problem.operator, starts[0]
    everyone = torch.ones(problem.batch_shape, dtype=torch.bool, device=x.device)
    if not x.numel():
        return Refined(x, everyone, everyone)
    starts = [each.nan_to_num(0, 0, 0) for each in starts]
    is_affordable = A.as_matrix() is not None or math.prod(A.code_shape) <= _MOST_ENCODED
    if problem.is_least_squares and not prox.has_groups and is_affordable:
        return _by_the_encoder(problem, prox, starts, backend)
    widest = min(widest_of(problem, x), problem.signal_numel)
    matrix = as_dense(problem, *_SEARCHED) if widest <= MOST_ENTRIES else None
    if matrix is None:
        return Refined(*pruned(problem, prox, x), ~everyone)
    layout, is_rugged = Layout(problem, prox, matrix.A), mislead_a_search(matrix) is not None
    flats, is_settled = [layout.flat(each) for each in starts], everyone.flatten().clone()
    for part in layout.parts(widest, _AT_ONCE):
        fit = search(part.searches, [part.taken_from(flat) for flat in flats], is_rugged)
        part.put_into(flats[0], fit.x)
        is_settled[part.searches.signals] = fit.is_settled[:, None].to(x.device)
    return Refined(layout.shaped(flats[0]), is_settled.view(everyone.shape), everyone)


def _by_the_encoder(
    problem: Problem, prox: Prox, starts: list[Tensor], backend: Backend
) -> Refined:
    noise = problem.noise[..., None] if problem.knows_noise else None  # type: ignore[index]
    told = None, None, noise, None, starts[1] if starts[1:] else None, prox.needs_real_codes, True
    request = Request.of(problem.operator, problem.y, *told)
    request = replace(request, rough=starts[0].reshape(len(request.y), -1))
    x, *_, outcome = encoded(request, _MOST_MOVES, backend, details=True)
    outcome = outcome.view(problem.batch_shape)
    is_searched = outcome != Outcome.TOO_MANY_ATOMS.value
    return Refined(x.view(starts[0].shape), outcome != Outcome.OUT_OF_STEPS.value, is_searched)
