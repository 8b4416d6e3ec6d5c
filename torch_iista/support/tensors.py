"""Turning a caller's arrays into tensors that are safe to compute with."""

import copy
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_iista.support.torch_internals import fake_mode, is_transformed

Array = Tensor | np.ndarray
T = TypeVar("T")


def is_traced() -> bool:
    """Whether a compiler, an exporter or a `torch.func` transform is running this code."""
    return torch.compiler.is_compiling() or is_transformed()


def is_concrete(tensor: Tensor) -> bool:
    """Whether the tensor has values that Python may look at, or cache by."""
    return not (is_traced() or tensor.is_meta or fake_mode(tensor))


def is_on_host(tensor: Tensor) -> bool:
    """Whether a forward pass may check the tensor's values. Reading them would stall a GPU."""
    return tensor.is_cpu and is_concrete(tensor)


def is_exported() -> bool:
    """Whether `torch.export` is running this code on stand-ins for the module's tensors."""
    return torch.compiler.is_exporting() and not torch.compiler.is_dynamo_compiling()


def untraced(compute: Callable[[], T]) -> T:
    """Runs `compute` unseen by the exporter, which watches one thread: the result is a constant."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(compute).result()


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def has_no_derivative(tensor: Tensor) -> bool:
    """Under a transform, a tensor may carry one that `requires_grad` does not show."""
    return not tensor.requires_grad and (torch.compiler.is_compiling() or not is_traced())


def as_tensor(array: Any, name: str) -> Tensor:
    """A dense tensor that shares the array's memory where it can."""
    if isinstance(array, Tensor):
        return array if array.layout == torch.strided else array.to_dense()
    if type(array).__name__ == "TensorList":  # deepinv's, whose parts NumPy might stack
        raise TypeError(
            f"{name} is a TensorList, as a stacked physics gives, but must be one tensor: let the "
            "physics flatten and join its measurements"
        )
    if np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries, which only the y of sparse_encode may have")
    try:
        values = np.asarray(array.toarray() if hasattr(array, "toarray") else array)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length ({error})") from error
    if values.dtype == object:  # as from a data frame with nullable or mixed columns
        values = np.asarray(values.tolist())
    if values.dtype.kind not in "biufc":
        kind = f"its dtype is {values.dtype}" if values.ndim else f"is a {type(array).__name__}"
        raise TypeError(f"{name} must hold numbers, but {kind}")
    return torch.from_numpy(np.require(values, values.dtype.newbyteorder("="), ["C", "W", "E"]))


def as_numpy(tensor: Tensor) -> np.ndarray:
    """A CPU tensor's values, in its own memory if possible. Always forcing would be slower."""
    return tensor.numpy(force=tensor.requires_grad or tensor.is_neg() or tensor.is_conj())


def working_dtype(first: torch.dtype, second: torch.dtype) -> torch.dtype:
    """The dtype that holds both, and is at least float32: half precision cannot converge."""
    if first == second == torch.float32:
        return first
    return torch.promote_types(torch.promote_types(first, second), torch.float32)


def widened(tensor: Tensor) -> Tensor:
    """The tensor in double precision. Apple's MPS has neither that nor `eigh`, so the CPU helps."""
    tensor = tensor.cpu() if tensor.device.type == "mps" else tensor
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def narrowed(tensor: Tensor, like: Tensor) -> Tensor:
    """Undoes `widened`: the precision and the device of `like`. A real tensor stays real."""
    return tensor.to(like.dtype if tensor.is_complex() else like.real.dtype).to(like.device)


def in_dtype_of(tensor: Tensor, source: Tensor) -> Tensor:
    """The tensor in the precision of `source`, unless that holds whole numbers."""
    if not (source.is_floating_point() or source.is_complex()):
        return tensor
    dtype = source.dtype.to_real() if source.is_complex() else source.dtype
    cast = tensor.to(torch.promote_types(dtype, torch.complex64) if tensor.is_complex() else dtype)
    if cast is not tensor and is_on_host(cast) and not is_finite(cast) and is_finite(tensor):
        raise FloatingPointError(
            f"a result of {tensor.abs().max():.3g} is too large for the dtype {dtype}: scale the "
            "input down, or set keep_dtype=False"
        )
    return cast


def is_coo(array: object) -> bool:
    """Whether this is a sparse COO tensor of real numbers, with no dense dimension."""
    is_sparse = isinstance(array, Tensor) and array.is_sparse
    return is_sparse and not (array.dense_dim() or array.is_complex())  # type: ignore[attr-defined]


def copy_as(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    if tensor.dtype == dtype and tensor.is_cpu and not (tensor.requires_grad or is_traced()):
        return torch.from_numpy(as_numpy(tensor).copy())  # for the reason in `is_finite`
    return tensor.to(dtype, copy=True)


def is_finite(tensor: Tensor) -> bool:
    if tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64):
        # NumPy leaves no OpenMP threads spinning on the cores that the kernels are about to use.
        return np.count_nonzero(np.isfinite(as_numpy(tensor))) == tensor.numel()
    # The sum is one quick pass, but may overflow on finite entries.
    tensor = tensor.detach()
    return abs(tensor.sum().item()) < float("inf") or bool(tensor.isfinite().all())


