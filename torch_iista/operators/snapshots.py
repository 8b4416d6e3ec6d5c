"""Keeping what is costly to derive from a tensor, for as long as its values stay the same."""

import os
import threading
import weakref
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import partial, wraps
from itertools import accumulate
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_iista.support.tensors import full_precision, is_concrete, needs_gradient
from torch_iista.support.torch_internals import is_exporting, is_unwritten, watch

T = TypeVar("T")
Factorise = Callable[[Tensor], list[Tensor]]

#: The most that is kept for compiled code, which has no owner whose end would free it.
RECALLED_BYTES = 2**28

#: By the owner's id. PyTorch's weak dictionary makes eight calls for each look-up.
_snapshots: dict[int, tuple[Hashable, list["_Copy"], Any, object]] = {}
_watching = threading.Lock()
if hasattr(os, "register_at_fork"):  # so that a child never inherits it locked
    os.register_at_fork(
        before=_watching.acquire,
        after_in_parent=_watching.release,
        after_in_child=_watching.release,
    )
_factorisations: dict[str, Factorise] = {}
_recent: list[tuple[str, "_Copy", list[Tensor]]] = []


def clear_caches() -> None:
    """Frees what has been derived for networks and arrays. It is derived again when needed.

    There is seldom a need: what a network or an array has derived goes when that does. Only code
    under `torch.compile` keeps factorisations beyond their matrix's life, 256 MiB at the most.

    Factorisations are made again when any value of A changes, even through `.data` or NumPy. A
    network notices that by a mark that PyTorch removes as soon as anything may write to the memory.
    It cannot see a write through an address kept from `data_ptr()`, so call this after one.
    """
    _snapshots.clear()
    _recent.clear()


def snapshot(
    build: Callable[..., T],
    *tensors: Tensor,
    owner: object,
    key: Hashable = None,
    is_private: bool = False,
) -> T:
    """`build` on private copies of the tensors. It is kept while `owner` lives and `key` holds.

    The copies are compared with the tensors by value, since `A.data.mul_(2)` or a write through
    NumPy leaves no other trace. Tensors that are private to the owner are watched for writes
    instead, which takes no time and reads nothing back from a GPU.
    """
    if not is_concrete(tensors[0]):
        return build(*tensors)
    if needs_gradient(*tensors):
        with full_precision(tensors[0].device):
            return build(*[tensor.clone() for tensor in tensors])
    # Starting and ending a watch both rewrite a tensor's record of its memory.
    with _watching if is_private else nullcontext():
        kept = _snapshots.get(id(owner))
        if kept is not None and kept[0] == key and all(map(_Copy.matches, kept[1], tensors)):
            return kept[2]
        with torch.inference_mode(False):
            copies = [_Copy(tensor, is_private) for tensor in tensors]
    with torch.inference_mode(False), full_precision(tensors[0].device):
        built = build(*[copy.tensor for copy in copies])
    forget = weakref.ref(owner, partial(_snapshots.pop, id(owner)))
    _snapshots[id(owner)] = key, copies, built, forget
    return built


class _Copy:
    def __init__(self, source: Tensor, is_watched: bool = False) -> None:
        self.watcher = object() if is_watched else None
        self.kind = source.shape, source.dtype, source.device
        self.memory: bytearray | None = None
        if source.is_cpu and source.numel() and source.dtype != torch.bfloat16:
            # Comparing bytes is many times quicker than `torch.equal`.
            self.memory = bytearray(source.nbytes)
            self.tensor = torch.frombuffer(self.memory, dtype=source.dtype).view(source.shape)
            self.tensor.copy_(source.detach())
        else:
            self.tensor = source.detach().clone()
        self._watch(source)

    def matches(self, other: Tensor) -> bool:
        if (other.shape, other.dtype, other.device) != self.kind:
            return False
        if self.watcher and is_unwritten(other, self.watcher):
            return True
        if self.memory is None:
            is_equal = torch.equal(other, self.tensor)
        else:
            is_equal = self.memory == other.contiguous().numpy(force=True).data
        if is_equal:
            self._watch(other)
        return is_equal

    def _watch(self, source: Tensor) -> None:
        if self.watcher:
            watch(source, self.watcher)


def recalled(factorise: Factorise) -> Factorise:
    """Spares compiled code, which can keep no snapshot, from factorising a constant each call."""
    name = factorise.__name__
    _factorisations[name] = factorise

    @wraps(factorise)
    def wrapper(tensor: Tensor) -> list[Tensor]:
        is_compiled = torch.compiler.is_dynamo_compiling() and not is_exporting()
        if is_compiled and not tensor.requires_grad:
            return _recall(name, tensor)
        return factorise(tensor)

    return wrapper


@torch.library.custom_op("torch_iista::recall", mutates_args=())
def _recall(name: str, tensor: Tensor) -> list[Tensor]:
    known = (kept for key, copy, kept in tuple(_recent) if key == name and copy.matches(tensor))
    factors = next(known, None)
    if factors is None:
        factors = _factorisations[name](tensor)
        entries = [(name, _Copy(tensor), factors), *_recent[:15]]
        sizes = accumulate(sum(t.nbytes for t in (copy.tensor, *kept)) for _, copy, kept in entries)
        _recent[:] = entries[: sum(size <= RECALLED_BYTES for size in sizes)]
    return [factor.clone(memory_format=torch.contiguous_format) for factor in factors]


@_recall.register_fake
def _(name: str, tensor: Tensor) -> list[Tensor]:
    return [factor.new_empty(factor.shape) for factor in _factorisations[name](tensor)]
