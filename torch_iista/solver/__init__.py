"""The driver that repeats a layer until it converges."""

from torch_iista.solver.advice import warn_if_unconverged
from torch_iista.solver.loop import Solution, attainable_rtol, solve
from torch_iista.support.stopping import ConvergenceWarning, Reason

__all__ = [
    "ConvergenceWarning",
    "Reason",
    "Solution",
    "attainable_rtol",
    "solve",
    "warn_if_unconverged",
]
