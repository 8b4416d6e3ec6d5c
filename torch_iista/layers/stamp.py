"""Keeping what is derived from a matrix and a stack of layers, while neither changes."""

from collections.abc import Callable, Hashable
from itertools import chain
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torch_iista.operators import Matrix, Operator
from torch_iista.support import torch_internals

T = TypeVar("T")

#: How many stacks are remembered for one layer or one plan.
REMEMBERED = 16
_assignments = [0]


def remembered(A: Operator, key: Hashable, stack: list[Any], derive: Callable[[], T]) -> T | None:
    """What `derive` gives, for calls without gradients. None where changes could go unseen."""
    if type(A) is not Matrix or torch_internals.missing or torch_internals.have_hooks([]):
        return None
    # A stamp reaches its model through any hook, so A, which a global holds, must not keep it.
    stamps = vars(stack[0]).setdefault("_stamps", {})
    if not ((stamp := stamps.get(len(stack))) and stamp.holds(stack)):
        tensors = torch_internals.own_tensors(stack)
        if not all(each is not None and each.is_cpu and each.is_contiguous() for each in tensors):
            return None
        if len(stamps) >= REMEMBERED:
            stamps.clear()
        stamp = stamps[len(stack)] = Stamp(stack)
    by_stamp: WeakKeyDictionary = A.derive(Stamp, WeakKeyDictionary)
    kept = by_stamp.get(stamp) or by_stamp.setdefault(stamp, {})
    return kept[key] if key in kept else kept.setdefault(key, derive())


class Watched(nn.Module):
    """A module whose assignments end every `Stamp`. One count for all is the quickest to check."""

    def __setattr__(self, name: str, value: Any) -> None:
        if self.__dict__.get(name, self) is not value:  # as it is in a repeated `eval()`
            _assignments[0] += 1
        super().__setattr__(name, value)


class Stamp:
    """All that some layers hold. The check has no loop in Python, since it precedes every call."""

    def __init__(self, stack: list[Any]) -> None:
        self.stack, self.tensors, self.unused = stack, [], []
        for holders, hooks in map(torch_internals.tables_of, dict.fromkeys(stack)):
            self.tensors += [each.values() for each in holders if each]
            self.unused += [each for each in holders if not each] + hooks
        self.views = views_of([*{id(each): each for each in chain(*self.tensors)}.values()])
        self.layout, self.values = self._layout(), b"".join(self.views)

    def holds(self, stack: list[Any]) -> bool:
        # The views come last, since `share_memory_` frees the memory under them.
        is_in_place = stack == self.stack and self._layout() == self.layout
        return is_in_place and b"".join(self.views) == self.values

    def _layout(self) -> tuple:
        return _assignments[0], any(self.unused), [*map(Tensor.data_ptr, chain(*self.tensors))]

    def __reduce__(self) -> tuple:
        return tuple, ()  # a copy of a layer has no stamp


def views_of(tensors: list[Tensor]) -> list[memoryview]:
    """Their bytes. Calling `item` on each gain would take as long as a kernel does for a signal."""
    return [each.detach().reshape(-1).view(torch.uint8).numpy().data for each in tensors]
