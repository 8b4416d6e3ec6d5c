"""What every update rule shares: its gains, its state and how drivers call it."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import Enum, auto
from typing import Any, ClassVar, Self

from torch import Tensor, nn, tensor

from torch_iista.layers.gains import (
    Gain,
    GainValue,
    Interval,
    Names,
    Relative,
    choose,
    describe,
    store,
)
from torch_iista.layers.kernel import Kernel
from torch_iista.operators import Operator
from torch_iista.problems import Problem
from torch_iista.prox import NonNegative, Prox, SoftThreshold
from torch_iista.support.declarations import Declares
from torch_iista.support.tensors import full_precision, needs_gradient, norm
from torch_iista.support.torch_internals import own_tensors

Gains = dict[str, Tensor]


@dataclass(frozen=True)
class State:
    """The codes x and their thresholds' weights λ. Every field starts with the batch's shape."""

    x: Tensor
    lam: Tensor

    def tensors(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def controller(self) -> Tensor:
        """A real tensor, shaped like x, on which every gain of the last step's controller acts."""
        return self.lam

    def dense(self, x: Tensor, problem: Problem) -> Tensor:
        """The x of this state, or of an earlier one, as the problem's dense codes."""
        return x

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*map(function, self.tensors()))


class FixedPoint(Enum):
    """Which equation holds where a layer has converged. `solve` differentiates that equation."""

    #: The state is unchanged by `step`. This is right for any layer whose thresholds stay above 0.
    STEP = auto()
    #: The thresholds have gone to 0, and ∇f = 0 on the support.
    SUPPORT = auto()
    #: `SUPPORT` for a signal that is fitted exactly, and `STEP` for the others.
    SUPPORT_IF_EXACT = auto()


