"""I-ISTA, from Cerone, Fosson, Re and Regruto (arXiv 2504.12814), and our two forms of it."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from torch_iista.layers.analytic import LARGEST_ALPHA  # noqa: F401
from torch_iista.layers.base import Layer
from torch_iista.layers.gains import Gains, GainValue, Interval, Names
from torch_iista.layers.rules import Paper, Rule, SelfTuning, TwoSided
from torch_iista.layers.rules.base import IISTAState, described_rule, stack_kernel
from torch_iista.layers.rules.controlled import Controlled
from torch_iista.layers.rules.falling import HELD_BACK_SHARE  # noqa: F401
from torch_iista.layers.rules.paper import PAPER_GAINS  # noqa: F401
from torch_iista.layers.rules.two_sided import ANALYTIC_GAINS, TwoSidedState  # noqa: F401
from torch_iista.layers.stack_kernel import BALANCED_PLAN
from torch_iista.layers.stamp import remembered
from torch_iista.layers.state import Course, FixedPoint
from torch_iista.layers.step_size import GradientStepLayer
from torch_iista.operators.whitening import Whitening
from torch_iista.problems import LeastSquares, Problem
from torch_iista.prox import Prox
from torch_iista.support.quick_gradients import is_inference
from torch_iista.support.tensors import is_on_host

# Earlier releases had this here, and the names above that are not used.
LIGHT_DAMPING = Whitening.light_damping
#: The arguments that choose each form which has gains of its own.
_CHOSEN_BY = {TwoSided: "two_sided=True, without self_tuning", SelfTuning: "self_tuning=True"}


class _FromRule:
    """An attribute that a layer reads from its rule. Unlike a property, it can be assigned."""

    def __init__(self, read: Callable[[Any], Any]) -> None:
        self.read = read

    def __get__(self, layer: Any, owner: type | None = None) -> Any:
        return self if layer is None else self.read(layer)


def _kernel_of(layer: Any) -> Any:
    kernel = layer.update_rule.kernel(layer.whiten)
    is_balanced = layer._version > 1 and kernel is stack_kernel("SelfTuningPlan")
    return stack_kernel(BALANCED_PLAN) if is_balanced else kernel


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
    that a lone atom would not pass. The self-tuning form counts neither repeated nor hidden atoms
    in q, d and n. It lowers γ if a few s hold most of mean(s²), or if A's rows differ much in size.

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
        controller: for the self-tuning form, a `Controller`, or a dict of its arguments. It learns
            to correct each coefficient's τ, ρ, κ, k_i and size. A network makes one copy, which all
            its layers share: `net.steps[0].controller`.
        rule: a form of your own in place of the three: a `Rule`, or the title of one. Its own gains
            are further arguments.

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

    alpha, k_i, lambda0, gamma = Rule.alpha, Rule.k_i, Rule.lambda0, Rule.gamma
    leak, mu = TwoSided.leak, TwoSided.mu
    rho, rise, kappa = SelfTuning.rho, SelfTuning.rise, SelfTuning.kappa
    options = ("constrained", "self_tuning", "two_sided", "whiten")
    self_tuning = two_sided = whiten = False  # for layers that were pickled without these options
    update_rule: Rule

    fixed_point = FixedPoint.SUPPORT
    fused_kernel: Any = _FromRule(_kernel_of)
    controller: Any = _FromRule(lambda layer: layer.update_rule.controller)
    _own_steps = (*Layer.assumes["fused_kernel"], "resolve", "first_state")
    assumes = Layer.assumes | dict.fromkeys(("fused_kernel", "signals_per_block"), _own_steps)
    assumes["course"] = (*_own_steps, "opening")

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
        controller: nn.Module | dict[str, Any] | None = None,
        rule: Rule | str | dict[str, Any] | None = None,
        **own_gains: GainValue | None,
    ) -> None:
        self.constrained, self.self_tuning = constrained, bool(self_tuning)
        self.two_sided = bool(self_tuning if two_sided is None else two_sided)
        if self_tuning and not self.two_sided:
            raise ValueError("the self-tuning form is two-sided: leave out two_sided=False")
        if controller is not None and not self_tuning:
            raise ValueError("a controller corrects the self-tuning form: pass self_tuning=True")
        rule = self._picked(rule) if controller is None or rule else Controlled(controller)
        # Until `_hold` takes it from there, since a module cannot be registered yet.
        vars(self)["update_rule"] = rule
        self.whiten = bool(rule.whitens if whiten is None else whiten)
        if unknown := sorted(own_gains.keys() - rule.declared.keys()):
            raise TypeError(f"{type(self).__name__} got an unexpected argument {unknown[0]!r}")
        gains = {"k_i": k_i, "alpha": alpha, "tau": tau, "lambda0": lambda0, "gamma": gamma}
        gains |= {"leak": leak, "mu": mu, "rho": rho, "rise": rise, "kappa": kappa} | own_gains
        given = {name: value for name, value in gains.items() if value is not None}
        if gamma is not None and not self.whiten:
            raise ValueError("gamma damps the whitening, so it needs whiten=True, or gamma=None")
        _refuse_gains_of_other_forms(given.keys() - rule.declared.keys())
        has_groups = bool(prox and prox.has_groups)
        for name, gain in rule.declared.items():  # `load` and reports make a layer without gains
            if not gain.optional and gain.default is None and name not in rule.defaults({}, False):
                raise TypeError(f"{type(rule).__name__}.defaults must give a value for {name}")
        gains = dict.fromkeys(rule.declared) | gains | rule.defaults(given, has_groups) | given
        super().__init__(learn, nonnegative, prox, **gains)
        self._version = rule.version(given, has_groups)
        if self.fixed_point is FixedPoint.SUPPORT:  # unless a subclass has changed the step
            self.fixed_point = rule.fixed_point
        rule.check_values(self, self.stored_gain)

    @property
    def _flagged(self) -> type[Rule]:
        return SelfTuning if self.self_tuning else TwoSided if self.two_sided else Paper

    def __setattr__(self, name: str, value: Any) -> None:
        """Setting `self_tuning` or `two_sided` later picks the rule again."""
        if name == "controller" and isinstance(getattr(self, "update_rule", None), Controlled):
            raise AttributeError(
                "a layer keeps the controller that it was made with: make another layer, or use "
                "layer.controller.load_state_dict"
            )
        before = self._flagged if name in ("self_tuning", "two_sided") else None
        super().__setattr__(name, value)
        if (
            before
            and before is not self._flagged
            and type(getattr(self, "update_rule", 0)) is before
        ):
            self.update_rule = self._flagged()

    def _picked(self, rule: Rule | str | dict[str, Any] | None) -> Rule:
        if rule is None:
            return self._flagged()
        if self.two_sided:
            raise ValueError("rule= chooses the form, so leave out self_tuning and two_sided")
        if not isinstance(rule, Rule | str | dict):
            raise TypeError(f"rule must be an instance of a Rule, or its title, not {rule!r}")
        return rule if isinstance(rule, Rule) else described_rule(rule)

    def _hold(self, learn: Names, values: dict[str, GainValue | None]) -> None:
        self._take_rule()
        super()._hold(learn, values)

    def _take_rule(self) -> None:
        """Registers the rule, and declares its gains, but for any that a subclass has changed."""
        self.update_rule = rule = vars(self).pop("update_rule", None) or self._picked(None)
        for name, gain in rule.declared.items():
            usual = getattr(IISTALayer, name, None)
            if gain is not usual and getattr(type(self), name, None) is usual:
                group = "optional" if gain.optional else "declared"
                setattr(self, group, getattr(self, group) | {name: gain})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "update_rule" not in dict(self.named_children()):  # as in the pickles of every release
            self._take_rule()

    def chosen_options(self) -> dict[str, Any]:
        rule = self.update_rule
        is_flagged = type(rule) is self._flagged
        return super().chosen_options() | ({} if is_flagged else rule.layer_arguments())

    def course(self, problem: Problem, stack: list[Any], x: Tensor | None) -> Course:
        rule, loss, each = self.update_rule, None, None
        if _leaves_gains_to_matrix(problem) and self.fused_kernel:  # a rule of ours, unchanged
            key = IISTALayer, problem.y.ndim
            each = remembered(
                problem.operator, key, stack, lambda: self._prepared(problem, stack)[1]
            )
        if each is None:
            loss, each = self._prepared(problem, stack)
        if not each:
            return super().course(problem, stack, x)
        loss = (loss or rule.descent(self, problem, each[0])).for_a_pass().starting_at(x)
        if quicker := rule.course(loss, each):
            return quicker
        steps = [
            partial(_step, layer.update_rule, loss, gains)
            for layer, gains in zip(stack, each, strict=True)
        ]
        return Course(rule.start(loss, each[0]), steps, loss.units)

    def _prepared(self, problem: Problem, stack: list[Any]) -> tuple[Any, list[Gains]]:
        """The loss that these layers share, and the gains of each. No gains if they share none."""
        if not (self._is_like(stack) and all(each.update_rule.prepares_stacks for each in stack)):
            return None, []
        self.prox.require_suitable(problem.operator.code_shape)
        stored = self._stacked_gains(stack, problem)
        if "gamma" in stored and stored["gamma"].ndim:
            return None, []
        loss, stacked = self.update_rule.prepare(self, problem, stored)
        return loss, self._gains_of_each(problem, stacked, len(stack))

    def signals_per_block(self, length: int) -> int | None:
        return super().signals_per_block(length) or self.update_rule.signals_per_block(length)

    def start(self, problem: Problem, x: Tensor) -> IISTAState:
        first = {k: self.gain(k, problem) for k, gain in self.declared.items() if gain.initial}
        is_enough = self.update_rule.starts_from_lambda0 and not self.whiten
        return self.first_state(problem, x, first if is_enough else self.gains(problem) | first)

    def first_state(self, problem: Problem, x: Tensor, gains: Gains) -> IISTAState:
        rule = self.update_rule
        return rule.public_start(rule.descent(self, problem, gains).starting_at(x), gains)

    def step(self, problem: Problem, state: Any, gains: Gains) -> IISTAState:
        rule = self.update_rule
        return rule.public_step(rule.descent(self, problem, gains), state, gains)

    def resolve(self, problem: Problem, stored: Gains) -> Gains:
        return self.update_rule.prepare(self, problem, stored)[1]

    def gradient_step(self, problem: Problem, x: Tensor) -> Tensor:
        f = self.update_rule.descent(self, problem, self.gains(problem)).f
        return f.gradient(x) / f.smoothness

    def movement(self, problem: Problem, old: Any, new: IISTAState, gains: Gains) -> Tensor:
        lingering = self.update_rule.lingering(self, problem, old, new, gains)
        return self.update_rule.length_of_move(self, problem, old.x, new.x).maximum(lingering)

    def at_rest(self, state: Any) -> Any:
        return self.update_rule.at_rest(state)

    def instability(self, problem: Problem) -> str | None:
        return self.update_rule.instability(self, problem, partial(self.gains, problem))

    @property
    def follows_known_noise(self) -> bool:
        return self.update_rule.follows_known_noise and self.whiten and "gamma" not in self.declared

    @property
    def noise_margin(self) -> str | None:
        return self.update_rule.noise_margin

    @property
    def better_choice(self) -> str | None:  # type: ignore[override]
        return self.update_rule.better_choice

    @property
    def scales_atoms(self) -> bool:
        return self.whiten or super().scales_atoms

    @property
    def _version_matters(self) -> bool:
        return isinstance(self.update_rule, SelfTuning) or super()._version_matters

    @property
    def _bounds_tau(self) -> bool:
        return self.constrained and self.update_rule.bounds_step

    def interval(self, name: str) -> Interval:
        return self._interval_among(name, self.stored_gain)

    def _interval_among(self, name: str, value_of: Callable[[str], Tensor]) -> Interval:
        return self.update_rule.interval(self, name, value_of) or super().interval(name)

    def share(self, other: Layer, names: tuple[str, ...]) -> None:
        self.update_rule.check_tied(self, names)
        super().share(other, names)
        if isinstance(other, IISTALayer):
            self.update_rule.share(other.update_rule)


def _leaves_gains_to_matrix(problem: Problem) -> bool:
    """Whether the gains in force depend on no signal, and take no gradient."""
    is_plain = type(problem) is LeastSquares and problem.noise is None
    return is_plain and is_inference() and is_on_host(problem.y)


def _step(rule: Rule, loss: Any, gains: Gains, problem: Problem, state: Any) -> Any:
    return rule.step(loss, state, gains)


def _refuse_gains_of_other_forms(names: set[str]) -> None:
    for form, arguments in _CHOSEN_BY.items():
        *first, last = own = [name for name in form.declared if name not in Paper.declared]
        if names.intersection(own):
            raise ValueError(
                f"{', '.join(first)} and {last} belong to the {form.title} form: pass {arguments}"
            )
