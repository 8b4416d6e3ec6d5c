"""Keeping what is costly to derive from a tensor, for as long as its values stay the same."""

from collections import deque
from collections.abc import Callable, Hashable
from functools import wraps
from typing import TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_iista.tensors import full_precision, is_concrete, needs_gradient

T = TypeVar("T")
Factorise = Callable[[Tensor], list[Tensor]]

_snapshots = WeakIdKeyDictionary()


def snapshot(build: Callable[..., T], *tensors: Tensor, owner: object, key: Hashable = None) -> T:
    """`build` on private copies of the tensors. It is kept while `owner` lives and `key` holds.

    The copies are compared with the tensors by value, since `A.data.mul_(2)` or a write through
    NumPy leaves no other trace.
    """
    if not is_concrete(tensors[0]):
        return build(*tensors)
    if needs_gradient(*tensors):
        with full_precision(tensors[0].device):
            return build(*[tensor.clone() for tensor in tensors])
    kept = _snapshots.get(owner)
    if kept is None or kept[0] != key or not all(map(_Copy.matches, kept[1], tensors)):
        with torch.inference_mode(False), full_precision(tensors[0].device):
            copies = [_Copy(tensor) for tensor in tensors]
            kept = _snapshots[owner] = key, copies, build(*[copy.tensor for copy in copies])
    return kept[2]


class _Copy:
    def __init__(self, source: Tensor) -> None:
        self.memory: bytearray | None = None
        if source.is_cpu and source.numel() and source.dtype != torch.bfloat16:
            # Comparing bytes is many times quicker than `torch.equal`.
            self.memory = bytearray(source.nbytes)
            self.tensor = torch.frombuffer(self.memory, dtype=source.dtype).view(source.shape)
            self.tensor.copy_(source.detach())
        else:
            self.tensor = source.detach().clone()

    def matches(self, other: Tensor) -> bool:
        own = self.tensor
        if (other.shape, other.dtype, other.device) != (own.shape, own.dtype, own.device):
            return False
        if self.memory is None:
            return torch.equal(other, own)
        return self.memory == other.contiguous().numpy(force=True).data


def recalled(factorise: Factorise) -> Factorise:
    """Spares compiled code, which can keep no snapshot, from factorising a constant each call."""
    name = factorise.__name__
    _factorisations[name] = factorise

    @wraps(factorise)
    def wrapper(tensor: Tensor) -> list[Tensor]:
        is_compiled = torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting()
        if is_compiled and not tensor.requires_grad:
            return _recall(name, tensor)
        return factorise(tensor)

    return wrapper


_factorisations: dict[str, Factorise] = {}
_recent: deque[tuple[str, _Copy, list[Tensor]]] = deque(maxlen=16)


@torch.library.custom_op("torch_iista::recall", mutates_args=())
def _recall(name: str, tensor: Tensor) -> list[Tensor]:
    known = (kept for key, copy, kept in tuple(_recent) if key == name and copy.matches(tensor))
    factors = next(known, None)
    if factors is None:
        factors = _factorisations[name](tensor)
        _recent.appendleft((name, _Copy(tensor), factors))
    return [factor.clone(memory_format=torch.contiguous_format) for factor in factors]


@_recall.register_fake
def _(name: str, tensor: Tensor) -> list[Tensor]:
    return [factor.new_empty(factor.shape) for factor in _factorisations[name](tensor)]
