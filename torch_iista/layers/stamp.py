"""Keeping what is derived from a matrix and a stack of layers, while neither changes."""

from collections.abc import Callable, Hashable
from itertools import chain
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_iista.operators import Matrix, Operator
from torch_iista.support import torch_internals

T = TypeVar("T")

#: How many stacks are remembered for one matrix.
REMEMBERED = 16
_assignments = [0]


def remembered(A: Operator, key: Hashable, stack: list[Any], derive: Callable[[], T]) -> T | None:
    """What `derive` gives, for calls without gradients. None where changes could go unseen."""
    if type(A) is not Matrix or torch_internals.missing or torch_internals.have_hooks([]):
        return None
    kept: dict = A.derive(Stamp, dict)
    stamp, value = kept.get(key := (key, id(stack[0]), len(stack)), (None, None))
    if stamp is None or not stamp.holds(stack):
        tensors = torch_internals.own_tensors(stack)
        if not all(each is not None and each.is_cpu and each.is_contiguous() for each in tensors):
            return None
        if len(kept) >= REMEMBERED:
            kept.clear()
        value = derive()
        kept[key] = Stamp(stack), value
    return value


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
        self.contents = self._contents()

    def holds(self, stack: list[Any]) -> bool:
        return stack == self.stack and self._contents() == self.contents

    def _contents(self) -> tuple:
        addresses = [*map(Tensor.data_ptr, chain(*self.tensors))]
        return _assignments[0], any(self.unused), addresses, b"".join(self.views)


def views_of(tensors: list[Tensor]) -> list[memoryview]:
    """Their bytes. Calling `item` on each gain would take as long as a kernel does for a signal."""
    return [each.detach().reshape(-1).view(torch.uint8).numpy().data for each in tensors]
