"""The warnings of `solve`: what went wrong, and what to do about it with this layer."""

import warnings

from torch import Tensor

from torch_iista.layers import Layer
from torch_iista.problems import Problem
from torch_iista.solver.judge import is_penalised
from torch_iista.support.stopping import ConvergenceWarning, Reason

_TROUBLES = {
    Reason.DENSE_FIT: "settled on a dense fit, which is one of many and not a sparse code",
    Reason.UNEXPLAINED: "did not converge to a code that explains them, but stayed at 0 or left "
    "over a third of y, with atoms that fit no better than chance",
    Reason.IN_DOUBT: "are in doubt: their codes leave much of y for the atoms that they use, which "
    "is right under strong noise, but wrong if the layer confused signal and noise",
}
_ABOVE_NOISE = "did not converge to a code that explains them to within the given noise"
_RHO = "rho in small steps (its default is Relative(1.0))"
_MISPLACED = "a similar atom in place of one of theirs would fit clearly better. Pass refine=True"
_AMBIGUOUS = (
    "codes that differ much from theirs fit nearly as well. These are the best that were found, "
    "and only less noise or more measurements could settle it"
)
_TELL = "To settle it, give the noise as LeastSquares(A, y, noise=σ), with 0 for exact data"
_STRONGER = (
    "The noise is stronger than that, or y has a part that no allowed code gives. Raise noise "
    "to the root mean square of A·x − y, or give A the atoms that it lacks"
)
_SELF_TUNING = "IISTALayer(self_tuning=True)"


def warn_if_unconverged(x: Tensor, converged: Tensor, max_iter: int | None) -> None:
    """Without `max_iter`, it was the search or the refit that did not end."""
    if converged.all():
        return
    cause = f"within {max_iter} iterations" if x.isfinite().all() else "and some diverged"
    if max_iter is None:
        cause = "as they were refined: the search ran out of moves, or the loss has no minimum"
    message = f"{int((~converged).sum())} of {converged.numel()} signals did not converge {cause}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def warn_of_similar_atoms(is_misplaced: Tensor, is_refined: bool) -> None:
    if count := int(is_misplaced.sum()):
        trouble = _AMBIGUOUS if is_refined else _MISPLACED
        message = f"{count} of {is_misplaced.numel()} signals are in doubt: {trouble}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def warn_if_untrusted(
    problem: Problem, layer: Layer, reason: Tensor, is_refined: bool = False
) -> None:
    for kind, trouble in _TROUBLES.items():
        if count := int((reason == kind).sum()):
            is_dense = kind is Reason.DENSE_FIT
            trouble = _ABOVE_NOISE if problem.knows_noise and not is_dense else trouble
            remedy = (_for_a_dense_fit if is_dense else _for_a_large_residual)(problem, layer)
            remedy = _after_a_search(problem, is_dense) if is_refined else remedy
            message = f"{count} of {reason.numel()} signals {trouble}. {remedy}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _after_a_search(problem: Problem, is_dense: bool) -> str:
    if is_dense:
        return "If the given noise may be too low, leave it out. Otherwise take more measurements"
    if problem.knows_noise:
        return _STRONGER
    return _TELL if problem.is_least_squares else "They are too dense or too noisy for this matrix"


def _for_a_dense_fit(problem: Problem, layer: Layer) -> str:
    if is_penalised(layer):
        return "Raise the layer's threshold, such as lam"
    if not layer.noise_margin:
        return f"This layer's threshold fell too low: use {_SELF_TUNING}"
    other = f"use {layer.better_choice}" if layer.better_choice else "take more measurements"
    if problem.knows_noise:
        return f"If the given noise may be too low, leave it out. Otherwise {other}"
    return f"Raise the layer's {_RHO}, or {other}"


def _for_a_large_residual(problem: Problem, layer: Layer) -> str:
    if not problem.is_least_squares:
        gain = _RHO if layer.noise_margin else "threshold"
        return f"If they hold little noise, lower the layer's {gain}"
    if not problem.knows_noise:
        return _TELL if layer.noise_margin else f"{_TELL}, and use {_SELF_TUNING}"
    if not layer.noise_margin:
        return f"Use {_SELF_TUNING}, which lowers its threshold until they are explained"
    return _STRONGER
