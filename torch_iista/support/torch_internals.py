"""Every use of a private part of PyTorch. Where one is missing, only a shortcut is lost."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

#: What this version of PyTorch was found to lack. The fused kernels run only while it is empty.
missing: set[str] = set()


def is_transformed() -> bool:
    """Whether a `torch.func` transform, forward-mode differentiation or TorchScript is tracing."""
    try:
        return (
            torch._C._are_functorch_transforms_active()
            or torch.autograd.forward_ad._current_level >= 0
            or torch._C._is_tracing()
        )
    except AttributeError as error:
        missing.add(str(error))
        return torch.jit.is_tracing()


def is_exporting() -> bool:
    """Whether `torch.export` is running. In 2.7, the public test is also true when compiling."""
    try:
        return torch.compiler._is_exporting_flag
    except AttributeError:
        return torch.compiler.is_exporting()


def is_batched(gradient: Tensor) -> bool:
    """Whether `autograd.grad(is_grads_batched=True)` hides a dimension of this tensor."""
    try:
        return torch._C._functorch.is_legacy_batchedtensor(gradient)
    except AttributeError as error:
        missing.add(str(error))
        return True


def have_hooks(modules: Iterable[nn.Module]) -> bool:
    """Whether any has a hook, or a parametrization, that a fused kernel would skip."""
    try:
        for each in modules:
            if each._forward_hooks or each._forward_pre_hooks or each._backward_hooks:
                return True
            if "parametrizations" in each._modules:
                return True
    except AttributeError as error:
        missing.add(str(error))
    return False


def own_tensors(modules: Iterable[nn.Module]) -> list[Any]:
    """The modules' own parameters and buffers; far quicker than `parameters()`."""
    tensors: list[Any] = []
    for each in modules:
        try:
            tensors += each._parameters.values()
            tensors += each._buffers.values()
        except AttributeError:
            tensors += [*each.parameters(recurse=False), *each.buffers(recurse=False)]
    return tensors


def fake_mode(tensor: Tensor) -> Any:
    """What made this tensor, if it is a stand-in without values, and otherwise None."""
    return getattr(tensor, "fake_mode", None)


def stands_for(stand_in: Tensor, real: Tensor) -> bool:
    return (mode := fake_mode(stand_in)) is not None and mode.from_tensor(real) is stand_in


def watch(tensor: Tensor, watcher: object) -> None:
    """Starts to watch for writes, if PyTorch would see them all.

    Copy-on-write memory loses that mark as soon as anything asks for a pointer to write through,
    be it `.data` or NumPy. An alias that exists already may hold such a pointer, so there must be
    none. The lazy copy is dropped at once, so nothing is ever copied.
    """
    with suppress(AttributeError, RuntimeError):  # shared or foreign memory cannot be marked
        storage: Any = tensor.untyped_storage()
        # The tensor and `storage` hold the memory. A DLPack alias would hold the tensor itself.
        holders = torch._C._storage_Use_Count(storage._cdata)
        if holders == 2 and tensor._use_count() == 1:  # type: ignore[attr-defined]
            torch._lazy_clone(tensor)
            storage.watched_by = watcher, tensor.stride(), tensor.storage_offset(), tensor.is_conj()


def is_unwritten(tensor: Tensor, watcher: object) -> bool:
    """Whether the tensor surely holds what it did when this watcher last called `watch`."""
    try:
        storage: Any = tensor.untyped_storage()
        now = watcher, tensor.stride(), tensor.storage_offset(), tensor.is_conj()
        return storage.watched_by == now and torch._C._is_cow_tensor(tensor)  # type: ignore[attr-defined]
    except AttributeError:
        return False
