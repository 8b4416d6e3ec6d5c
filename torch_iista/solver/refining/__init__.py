"""Going on from a layer's support to a better one, and the best code on it."""

from torch_iista.solver.refining.doubts import is_one_swap_from_better, is_uncertain
from torch_iista.solver.refining.in_place import with_refit_gradient
from torch_iista.solver.refining.ways import refined, require_refinable

__all__ = [
    "is_one_swap_from_better",
    "is_uncertain",
    "refined",
    "require_refinable",
    "with_refit_gradient",
]
