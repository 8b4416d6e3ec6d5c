"""`sparse_encode`, and what it returns. `stages.py` says which search takes a request."""

import warnings
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Generic, Literal, TypeVar, overload

import numpy as np
import torch
from torch import Tensor

from torch_iista import backends
from torch_iista.backends import Backend
from torch_iista.encoder.goal import TINY, UNEXPLAINED
from torch_iista.encoder.gradient import with_support_gradient
from torch_iista.encoder.measured import Measured
from torch_iista.encoder.request import Request
from torch_iista.encoder.stages import Result, Stages
from torch_iista.operators import Matrix
from torch_iista.support.stopping import ConvergenceWarning, Stopping, is_among
from torch_iista.support.tensors import full_precision, narrowed, needs_gradient, widened

Values = TypeVar("Values", Tensor, np.ndarray)

#: A code is dense if it has this many atoms for each measurement.
_DENSE = 0.75


class Outcome(IntEnum):
    """Why the search for a signal's code stopped. Ask with `encoding.ended_as(Outcome.EXACT)`."""

    #: The code fits the signal to within rounding.
    EXACT = 0
    #: What is left looks like noise: no other atom gains enough.
    NOISE = 1
    #: The code has all the atoms that `nonzeros` allows.
    NONZEROS = 2
    #: The Lasso's optimality conditions hold.
    OPTIMAL = 3
    #: No sparse code was found that explains the signal.
    UNEXPLAINED = 4
    #: `max_iter` ran out.
    OUT_OF_STEPS = 5
    #: Nothing was measured, so the code is 0.
    UNMEASURED = 6
    #: The code needs more atoms than the search can hold at once, so it may be far from the best.
    TOO_MANY_ATOMS = 7


@dataclass(frozen=True)
class Encoding(Generic[Values]):
    """What `sparse_encode` found, as tensors or as NumPy arrays. Only `x` has a gradient.

    Attributes:
        x: the codes, (..., n).
        residual: ‖y − Ax‖ over each signal's measured entries, (...).
        noise: the standard deviation of the noise that this residual suggests, (...). It is the
            residual over √(m − k), for m measurements and k atoms.
        reason: why each signal's search stopped, (...), as the values of `Outcome`.
    """

    x: Values
    residual: Values
    noise: Values
    reason: Values

    def ended_as(self, *outcomes: Outcome) -> Values:
        """Whether each signal ended in one of these ways. Unlike `==`, it refuses a `Reason`."""
        return is_among(self.reason, outcomes, Outcome)


@overload
def sparse_encode(A: Any, y: Tensor, *, details: Literal[False] = ..., **told: Any) -> Tensor: ...
@overload
def sparse_encode(A: Any, y: Any, *, details: Literal[False] = ..., **told: Any) -> Any: ...
@overload
def sparse_encode(A: Any, y: Any, *, details: Literal[True], **told: Any) -> Encoding: ...
def sparse_encode(  # type: ignore[misc]
    A: Any,
    y: Any,
    *,
    nonzeros: Any = None,
    noise: Any = None,
    lam: Any = None,
    mask: Any = None,
    nonnegative: bool = False,
    start: Any = None,
    thorough: bool = True,
    details: bool = False,
    max_iter: int = 5000,
    backend: Backend = "auto",
) -> Any:
    """A sparse x with Ax ≈ y, for each signal. What it is not told, it infers.

    Each of `nonzeros`, `noise` and `lam` is one number, or has shape (..., 1) with one number for
    each signal. Coefficients off the support are exactly 0. Gradients reach y, A and `lam`, with
    each support held fixed.

    Args:
        A: a matrix (m, n), a batch of them that broadcasts against y, or an operator such as
            `Convolution` or `MatrixFree`. Real or complex.
        y: measurements (..., m), with signals as rows. The masked entries of a NumPy masked array
            count as not measured.
        nonzeros: the most atoms in a code. Alone, it asks for the best fit with that many.
        noise: the standard deviation σ of the noise in each measurement. The code then minimises
            ‖Ax − y‖² + 2σ²·ln(n)·k, where k is its number of atoms.
        lam: the λ of the Lasso, ½‖Ax − y‖² + λ‖x‖₁, which is then solved in place of the search.
            0 gives least squares. It excludes `nonzeros` and `noise`.
        mask: True where y was measured, in the shape of y or of one signal. Elsewhere, y may hold
            anything, NaN included.
        nonnegative: whether to keep x ≥ 0, and so real.
        start: codes (..., n) whose supports the search tries, beside its own starts.
        thorough: False makes one greedy pass in the data's precision, in place of the search. It
            is far quicker, but is misled by atoms that are alike. It needs `nonzeros` or `noise`.
        details: whether to return an `Encoding`, which adds each signal's residual, noise level
            and reason for stopping.
        max_iter: the most steps or moves that a signal may take from one start.
        backend: "fused" for the CPU kernels, "torch" for plain PyTorch, "auto" for the quicker.

    Returns:
        The codes (..., n): a tensor if y is one, and otherwise a NumPy array.

    Warns:
        ConvergenceWarning: if no sparse code explains a signal, if nothing of it was measured,
            if its code is too large for the search, or if `max_iter` ran out.

    >>> A, x = torch.randn(30, 60), torch.zeros(60)
    >>> x[[7, 40]] = torch.tensor([2.0, -1.0])
    >>> sparse_encode(A, A @ x).nonzero().flatten()
    tensor([ 7, 40])
    """
    max_iter, backend = Stopping(0, 0, max_iter).max_iter, backends.checked(backend)
    request = Request.of(A, y, mask, nonzeros, noise, lam, start, nonnegative, thorough)
    with full_precision(request.y.device):
        with torch.no_grad():
            x, residual, level, reason = encoded(request, max_iter, backend, details)
        _warn(reason, max_iter)
        inputs = [request.y] if request.lam is None else [request.y, request.lam]
        if needs_gradient(*inputs) or (torch.is_grad_enabled() and request.operator.requires_grad):
            x = _differentiable(request, x)
    batch = request.batch_shape
    x = x.view(*batch, *request.operator.code_shape)
    parts = [x, *[part.view(batch) for part in (residual, level, reason)]]
    results: list[Any] = [
        part if isinstance(y, Tensor) else part.numpy(force=True) for part in parts
    ]
    return Encoding(*results) if details else results[0]