class Layer(Declares, nn.Module, ABC):
    """One step of an iteration. A subclass declares `Gain`s and defines `start` and `step`.

    Gains are kept in float64, so that the numbers given are exact on float64 data; a step casts
    them to the data's dtype, and `UnrolledNet` casts its copies to A's.
    """

    #: The gains by name. A class lists those that it always has, and a layer all that it has.
    declared: dict[str, Gain] = {}  # noqa: RUF012
    #: The gains that a layer has only if it is given a value for them.
    optional: ClassVar[dict[str, Gain]] = {}
    #: Constructor arguments, other than gains, that are kept as attributes and saved as JSON.
    options: ClassVar[tuple[str, ...]] = ()
    fixed_point = FixedPoint.STEP
    #: What runs a stack of these layers on the fused path.
    fused_kernel: Kernel | None = None
    #: Whether `solve` warns of a code that it does not trust.
    seeks_sparsity = True
    #: How many copies of this layer its network holds: 1 if all are tied. Set before `prepare`.
    stack_depth = 1
    #: What `_version` is for stored weights that do not say. None if that cannot be known.
    unmarked_version: ClassVar[int | None] = 1
    assumes: ClassVar[dict[str, tuple[str, ...]]] = {
        "fixed_point": ("step",),
    } | dict.fromkeys(
        ("fused_kernel", "list_growth"),
        (
            *("__call__", "forward", "start", "step", "movement", "observe", "adapt"),
            *("gains", "gain", "stored_gain", "value_of", "interval"),
        ),
    )

    def __init_subclass__(cls) -> None:
        inherited = cls.fixed_point
        super().__init_subclass__()
        if cls.fixed_point is not inherited:  # the new step may still drive thresholds to 0
            cls.fixed_point = FixedPoint.SUPPORT_IF_EXACT
        own = {name: gain for name, gain in vars(cls).items() if isinstance(gain, Gain)}
        cls.declared = cls.declared | {name: own[name] for name in own if not own[name].optional}
        cls.optional = {name: gain for name, gain in (cls.optional | own).items() if gain.optional}

    def __init__(
        self, learn: Names, nonnegative: bool, prox: Prox | None, **values: GainValue | None
    ) -> None:
        super().__init__()
        if nonnegative and prox is not None:
            raise ValueError("give either nonnegative=True or prox, not both")
        self.prox = prox or (NonNegative() if nonnegative else SoftThreshold())
        given = {name: gain for name, gain in self.optional.items() if values.get(name) is not None}
        self.declared = self.declared | given
        self.learned = choose(learn, self.declared, "learn")
        parsed = {name: gain.parse(values[name]) for name, gain in self.declared.items()}
        for name in parsed:
            _warn_if_cut_off(values[name], name, type(self).__name__)
        self.relative = tuple(name for name in parsed if parsed[name][1])
        self.shapes = {name: tuple(parsed[name][0].shape) for name in parsed}
        # The key says how to read the number, so a state_dict cannot load with another meaning.
        self.keys = {
            name: ("raw_" if name in self.learned else "fixed_")
            + ("relative_" if name in self.relative else "")
            + name
            for name in parsed
        }
        #: Equal for layers that store their gains alike.
        self.signature = str((self.keys, self.shapes))
        # Fixed gains come first, because they may narrow the ranges of learned ones.
        for name in sorted(parsed, key=lambda name: name in self.learned):
            value, interval, learned = parsed[name][0], self.interval(name), name in self.learned
            if not interval.contains(value, learned):
                hint = " to be learned" if interval.contains(value, learned=False) else ""
                raise ValueError(f"{name} must lie in {interval}{hint}, but is {describe(value)}")
            store(self, self.keys[name], value, interval, learned)

    @abstractmethod
    def start(self, problem: Problem, x: Tensor) -> State:
        """The state before the first step, at codes x."""

    @abstractmethod
    def step(self, problem: Problem, state: Any, gains: Gains) -> State:
        """The update rule."""

    def forward(self, problem: Problem, state: State | None = None) -> State:
        """One step from `state`, or from x = 0."""
        if not isinstance(problem, Problem):
            raise TypeError(
                f"a layer takes a problem such as LeastSquares(A, y), not {type(problem).__name__}:"
                " UnrolledNet is the module that takes y"
            )
        problem = self.posed(problem)
        with full_precision(problem.y.device):
            gains = self.gains(problem)
            if state is None:
                return self.step(problem, self.start(problem, problem.zeros()), gains)
            try:
                if state.x.shape != (shape := problem.batch_shape + problem.operator.code_shape):
                    raise ValueError(f"state.x must have shape {shape}, not {tuple(state.x.shape)}")
                return self.step(problem, state, gains)
            except AttributeError as error:  # any state will do that has what the step reads
                if error.obj is not state:
                    raise
                raise self.wrong_state(state) from None

    def wrong_state(self, state: object) -> TypeError:
        """The error for a state that this layer did not make, and cannot read."""
        return TypeError(
            f"{type(self).__name__} cannot go on from a {type(state).__name__}: give it a state "
            "that the same kind of layer made. To go on from codes x, use "
            "layer.start(problem, x) as the state"
        )

    def posed(self, problem: Problem) -> Problem:
        """The problem as this layer takes it: x ≥ 0 makes the codes of a complex problem real."""
        return problem.with_real_codes() if self.prox.needs_real_codes else problem

    def gains(self, problem: Problem) -> Gains:
        """The gains that `step` uses on this problem, as plain numbers."""
        self.prox.require_suitable(problem.operator.code_shape)
        return {
            name: self.gain(name, problem)
            for name, gain in self.declared.items()
            if not gain.initial
        }

    def movement(self, problem: Problem, old: Any, new: Any, gains: Gains) -> Tensor:
        """How far a step moved each signal, in units of x. `solve` stops when it is small."""
        return norm(new.x - old.x, problem.code_dims)

    def gradient_step(self, problem: Problem, x: Tensor) -> Tensor:
        """∇f(x)/β, for the loss f that this layer descends. `solve` differentiates its zeros."""
        return problem.gradient(x) / problem.smoothness

    @property
    def follows_known_noise(self) -> bool:
        """Whether its gains depend on `problem.noise`, and so differ from signal to signal."""
        return False

    def at_rest(self, state: Any) -> Any:
        """A converged state, without what only its last moves left. `solve` differentiates that."""
        return state

    @property
    def noise_margin(self) -> str | None:
        """The gain that sets the threshold in multiples of the measured noise level, if one does.

        `solve` lowers it for the signals that stall far above their known noise.
        """
        return None

    def scaled(self, name: str, factor: float) -> Self:
        """A copy without gradients, in which one gain is multiplied by `factor`."""
        held = (each for each in self.stored_tensors() if each is not None)
        other = copy.deepcopy(self, {id(each): each.detach().clone() for each in held})
        value = factor * self.stored_gain(name).detach()
        stored = self.interval(name).unconstrain(value) if name in self.learned else value
        getattr(other, self.keys[name]).copy_(stored)
        return other

    def instability(self, problem: Problem) -> str | None:
        """Why repeating this layer may not converge, if its gains show that. `solve` warns."""
        return None

    def prepare(self, operator: Operator, position: int) -> None:
        """`UnrolledNet` calls this on its copy at each depth (from 0), to size any weights."""

    def opening(self, problem: Problem, steps: list["Layer"]) -> State | None:
        """A cheaper state than `start` gives at x = 0, for a stack that begins with this layer."""
        return None

    def list_growth(self, problem: Problem) -> int | None:
        """The atoms that a step adds to a `ListedState`. None if it needs dense codes."""
        return None

    def observe(self, problem: Problem, state: Any) -> Tensor | None:
        """A small summary of the state after this layer's step, for `adapt`; None to need none."""
        return None

    def adapt(self, observed: Tensor) -> None:
        """Updates this layer's buffers from what it observed.

        `UnrolledNet` calls it without gradients after each pass in training mode, once, with
        the layer's last observation. A recomputation under any checkpoint sees the old buffers.
        """

    def interval(self, name: str) -> Interval:
        """The range of a gain. Override it where that depends on other gains."""
        return self.declared[name].interval

    def stored_tensors(self) -> list[Any]:
        """The parameters and buffers that hold the gains; far quicker than `parameters()`."""
        return own_tensors([self])

    def stored_gain(self, name: str) -> Tensor:
        """A gain's value, or its factor if it is relative."""
        return self.value_of(name, getattr(self, self.keys[name]))

    def value_of(self, name: str, stored: Tensor) -> Tensor:
        return self.interval(name).constrain(stored) if name in self.learned else stored

    def gain(self, name: str, problem: Problem) -> Tensor:
        """`stored_gain`, cast for the problem and checked against the shape of its codes."""
        value, shape = self.stored_gain(name), problem.operator.code_shape
        dims = range(-min(value.ndim, len(shape)), 0)
        misfits = [dim for dim in dims if value.shape[dim] not in (1, shape[dim])]
        if value.ndim > len(shape) or misfits:
            raise ValueError(f"{name} has shape {tuple(value.shape)}, but codes have shape {shape}")
        return value.to(problem.y.device, problem.y.real.dtype)

    def share(self, other: "Layer", names: tuple[str, ...]) -> None:
        """Makes these gains the same parameters as those of another copy of this layer."""
        for name in names:
            setattr(self, self.keys[name], getattr(other, self.keys[name]))

    @property
    def _version_matters(self) -> bool:
        """Whether `_version` says what the stored gains mean."""
        return self.prox.has_groups

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        """A version that matters is stored as an entry, since metadata is lost too easily."""
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self._version_matters and self._version != self.unmarked_version:
            state[prefix + "version"] = tensor(float(self._version), device="cpu")

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        version = state.pop(prefix + "version", metadata.get("version", self.unmarked_version))
        has_gains = any(prefix + key in state for key in self.keys.values())
        if has_gains and version is not None:
            self._version = int(version)
        elif has_gains and self.prox.has_groups:
            warnings.warn(
                f"these weights of {type(self).__name__} do not say which version of its rule for "
                f"groups they were trained with, so version {self._version} is assumed. Add the "
                "entry 'layers.N.version' for each layer N: 1 for weights from release ae68773 or "
                "before, and 2 for later ones",
                stacklevel=2,
            )
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def unit_of(self, name: str) -> str:
        """How to print what a relative gain multiplies."""
        return self.declared[name].unit

    def format_gain(self, name: str) -> str:
        unit = self.unit_of(name) if name in self.relative else ""
        return describe(self.stored_gain(name)) + unit

    def extra_repr(self) -> str:
        parts = [f"{name}={self.format_gain(name)}" for name in self.declared]
        parts += [f"{name}={getattr(self, name)!r}" for name in self.options]
        if self.prox != SoftThreshold():
            parts.append(f"prox={self.prox}")
        return ", ".join([*parts, f"learn={self.learned or False}"])


def _warn_if_cut_off(value: GainValue | None, name: str, layer: str) -> None:
    number = value.factor if isinstance(value, Relative) else value
    parts = number if isinstance(number, list | tuple) else [number]
    if needs_gradient(*[each for each in parts if isinstance(each, Tensor)]):
        warnings.warn(
            f"{name} requires a gradient, but {layer} keeps a copy of its value, so none will "
            f"reach it. Pass {name}.detach(), and optimise the parameters() of the layer, with "
            "solve(..., differentiable=True), or those of its UnrolledNet",
            stacklevel=4,
        )
