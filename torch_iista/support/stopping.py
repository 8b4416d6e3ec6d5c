"""When an iteration stops, and why."""

from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from operator import or_
from typing import Any

import torch

from torch_iista.support.counts import require_counts


class ConvergenceWarning(UserWarning):
    """Some signals ran out of steps, diverged, or ended on a code that cannot be trusted."""


class Reason(IntEnum):
    """Why `solve` stopped a signal. Ask with `solution.ended_as(Reason.DIVERGED)`."""

    #: It met the tolerance, at a sparse code that explains the signal.
    CONVERGED = 0
    #: It was still moving after `max_iter` steps.
    OUT_OF_STEPS = 1
    #: Its code overflowed, or became NaN.
    DIVERGED = 2
    #: It met the tolerance, with so many non-zeros that other codes fit as well.
    DENSE_FIT = 3
    #: It met the tolerance, but leaves a residual far above the given noise. If none is given, it
    #: explains no more of y than its atoms would explain of pure noise, as a code of 0 does.
    UNEXPLAINED = 4
    #: It met the tolerance, but leaves much of y. Only the noise level can tell if that is right.
    IN_DOUBT = 5


def is_among(numbers: Any, asked: tuple[IntEnum, ...], kind: type[IntEnum]) -> Any:
    """Where `numbers` stand for one of `asked`. Other kinds share the numbers, so are refused."""
    if not asked or not all(isinstance(each, kind) for each in asked):
        names = ", ".join(each.name for each in kind)
        raise TypeError(f"ask this result about members of {kind.__name__} ({names}), not {asked}")
    return reduce(or_, (numbers == int(each) for each in asked))


def default_rtol(dtype: torch.dtype) -> float:
    """A relative tolerance a little above the dtype's rounding."""
    return 1e-6 if dtype.to_real() == torch.float32 else 1e-12


@dataclass(frozen=True)
class Stopping:
    """Stop a signal once a step moves it by at most tol + rtol·‖x‖, or after `max_iter` steps."""

    tol: float
    rtol: float
    max_iter: int

    def __post_init__(self) -> None:
        for name, value in (("tol", self.tol), ("rtol", self.rtol)):
            if not 0 <= value < float("inf"):
                raise ValueError(f"{name} must be finite and at least 0, not {value}")
        require_counts(max_iter=self.max_iter)
        object.__setattr__(self, "max_iter", int(self.max_iter))

    @classmethod
    def of(
        cls, tol: float | None, rtol: float | None, max_iter: int, dtype: torch.dtype
    ) -> "Stopping":
        """With neither tolerance given, the default relative one."""
        if tol is None and rtol is None:
            rtol = default_rtol(dtype)
        return cls(tol or 0.0, rtol or 0.0, max_iter)
