"""What a network holds to make its operator A: a matrix, filters or any other operator."""

from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from torch_iista.operators import Composed, Convolution, Matrix, Operator
from torch_iista.operators.base import device_of
from torch_iista.operators.listed import sums_by_bag
from torch_iista.operators.sensing import SensingLike, checked_sensing
from torch_iista.operators.snapshots import snapshot
from torch_iista.support.tensors import (
    Array,
    as_tensor,
    is_exported,
    matvec,
    norm,
    require_finite,
    safe_divisor,
    untraced,
    working_dtype,
)
from torch_iista.support.torch_internals import stands_for


def dictionary_of(A: Array | Operator, sensing: SensingLike | None, learn: bool) -> "Dictionary":
    if not isinstance(A, Operator):
        return MatrixDictionary(A, sensing, learn)
    if A.is_convolution:
        return FilterDictionary(cast(Convolution, A), learn, sensing)
    if learn:
        raise ValueError(
            f"a {type(A).__name__} has no atoms to learn: use a matrix or a Convolution"
        )
    return FunctionDictionary(A, sensing)


class Dictionary(nn.Module):
    """Holds the atoms, fixed or learned, and makes the operator A = ΦD from current values."""

    weight: Tensor
    #: Φ's matrix, or its filters if it has a `sensing_stride`. Any other Φ is in `physics`.
    sensing: Tensor | None
    sensing_stride: tuple[int, ...] | None = None
    #: The dimensions of `weight` that one atom spans.
    atom_dims: tuple[int, ...] = (0,)
    #: Whether a matrix Φ is multiplied into the atoms, so that A is one matrix.
    absorbs_sensing = False

    def __init__(self, weight: Tensor, sensing: SensingLike | None, learn: bool) -> None:
        super().__init__()
        given: Any = None if sensing is None else checked_sensing(sensing)
        if isinstance(given, Operator) and given.is_convolution:
            self.sensing_stride, given = given.stride, given.filters  # type: ignore[attr-defined]
        tensor = given if isinstance(given, Tensor) else None
        if given is not tensor:
            self.physics = given
        dtype = working_dtype(weight.dtype, (weight if tensor is None else tensor).dtype)
        self.learn = learn
        self._hold("weight", nn.Parameter(_copy(weight, dtype)) if learn else weight, dtype)
        self._hold("sensing", tensor, dtype)
        self._remember()

    @property
    def measurement(self) -> Any:
        """Its own Φ, or None."""
        if self.sensing is None:
            return getattr(self, "physics", None)
        stride = self.sensing_stride
        return self.sensing if stride is None else Convolution(self.sensing, stride)

    @property
    def atoms(self) -> Tensor:
        """D or the filters. If they are learned, each atom has unit norm."""
        return self._constrained(self.weight)

    def operator(self, atoms: Array | None = None, sensing: SensingLike | None = None) -> Operator:
        """A, from its own atoms and Φ or from others, which are taken as they are."""
        given = self.measurement if sensing is None else checked_sensing(sensing)
        if self.absorbs_sensing and isinstance(given, Tensor):
            return self._made(self.atoms if atoms is None and sensing is not None else atoms, given)
        return self._made(atoms) if given is None else Composed(given, self._made(atoms))

    def _made(self, atoms: Array | None, *absorbed: Tensor) -> Operator:
        if atoms is not None:
            held = [as_tensor(atoms, "dictionary"), *absorbed]
            return snapshot(self.operator_of, *held, owner=self, key=("given", len(held)))
        held = [self.weight, *absorbed]
        # The stand-ins are of other tensors if `functional_call` has lent the module those.
        if is_exported() and untraced(lambda: all(map(stands_for, held, self._real))):
            return untraced(
                lambda: self._own(*[tensor.detach() for tensor in self._real[: len(held)]])
            )
        return snapshot(self._own, *held, owner=self, key=(self.learn, len(held)), is_private=True)

    def decode(self, x: Tensor, size: Sequence[int] | None, atoms: Array | None) -> Tensor:
        raise NotImplementedError

    def operator_of(self, atoms: Tensor, sensing: Tensor | None = None) -> Operator:
        """A new operator with just these atoms, and this matrix Φ if it absorbs one."""
        raise NotImplementedError

    def _own(self, weight: Tensor, sensing: Tensor | None = None) -> Operator:
        return self.operator_of(self._constrained(weight), sensing)

    def _constrained(self, weight: Tensor) -> Tensor:
        return weight / safe_divisor(norm(weight, self.atom_dims)) if self.learn else weight

    def _hold(self, name: str, tensor: Tensor | None, dtype: torch.dtype) -> None:
        if isinstance(tensor, nn.Parameter) and tensor.requires_grad:
            self.register_parameter(name, tensor)
        elif tensor is None or tensor.requires_grad:
            self.register_buffer(name, tensor)  # the caller's own, so that its gradient flows
        else:
            self.register_buffer(name, _copy(tensor, dtype))

    def _remember(self) -> None:
        """Keeps the tensors within reach while an exporter has put stand-ins in their place."""
        self._real = [tensor for tensor in (self.weight, self.sensing) if tensor is not None]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._remember()
        for name, held in list(vars(self).items()):  # modules are not among these
            if isinstance(held, Operator) and hasattr(held, "to"):
                setattr(self, name, held.to(self.weight.device, self.weight.dtype))
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("weight", "sensing"):
            self._remember()


