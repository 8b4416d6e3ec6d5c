"""What a form of `IISTALayer` is, and what its steps share."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, Protocol, Self

from torch import Tensor

from torch_iista.layers.gains import (
    NON_NEGATIVE,
    POSITIVE,
    REAL,
    Gain,
    Gains,
    GainValue,
    Interval,
    LateGain,
    Relative,
    gains_in,
)
from torch_iista.layers.stack_kernel import FusedKernel
from torch_iista.layers.stamp import Watched
from torch_iista.layers.state import Course, FixedPoint, State
from torch_iista.layers.step_size import GradientStepLayer
from torch_iista.problems import Problem
from torch_iista.problems.whitened import Whitened
from torch_iista.prox import Prox
from torch_iista.support.declarations import Declares
from torch_iista.support.tensors import norm

Values = dict[str, GainValue]


@dataclass(frozen=True)
class IISTAState(State):
    #: ∇f at the x before this one.
    gradient: Tensor


class Options(Protocol):
    """What a layer was built with. It is all that a rule reads of its layer."""

    prox: Prox
    whiten: bool
    constrained: bool
    relative: tuple[str, ...]
    learned: tuple[str, ...]
    shapes: dict[str, tuple[int, ...]]
    #: What `Rule.version` gave when the stored gains were made.
    _version: int


class Descent:
    """What all steps on one problem share: the loss f, its gradient and the shrinkage."""

    #: What a code of 1 stands for in a step, if not for itself.
    units: Tensor | None = None
    #: The codes that a pass was given to start from, or None for 0, and the same in those units.
    given: Tensor | None = None
    origin: Any = None
    #: ∇f at the origin, once it has been asked for.
    first_gradient: Tensor | None = None

    def __init__(
        self, options: Options, problem: Problem, f: Problem | Whitened, prox: Prox
    ) -> None:
        self.options, self.problem, self.f, self.prox = options, problem, f, prox

    def starting_at(self, x: Tensor | None) -> Self:
        if x is None and type(self.problem).zeros is not Problem.zeros:  # which need not be 0
            x = self.problem.zeros()
        self.given = x
        if x is None:
            self.origin = self.problem.zeros()
        else:
            self.origin = x if self.units is None else x / self.units
        return self

    def for_a_pass(self) -> Self:
        if isinstance(self.f, Whitened):
            self.f.prepare()
        return self

    def gradient(self, x: Tensor) -> Tensor:
        """∇f(x). The first threshold and the first step both need it at the origin."""
        if x is not self.origin:
            return self._gradient(x)
        if self.first_gradient is None:
            self.first_gradient = self._gradient(None if self.given is None else x)
        return self.first_gradient

    def _gradient(self, x: Tensor | None) -> Tensor:
        """None stands for 0, which saves a product."""
        if isinstance(self.f, Whitened):
            return self.f.gradient(x)
        if x is None and self.f.is_least_squares:
            return self.f.operator.adjoint(-self.f.y)
        return self.f.gradient(self.origin if x is None else x)


class Rule(Declares, Watched, ABC):
    """One form of `IISTALayer`: its gains, its state, its start and its step.

    It declares `Gain`s as a layer does. Its layer stores them, so that their keys are the same in
    every form, and hands `start` and `step` their values. Other weights are the rule's own.
    """

    tau = GradientStepLayer.tau
    alpha = Gain(Interval(0.0, 1.0), unit="·α₀")
    k_i = Gain(REAL, unit="·k₀")
    lambda0 = Gain(NON_NEGATIVE, unit="·‖∇f(0)‖∞", default=0.5, initial=True)
    gamma = LateGain(NON_NEGATIVE, unit="·mean(s²)", scalar=True, shared=True)

    #: Its name in reports and in model files. It is that of the class unless it is set.
    title: ClassVar[str]
    #: Its gains by name.
    declared: ClassVar[dict[str, Gain]]
    #: Constructor arguments that are kept as attributes and saved as JSON.
    options: ClassVar[tuple[str, ...]] = ()
    #: Whether its layer whitens unless it is told not to.
    whitens: ClassVar[bool] = False
    #: Whether `constrained` keeps τ under 2/β.
    bounds_step: ClassVar[bool] = True
    #: Without whitening, the gain that no formula settles, and the values that a report tries.
    open_gain: ClassVar[tuple[str, list[Any]]] = "tau", [Relative(k / 10) for k in range(7, 20)]
    #: Whether, without whitening, `start` needs no gain but λ(0). That saves `solve` time.
    starts_from_lambda0 = False
    #: Whether the first layer's `prepare` can serve a stack: it reads no weights of the rule, and
    #: takes gains that have depth before the dimensions of the codes.
    prepares_stacks = False
    #: These say what the attributes of a `Layer` of the same names do.
    fixed_point = FixedPoint.SUPPORT_IF_EXACT
    follows_known_noise: ClassVar[bool] = False
    noise_margin: ClassVar[str | None] = None
    better_choice: ClassVar[str | None] = GradientStepLayer.better_choice

    assumes: ClassVar[dict[str, tuple[str, ...]]] = {
        "fixed_point": ("step", "public_step"),
        "starts_from_lambda0": ("descent", "start", "public_start", "first_threshold"),
        "prepares_stacks": ("prepare", "descent"),
        "course": ("start", "step"),
        "kernel": (
            *("prepare", "descent", "start", "step", "lingering", "length_of_move"),
            *("public_start", "public_step", "first_threshold"),
        ),
    }

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.declared = {k: v for each in cls.__mro__[::-1] for k, v in gains_in(each).items()}
        cls.title = vars(cls).get("title", cls.__name__)
        if "kernel" not in vars(cls):  # which would run the rule that it was written for
            cls.kernel = Rule.kernel  # type: ignore[method-assign]
        if any(
            each.title == cls.title for each in _heirs(Rule) if each is not cls and _is_ours(each)
        ):
            raise ValueError(f"a rule of torch_iista has the title {cls.title!r}: set another")
        taken = inspect.signature(vars(cls).get("__init__", lambda self: None)).parameters
        if lost := set([*taken][1:]).difference(cls.options):
            raise TypeError(
                f"{cls.__name__}.options must list {sorted(lost)}, or copies would lose them"
            )

    def layer_arguments(self) -> dict[str, Any]:
        """What gives an `IISTALayer` an untrained copy of it, by way of `described_rule`."""
        return {
            "rule": {"title": self.title} | {name: getattr(self, name) for name in self.options}
        }

    def share(self, other: "Rule") -> None:
        """Takes, from the first layer's rule, the weights that all layers of a network share."""

    def kernel(self, whiten: bool) -> FusedKernel | None:
        """Its compiled copy, if it has one."""
        return None

    def signals_per_block(self, length: int) -> int | None:
        """As for a `Layer`, if it has no kernel but is known to treat each signal alone."""
        return None

    @abstractmethod
    def defaults(self, given: Values, has_groups: bool) -> Values:
        """What stands for each gain that is not given."""

    def version(self, given: Values, has_groups: bool) -> int:
        """The layer's `_version`, which says how `prepare` reads the stored gains."""
        return 1

    def interval(
        self, layer: Options, name: str, value_of: Callable[[str], Tensor]
    ) -> Interval | None:
        """The range of a gain, given the values of the others. None is the declared one."""
        return POSITIVE if name == "alpha" and name in layer.relative else None

    def check_values(self, layer: Options, value_of: Callable[[str], Tensor]) -> None:
        """Raises if its gains cannot have these values together."""

    def check_tied(self, layer: Options, tied: tuple[str, ...]) -> None:
        """Raises if a network cannot tie just these gains."""

    @abstractmethod
    def prepare(self, layer: Options, problem: Problem, stored: Gains) -> tuple[Any, Gains]:
        """The `Descent` on this problem, and these gains with relative ones as plain numbers."""

    @abstractmethod
    def descent(self, layer: Options, problem: Problem, gains: Gains) -> Any:
        """The `Descent` alone, for gains that are plain numbers already."""

    @abstractmethod
    def start(self, loss: Any, gains: Gains) -> Any:
        """The state at `loss.origin`. Its λ need only broadcast to x."""

    @abstractmethod
    def step(self, loss: Any, state: Any, gains: Gains) -> Any:
        """The update rule."""

    def course(self, loss: Any, each: list[Gains]) -> Course | None:
        """A quicker way than `start` and `step` through layers with these gains, if it has one."""
        return None

    def public_start(self, loss: Any, gains: Gains) -> Any:
        """`start` as callers see a state: in the units of x, and with a λ for each entry."""
        state = self.start(loss, gains)
        return replace(state, lam=state.lam.expand(state.x.shape))

    def public_step(self, loss: Any, state: Any, gains: Gains) -> Any:
        """`step`, from and to such a state."""
        return self.step(loss, state, gains)

    def length_of_move(self, layer: Options, problem: Problem, old: Tensor, new: Tensor) -> Tensor:
        """How far x moved, as `solve` compares it with the tolerance."""
        return norm(new - old, problem.code_dims)

    @abstractmethod
    def lingering(
        self, layer: Options, problem: Problem, old: Any, new: Any, gains: Gains
    ) -> Tensor:
        """A length, beside the move of x, that must be small too for convergence."""

    def at_rest(self, state: Any) -> Any:
        return state

    def instability(
        self, layer: Options, problem: Problem, in_force: Callable[[], Gains]
    ) -> str | None:
        return None


@cache
def stack_kernel(plan: str) -> FusedKernel:
    """The kernel that this plan of `kernels.stack.iista` runs."""
    # The plain step is too cheap to beat in a few layers.
    limits = {"shortest_code": 64, "fewest_layers": 4, "largest_trained_bytes": 2**21}
    return FusedKernel("iista", **limits, options=("constrained", "update_rule.title"), plan=plan)


def described_rule(description: str | dict[str, Any]) -> Rule:
    """A rule from its title or with its options too. No code is imported: its class must exist."""
    options = {"title": description} if isinstance(description, str) else dict(description)
    known = {each.title: each for each in sorted(_heirs(Rule), key=_is_ours)}
    if (title := options.pop("title", None)) not in known:
        raise ValueError(f"no rule has the title {title!r}: first import the file that defines it")
    return known[title](**options)


def _heirs(kind: Any) -> list[type[Rule]]:
    """Its subclasses, but for the stand-ins that `torch.export` makes under their parent's name."""
    heirs = (each for each in kind.__subclasses__() if repr(each) != repr(kind))
    return [each for heir in heirs for each in (heir, *_heirs(heir))]


def _is_ours(kind: type[Rule]) -> bool:
    return kind.__module__.startswith(__package__)