def require_finite(tensor: Tensor, name: str, *, on_any_device: bool = True) -> None:
    if (on_any_device or tensor.is_cpu) and is_concrete(tensor) and not is_finite(tensor):
        place = tuple((~tensor.isfinite()).nonzero()[0].tolist())
        kind = "NaN" if tensor[place].isnan() else "an infinite value"
        raise ValueError(f"{name} must be finite, but has {kind} at index {place}")


def for_each_signal(value: Any, name: str, batch: tuple[int, ...]) -> Tensor:
    """Sizes of at least 0, in the batch's shape, from one number or from shape (..., 1)."""
    values = as_tensor(value, name)
    if values.is_complex() or values.dtype == torch.bool:
        raise TypeError(f"{name} must be a real number, not {values.dtype}")
    leading, trailing = values.shape[: len(batch)], values.shape[len(batch) :]
    is_column = math.prod(trailing) == 1 and len(trailing) > 0
    if values.numel() != 1 and not (
        is_column and all(own in (1, size) for own, size in zip(leading, batch, strict=True))
    ):
        raise ValueError(
            f"{name} must be one number, or have shape {(*batch, 1)} with one for each signal, "
            f"not {tuple(values.shape)}"
        )
    if is_concrete(values) and (is_bad := ~(values.isfinite() & (values >= 0))).any():
        raise ValueError(f"{name} must be finite and at least 0, not {values[is_bad][0].item():g}")
    return values.reshape(() if values.numel() == 1 else leading).expand(batch)


def pattern_like(x: Tensor) -> Tensor:
    """Fixed codes that have no structure, for probing a map without drawing random numbers."""
    return x + torch.arange(x.shape[-1], device=x.device).add(1).square().to(x.real.dtype).sin()


def safe_divisor(size: Tensor) -> Tensor:
    """A size that is safe to divide by: 1 in place of 0."""
    return torch.where(size > 0, size, 1.0)


def plus_floor(size: Tensor, floor: float) -> Tensor:
    """size + floor. ONNX's optimiser drops a term under 1e-8, but leaves the clamp."""
    return (size + floor).clamp(min=floor)


def power_floor(dtype: torch.dtype) -> float:
    """Added to a mean of squares, far below rounding, so that its root has a gradient at 0."""
    return torch.finfo(dtype).eps ** 3


def squares(tensor: Tensor) -> Tensor:
    """|tensor|², for real or complex entries."""
    return (tensor * tensor.conj()).real


def norm(tensor: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The Euclidean norm over `dims`, which are kept, without overflow or underflow."""
    largest = safe_divisor(tensor.detach().abs().amax(dims, keepdim=True))
    return largest * torch.linalg.vector_norm(tensor / largest, dim=dims, keepdim=True)


def rms(tensor: Tensor, ndim: int) -> Tensor:
    """The root mean square over the last dimensions. Summed in float64, it cannot overflow."""
    wide = torch.float32 if tensor.device.type == "mps" else torch.float64
    sizes = tensor.abs() if tensor.is_complex() else tensor
    length = torch.linalg.vector_norm(sizes, dim=tuple(range(-ndim, 0)), dtype=wide)
    return (length / math.prod(tensor.shape[-ndim:]) ** 0.5).to(sizes.dtype)


def matvec(matrix: Tensor, rows: Tensor) -> Tensor:
    """The matrix times each row; a batch of matrices broadcasts against the batch of rows."""
    if matrix.ndim == 2:
        return rows @ matrix.mT
    if matrix.shape[:-2] == rows.shape[:-1]:
        return (rows.unsqueeze(-2) @ matrix.mT).squeeze(-2)
    return torch.einsum("...n,...mn->...m", rows, matrix)  # `@` would copy a matrix for each row


def real_parts(tensor: Tensor, dim: int = -1) -> Tensor:
    """The real parts of a complex tensor, followed along `dim` by its imaginary parts."""
    return torch.cat([tensor.real, tensor.imag], dim)


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspends autocast: a residual is a small difference that half precision would erase."""
    return torch.autocast(device.type, enabled=False) if autocast_dtype(device) else nullcontext()


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The half precision that autocast asks for, if it is on."""
    is_on = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if is_on else None


class derived(Generic[T]):
    """A cached property whose value is fit for autograd in whatever mode it was first read."""

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self.compute = compute
        self.name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        if is_exported() and _is_constant(instance):
            value = untraced(lambda: self.compute(instance))  # ONNX has no factorisations
        elif is_traced():
            value = self.compute(instance)
        else:
            with torch.inference_mode(False), torch.enable_grad():
                value = self.compute(instance)
        instance.__dict__[self.name] = value
        return value


def copy_with(instance: T, **changes: Any) -> T:
    """A shallow copy with some attributes changed, and without the cached properties."""
    other = copy.copy(instance)
    for name in list(vars(other)):
        if isinstance(getattr(type(other), name, None), (derived, cached_property)):
            vars(other).pop(name)
    vars(other).update(changes)
    return other


def _is_constant(instance: object) -> bool:
    """Whether none of the object's tensors is an exporter's stand-in, which has another type."""
    return {type(held) for held in vars(instance).values() if isinstance(held, Tensor)} == {Tensor}
