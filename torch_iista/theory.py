"""When I-ISTA converges on ½‖Ax − y‖²: the paper's guarantees, and the two-sided form's stability.

μ and β are the least and greatest eigenvalues of AᴴA, and σ = max(|1 − τμ|, |1 − τβ|).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_iista.support.tensors import Array, as_tensor, require_finite, working_dtype

__all__ = ["Certificate", "certified_gains", "certify", "is_stable"]

#: Proposition 1 needs σ < 1/√2, which bounds β/μ, and τ < 1/√2, which then bounds μ.
_LARGEST_CONDITION = 3 + 2 * math.sqrt(2)
_SMALLEST_MU = math.sqrt(2) - 1


@dataclass(frozen=True)
class Certificate:
    """What is proved of I-ISTA for a matrix and gains. The conditions are only sufficient.

    Attributes:
        lemma1: whether μ > 0 and |k_i| < α, so that the only equilibrium is f's minimiser x*
            with λ = 0.
        proposition1: whether ξ² = max(σ² + k_i²β², τ² + (1 − α)²) < ½, so that I-ISTA converges
            to (x*, 0) from anywhere.
        contraction: √2·ξ. A step multiplies the distance from (x, λ) to (x*, 0) by at most this.
            The paper's coefficient 2ξ² is that of the squared distance.
        rate: a sharper factor, not in the paper, that does not depend on A's scale: the spectral
            radius of [[σ, τ], [|k_i|β, 1 − α]]. Under 1, it proves convergence too.
        reasons: the paper's conditions that fail, in words.
    """

    lemma1: bool
    proposition1: bool
    contraction: float
    rate: float
    mu: float
    beta: float
    reasons: tuple[str, ...]


def certify(A: Array, k_i: float, alpha: float, tau: float | None = None) -> Certificate:
    """Checks Lemma 1 and Proposition 1 for A (m, n) and `IISTALayer`'s gains. tau=None is 1/β.

    >>> certificate = certify(2 * torch.eye(3), k_i=0.05, alpha=0.7)
    >>> certificate.lemma1, certificate.proposition1, round(certificate.contraction, 3)
    (True, True, 0.552)
    >>> certify(2 * torch.eye(3), k_i=1e-3, alpha=0.05).reasons
    ('τ² + (1 − α)² = 0.965 is not under 1/2',)
    """
    mu, beta = _curvatures(A)
    k_i, alpha = abs(_number(k_i, "k_i")), _number(alpha, "alpha")
    tau = 1 / beta if tau is None else _number(tau, "tau")
    if not (0 < alpha < 1 and tau > 0):
        raise ValueError(f"I-ISTA needs 0 < alpha < 1 and tau > 0, not alpha={alpha}, tau={tau}")
    sigma = _sigma(tau, mu, beta)
    sums = {"σ² + k_i²β²": sigma**2 + (k_i * beta) ** 2, "τ² + (1 − α)²": tau**2 + (1 - alpha) ** 2}
    reasons = [
        f"{name} = {sum_:.4g} is not under 1/2" for name, sum_ in sums.items() if sum_ >= 0.5
    ]
    if k_i >= alpha:
        reasons.insert(0, f"|k_i| = {k_i:.4g} is not under α = {alpha:.4g}")
    if mu == 0:
        reasons.insert(0, "f is not strongly convex: A's columns are linearly dependent")
    half_gap = (sigma - 1 + alpha) / 2
    return Certificate(
        lemma1=mu > 0 and k_i < alpha,
        proposition1=max(sums.values()) < 0.5,
        contraction=math.sqrt(2 * max(sums.values())),
        # Written as σ plus a term that is never negative, so rounding cannot take σ = 1 under 1.
        rate=sigma + (math.hypot(half_gap, math.sqrt(tau * k_i * beta)) - half_gap),
        mu=mu,
        beta=beta,
        reasons=tuple(reasons),
    )


def certified_gains(A: Array) -> dict[str, float]:
    """`k_i`, `alpha` and `tau` that satisfy Lemma 1 and Proposition 1, for `IISTALayer(**gains)`.

    They exist exactly when β/μ < 3 + 2√2 and μ > √2 − 1; otherwise a ValueError says which fails.
    τ minimises ξ. So would k_i = 0 and α = 1, but that is gradient descent, so the controller is
    given half of the room between the least ξ² and ½.

    >>> {name: round(gain, 3) for name, gain in certified_gains(2 * torch.eye(3)).items()}
    {'k_i': 0.12, 'alpha': 0.52, 'tau': 0.2}
    """
    mu, beta = _curvatures(A)
    if mu == 0:
        raise ValueError(
            "no gains are certified: f is not strongly convex, because A's columns are linearly "
            "dependent, as they always are when m < n"
        )
    if beta >= _LARGEST_CONDITION * mu:
        raise ValueError(
            f"no gains are certified: Proposition 1 needs β/μ under {_LARGEST_CONDITION:.3f}, "
            f"but it is {beta / mu:.4g} for this A"
        )
    if mu <= _SMALLEST_MU:
        raise ValueError(
            f"no gains are certified at this scale: Proposition 1 needs μ over {_SMALLEST_MU:.3f}, "
            f"but it is {mu:.4g}. Multiply A and y by {mu**-0.5:.3g}, which leaves x as it is"
        )
    tau = min(2 / (mu + beta), 1 / (1 + mu))
    sigma = _sigma(tau, mu, beta)
    xi_squared = (max(sigma, tau) ** 2 + 0.5) / 2
    alpha = 1 - math.sqrt(xi_squared - tau**2)
    k_i = min(math.sqrt(xi_squared - sigma**2) / beta, alpha / 2)
    return {"k_i": k_i, "alpha": alpha, "tau": tau}


def is_stable(
    k_i: float | Tensor, alpha: float | Tensor, step: float | Tensor, mu: float | Tensor = 0.0
) -> bool:
    """Whether the two-sided layer's errors die away on any fixed support. `step` is τβ.

    A direction of curvature s has, with a = τs, the poles of

        (z² − (1 + μ − a)·z + μ)·(z − 1 + α) + a·k_i·z

    For μ = 0, τβ < 2 and k_i ≥ 0, they lie inside the unit circle for all 0 < s ≤ β exactly
    when k_i < 1 − α + α/(τβ). The result is local: it does not prove that the support
    settles. If the layer has a `leak`, pass that as alpha. Arrays of gains must all pass.

    >>> is_stable(k_i=0.3, alpha=0.2, step=1.8), is_stable(k_i=1.0, alpha=0.2, step=1.8)
    (True, False)
    """
    k, leak, a, m = (
        torch.as_tensor(each, dtype=torch.float64, device="cpu") for each in (k_i, alpha, step, mu)
    )
    # Jury's test of z³ + c₂z² + c₁z + c₀. Each part is linear in a, so the largest a decides.
    c2, c1, c0 = a + leak - 2 - m, m + (1 - leak) * (1 + m - a) + a * k, m * (leak - 1)
    margins = a, leak, 2 - leak, 1 - m.abs(), leak + k, 1 - c2 + c1 - c0, 1 - c0**2 - c1 + c0 * c2
    return all((margin > 0).all() for margin in margins)


def _sigma(tau: float, mu: float, beta: float) -> float:
    return max(abs(1 - tau * mu), abs(1 - tau * beta))


def _curvatures(A: Array) -> tuple[float, float]:
    """μ and β. μ is 0 if the columns are dependent to within rounding."""
    A = as_tensor(A, "A").detach().cpu()
    if A.ndim != 2 or not A.any():
        raise ValueError(f"A must be a matrix that is not all zero; its shape is {tuple(A.shape)}")
    require_finite(A, "A")
    values = torch.linalg.svdvals(A.to(working_dtype(A.dtype, torch.float64)))
    rounding = torch.finfo(working_dtype(A.dtype, A.dtype)).eps * math.sqrt(max(A.shape))
    is_singular = len(values) < A.shape[1] or values[-1] <= rounding * values[0]
    return 0.0 if is_singular else values[-1].item() ** 2, values[0].item() ** 2


def _number(gain: float, name: str) -> float:
    try:
        number = float(gain)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be one number, not {gain!r}") from error
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, not {number}")
    return number