class MatrixDictionary(Dictionary):
    """D is a matrix."""

    absorbs_sensing = True

    def __init__(self, D: Array, sensing: SensingLike | None, learn: bool) -> None:
        super().__init__(_matrix(D), sensing, learn)

    def decode(self, x: Tensor, size: Sequence[int] | None, atoms: Array | None) -> Tensor:
        D = self.atoms if atoms is None else as_tensor(atoms, "dictionary")
        if x.shape[-1:] != D.shape[-1:]:
            raise ValueError(f"x must have shape (..., {D.shape[-1]}), not {tuple(x.shape)}")
        dtype = working_dtype(D.dtype, x.dtype)
        if x.is_sparse and D.ndim == 2 and not D.is_complex():
            return _sparse_product(D.to(dtype), x.to(dtype))
        return matvec(D.to(dtype), as_tensor(x, "x").to(dtype))

    def operator_of(self, atoms: Tensor, sensing: Tensor | None = None) -> Operator:
        if sensing is None:
            return Matrix(atoms)
        if atoms.shape[-2:-1] != sensing.shape[-1:]:
            raise ValueError(
                f"sensing has shape {tuple(sensing.shape)}, so the dictionary needs "
                f"{sensing.shape[-1]} rows, but has shape {tuple(atoms.shape)}"
            )
        dtype = working_dtype(sensing.dtype, atoms.dtype)
        return Matrix(sensing.to(dtype) @ atoms.to(dtype))

    def extra_repr(self) -> str:
        sensing = "" if self.sensing is None else f", sensing={tuple(self.sensing.shape)}"
        return f"{tuple(self.weight.shape)}{sensing}, learn={self.learn}"


class FilterDictionary(Dictionary):
    """D is a `Convolution`."""

    size: tuple[int, ...] | None = None

    def __init__(self, A: Convolution, learn: bool, sensing: SensingLike | None = None) -> None:
        super().__init__(A.filters, sensing, learn)
        self.stride, self.size, self.atom_dims = A.stride, A.size, tuple(range(1, A.filters.ndim))

    def decode(self, x: Tensor, size: Sequence[int] | None, atoms: Array | None) -> Tensor:
        D = Convolution(self.atoms if atoms is None else atoms, self.stride, self.size)
        return D(as_tensor(x, "x"), size)

    def operator_of(self, atoms: Tensor, sensing: Tensor | None = None) -> Operator:
        return Convolution(atoms, self.stride, self.size).frozen()

    def extra_repr(self) -> str:
        return f"{tuple(self.weight.shape)}, stride={self.stride}, learn={self.learn}"


class FunctionDictionary(Dictionary):
    """D is any other operator, so `weight` is empty. If it is a module, it becomes a submodule."""

    def __init__(self, A: Operator, sensing: SensingLike | None = None) -> None:
        empty = torch.empty(0, dtype=A.dtype, device=device_of(A))
        super().__init__(empty, sensing, False)
        self.functions = A

    def _made(self, atoms: Array | None, *absorbed: Tensor) -> Operator:
        if atoms is not None:
            name = type(self.functions).__name__
            raise ValueError(f"a {name} has no atoms for `dictionary` to replace")
        return self.functions

    def decode(self, x: Tensor, size: Sequence[int] | None, atoms: Array | None) -> Tensor:
        return self._made(atoms)(as_tensor(x, "x"))

    def extra_repr(self) -> str:
        return "" if isinstance(self.functions, nn.Module) else repr(self.functions)


def _sparse_product(D: Tensor, x: Tensor) -> Tensor:
    """D·x for sparse COO codes. `torch.sparse.mm` would make their gradient dense on the way."""
    x, batch = x.coalesce(), x.shape[:-1]
    *positions, atoms = x.indices()
    signals = torch.zeros_like(atoms)
    for position, length in zip(positions, batch, strict=True):
        signals = signals * length + position
    return sums_by_bag(D.T, atoms, x.values(), signals, batch.numel()).view(*batch, len(D))


def _matrix(array: Array) -> Tensor:
    tensor = as_tensor(array, "A")
    if tensor.ndim != 2 or 0 in tensor.shape:
        hint = ": for one for each signal, call net(y, dictionary=A)" * (tensor.ndim == 3)
        raise ValueError(f"A must be a non-empty matrix, not of shape {tuple(tensor.shape)}{hint}")
    require_finite(tensor, "A")
    return tensor


def _copy(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """So that neither training nor loading can overwrite the caller's array."""
    return tensor.detach().to(dtype, copy=True, memory_format=torch.contiguous_format)
