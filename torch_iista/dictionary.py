"""The dictionary D and sensing matrix Φ of a network, as a module."""

import torch
from torch import Tensor, nn

from torch_iista.operators import Operator, as_operator
from torch_iista.tensors import Array, as_tensor, nonzero, norm, require_finite, working_dtype


class Dictionary(nn.Module):
    """Holds D, fixed or learned, and makes the operator A = ΦD from its current value."""

    weight: Tensor
    sensing: Tensor | None

    def __init__(self, D: Array, sensing: Array | None, learn: bool) -> None:
        super().__init__()
        D = _checked(D, "A")
        dtype = working_dtype(D.dtype, D.dtype)
        if sensing is not None:
            sensing = _checked(sensing, "sensing")
            if sensing.shape[1] != D.shape[0]:
                raise ValueError(
                    f"sensing has shape {tuple(sensing.shape)}, so the dictionary needs "
                    f"{sensing.shape[1]} rows, not {D.shape[0]}"
                )
            dtype = working_dtype(dtype, sensing.dtype)
        self.learn = learn
        self._hold("weight", nn.Parameter(D.detach().to(dtype, copy=True)) if learn else D, dtype)
        self._hold("sensing", sensing, dtype)

    def _hold(self, name: str, tensor: Tensor | None, dtype: torch.dtype) -> None:
        if isinstance(tensor, nn.Parameter) and tensor.requires_grad:
            self.register_parameter(name, tensor)
        elif tensor is None or tensor.requires_grad:
            self.register_buffer(name, tensor)  # the caller's own, so that its gradient flows
        else:
            # A copy, so that loading weights cannot overwrite the caller's array.
            copy = tensor.to(dtype, copy=True, memory_format=torch.contiguous_format)
            self.register_buffer(name, copy)

    @property
    def atoms(self) -> Tensor:
        """D. If it is learned, its columns have unit norm."""
        return self.weight / nonzero(norm(self.weight, (0,))) if self.learn else self.weight

    def operator(self, D: Tensor | None = None) -> Operator:
        """A = ΦD, for this dictionary or another."""
        owner = self.weight if D is None else D
        D = self.atoms if D is None else D
        if self.sensing is not None:
            dtype = working_dtype(self.sensing.dtype, D.dtype)
            D = self.sensing.to(dtype) @ D.to(dtype)
        return as_operator(D, owner)

    def extra_repr(self) -> str:
        sensing = "" if self.sensing is None else f", sensing={tuple(self.sensing.shape)}"
        return f"{tuple(self.weight.shape)}{sensing}, learn={self.learn}"


def _checked(matrix: Array, name: str) -> Tensor:
    tensor = as_tensor(matrix, name)
    if tensor.ndim != 2 or 0 in tensor.shape:
        raise ValueError(f"{name} must be a non-empty matrix, not of shape {tuple(tensor.shape)}")
    require_finite(tensor, name)
    return tensor
