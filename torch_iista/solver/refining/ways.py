"""Which search refines a problem's codes, and the test that tells whether they need it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_iista.backends import Backend
from torch_iista.encoder.encode import Outcome, encoded
from torch_iista.encoder.request import Request
from torch_iista.operators import Matrix
from torch_iista.problems import Problem
from torch_iista.prox import GroupSparsity, Prox
from torch_iista.solver.refining.in_place import pruned
from torch_iista.solver.refining.layout import Layout, as_dense
from torch_iista.solver.refining.search import best_swap, search
from torch_iista.support.tensors import norm, safe_divisor

#: The most atoms and entries of an operator that is read into a matrix: to search, and to judge.
_SEARCHED, _JUDGED = (4096, 2**24), (1024, 2**22)
#: A code with more real entries than this is too large to search, or to judge.
_MOST_ENTRIES = 1024
#: The most atoms of an operator that `sparse_encode` is given.
_MOST_ENCODED = 2**15
#: Atoms are similar from this cosine on.
_SIMILAR = 0.6


class Refined(NamedTuple):
    x: Tensor
    #: For each signal: whether its refit and its search came to rest, and whether it had a search.
    is_settled: Tensor
    is_searched: Tensor


def require_refinable(problem: Problem, prox: Prox) -> None:
    if need := _lacks(problem, prox):
        raise ValueError(f"refine=True needs {need}")


def _lacks(problem: Problem, prox: Prox) -> str | None:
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
    widest = min(_widest(problem, x), problem.signal_numel)
    matrix = as_dense(problem, *_SEARCHED) if widest <= _MOST_ENTRIES else None
    if matrix is None:
        return Refined(*pruned(problem, prox, x), ~everyone)
    layout = Layout(problem, prox, matrix)
    flats, is_settled = [layout.flat(each) for each in starts], everyone.flatten().clone()
    for part in layout.parts(widest):
        fit = search(part.searches, [part.taken_from(flat) for flat in flats])
        part.put_into(flats[0], fit.x)
        is_settled[part.searches.signals] = fit.is_settled[:, None].to(x.device)
    return Refined(layout.shaped(flats[0]), is_settled.view(everyone.shape), everyone)


def _by_the_encoder(problem: Problem, prox: Prox, starts: list[Tensor], backend: Backend) -> Refined:
    noise = problem.noise[..., None] if problem.knows_noise else None  # type: ignore[index]
    told = None, None, noise, None, starts[0], prox.needs_real_codes, True
    x, *_, outcome = encoded(Request.of(problem.operator, problem.y, *told), 5000, backend, True)
    outcome = outcome.view(problem.batch_shape)
    is_searched = outcome != Outcome.TOO_MANY_ATOMS
    return Refined(x.view(starts[0].shape), outcome != Outcome.OUT_OF_STEPS, is_searched)


def is_one_swap_from_better(
    problem: Problem, prox: Prox, x: Tensor, reason: Tensor
) -> Tensor | None:
    """Which of the trusted codes a swap would clearly improve. None if no atoms are similar."""
    if _lacks(problem, prox) or (matrix := as_dense(problem, *_JUDGED)) is None:
        return None
    own = problem.operator.as_matrix() or Matrix(matrix)
    if (has_twin := own.derive(_has_twin, lambda: _has_twin(matrix))) is None:
        return None
    among = (reason == 0) & ((x != 0).flatten(len(problem.batch_shape)) & has_twin).any(-1)
    if not among.any() or (widest := _widest(problem, x * problem.operator.for_each_code(among))) > _MOST_ENTRIES:
        return None
    layout, found = Layout(problem, prox, matrix), torch.zeros_like(among).flatten()
    flat = layout.flat(x * problem.operator.for_each_code(reason == 0))
    for part in layout.parts(widest, among.flatten()):
        saving = best_swap(part.searches, part.taken_from(flat))
        is_clear = saving > 2 * math.log(max(len(layout.sizes), 8))
        found[part.searches.signals] = is_clear[:, None].to(found.device)
    return found.view(among.shape) & (reason == 0)


def _has_twin(A: Tensor) -> Tensor | None:
    """Whether each atom is similar to another, or None if none is. Too many to compare all are."""
    if A.shape[:-2].numel() * A.shape[-1] ** 2 > 2**24:
        return torch.ones((), dtype=torch.bool, device=A.device)
    unit = A / safe_divisor(norm(A, (-2,)))
    cosines = (unit.mH @ unit).abs()
    cosines.diagonal(dim1=-2, dim2=-1).zero_()
    has_twin = cosines.amax(-1) > _SIMILAR
    return has_twin if has_twin.any() else None


def _widest(problem: Problem, x: Tensor) -> int:
    return int((x != 0).sum(problem.code_dims).max()) * (1 + x.is_complex())