def encoded(request: Request, max_iter: int, backend: Backend, details: bool) -> tuple[Tensor, ...]:
    count, y = len(request.y), request.y
    x = y.new_empty(0, int(np.prod(request.operator.code_shape)))
    residual, noise = y.real.new_empty(count), y.real.new_empty(count)
    reason = y.new_empty(count, dtype=torch.long)
    if not count:
        return x, residual, noise, reason
    stages = Stages(request, max_iter, backend)
    if len(chunks := stages.chunks()) > 1:  # the codes of a single chunk need no second copy
        x = y.new_empty(count, x.shape[1])
    for rows in chunks:
        result, span = stages(rows, details), slice(int(rows[0]), int(rows[-1]) + 1)
        if len(chunks) > 1:
            x[span] = result.codes.x
        else:
            x = narrowed(result.codes.x, y)
        reason[span] = _outcomes(result, request.lam is not None)
        residual[span], noise[span] = result.residual, result.noise
    return x, residual, noise * 2**0.5 if request.is_in_parts else noise, reason


def _outcomes(result: Result, is_lasso: bool) -> Tensor:
    codes, goal = result.codes, result.goal
    is_dense = (codes.size > (_DENSE * goal.m).clamp(min=TINY)) & (goal.m < goal.n)
    is_left = codes.misfit > UNEXPLAINED**2
    if goal.noise is not None:
        is_left = codes.misfit > goal.m * goal.penalty(codes).maximum(4 * goal.noise**2)
    is_unexplained = is_dense | (is_left & ~goal.is_exact(codes))
    # In rising order of precedence.
    cases = {Outcome.EXACT: goal.is_exact(codes), Outcome.UNEXPLAINED: is_unexplained}
    if goal.nonzeros is not None:
        cases[Outcome.NONZEROS] = (codes.size >= goal.nonzeros) & ~goal.is_exact(codes)
    cases[Outcome.TOO_MANY_ATOMS] = result.is_crowded & ~goal.is_exact(codes)
    if is_lasso:
        cases = {Outcome.OPTIMAL: codes.finished}
    cases |= {Outcome.OUT_OF_STEPS: ~codes.finished, Outcome.UNMEASURED: goal.m == 0}
    reason = torch.full_like(codes.size, Outcome.NOISE)
    for outcome, applies in cases.items():
        reason = reason.masked_fill(applies, outcome)
    return reason


def _warn(reason: Tensor, max_iter: int) -> None:
    troubles = {
        Outcome.OUT_OF_STEPS: f"did not converge within {max_iter} iterations",
        Outcome.UNEXPLAINED: "did not converge to a sparse code that explains them: they are too "
        "dense or too noisy for this matrix",
        Outcome.UNMEASURED: "have nothing measured, so nothing explains them: their codes are 0",
        Outcome.TOO_MANY_ATOMS: "need more atoms than a shortlist holds, so their codes may be far "
        "from the best: encode them in pieces, give A as a Convolution if it is one, or use lam",
    }
    for outcome, trouble in troubles.items():
        if count := int((reason == outcome).sum()):
            message = f"{count} of {len(reason)} signals {trouble}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _differentiable(request: Request, x: Tensor) -> Tensor:
    operator, y = request.operator, request.y
    if (matrix := operator.as_matrix()) is not None:
        operator, y = Matrix(widened(matrix.A)), widened(y).flatten(1)
    operator = operator.select(torch.arange(len(y), device=y.device))
    lam = None if request.lam is None else request.lam[:, None]
    measured = Measured(operator, y, request.mask)
    return narrowed(with_support_gradient(measured, widened(y).flatten(1), widened(x), lam), x)
