"""I-ISTA, from Cerone, Fosson, Re and Regruto (arXiv 2504.12814), and our two forms of it."""

from typing import Any

from torch import Tensor

from torch_iista.layers.base import FixedPoint, Gains, Layer
from torch_iista.layers.gains import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Gain,
    GainValue,
    Interval,
    LateGain,
    Names,
    describe,
)
from torch_iista.layers.iista_forms import (  # noqa: F401  # earlier releases had them here
    ANALYTIC_GAINS,
    HELD_BACK_SHARE,
    LARGEST_ALPHA,
    PAPER_GAINS,
    Form,
    IISTAState,
    PaperForm,
    TwoSidedForm,
    TwoSidedState,
)
from torch_iista.layers.self_tuning import SelfTuningForm
from torch_iista.layers.stack_kernel import FusedKernel
from torch_iista.layers.step_size import GradientStepLayer
from torch_iista.operators.whitening import Whitening
from torch_iista.problems import Problem
from torch_iista.prox import Prox
from torch_iista.support.tensors import is_traced
from torch_iista.support.torch_internals import have_hooks

LIGHT_DAMPING = Whitening.light_damping


class IISTALayer(GradientStepLayer):
    """One proximal-gradient step whose threshold is set by an integral controller.

    It has three forms. Start with `IISTALayer(self_tuning=True)`, which needs no training, is
    right under noise and runs to any depth. With g = ∇f(x), and σ a multiple of rms(g):

        λ⁺ = (1 − α)·λ + α·max(σ − κ·|x|, 0)        σ = ρ·rms(g)·√(1 + rise·ln(1 + SNR))
        x⁺ = S_{τλ⁺}(x − τ·(g + v))
        v⁺ = (1 − α)·v + k_i·g

    So the threshold rests at the noise level for a coefficient at 0, and at 0 for one that stands
    out. In the paper's form, which is the default, and in the two-sided one, it falls to 0:

        x⁺ = S_{τ·max(λ, 0)}(x − τ·g)          x⁺ = S_{τλ}(x − τ·(g + v))
        λ⁺ = (1 − α)·λ + k_i·g                 λ⁺ = (1 − α)·λ
                                               v⁺ = (1 − α)·v + k_i·g

    A gain that is not given takes the value below, which follows from A. There, q is the curvature
    along an average atom as a share of β, r is the effective rank, and d = (1 − c⁶)³, where c is
    the mean of each atom's largest cosine with another. L = 1 + k_i/α is what the integral
    multiplies g by at rest. `Relative(1.2)` is 1.2 times a value with a subscript 0, or 1.2/β.
    Each gain but γ is a number, or an array with one for each coefficient.

    | gain | self-tuning | two-sided | the paper's |
    |---|---|---|---|
    | `k_i` | k₀ = (0.6 − 0.415·d)·min(1, 1.45·(1 − q)) | k₀ = min(q, 0.3) | 0.001 |
    | `alpha` | α₀ = 0.06 + 0.81·d | α₀ = 0.35·q | 0.05 |
    | `tau` | τ₀ = 1.23/q | 1.8/β | 1/β |
    | `lambda0`/‖∇f(0)‖∞ | 0.46 | 0.5 | 0.5 |
    | `gamma`/mean(s²) | 0.15·min(1, max(3d, 0.05)) | 0.001 | 0.001 |
    | `rho` | ρ₀ = 0.63·L·√(2·ln(10n/r)) | | |
    | `rise` | rise₀ = 0.28 | | |
    | `kappa` | κ₀ = 0.33·L·q·d | | |

    If the problem knows its noise, min(1, 20·noise/rms(y)) takes the place of 0.15. The default γ
    is at least 0.001·mean(s²), or 0.05·mean(s²) for a convolution. ρ₀ is lower where r is so small
    that a lone atom would not pass.

    For groups, ρ₀ is lower, and κ₀ has ½ in place of d. The two-sided form halves α and λ(0). The
    paper's form, if it is given no gain at all, takes k_i = 0.0002, α = 0.01, τ = 1.8/β and
    λ(0) = ‖∇f(0)‖∞/10. It multiplies those k_i and α by up to 5 as m/n goes from 0.8 to 1.2, unless
    A is badly conditioned.

    Args:
        k_i: the integral gain. The paper's form needs |k_i| < α.
        alpha: the integrator's leak, in (0, 1).
        tau: the step. It must be under 2/β, where β = ‖A‖² for least squares, or 1 if whitened.
            The self-tuning form always scales f so that β = 1. Its τ may exceed 2, because each
            signal shortens a step that would diverge.
        lambda0: λ at the start. From codes other than 0, the self-tuning form starts at its floor.
        learn: the gains to learn: names, True for all or False for none.
        nonnegative: whether to keep x ≥ 0.
        prox: another kind of sparsity, such as `GroupSparsity`.
        constrained: False lifts the limits on τ and k_i. Such a network can train to a lower
            error, and can diverge on signals unlike those it was trained on.
        self_tuning: whether to use the first rule. It is two-sided.
        two_sided: whether to use the rule on the right.
        whiten: whether f is ½‖(AAᴴ + γI)^(−1/2)(Ax − y)‖², with A's columns scaled to unit norm.
            That has the same exact fits, and is far better conditioned. It needs least squares
            with a matrix or a `Convolution`. The self-tuning form whitens wherever it can, unless
            this is False.
        gamma: the damping γ, which keeps whitening from amplifying noise. All layers of a network
            share it, and it is learned only if it is given.
        leak: for the two-sided form, a leak for v in place of α, in (0, 1).
        mu: for the two-sided form, a momentum, which adds μ·(x − x⁻) to the point that S shrinks.
            With `leak`, it makes a trained network more accurate. Both are left out unless given.
        rho: for the self-tuning form, the floor in multiples of rms(g), at the start of a search.
        rise: how much that floor rises as the code explains more of the signal.
        kappa: how fast the floor falls as a coefficient grows. A 0 that is not learned leaves the
            ℓ₁ penalty, and its bias.

    Shapes: `state.x` and `state.lam` are (..., n) for y of shape (..., m).

    >>> import torch
    >>> from torch_iista import LeastSquares
    >>> problem = LeastSquares(torch.eye(2), torch.tensor([4.0, 1.0]))
    >>> layer = IISTALayer(learn=False)
    >>> state = layer(problem)
    >>> state.x, state.lam
    (tensor([2., 0.]), tensor([1.8960, 1.8990]))
    >>> layer(problem, state).x
    tensor([2.1040, 0.0000])
    """

    alpha = Gain(Interval(0.0, 1.0), unit="·α₀")
    k_i = Gain(REAL, unit="·k₀")
    lambda0 = Gain(NON_NEGATIVE, unit="·‖∇f(0)‖∞", default=0.5, initial=True)
    gamma = LateGain(NON_NEGATIVE, unit="·mean(s²)", scalar=True, shared=True)
    leak = LateGain(Interval(0.0, 1.0))
    mu = LateGain(Interval(-1.0, 1.0))
    rho = LateGain(NON_NEGATIVE, unit="·ρ₀")
    rise = LateGain(NON_NEGATIVE, unit="·rise₀")
    kappa = LateGain(NON_NEGATIVE, unit="·κ₀")
    options = ("constrained", "self_tuning", "two_sided", "whiten")
    self_tuning = two_sided = whiten = False  # for layers that were pickled without these options

    fixed_point = FixedPoint.SUPPORT
    # Its plain step is too cheap to beat in a few layers.
    fused_kernel = FusedKernel(
        "iista", shortest_code=64, fewest_layers=4, largest_trained_bytes=2**21, options=options
    )
    assumes = Layer.assumes | {
        "fused_kernel": (*Layer.assumes["fused_kernel"], "resolve", "first_state")
    }

    def __init__(
        self,
        k_i: GainValue | None = None,
        alpha: GainValue | None = None,
        tau: GainValue | None = None,
        lambda0: GainValue | None = None,
        learn: Names = True,
        *,
        nonnegative: bool = False,
        prox: Prox | None = None,
        constrained: bool = True,
        self_tuning: bool = False,
        two_sided: bool | None = None,
        whiten: bool | None = None,
        gamma: GainValue | None = None,
        leak: GainValue | None = None,
        mu: GainValue | None = None,
        rho: GainValue | None = None,
        rise: GainValue | None = None,
        kappa: GainValue | None = None,
    ) -> None:
        self.constrained, self.self_tuning = constrained, bool(self_tuning)
        self.two_sided, self.whiten = (
            bool(self_tuning if option is None else option) for option in (two_sided, whiten)
        )
        gains = {"k_i": k_i, "alpha": alpha, "tau": tau, "lambda0": lambda0, "gamma": gamma}
        gains |= {"leak": leak, "mu": mu, "rho": rho, "rise": rise, "kappa": kappa}
        given = {name: value for name, value in gains.items() if value is not None}
        form = type(self._form)
        if self_tuning and not self.two_sided:
            raise ValueError("the self-tuning form is two-sided: leave out two_sided=False")
        if gamma is not None and not self.whiten:
            raise ValueError("gamma damps the whitening, so it needs whiten=True, or gamma=None")
        if form is not TwoSidedForm and given.keys() & set(TwoSidedForm.extra_gains):
            raise ValueError(
                "leak and mu belong to the two-sided form: pass two_sided=True, without self_tuning"
            )
        if form is not SelfTuningForm and given.keys() & set(SelfTuningForm.extra_gains):
            raise ValueError(
                "rho, rise and kappa belong to the self-tuning form: pass self_tuning=True"
            )
        has_groups = bool(prox and prox.has_groups)
        defaults = form.defaults(given, has_groups)
        super().__init__(learn, nonnegative, prox, **gains | defaults | given)
        self._version = form.version(given, has_groups)
        if self.fixed_point is FixedPoint.SUPPORT:  # unless a subclass has changed the step
            self.fixed_point = form.fixed_point
        if self._bounds_k_i and (self.k_i.abs() >= self.alpha).any():
            raise ValueError(
                f"|k_i| must be under alpha={describe(self.alpha)}, but k_i={describe(self.k_i)}; "
                "constrained=False lifts this limit"
            )

    @property
    def _form(self) -> Form:
        if self.self_tuning:
            return SelfTuningForm(self)
        return TwoSidedForm(self) if self.two_sided else PaperForm(self)

    def start(self, problem: Problem, x: Tensor) -> IISTAState:
        gains = self.gains(problem) if self.whiten or self.self_tuning else {}
        return self.first_state(problem, x, {**gains, "lambda0": self.gain("lambda0", problem)})

    def opening(self, problem: Problem, steps: list[Layer]) -> IISTAState | None:
        def is_alike(layer: Any) -> bool:
            is_own = type(layer) is IISTALayer and layer.fused_kernel is not None
            names = (*self.options, "prox")
            return is_own and all(getattr(layer, name) == getattr(self, name) for name in names)

        # Only the layers that made it can read such a state, and no hook may see it.
        if is_traced() or not all(map(is_alike, steps)) or have_hooks(steps):
            return None
        gains = self.gains(problem) | {"lambda0": self.gain("lambda0", problem)}
        return self._form.opening(problem, gains)

    def first_state(self, problem: Problem, x: Tensor, gains: Gains) -> IISTAState:
        return self._form.first_state(problem, x, gains)

    def step(self, problem: Problem, state: Any, gains: Gains) -> IISTAState:
        return self._form.step(problem, state, gains)

    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        return self._form.resolve(problem, stored)

    def gradient_step(self, problem: Problem, x: Tensor) -> Tensor:
        loss = self._form.loss(problem, self.gains(problem))
        return loss.gradient(x) / loss.smoothness

    def movement(self, problem: Problem, old: Any, new: IISTAState, gains: Gains) -> Tensor:
        lingering = self._form.lingering(problem, old, new, gains)
        return super().movement(problem, old, new, gains).maximum(lingering)

    @property
    def follows_known_noise(self) -> bool:
        return self.self_tuning and self.whiten and "gamma" not in self.declared

    @property
    def noise_margin(self) -> str | None:
        return "rho" if self.self_tuning else None

    def at_rest(self, state: Any) -> Any:
        return self._form.at_rest(state)

    def instability(self, problem: Problem) -> str | None:
        return self._form.instability(problem)

    @property
    def _bounds_k_i(self) -> bool:
        return self.constrained and not self.two_sided

    @property
    def _bounds_tau(self) -> bool:
        return self.constrained and not self.self_tuning

    def unit_of(self, name: str) -> str:
        return self._form.units.get(name) or super().unit_of(name)

    def interval(self, name: str) -> Interval:
        """Keeps the paper's |k_i| < α: by bounding k_i if it is learned, and otherwise α."""
        if self._bounds_k_i and name in self.learned:
            paired = self.shapes["k_i"] == self.shapes["alpha"]
            if name == "k_i":
                bound = self.alpha if paired else self.alpha.min()
                return Interval(-bound, bound)
            if name == "alpha" and "k_i" not in self.learned:
                return Interval(self.k_i.abs() if paired else self.k_i.abs().max(), 1.0)
        return POSITIVE if name == "alpha" and name in self.relative else super().interval(name)

    def share(self, other: Layer, names: tuple[str, ...]) -> None:
        both_learned = self._bounds_k_i and {"k_i", "alpha"} <= set(self.learned)
        if both_learned and "k_i" in names and "alpha" not in names:
            raise ValueError("k_i is learned as a share of alpha, so tying it needs alpha tied too")
        super().share(other, names)
