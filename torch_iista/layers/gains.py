"""Gains: numbers that are fixed or learned, and that no optimiser step can push out of range."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_iista.support.tensors import is_concrete

#: Beyond this, a float32 sigmoid rounds to the end of its range.
_SATURATION = 14.0
#: Keeps a positive gain, and its reciprocal, inside float32.
_LARGEST_EXPONENT = 80.0


@dataclass(frozen=True)
class Relative:
    """A gain as a multiple of a quantity that the problem supplies.

    `tau=Relative(1.5)` is the step 1.5/β for whichever matrix the layer meets.
    """

    factor: Any


GainValue = float | Sequence[float] | Tensor | Relative
Gains = dict[str, Tensor]
Names = bool | str | Iterable[str]


@dataclass(frozen=True)
class Interval:
    """A range, and a smooth map onto it from the real line.

    Either end may be infinite. A learned gain never reaches an end, even by rounding. A fixed gain
    may sit on one if the interval is `closed`.
    """

    low: float | Tensor = -math.inf
    high: float | Tensor = math.inf
    closed: bool = False

    def constrain(self, raw: Tensor) -> Tensor:
        low, high = self._ends
        if low is not None and high is not None:
            value = _stretched(raw.clamp(-_SATURATION, _SATURATION).sigmoid(), low, high - low)
        elif low is not None:
            value = _stretched(raw.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp(), low, 1)
        elif high is not None:
            value = high - (-raw).clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp()
        else:
            return raw
        limits = torch.finfo(value.dtype)
        if limits.bits >= 32 and self._is_roomy:
            return value
        if low is not None:
            value = value.clamp(min=low + limits.eps * abs(low) + limits.tiny)
        return (
            value if high is None else value.clamp(max=high - limits.eps * abs(high) - limits.tiny)
        )

    def unconstrain(self, value: Tensor) -> Tensor:
        low, high = self._ends
        if low is None:
            return value if high is None else -(high - value).log()
        return (value - low).log() if high is None else ((value - low) / (high - low)).logit()

    def contains(self, value: Tensor, learned: bool) -> bool:
        if self.closed and not learned:
            return bool(((value >= self.low) & (value <= self.high) & value.isfinite()).all())
        return bool(((value > self.low) & (value < self.high)).all())

    @property
    def _is_roomy(self) -> bool:
        """Whether the limits on the raw number keep it off both ends, even in float32."""
        if isinstance(self.low, Tensor) or isinstance(self.high, Tensor):
            return False
        return self.low == 0 or self.low == -self.high

    @property
    def _ends(self) -> list[Any]:
        """None stands for an infinite end."""
        ends = self.low, self.high
        return [end if isinstance(end, Tensor) or abs(end) < math.inf else None for end in ends]

    def __str__(self) -> str:
        return f"({describe(self.low)}, {describe(self.high)})"


def _stretched(value: Tensor, low: float | Tensor, width: float | Tensor) -> Tensor:
    """low + width·value. In a small network, even adding 0 costs a share of the time."""
    value = value * width if isinstance(width, Tensor) or width != 1 else value
    return value + low if isinstance(low, Tensor) or low != 0 else value


REAL = Interval()
POSITIVE = Interval(0.0)
NON_NEGATIVE = Interval(0.0, closed=True)


@dataclass(eq=False, repr=False)
class Gain:
    """Declares a gain of a layer class. Reading it on a layer gives its value in force.

    Args:
        interval: where it must lie.
        unit: how to print what a `Relative` value multiplies, if it may be relative.
        default: the relative value that `None` stands for.
        scalar: whether a value for each coefficient is refused.
        initial: whether it only sets the first state, so that a stack needs just one.
        optional: whether `None` leaves the gain out of the layer, so that nothing is stored for it.
        shared: whether all layers of a stack have the same one.
    """

    interval: Interval
    _: KW_ONLY
    unit: str = ""
    default: float | None = None
    scalar: bool = False
    initial: bool = False
    optional: bool = False
    shared: bool = False

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, layer: Any, owner: type | None = None) -> Any:
        if layer is None:
            return self
        if self.name not in layer.declared:
            return None
        value = layer.stored_gain(self.name)
        return Relative(value) if self.name in layer.relative else value

    def __set__(self, layer: Any, value: object) -> None:
        raise AttributeError(f"{self.name} cannot be assigned: build a layer with the new value")

    def parse(self, value: GainValue | None) -> tuple[Tensor, bool]:
        """The value as a float64 tensor, and whether it is relative."""
        if value is None and self.default is not None:
            value = Relative(self.default)
        if isinstance(value, Relative) and not self.unit:
            raise ValueError(f"{self.name} has no natural scale, so it cannot be Relative")
        number = value.factor if isinstance(value, Relative) else value
        try:
            tensor = torch.as_tensor(number, dtype=torch.float64, device="cpu").detach().clone()
        except (TypeError, ValueError) as error:
            raise TypeError(f"{self.name} must be a number or an array, not {value!r}") from error
        if self.scalar and tensor.ndim:
            raise ValueError(f"{self.name} must be one number, not of shape {tuple(tensor.shape)}")
        return tensor, isinstance(value, Relative)


class LateGain(Gain):
    """An optional gain that came after its class was released.

    A subclass may already use its name for something else, and can wherever the gain is left out.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.owner, self.name, self.optional = owner, name, True

    def __get__(self, layer: Any, owner: type | None = None) -> Any:
        if layer is None or self._holds_name(layer):
            return super().__get__(layer, owner)
        if self.name not in vars(layer):
            raise AttributeError(self.name)  # then `nn.Module` looks among its parameters
        return vars(layer)[self.name]

    def __set__(self, layer: Any, value: object) -> None:
        if self._holds_name(layer):
            super().__set__(layer, value)
        vars(layer)[self.name] = value

    def _holds_name(self, layer: Any) -> bool:
        return type(layer) is self.owner or self.name in layer.declared


def gains_in(owner: type) -> dict[str, Gain]:
    """Those that the body of this class declares."""
    return {name: gain for name, gain in vars(owner).items() if isinstance(gain, Gain)}


def choose(names: Names, available: Iterable[str], argument: str) -> tuple[str, ...]:
    """Reads an argument such as `learn`: True for all gains, False for none, or their names."""
    available = tuple(available)
    if isinstance(names, bool):
        return available if names else ()
    chosen = {names} if isinstance(names, str) else set(names)
    if unknown := chosen.difference(available):
        raise ValueError(f"{argument} names {sorted(unknown)}, but the gains are {list(available)}")
    return tuple(name for name in available if name in chosen)


def store(layer: nn.Module, key: str, value: Tensor, interval: Interval, learned: bool) -> None:
    if learned:
        layer.register_parameter(key, nn.Parameter(interval.unconstrain(value).detach()))
    else:
        layer.register_buffer(key, value)


def describe(value: float | Tensor) -> str:
    if not isinstance(value, Tensor):
        return f"{value:.4g}"
    if not is_concrete(value):
        return "?"
    if value.numel() == 1:
        return f"{value.item():.4g}"
    return f"[{value.min().item():.4g} … {value.max().item():.4g}]"
