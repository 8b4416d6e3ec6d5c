"""The arrays that Python hands to the kernels. An array that is not needed is empty."""

from typing import NamedTuple

from numpy import ndarray

#: The columns of `Schedule.gains`. A layer leaves at 0 those that it does not have.
GAIN_NAMES = ("k_i", "alpha", "tau", "mu", "rho", "gamma", "nu")
K_I, ALPHA, TAU, MU, RHO, GAMMA, NU = range(len(GAIN_NAMES))


class Matrices(NamedTuple):
    """The gradient in two forms, for A = basis·R·diag(norms). Matrices are stored as panels.

    residual form:  g = (w ⊙ (x·Rᵀ − y·basis))·R     for any weights w
    Gram form:      g = x·gram − y·pullback          for one w, and quicker while x is sparse
    """

    rows: ndarray  # R
    columns: ndarray  # Rᵀ
    basis: ndarray  # empty for the identity
    inverse_norms: ndarray  # (n,)
    gram: ndarray
    pullback: ndarray


class Schedule(NamedTuple):
    """The rule, and its gains at each step. Steps beyond the last row repeat it."""

    is_adaptive: bool
    nonnegative: bool
    gains: ndarray  # (steps, GAIN_NAMES)
    weights: ndarray  # (steps, rank)
    atoms: float
    rank: float
    power_floor: float


class Limits(NamedTuple):
    steps: int
    tol: float  # negative to take every step
    rtol: float


class Batch(NamedTuple):
    """Signals as rows. The kernel starts from the state here, if it is given, and updates it."""

    y: ndarray
    x: ndarray  # read only with `memory`; always written
    memory: ndarray  # the previous x if adaptive, and otherwise the last gradient
    control: ndarray  # u if adaptive, and otherwise λ
    outcome: ndarray  # float64 (signals, OUTCOME_WIDTH)
    tape: ndarray  # (steps, signals, n): each step's x, in standard units


#: The columns of `Batch.outcome`. SIZE is the signal's unit, and MOVED its last step's length.
SIZE, STEPS, CONVERGED, SIGMA, MOVED = range(5)
OUTCOME_WIDTH = 5
