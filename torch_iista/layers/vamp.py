"""VAMP, from Rangan, Schniter and Fletcher (2017)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_iista.layers.base import Gains, Layer, State
from torch_iista.layers.gains import NON_NEGATIVE, POSITIVE, Gain, GainValue, Interval, Names
from torch_iista.operators import Matrix
from torch_iista.problems import Problem
from torch_iista.prox import NonNegative, Prox, SoftThreshold
from torch_iista.support.tensors import norm, plus_floor, safe_divisor, squares

#: The denoiser's mean slope is kept this far inside (0, 1), where the next guess is defined.
_SLOPE_MARGIN = 1e-6


@dataclass(frozen=True)
class VAMPState(State):
    #: The point r from which the next least-squares step starts.
    guess: Tensor


class VAMPLayer(Layer):
    """One step of vector approximate message passing, for codes with a known distribution.

    The method is from Rangan, Schniter and Fletcher, "Vector approximate message passing" (2017).
    It takes each entry of x to be non-zero with probability `density`, and then Gaussian. A damped
    least-squares step turns a guess r, whose error has the variance v, into z = x + noise. The
    denoiser η takes the mean of x given z. The next guess leaves out the part of η(z) that merely
    repeats z, which is called the Onsager correction.

        g  = Wᴴ(Ar − y)        W = (AAᴴ + γI)⁻¹A / t,  γ = noise²/v,  trace(WᴴA) = n
        z  = r − g             σ² = v·(1 − t)/t
        x⁺ = η(z, σ)           a = the mean of ∂η/∂z
        r⁺ = (x⁺ − a·z)/(1 − a)        v⁺ = σ²·a/(1 − a)

    It needs least squares with a matrix, and is meant for random matrices. Where columns are much
    alike it needs damping, without which the published method diverges. Its codes have tiny
    entries in place of exact zeros.

    Args:
        density: the share of entries that are not zero.
        scale: the root mean square of those entries. None is the value that explains ‖y‖.
        noise: the standard deviation of the noise in each measurement. None is 1% of the root
            mean square of y, which is an SNR of 40 dB.
        damping: the share of the old guess that is kept in the new one.
        learn: the gains to learn: names, True for all or False for none. Learning them for each
            depth gives a learned VAMP, as in Borgerding, Schniter and Rangan (2017).
        measure_error: whether to measure v from the residual, as t·mean(|g|²). That is more
            accurate on a matrix of finite size. False predicts v as above, which is the
            published method.
        nonnegative: whether the non-zero entries are the absolute values of Gaussian ones.
        prox: `SoftThreshold()` or `NonNegative()`, as another way to give `nonnegative`.

    Shapes: `state.x` and `state.lam` are (..., n) for y of shape (..., m). VAMP has no threshold,
    so `state.lam` holds √v.

    >>> from torch_iista import UnrolledNet
    >>> A = torch.eye(4)
    >>> net = UnrolledNet(A, VAMPLayer(density=0.25, scale=3.0, noise=0.01, learn=False), depth=2)
    >>> net(torch.tensor([3.0, 0.01, 0.0, 0.0])).round(decimals=2)
    tensor([3., 0., 0., 0.])
    """

    density = Gain(Interval(0.0, 1.0), scalar=True)
    scale = Gain(POSITIVE, unit="·‖y‖/(√density·‖A‖)", default=1.0, scalar=True)
    noise = Gain(NON_NEGATIVE, unit="·rms(y)", default=0.01, scalar=True)
    damping = Gain(Interval(-1.0, 1.0), scalar=True)
    options = ("measure_error",)
    seeks_sparsity = False

    def __init__(
        self,
        density: GainValue = 0.1,
        scale: GainValue | None = None,
        noise: GainValue | None = None,
        damping: GainValue = 0.0,
        learn: Names = True,
        *,
        measure_error: bool = True,
        nonnegative: bool = False,
        prox: Prox | None = None,
    ) -> None:
        super().__init__(
            learn, nonnegative, prox, density=density, scale=scale, noise=noise, damping=damping
        )
        if self.prox not in (SoftThreshold(), NonNegative()):
            raise ValueError(
                "VAMPLayer treats each entry alone, so it can neither group entries nor limit its "
                f"nonzeros, as {self.prox} does"
            )
        self.measure_error = measure_error

    def start(self, problem: Problem, x: Tensor) -> VAMPState:
        gains = self.gains(problem)
        return VAMPState(x, (gains["scale"] * gains["density"].sqrt()).expand(x.shape), x)

    def step(self, problem: Problem, state: VAMPState, gains: Gains) -> VAMPState:
        # In units of `scale`, so that no square can overflow.
        scale = gains["scale"]
        guess, error = state.guess / scale, state.lam[..., :1] / scale
        z, variance = self._least_squares(problem, guess, error.square(), gains)
        x, spread = self._denoise(z, variance, gains["density"])

        slope = (spread.mean(-1, keepdim=True) / variance).clamp(_SLOPE_MARGIN, 1 - _SLOPE_MARGIN)
        guess = ((x - slope * z) / (1 - slope)).lerp(guess, gains["damping"].to(x.dtype))
        error = (variance * slope / (1 - slope)).sqrt().lerp(error, gains["damping"])
        return VAMPState(x * scale, (error * scale).expand(x.shape), guess * scale)

    def gains(self, problem: Problem) -> Gains:
        A, gains = self._matrix(problem).A, super().gains(problem)
        length = safe_divisor(norm(problem.y, (-1,)))
        if "scale" in self.relative:
            total = safe_divisor(norm(A, (-2, -1))).squeeze(-1)
            gains["scale"] = gains["scale"] * length / (gains["density"].sqrt() * total)
        if "noise" in self.relative:
            gains["noise"] = gains["noise"] * length / math.sqrt(A.shape[-2])
        return gains

    def _least_squares(
        self, problem: Problem, guess: Tensor, variance: Tensor, gains: Gains
    ) -> tuple[Tensor, Tensor]:
        """z, and the variance σ² of its error."""
        whitening, eps = self._matrix(problem).whitening, torch.finfo(variance.dtype).eps
        powers, variance = whitening.powers, plus_floor(variance, eps**2)
        # The floor keeps a singular value that is only rounding from being inverted.
        floor = eps * safe_divisor(powers[..., -1:])
        gamma = (gains["noise"] / gains["scale"]).square() / variance + floor
        g = whitening.gradient(guess, whitening.project(problem.y / gains["scale"]), gamma)

        seen = safe_divisor((powers / (powers + gamma)).sum(-1, keepdim=True)) / whitening.atoms
        if self.measure_error:
            variance = seen * squares(g).sum(-1, keepdim=True) / whitening.atoms
        # This is 1 − seen, without the cancellation that a tall matrix would suffer.
        missed = (gamma / (powers + gamma)).sum(-1, keepdim=True)
        missed = (whitening.atoms - powers.shape[-1] + missed).relu() / whitening.atoms
        return guess - g, plus_floor(variance * missed / seen, eps**2)

    def _denoise(self, z: Tensor, variance: Tensor, density: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each entry of x, given z = x + noise of this variance."""
        # First for an entry that is known not to be zero.
        mean, spread = z / (1 + variance), variance / (1 + variance)
        parts = 2 if z.is_complex() else 1
        evidence = parts / 2 * (squares(mean) / spread + spread.log())
        if self.prox == NonNegative():
            log_share, mean, spread = _positive_part(mean, spread)
            evidence = evidence + math.log(2) + log_share
        active = (evidence + density.logit()).sigmoid()
        return active * mean, active * (spread + (1 - active) * squares(mean))

    def _matrix(self, problem: Problem) -> Matrix:
        if (matrix := problem.least_squares_matrix()) is None:
            raise TypeError(
                f"VAMPLayer needs LeastSquares with a matrix, not {type(problem).__name__} "
                f"with a {type(problem.operator).__name__}"
            )
        return matrix


def _positive_part(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The log of a Gaussian's share above 0, and the mean and the variance of that part."""
    if mean.is_complex():
        raise ValueError("nonnegative=True needs real data: complex numbers have no sign")
    deviation = variance.sqrt()
    score = mean / deviation
    # Far below 0 the differences here lose every digit, and the part is negligible anyway.
    near = score.clamp(min=-8.0)
    log_share = torch.special.log_ndtr(near)
    hazard = (-near.square() / 2 - log_share).exp() / math.sqrt(2 * math.pi)
    return (
        log_share + (near.square() - score.square()) / 2,
        deviation * (near + hazard),
        variance * (1 - hazard * (near + hazard)).relu(),
    )
