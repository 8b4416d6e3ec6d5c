"""Whether a code at which an iteration came to rest can be trusted.

The judge sees the plain residual and the size of the support, whatever loss the layer descended.
Its constants come from the problems of training/studies/trust.py, with other seeds than its table.
"""

import math
from functools import reduce
from operator import or_

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_iista.layers import FixedPoint, Layer
from torch_iista.problems import Problem
from torch_iista.solver.sizes import Sizes
from torch_iista.support.stopping import Reason, Stopping, default_rtol

#: A code with more non-zeros than this for each measurement would fit any signal about as well.
_DENSE = 0.75
#: The most of ‖y‖ that is put down to unknown noise. At an SNR of 15 dB, noise is 0.18 of it.
_MOST_LEFT = 0.25
#: A code that leaves less than this may be near the truth, so it is never more than doubted.
_CLEARLY_LEFT = 1 / 3
#: A trusted code leaves at most this share of what its atoms could leave by chance.
_BEYOND_CHANCE = 0.85
#: The same after a search, which finds closer fits by chance than a layer does.
_BEYOND_A_SEARCH = 0.5
#: The exponent in `_chance`, which is measured on the wrong codes of the self-tuning layer.
_CHANCE_RATE = 1.75
#: A residual is far above known noise at this multiple of it. Right codes exceed 1, since they
#: miss the entries that are too small to stand out.
_FAR_ABOVE = 1.3
#: Atoms would explain a residual if their squared cosines with it sum to more than this. The sum is
#: about 1 or more for one that is made of atoms, and n/m for noise.
_EXPLAINABLE = 0.25


def is_penalised(layer: Layer) -> bool:
    """Whether the caller set the threshold, and so asked for the residual that it leaves.

    That is so for the Lasso. The other thresholds follow the noise, or fall to 0.
    """
    return not layer.noise_margin and layer.fixed_point is not FixedPoint.SUPPORT


