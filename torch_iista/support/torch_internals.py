"""Every use of a private part of PyTorch. Where one is missing, only a shortcut is lost."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.utils.module_tracker import ModuleTracker

#: What this version of PyTorch was found to lack. The fused kernels run only while it is empty.
missing: set[str] = set()
_HAS_BAGS = hasattr(torch.ops.aten, "_embedding_bag_per_sample_weights_backward")
_MPS_HAS_BAGS = torch.__version__ >= "2.10"


def is_transformed() -> bool:
    """Whether a `torch.func` transform, forward-mode differentiation or TorchScript is tracing."""
    try:
        return (
            torch._C._are_functorch_transforms_active()
            or torch.autograd.forward_ad._current_level >= 0
            or (not torch.compiler.is_dynamo_compiling() and torch._C._is_tracing())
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


def for_each_gradient(backward: Callable[[Tensor], Sequence[Tensor]], gradient: Tensor) -> Any:
    """`backward(gradient)`, one at a time if the gradient `is_batched`."""
    if not is_batched(gradient) or missing:
        return backward(gradient)
    torch._C._vmapmode_increment_nesting()
    level = torch._C._vmapmode_decrement_nesting()
    found = map(backward, torch._remove_batch_dim(gradient, level, 0, 0))
    return [torch._add_batch_dim(torch.stack(each), 0, level) for each in zip(*found, strict=True)]


def have_hooks(modules: Iterable[nn.Module], or_global: bool = True) -> bool:
    """Whether any has a hook, or a parametrization, that a fused kernel would skip."""
    try:
        for each in modules:
            if each._forward_hooks or each._forward_pre_hooks or each._backward_hooks:
                return True
            if each._backward_pre_hooks or "parametrizations" in each._modules:
                return True
        if not or_global:
            return False
        every = nn.modules.module
        hooks = [*every._global_forward_hooks.values(), *every._global_forward_pre_hooks.values()]
        hooks += [
            *every._global_backward_hooks.values(),
            *every._global_backward_pre_hooks.values(),
        ]
        # A counter of operations only watches, and should see the path that runs without it.
        return any(not isinstance(getattr(hook, "__self__", None), ModuleTracker) for hook in hooks)
    except AttributeError as error:
        missing.add(str(error))
    return False


def backward_pass() -> int | None:
    """The number of the backward pass that is running this code, if one is."""
    try:
        number = torch._C._current_graph_task_id()
    except AttributeError as error:
        missing.add(str(error))
        return None
    return None if number < 0 else number


def replicas_of(module: nn.Module) -> Any:
    """The process group of the `DistributedDataParallel` that is running this module, or None."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return None
    ddp = nn.parallel.DistributedDataParallel._get_active_ddp_module()
    is_inside = ddp is not None and any(each is module for each in ddp.module.modules())
    return ddp.process_group if is_inside else None


def edition(tensor: Tensor) -> tuple[int, int]:
    """What changes when a tensor is replaced or written to, found without reading it."""
    return id(tensor), 0 if tensor.is_inference() else tensor._version


def has_bags(device: torch.device) -> bool:
    """Whether `products_with_rows` can run here, as it cannot under `torch.func` or in ONNX."""
    if is_transformed() or is_exporting() or not _HAS_BAGS:
        return False
    return device.type != "mps" or _MPS_HAS_BAGS


def products_with_rows(vectors: Tensor, table: Tensor, rows: Tensor) -> Tensor:
    """⟨vectors[i], table[rows[i, j]]⟩ without gathering the rows: a gradient of `embedding_bag`."""
    count, places = rows.shape
    bags = torch.arange(count, device=rows.device)
    owners = bags[:, None].expand(count, places).contiguous().flatten()
    product = torch.ops.aten._embedding_bag_per_sample_weights_backward
    return product(vectors, table, rows.flatten(), bags * places, owners, 0).view(count, places)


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


def tables_of(module: nn.Module) -> tuple[list[dict], list[dict]]:
    """The dicts in which a module keeps its own tensors, and those in which it keeps hooks."""
    hooks = [module._forward_hooks, module._forward_pre_hooks, module._backward_hooks]
    return [module._parameters, module._buffers], [*hooks, module._backward_pre_hooks]


def tensors_named(name: str, modules: Sequence[nn.Module]) -> list[Any]:
    """Each module's parameter or buffer of this name; far quicker than `getattr`."""
    try:
        if name in modules[0]._parameters:
            return [each._parameters[name] for each in modules]
        return [each._buffers[name] for each in modules]
    except (AttributeError, KeyError):
        return [getattr(each, name) for each in modules]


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
