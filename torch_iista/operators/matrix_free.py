"""A linear map given as two functions."""

import copy
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_iista.operators.base import Operator, rounded_norm
from torch_iista.operators.lanczos import squared_norm_bound
from torch_iista.tensors import full_precision, is_traced, nonzero, norm, widened, working_dtype

_PROBES = 4


class MatrixFree(Operator):
    """A linear map that is applied by functions, such as an FFT and a mask, and never stored.

    Each function takes a batch along its first dimension and must treat all signals alike. The
    pair is checked for ⟨Ax, y⟩ = ⟨x, Aᴴy⟩. Tensors that they close over get their gradients, with
    ‖A‖ held constant. When those change, the next problem measures ‖A‖ again; compiled or
    exported code keeps the last measurement.

    Args:
        forward, adjoint: x ↦ Ax and y ↦ Aᴴy.
        code_shape: the shape of one x.
        dtype, device: those of x and y.
        squared_norm: ‖A‖₂² or more, if known. Otherwise a bound 2% over it is found.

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
    ) -> None:
        shape = tuple(code_shape) if isinstance(code_shape, Sequence) else (code_shape,)
        if not shape or not all(isinstance(size, int) and size > 0 for size in shape):
            raise ValueError(f"code_shape must hold positive whole numbers, not {code_shape!r}")
        if dtype != working_dtype(dtype, dtype):
            raise ValueError(f"dtype must be float32, float64 or complex, not {dtype}")
        self._forward, self._adjoint, self._known_norm = forward, adjoint, squared_norm
        self._scale: Tensor | None = None
        self.code_ndim = len(shape)
        self._probes = _noise((_PROBES, *shape), dtype, seed=0).to(device)
        self._response = self._probes.new_empty(0)
        self._refresh()

    def __call__(self, x: Tensor) -> Tensor:
        return self._apply(self._forward, x, self.code_shape, self._signal_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(self._adjoint, y, self._signal_shape, self.code_shape)

    def bind(self, y: Tensor) -> "MatrixFree":
        if not is_traced():
            self._refresh()
        if y.shape[-self.signal_ndim :] != self._signal_shape:
            wanted = ", ".join(map(str, self._signal_shape))
            raise ValueError(f"y must have shape (..., {wanted}), not {tuple(y.shape)}")
        if working_dtype(self.dtype, y.dtype) != self.dtype or y.device != self.device:
            raise ValueError(
                f"this MatrixFree is for {self.dtype} on {self.device}, but y is {y.dtype} on "
                f"{y.device}: give it the dtype and device of the data"
            )
        return self

    @property
    def dtype(self) -> torch.dtype:
        return self._probes.dtype

    @property
    def device(self) -> torch.device:
        return self._probes.device

    @property
    def code_shape(self) -> tuple[int, ...]:
        return tuple(self._probes.shape[1:])

    @property
    def requires_grad(self) -> bool:
        return self._requires_grad

    @property
    def squared_norm(self) -> Tensor:
        return self._squared_norm

    @property
    def atom_norms(self) -> Tensor:
        """One typical norm for all columns, since finding each would take n products."""
        return self._typical_norm

    @property
    def normalized(self) -> "MatrixFree":
        other = copy.copy(self)
        other._scale = self._typical_norm * (1 if self._scale is None else self._scale)
        other._squared_norm = self._squared_norm / self._typical_norm**2
        other._typical_norm = torch.ones_like(self._typical_norm)
        return other

    def _apply(
        self, function: Callable, tensor: Tensor, takes: tuple[int, ...], gives: tuple[int, ...]
    ) -> Tensor:
        batch = tensor.shape[: -len(takes)]
        if 0 in batch:  # which FFTs refuse
            return tensor.new_zeros(batch + gives)
        result = function(tensor.reshape(math.prod(batch), *takes)).reshape(batch + gives)
        return result if self._scale is None else result / self._scale

    def _refresh(self) -> None:
        """Checks and measures the functions, unless they answer the probes as they last did."""
        with torch.inference_mode(False), full_precision(self.device):
            response = self._forward(self._probes)
            self._requires_grad = response.requires_grad
            if torch.equal(response, self._response):
                return
            with torch.no_grad():
                self._measure(response)
            self._response = response.detach().clone()

    def _measure(self, response: Tensor) -> None:
        x = self._probes
        if response.ndim < 2 or len(response) != len(x) or response.dtype != x.dtype:
            raise ValueError(
                f"forward must keep the batch dimension and the dtype, but made {response.dtype} "
                f"{tuple(response.shape)} of {x.dtype} {tuple(x.shape)}"
            )
        if not response.isfinite().all():
            raise ValueError("forward must be linear, but gave NaN or infinite values")
        self._signal_shape, self.signal_ndim = tuple(response.shape[1:]), response.ndim - 1
        self._check_adjoint(response)
        gain = widened(response).norm() / x.norm()
        power = self._known_norm
        if power is None:
            power = squared_norm_bound(self._forward, self._adjoint, x[:1])
        elif not gain**2 * 0.999 <= power < math.inf:
            raise ValueError(f"squared_norm={power} is no bound: ‖A‖² is at least {gain**2:.4g}")
        self._squared_norm = rounded_norm(gain.new_tensor(power), x.dtype)
        self._typical_norm = nonzero(gain.to(x.real.dtype))

    def _check_adjoint(self, response: Tensor) -> None:
        x = self._probes
        size = nonzero(norm(response.flatten(), (0,)))
        noise = _noise(response.shape, x.dtype, seed=1).to(x.device)
        # Half of y lies along Ax: with noise alone, both sides would be near 0 in any case.
        y = response / size + noise / noise.norm()
        back = self._adjoint(y)
        if (back.shape, back.dtype) != (x.shape, x.dtype):
            raise ValueError(
                f"adjoint must return {x.dtype} of shape {tuple(x.shape)}, "
                f"not {back.dtype} of shape {tuple(back.shape)}"
            )
        left, right = (widened(y).conj() * response).sum(), (widened(back).conj() * x).sum()
        if not (left - right).abs() <= torch.finfo(x.dtype).eps ** 0.5 * size:
            raise ValueError(
                f"adjoint is not the adjoint of a linear forward: ⟨Ax, y⟩ = {left.item():.6g}, "
                f"but ⟨x, Aᴴy⟩ = {right.item():.6g}"
            )

    def __repr__(self) -> str:
        return f"MatrixFree({self.code_shape} -> {self._signal_shape}, {self.dtype})"


def _noise(shape: Sequence[int], dtype: torch.dtype, seed: int) -> Tensor:
    """Drawn apart from the caller's random stream, and from the small seeds of the caller's A."""
    generator = torch.Generator().manual_seed(0x11574 + seed)
    with torch.inference_mode(False):
        return torch.randn(shape, generator=generator, dtype=dtype, device="cpu")