class Judge:
    """Judges codes for one problem and one layer. Residuals are in shares of ‖y‖."""

    def __init__(
        self, problem: Problem, layer: Layer, stopping: Stopping, is_refitted: bool = False
    ) -> None:
        self.problem, self.stopping, self.sizes = problem, stopping, Sizes(problem, layer)
        self.is_penalised = is_penalised(layer) and not is_refitted
        self.beyond_chance = _BEYOND_A_SEARCH if is_refitted else _BEYOND_CHANCE

    @np.errstate(all="ignore")  # a code that diverged has a reason already
    def reasons(self, x: Tensor, reason: Tensor) -> Tensor:
        """`reason`, with `CONVERGED` kept only for the codes that can be trusted.

        If all can, it is the same tensor.
        """
        sizes, accuracy = self.sizes, self._accuracy(x)
        (residual, left), k = sizes.left_by(x), sizes.count(x)
        excess = left - np.sqrt(accuracy)  # what the tolerance does not account for
        tests = self._is_dense, self._is_much, self._is_luck
        is_suspect = reduce(or_, (test(excess, k) for test in tests))
        if not is_suspect.any():
            return reason

        k = self._significant(x, left, accuracy)  # a second chance, with a more careful count
        is_dense, is_much, is_luck = (is_suspect & test(excess, k) for test in tests)
        if self.problem.knows_noise:  # an atom that is lost in the noise has not made the fit lucky
            is_luck &= self._is_luck(excess, np.minimum(k, sizes.count_audible(x, residual)))
        could_improve = is_doubtful = np.zeros_like(is_much)
        if (is_much | is_luck).any():
            could_improve = (left > 1) | (sizes.explainable(x, residual) > _EXPLAINABLE)
            is_luck &= could_improve | np.less(*sizes.shape)  # or else it is the one best fit
        if self.problem.knows_noise:
            is_dense |= is_luck & ~is_much
        elif (is_much | is_luck).any():
            is_doubtful = is_luck | is_much & could_improve
            # Unexplained is for sure failures, which gain under half the decibels that chance does.
            least = np.maximum(np.sqrt(self._chance(k)), _CLEARLY_LEFT)
            is_much = is_doubtful & (left + accuracy >= least)  # a code of 0 leaves 1, rounded
        verdict = np.select(
            [is_dense, is_much, is_doubtful],
            [Reason.DENSE_FIT.value, Reason.UNEXPLAINED.value, Reason.IN_DOUBT.value],
        )
        return torch.as_tensor(verdict, device=reason.device).where(reason == 0, reason)

    @np.errstate(all="ignore")
    def is_above_noise(self, x: Tensor) -> Tensor:
        """Whether each code leaves a residual far above the noise, which must be known."""
        sizes, accuracy = self.sizes, self._accuracy(x)
        left = sizes.share_of_y(sizes.residual(x))
        excess = left - np.sqrt(accuracy)
        is_much = self._is_much(excess, sizes.count(x))
        if is_much.any():
            is_much = self._is_much(excess, self._significant(x, left, accuracy))
        return torch.as_tensor(is_much | np.isnan(excess), device=x.device)

    def most_left(self) -> ndarray:
        """For each number of non-zeros, a residual that is trusted if the noise is not known."""
        k = np.arange(math.prod(self.problem.operator.code_shape) + 1)
        most = np.minimum(_MOST_LEFT, _BEYOND_CHANCE * self._chance(k))
        return np.where(k > self._most_nonzeros(), -1, most)

    def _most_nonzeros(self) -> ndarray:
        """The nearer A is to having full column rank, the more non-zeros y determines."""
        m, n = self.sizes.shape
        return m * np.maximum(_DENSE, m / n)

    def _is_dense(self, left: ndarray, k: ndarray) -> ndarray:
        """A code with more non-zeros than y is dense locally, as around a convolution's events."""
        is_free = k > 1
        if self.is_penalised:  # its optimum is unique, unless the penalty lets the fit be exact
            is_free = is_free & (left <= 0)
        if not is_free.any():
            return is_free
        m, n = self.sizes.shape
        is_dense = (k > self._most_nonzeros()) | ((k > self.sizes.heard) & (m < n))
        return self.sizes.shared(is_dense & is_free) > 0

    def _is_much(self, left: ndarray, k: ndarray) -> ndarray:
        """Whether a code with k non-zeros leaves more of y than noise accounts for."""
        if self.problem.knows_noise:
            return left > self._left_by_noise(k)
        if self.is_penalised:
            return left > 1
        return (left > 1) | (k == 0) if self.problem.expects_misfit else left > _MOST_LEFT

    def _is_luck(self, left: ndarray, k: ndarray) -> ndarray:
        """Whether k wrong atoms could fit about as well. A few atoms cannot, under any noise."""
        if self.is_penalised or self.problem.expects_misfit or not (left > 0).any():
            return np.zeros_like(left, dtype=bool)
        return np.minimum(left, _CLEARLY_LEFT) > self.beyond_chance * self._chance(k)

    def _left_by_noise(self, k: ndarray) -> ndarray:
        m = self.problem.signal_numel
        # The dimensions that a fit leaves to noise.
        free = self.sizes.shared(
            np.maximum(np.maximum(self.sizes.reached, self.sizes.heard) - k, 1)
        )
        # The norm of noise strays by about σ/√2, so it seldom exceeds its mean by 2σ.
        most = self.sizes.noise * (_FAR_ABOVE * np.sqrt(free) + 2) / math.sqrt(m)
        # Under any noise, a code must not fit clearly worse than none.
        return np.fmin(most, 1 + 1 / math.sqrt(m))

    def _chance(self, k: ndarray) -> ndarray:
        """What k atoms leave of a signal that they have nothing to do with.

        Each one takes more of it the more atoms there are to choose from, and the more unevenly A
        fills its m dimensions. The entries of a group are chosen together.
        """
        sizes, (rank, n), k = self.sizes, self.sizes.shape, self.sizes.shared(k)
        m = np.where(rank < n, rank, self.problem.signal_numel)
        choices = k / (sizes.numbers_in_a_choice * np.maximum(m - k, 1))
        return (np.minimum(k / n, 1) * sizes.flatness) ** (_CHANCE_RATE * choices)

    def _significant(self, x: Tensor, left: ndarray, accuracy: ndarray) -> ndarray:
        """The non-zeros, without those that were still on their way to 0 when the signal stopped.

        In a fit that is nearly exact, the paper's slow layer leaves those at up to 20 times the
        residual. Below single precision's rounding, no entry matters.
        """
        least = np.maximum(accuracy, 1e-7)
        return self.sizes.count_above(x, np.clip(30 * left, least, np.sqrt(accuracy)))

    def _accuracy(self, x: Tensor) -> ndarray:
        """The relative tolerance that each code was held to."""
        relative = self.stopping.rtol
        if self.stopping.tol:
            relative = relative + self.stopping.tol / self.sizes.norms(x)
        return np.fmin(np.fmax(relative, default_rtol(x.dtype)), 1e-3)
