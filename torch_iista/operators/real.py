"""A complex map whose codes must be real, such as a Fourier transform of real spikes."""

from typing import Self

import torch
from torch import Tensor

from torch_iista.operators.base import Operator
from torch_iista.support.tensors import copy_with, real_parts


class OnRealCodes(Operator):
    """A bound operator, kept to real codes. Its measurements stay complex."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.can_select = operator, operator.can_select
        self.code_ndim, self.signal_ndim = operator.code_ndim, operator.signal_ndim

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(x.to(self.operator.dtype))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y).real

    def bind(self, y: Tensor) -> Self:
        return self

    def select(self, rows: Tensor) -> Self:
        return copy_with(self, operator=self.operator.select(rows))

    def detach(self) -> Self:
        return copy_with(self, operator=self.operator.detach())

    dtype = property(lambda self: self.operator.dtype.to_real())
    signal_dtype = property(lambda self: self.operator.signal_dtype)
    code_shape = property(lambda self: self.operator.code_shape)
    position_ndim = property(lambda self: self.operator.position_ndim)
    requires_grad = property(lambda self: self.operator.requires_grad)
    squared_norm = property(lambda self: self.operator.squared_norm)  # still a bound
    atom_norms = property(lambda self: self.operator.atom_norms)

    def column_shares(self, y: Tensor) -> Tensor | None:
        return self.operator.column_shares(y)

    @property
    def normalized(self) -> Operator:
        return copy_with(self, operator=self.operator.normalized)


class InRealParts(OnRealCodes):
    """The same map in real numbers alone: it gives the `real_parts` of each measurement."""

    def __call__(self, x: Tensor) -> Tensor:
        return real_parts(super().__call__(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return super().adjoint(torch.complex(*y.chunk(2, -1)))

    signal_dtype = OnRealCodes.dtype
    # Declared again, since the products have changed.
    squared_norm, atom_norms = OnRealCodes.squared_norm, OnRealCodes.atom_norms
    normalized = OnRealCodes.normalized
