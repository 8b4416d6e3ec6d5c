"""A module that stores gains: their keys, their ranges and their values in force."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_iista.layers.gains import (
    Gain,
    Gains,
    GainValue,
    Interval,
    Names,
    Relative,
    choose,
    describe,
    gains_in,
    store,
)
from torch_iista.layers.stamp import Watched
from torch_iista.problems import Problem
from torch_iista.support.tensors import needs_gradient
from torch_iista.support.torch_internals import own_tensors, tensors_named


class GainHolder(Watched):
    """The part of a `Layer` that stores the `Gain`s which its class declares.

    Gains are kept in float64, so that the numbers given are exact on float64 data; a step casts
    them to the data's dtype, and `UnrolledNet` casts its copies to A's.
    """

    #: The gains by name. A class lists those that it always has, and a layer all that it has.
    declared: dict[str, Gain] = {}  # noqa: RUF012
    #: The gains that a layer has only if it is given a value for them.
    optional: ClassVar[dict[str, Gain]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own = gains_in(cls)
        cls.declared = cls.declared | {name: own[name] for name in own if not own[name].optional}
        cls.optional = {name: gain for name, gain in (cls.optional | own).items() if gain.optional}

    def _hold(self, learn: Names, values: dict[str, GainValue | None]) -> None:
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

    def interval(self, name: str) -> Interval:
        """The range of a gain. Override it where that depends on other gains."""
        return self.declared[name].interval

    def _interval_among(self, name: str, value_of: Callable[[str], Tensor]) -> Interval:
        """`interval`, if the other gains had these values."""
        return self.interval(name)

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
        return self._cast(name, self.stored_gain(name), problem)

    def _cast(self, name: str, value: Tensor, problem: Problem) -> Tensor:
        if own := self.shapes[name]:
            shape = problem.operator.code_shape
            pairs = zip(own[::-1], shape[::-1], strict=False)
            if len(own) > len(shape) or any(size not in (1, wanted) for size, wanted in pairs):
                raise ValueError(f"{name} has shape {own}, but codes have shape {shape}")
        return value.to(problem.y.device, problem.y.real.dtype)

    def _stacked_gains(self, stack: Sequence["GainHolder"], problem: Problem) -> Gains:
        """`gain` for a stack of its copies at once, as layer by layer would cost more than steps.

        Depth is a dimension before all those of the codes. A gain that all share does not have it.
        """
        ndim, values = len(problem.batch_shape) + problem.operator.code_ndim, {}

        def value_of(name: str) -> Tensor:
            if name not in values:
                key, shape = self.keys[name], self.shapes[name]
                stored = getattr(self, key)
                each = [stored] if self.declared[name].initial else tensors_named(key, stack)
                if any(other is not stored for other in each):
                    stored = torch.stack(each).view(-1, *[1] * (ndim - len(shape)), *shape)
                if name in self.learned:
                    stored = self._interval_among(name, value_of).constrain(stored)
                values[name] = stored
            return values[name]

        return {name: self._cast(name, value_of(name), problem) for name in self.declared}

    def scaled(self, name: str, factor: float) -> Self:
        """A copy without gradients, in which one gain is multiplied by `factor`."""
        held = (each for each in self.stored_tensors() if each is not None)
        other = copy.deepcopy(self, {id(each): each.detach().clone() for each in held})
        value = factor * self.stored_gain(name).detach()
        stored = self.interval(name).unconstrain(value) if name in self.learned else value
        getattr(other, self.keys[name]).copy_(stored)
        return other

    def share(self, other: Any, names: tuple[str, ...]) -> None:
        """Makes these gains the same parameters as those of another copy of this layer."""
        for name in names:
            setattr(self, self.keys[name], getattr(other, self.keys[name]))

    def unit_of(self, name: str) -> str:
        """How to print what a relative gain multiplies."""
        return self.declared[name].unit

    def format_gain(self, name: str) -> str:
        unit = self.unit_of(name) if name in self.relative else ""
        return describe(self.stored_gain(name)) + unit


def _warn_if_cut_off(value: GainValue | None, name: str, layer: str) -> None:
    number = value.factor if isinstance(value, Relative) else value
    parts = number if isinstance(number, list | tuple) else [number]
    if needs_gradient(*[each for each in parts if isinstance(each, Tensor)]):
        warnings.warn(
            f"{name} requires a gradient, but {layer} keeps a copy of its value, so none will "
            f"reach it. Pass {name}.detach(), and optimise the parameters() of the layer, with "
            "solve(..., differentiable=True), or those of its UnrolledNet",
            stacklevel=5,
        )
