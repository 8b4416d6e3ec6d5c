"""The search's moves as tests of a code: whether another support is better, or nearly as good."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_iista.operators import Matrix
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.solver.refining.fit import refitted
from torch_iista.solver.refining.layout import Layout, Searches, as_dense, widest_of
from torch_iista.solver.refining.likeness import may_use_twins, mislead_a_layer, mislead_a_search
from torch_iista.solver.refining.moves import Model
from torch_iista.solver.refining.search import MOST_ENTRIES, marks
from torch_iista.solver.refining.ways import lacks

#: The most atoms and entries of an operator that is read into a matrix, only to test codes.
_READ = 1024, 2**22
#: The numbers in the largest tensor of a test. More would leave a CPU's cache.
_AT_ONCE = 2**19
#: A move that loses this much deviance still counts as e times less likely than not. Odds from a
#: likelihood would take 2, but each move also stands for others that the search has not seen.
_TEMPERATURE = 8.0
#: The most of a trusted code's energy that is expected to be wrong.
_MOST_RISK = 0.02


def is_one_swap_from_better(
    problem: Problem, prox: Prox, x: Tensor, among: Tensor
) -> Tensor | None:
    """Which of these codes a swap would clearly improve. None if no atoms are alike."""
    if lacks(problem, prox) or not among.any():
        return None
    A = problem.operator
    if A.as_matrix() is None and (
        math.prod(A.code_shape) > _READ[0]
        or not may_use_twins(problem, x.where(A.for_each_code(among), 0))
    ):
        return None
    return _tested(problem, prox, x, among, _is_beaten, partial(mislead_a_layer, x=x, among=among))


def is_uncertain(problem: Problem, prox: Prox, x: Tensor, among: Tensor) -> Tensor | None:
    """Which of these refined codes have rivals that are far away, and fit about as well."""
    return _tested(problem, prox, x, among, _is_risky, mislead_a_search) if among.any() else None


def _tested(
    problem: Problem,
    prox: Prox,
    x: Tensor,
    among: Tensor,
    test: Callable[[Searches, Model], Tensor],
    suspects: Callable[[Matrix], Tensor | None],
) -> Tensor | None:
    if (matrix := as_dense(problem, *_READ)) is None or (is_suspect := suspects(matrix)) is None:
        return None
    x = x.where(problem.operator.for_each_code(x.isfinite().all(problem.code_dims)), 0)
    tried = among & ((x != 0).flatten(len(problem.batch_shape)) & is_suspect).any(-1)
    widest = widest_of(problem, x * problem.operator.for_each_code(tried))
    if not 0 < widest <= MOST_ENTRIES:
        return None
    layout, found = Layout(problem, prox, matrix.A), torch.zeros_like(among).flatten()
    flat = layout.flat(x)
    for part in layout.parts(widest, _AT_ONCE, tried.flatten()):
        searches, codes = part.searches, part.taken_from(flat)
        model = Model(searches, refitted(searches, searches.energies(codes) > 0, codes))
        found[searches.signals] = test(searches, model)[:, None].to(found.device)
    return found.view(among.shape) & among


def _is_beaten(searches: Searches, model: Model) -> Tensor:
    """By more than the best of all groups gains from noise alone."""
    moves, clear = model.swaps(), 2 * math.log(max(len(searches.sizes), 8))
    is_idle = model.drops().savings > 0  # to swap one that only fits noise would change little
    savings, places = moves.savings.masked_fill(is_idle, -torch.inf).max(1)
    if len(rows := (savings > 1).nonzero()[:, 0]):  # the model can only estimate a large gain
        part, old = searches.select(rows), model.fit.select(rows)
        support = old.support ^ marks(moves.groups[rows, places[rows]], old.support)
        savings[rows] = refitted(part, support, old.x).saves(old, part)
    return savings > clear


def _is_risky(searches: Searches, model: Model) -> Tensor:
    """The risk is each group's energy times the chance that it should go, plus the noise's part."""
    energies = searches.energies(model.fit.x)
    chances = torch.zeros_like(energies)
    for savings, groups in (model.drops(), model.swaps(), *model.compound()):
        chance = (savings / _TEMPERATURE).sigmoid()[..., None].expand_as(groups)
        chances.scatter_reduce_(1, groups.flatten(1), chance.flatten(1), "amax")
    risk = (chances * energies).sum(1)
    if not searches.problem.expects_misfit:  # whose coefficients are always rough
        risk = risk + model.variance()
    return risk > _MOST_RISK * energies.sum(1)
