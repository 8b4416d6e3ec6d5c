"""What every update rule shares, and how drivers call it."""

import warnings
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from torch import Tensor

from torch_iista.layers.gain_holder import GainHolder
from torch_iista.layers.gains import Gains, GainValue, Names
from torch_iista.layers.kernel import Kernel
from torch_iista.layers.state import Course, FixedPoint, State, Step
from torch_iista.operators import Operator
from torch_iista.problems import Problem
from torch_iista.prox import Prox, SoftThreshold, kept_nonnegative
from torch_iista.support.declarations import Declares
from torch_iista.support.tensors import full_precision, norm
from torch_iista.support.torch_internals import have_hooks


class Layer(Declares, GainHolder, ABC):
    """One step of an iteration. A subclass declares `Gain`s and defines `start` and `step`."""

    #: Constructor arguments, other than gains, that are kept as attributes and saved as JSON.
    options: ClassVar[tuple[str, ...]] = ()
    fixed_point = FixedPoint.STEP
    #: What runs a stack of these layers on the fused path.
    fused_kernel: Kernel[Any] | None = None
    #: Whether `solve` warns of a code that it does not trust.
    seeks_sparsity = True
    #: What `solve` recommends in its place, if it ends on a dense fit.
    better_choice: str | None = "IISTALayer(self_tuning=True)"
    #: How many copies of this layer its network holds: 1 if all are tied. Set before `prepare`.
    stack_depth = 1
    #: What `_version` is for stored weights that do not say. None if that cannot be known.
    unmarked_version: ClassVar[int | None] = 1
    assumes: ClassVar[dict[str, tuple[str, ...]]] = {
        "fixed_point": ("step",),
    } | dict.fromkeys(
        ("fused_kernel", "list_growth", "course"),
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

    def __init__(
        self, learn: Names, nonnegative: bool, prox: Prox | None, **values: GainValue | None
    ) -> None:
        super().__init__()
        prox = prox or SoftThreshold()
        self.prox = kept_nonnegative(prox) if nonnegative else prox
        self._hold(learn, values)

    @abstractmethod
    def start(self, problem: Problem, x: Tensor) -> State:
        """The state before the first step, at codes x."""

    @abstractmethod
    def step(self, problem: Problem, state: Any, gains: Gains) -> State:
        """The update rule."""

    def forward(self, problem: Problem, state: State | None = None, **factors: Tensor) -> State:
        """One step from `state`, or from x = 0. `factors` multiply the gains of their names."""
        if not isinstance(problem, Problem):
            raise TypeError(
                f"a layer takes a problem such as LeastSquares(A, y), not {type(problem).__name__}:"
                " UnrolledNet is the module that takes y"
            )
        problem = self.posed(problem)
        with full_precision(problem.y.device):
            gains = self.gains(problem)
            gains = gains | {name: gains[name] * factor for name, factor in factors.items()}
            if state is None:
                return self.step(problem, self.start(problem, problem.zeros()), gains)
            try:
                if state.x.shape != (shape := problem.batch_shape + problem.operator.code_shape):
                    raise ValueError(f"state.x must have shape {shape}, not {tuple(state.x.shape)}")
                return self.step(problem, state, gains)
            except AttributeError as error:  # any state will do that has what the step reads
                if type(error.obj) is not type(state):  # a step may read a converted copy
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

    @property
    def scales_atoms(self) -> bool:
        """Whether it works on A's columns at unit norm, and so factorises that matrix and not A."""
        return bool(self.noise_margin)

    def instability(self, problem: Problem) -> str | None:
        """Why repeating this layer may not converge, if its gains show that. `solve` warns."""
        return None

    def prepare(self, operator: Operator, position: int) -> None:
        """`UnrolledNet` calls this on its copy at each depth (from 0), to size any weights."""

    def signals_per_block(self, length: int) -> int | None:
        """How many codes of this length a CPU should infer at once. None keeps a batch whole."""
        # A layer that has a kernel, and keeps no statistics of the batch, treats each signal alone.
        is_alone = self.fused_kernel and type(self).adapt is Layer.adapt
        return max(256, 2**16 // length) if is_alone else None

    def course(self, problem: Problem, stack: list[Any], x: Tensor | None) -> Course:
        """Prepares a pass from codes x, or from 0, through a stack that begins with this layer."""
        state = self.opening(problem, stack) if x is None else self.start(problem, x)
        if any(layer is not self for layer in stack) or not self._is_called_plainly:
            return Course(state, stack)
        step = with_gains(self, self.gains(problem))
        return Course(state or self.start(problem, problem.zeros()), [step] * len(stack))

    @property
    def _is_called_plainly(self) -> bool:
        """Whether each call only steps, with the same gains. A user's class may do anything."""
        kind = type(self)
        is_own = kind.__module__.startswith("torch_iista.layers.") and kind.forward is Layer.forward
        return is_own and "course" not in self.__dict__ and not have_hooks([self])

    def _gains_of_each(self, problem: Problem, stacked: Gains, depth: int) -> list[Gains]:
        """Parts what has been worked out from `_stacked_gains`."""
        ndim = len(problem.batch_shape) + problem.operator.code_ndim
        columns = [
            each.unbind() if each.ndim > ndim else [each] * depth for each in stacked.values()
        ]
        return [dict(zip(stacked, row, strict=True)) for row in zip(*columns, strict=True)]

    def _is_like(self, stack: list[Any]) -> bool:
        """Whether those layers differ from this one only in the values of their gains."""
        kind = self._kind()
        others = (layer for layer in stack if layer is not self)
        is_alike = all(type(each) is type(self) and each._kind() == kind for each in others)
        return is_alike and not have_hooks(stack)

    def _kind(self) -> tuple:
        is_changed = "course" in self.__dict__  # as by assigning a method
        return self.signature, self._version, self.prox, is_changed, self.chosen_options()

    def chosen_options(self) -> dict[str, Any]:
        """The arguments, other than gains and sparsity, that make this layer again."""
        return {name: getattr(self, name) for name in self.options}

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

    @property
    def _version_matters(self) -> bool:
        """Whether `_version` says what the stored gains mean."""
        return self.prox.has_groups

    def _save_to_state_dict(self, state: Any, prefix: str, keep_vars: bool) -> None:
        """A version that matters is stored as an entry, since metadata is lost too easily."""
        super()._save_to_state_dict(state, prefix, keep_vars)
        if self._version_matters and self._version != self.unmarked_version:
            like = getattr(self, next(iter(self.keys.values())))
            state[prefix + "version"] = like.detach().new_full((), self._version)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        version = state.pop(prefix + "version", metadata.get("version", self.unmarked_version))
        has_gains = any(prefix + key in state for key in self.keys.values())
        if has_gains and version is not None:
            self._version = self._version if getattr(version, "is_meta", False) else int(version)
        elif has_gains and self.prox.has_groups:
            warnings.warn(
                f"these weights of {type(self).__name__} do not say which version of its rule for "
                f"groups they were trained with, so version {self._version} is assumed. Add the "
                "entry 'layers.N.version' for each layer N: 1 for weights from release ae68773 or "
                "before, and 2 for later ones",
                stacklevel=2,
            )
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def extra_repr(self) -> str:
        parts = [f"{name}={self.format_gain(name)}" for name in self.declared]
        parts += [f"{name}={value!r}" for name, value in self.chosen_options().items()]
        if self.prox != SoftThreshold():
            parts.append(f"prox={self.prox}")
        return ", ".join([*parts, f"learn={self.learned or False}"])


def with_gains(layer: Layer, gains: Gains) -> Step:
    """A layer's step with gains that are already worked out. It needs a state to start from."""
    return lambda problem, state: layer.step(problem, state, gains)
