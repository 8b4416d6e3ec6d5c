"""The arrays that Python hands to the kernels. An array that is not needed is empty."""

from typing import NamedTuple, Protocol

from numpy import ndarray

#: Signals that share each pass over a matrix. Their vectors must fit in the L2 cache beside it.
BLOCK = 32
#: The vectors that the kernel keeps for each signal. A rule's own start at OWN.
Y, TARGET, RESIDUAL, X, PREVIOUS, GRADIENT, OWN = range(7)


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
    #: s², and `to_noise` and `to_error` of a `Balance`, if γ follows each signal's residual.
    balance: ndarray


class Rule(Protocol):
    """An update rule with its gains: a NamedTuple, whose methods numba compiles.

    Each takes one signal's vectors, (fields, padded length), and the `width` of a code in them.
    """

    @property
    def gains(self) -> ndarray:
        """(steps, gains). Steps beyond the last row repeat it."""

    @property
    def weights(self) -> ndarray:
        """(steps, rank), the w of `Matrices`."""

    def start(self, vectors: ndarray, size: float) -> int:
        """Fills the rule's own vectors at x = 0, given GRADIENT and SIZE. Returns the NOTE."""

    def step(self, vectors: ndarray, width: int, gains: ndarray) -> float:
        """Moves X and PREVIOUS on, given GRADIENT. What it returns is kept as the LEVEL."""

    def lingering(self, vectors: ndarray, width: int, gains: ndarray, earlier: float) -> float:
        """A length that must be small too for convergence. The step before moved `earlier`."""


class Limits(NamedTuple):
    steps: int
    tol: float  # negative to take every step
    rtol: float
    rounding: float = 0.0  # a move of this share of x, in standard units, is measured in those


class BatchArrays(NamedTuple):
    """Signals as rows. In standard units, atoms have norm 1 and y's largest entry has size 1."""

    y: ndarray
    x: ndarray  # written, in the caller's units
    state: ndarray  # (signals, k, n), read and written: the last k vectors, in standard units
    outcome: ndarray  # float64 (signals, OUTCOME_WIDTH)
    tape: ndarray  # (steps, signals, n): each step's x, in standard units


class Record(NamedTuple):
    """What the forward pass left, in standard units."""

    atoms: ndarray  # Rᵀ, as padded rows and not as panels
    projected: ndarray  # y·basis, (signals, rank)
    tape: ndarray  # (depth, signals, n)
    outcome: ndarray


class Cotangents(NamedTuple):
    outputs: ndarray  # given: (depth or 1, signals, n), for the last layers
    projected: ndarray  # found: (signals, rank)
    gains: ndarray  # added to: (depth, gains)
    weights: ndarray  # added to: (depth, rank)


#: The columns of `BatchArrays.outcome`. SIZE is the signal's unit, and MOVED its last move.
#: NOTE is whatever a rule's start wants to tell its backward pass.
SIZE, STEPS, CONVERGED, LEVEL, MOVED, NOTE = range(6)
OUTCOME_WIDTH = 6
