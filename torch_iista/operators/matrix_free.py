"""A linear map given as two functions."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torch_iista.operators.base import Operator
from torch_iista.operators.probing import Probe
from torch_iista.support.tensors import copy_with, is_concrete, working_dtype


class MatrixFree(Operator):
    """A linear map that is applied by functions, such as an FFT and a mask, and never stored.

    Each function takes a batch along its first dimension. It may treat each signal in its own way,
    for example by closing over a batch of masks. The pair is checked for ⟨Ax, y⟩ = ⟨x, Aᴴy⟩.
    Tensors that they close over get their gradients, with ‖A‖ held constant. When those change,
    the next problem measures ‖A‖ again; compiled or exported code keeps the last measurement.

    Args:
        forward: x ↦ Ax.
        adjoint: y ↦ Aᴴy.
        code_shape: the shape of one x.
        dtype: that of x. For a real x, `forward` may still give a complex y, and `adjoint` then
            returns the real part of Aᴴy.
        device: where x and y are.
        squared_norm: ‖A‖₂² or more, if known. Otherwise a bound 2% over it is found.
        signals: the size of the batch, if the functions differ by signal and cannot broadcast a
            batch of one.

    >>> difference = MatrixFree(
    ...     lambda x: x - x.roll(1, -1), lambda y: y - y.roll(-1, -1), code_shape=100
    ... )
    >>> difference.squared_norm.round(decimals=2)
    tensor(4.0800)
    """

    def __init__(
        self,
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        code_shape: int | Sequence[int],
        *,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
        squared_norm: float | None = None,
        signals: int = 1,
    ) -> None:
        shape = tuple(code_shape) if isinstance(code_shape, Sequence) else (code_shape,)
        if not shape or not all(isinstance(size, int) and size > 0 for size in shape):
            raise ValueError(f"code_shape must hold positive whole numbers, not {code_shape!r}")
        if dtype != working_dtype(dtype, dtype):
            raise ValueError(f"dtype must be float32, float64 or complex, not {dtype}")
        self._forward, self._adjoint, self.code_ndim = forward, adjoint, len(shape)
        #: The signals that `select` has kept, if the functions differ by signal.
        self._rows: Tensor | None = None
        self._probe = Probe(shape, dtype, device, squared_norm, signals)
        self._refresh()

    def __call__(self, x: Tensor) -> Tensor:
        shapes = self.code_shape, self._probe.signal_shape
        return self._product(self._forward, x, *shapes, self.signal_dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(
            self._adjoint, y, self._probe.signal_shape, self.code_shape, self.dtype
        )

    def bind(self, y: Tensor) -> "MatrixFree":
        dtype = self.signal_dtype
        if working_dtype(dtype, y.dtype) != dtype or y.device != self.device:
            raise ValueError(
                f"this MatrixFree is for {dtype} on {self.device}, but y is {y.dtype} on "
                f"{y.device}: give it the dtype and device of the data, or call `to`"
            )
        # Looking for a change stalls a GPU, and is needless there once a known bound is checked.
        is_settled = not y.is_cpu and self._probe.known_norm and self._probe.response.numel()
        if is_concrete(y) and not is_settled:
            self._refresh()
        wanted, signals = self._probe.signal_shape, self._probe.signals
        if signals > 1:
            wanted = (signals if self._rows is None else len(self._rows), *wanted)
        if (y.shape if signals > 1 else y.shape[-self.signal_ndim :]) != wanted:
            sizes = "..., " * (signals == 1) + ", ".join(map(str, wanted))
            raise ValueError(f"y must have shape ({sizes}), not {tuple(y.shape)}")
        return self

    def select(self, rows: Tensor) -> "MatrixFree":
        if self._probe.signals == 1:
            return self
        return copy_with(self, _rows=rows if self._rows is None else self._rows[rows])

    def to(
        self,
        device: torch.device | str | torch.dtype | None = None,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """This map for another device or precision. A complex map stays complex.

        Tensors that the functions close over are yours to move. The next problem checks them.
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        least = torch.complex64 if self.dtype.is_complex else torch.float32
        like = torch.empty(
            0, dtype=working_dtype(dtype or self.dtype, least), device=device or self.device
        )
        if (like.dtype, like.device) == (self.dtype, self.device):
            return self
        return copy_with(self, _probe=self._probe.moved(like))

    @property
    def dtype(self) -> torch.dtype:
        return self._probe.code.dtype

    @property
    def signal_dtype(self) -> torch.dtype:
        return self.dtype.to_complex() if self._probe.gives_complex else self.dtype

    @property
    def device(self) -> torch.device:
        return self._probe.code.device

    @property
    def code_shape(self) -> tuple[int, ...]:
        return tuple(self._probe.code.shape[1:])

    @property
    def requires_grad(self) -> bool:
        return self._probe.requires_grad

    @property
    def squared_norm(self) -> Tensor:
        return self._of_rows(self._probe.squared_norm)

    @property
    def atom_norms(self) -> Tensor:
        """One typical norm for all columns, since finding each would take n products."""
        return self._of_rows(self._probe.typical_norm)

    def column_shares(self, y: Tensor) -> Tensor | None:
        shares = self._probe.column_shares
        return None if shares is None else self._of_rows(shares)

    def _of_rows(self, values: Tensor) -> Tensor:
        return values if self._rows is None else values[self._rows]

    def _product(
        self,
        function: Callable,
        tensor: Tensor,
        takes: tuple[int, ...],
        gives: tuple[int, ...],
        dtype: torch.dtype,
    ) -> Tensor:
        batch = tensor.shape[: -len(takes)]
        if 0 in batch:  # which FFTs refuse
            return tensor.new_zeros(batch + gives, dtype=dtype)
        tensor = tensor.reshape(math.prod(batch), *takes)
        if self._rows is not None:  # the functions still expect each signal in its first place
            tensor = tensor.new_zeros(self._probe.signals, *takes).index_put((self._rows,), tensor)
        result = self._of_rows(function(tensor))
        return result.reshape(batch + gives) if len(result) == math.prod(batch) else result

    def _refresh(self) -> None:
        try:
            self._probe.refreshed(self._forward, self._adjoint)
        except RuntimeError as error:
            code = self._probe.code
            error.add_note(
                f"MatrixFree called its functions on {code.dtype} codes of shape "
                f"{tuple(code.shape)} on {code.device}. Tensors that they close over must suit "
                "those; if they need a batch of a certain size, give it as `signals`."
            )
            raise
        self.signal_ndim = len(self._probe.signal_shape)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_probe" in state:
            vars(self).update(state)
        else:  # an older pickle, which held the measurements itself
            like, pair = state["_probes"], (state["_forward"], state["_adjoint"])
            options = {"dtype": like.dtype, "device": like.device}
            norm = state["_known_norm"]
            MatrixFree.__init__(self, *pair, like.shape[1:], squared_norm=norm, **options)

    def __repr__(self) -> str:
        return f"MatrixFree({self.code_shape} -> {self._probe.signal_shape}, {self.dtype})"
