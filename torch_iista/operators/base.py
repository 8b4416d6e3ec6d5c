"""What a linear map must offer to a problem."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_iista.tensors import is_concrete


class Operator(ABC):
    """A linear map A from codes to measurements.

    A bound operator is a snapshot: it caches what it derives, so its tensors must not change.
    """

    #: How many trailing dimensions make up one code, and one signal's measurements.
    code_ndim: int = 1
    signal_ndim: int = 1

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """A x."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᴴ y."""

    @abstractmethod
    def bind(self, y: Tensor) -> "Operator":
        """This operator for the shape and dtype of y. Raises if y cannot be its output."""

    @property
    @abstractmethod
    def dtype(self) -> torch.dtype: ...

    @property
    @abstractmethod
    def code_shape(self) -> tuple[int, ...]:
        """The shape of one code. Like the properties below, it may need a bound operator."""

    @property
    @abstractmethod
    def squared_norm(self) -> Tensor:
        """‖A‖₂², or a bound above it: an estimate below it would make steps unstable."""

    @property
    @abstractmethod
    def atom_norms(self) -> Tensor:
        """The norm of each column, 1 for a zero column, in a shape that broadcasts to a code."""

    @property
    @abstractmethod
    def normalized(self) -> "Operator":
        """A with each column divided by its entry of `atom_norms`."""

    @property
    @abstractmethod
    def requires_grad(self) -> bool: ...

    def select(self, rows: Tensor) -> "Operator":
        """The operator of these signals of a flattened batch."""
        return self

    def detach(self) -> "Operator":
        """The same map, in whichever form is quickest when no gradient is wanted."""
        return self


def rounded_norm(squared_norm: Tensor, dtype: torch.dtype) -> Tensor:
    """‖A‖², from double precision to that of `dtype`. Raises if that cannot hold it."""
    limits = torch.finfo(dtype)
    if is_concrete(squared_norm):
        too_small = (squared_norm > 0) & (squared_norm < limits.tiny)
        if (too_small | (squared_norm > limits.max)).any():
            raise ValueError(f"‖A‖² is out of range for {dtype}: rescale A, or use float64")
    return squared_norm.to(torch.float32 if limits.bits == 32 else torch.float64)
