"""A user's untrained methods, each tuned on validation signals if it names a setting."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

from torch import Tensor

from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.scoring import Scoring
from torch_iista.support.tensors import as_tensor
from torch_iista.support.user_code import UserCodeError, blaming, called_on, seeded


@dataclass(frozen=True)
class Rival:
    name: str
    function: Callable[..., Any]
    #: The values to try for each of the function's keyword arguments.
    choices: Mapping[str, list[Any]]

    @classmethod
    def of(cls, name: str, given: Any) -> "Rival":
        """From a function of y, or a mapping that has it under "function", beside its choices."""
        choices = dict(given) if isinstance(given, Mapping) else {"function": given}
        function = choices.pop("function", None)
        lists = {
            key: list(each) if isinstance(each, Iterable) and not isinstance(each, str) else [each]
            for key, each in choices.items()
        }
        if not (callable(function) and all(lists.values())):
            raise ValueError(
                f"the rival {name} must be a function of y, or a mapping such as "
                f"{{'function': ridge, 'damping': [0.01, 0.1, 1]}}, not {given!r}"
            )
        return cls(name, function, lists)

    @property
    def settings(self) -> list[dict[str, Any]]:
        return [dict(zip(self.choices, at, strict=True)) for at in product(*self.choices.values())]

    def __call__(self, y: Tensor, setting: Mapping[str, Any]) -> Tensor:
        with blaming(f"the rival {self.name}"), seeded(0):
            estimate = as_tensor(called_on(self.function, y, **setting), "its result").detach()
            if estimate.shape[:1] != y.shape[:1]:
                raise ValueError(f"it gave shape {tuple(estimate.shape)} for {len(y)} signals")
        is_complex = estimate.is_complex()
        return estimate.to(y.real.dtype.to_complex() if is_complex else y.real.dtype)

    def error(self, y: Tensor, target: Tensor, scoring: Scoring, setting: Any) -> float:
        try:
            return scoring.error(self(y, setting), target)
        except UserCodeError as error:
            error.add_note(f"This is in scoring the rival {self.name}.")
            raise

    def tuned(self, y: Tensor, target: Tensor, scoring: Scoring) -> Method:
        best, *others = self.settings
        if others:
            best = min(best, *others, key=partial(self.error, y, target, scoring))
        told = [
            f"{key} = {best[key]}" + " (at an end of its list)" * _is_an_end(best[key], values)
            for key, values in self.choices.items()
        ]
        told += [f"the best of {1 + len(others)} on {len(y):,} validation signals"] * bool(others)
        return Method(self.name, ", ".join(told) or "not tuned", lambda y: Estimate(self(y, best)))


def _is_an_end(value: Any, values: list[Any]) -> bool:
    return len(values) > 2 and (value is values[0] or value is values[-1])
