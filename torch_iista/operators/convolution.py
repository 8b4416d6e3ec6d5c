"""A convolutional dictionary: a few filters, each shifted to every position."""

import math
from collections.abc import Sequence
from itertools import chain

import torch
from torch import Tensor
from torch.nn import functional

from torch_iista.operators import sliding
from torch_iista.operators.base import Operator
from torch_iista.operators.filter_bank import FilterBank, in_phases, out_of_phases
from torch_iista.operators.fourier_whitening import FourierWhitening
from torch_iista.operators.snapshots import snapshot
from torch_iista.support.tensors import (
    Array,
    as_tensor,
    copy_with,
    is_traced,
    require_finite,
    working_dtype,
)

#: With no more channels than this, a CPU is quicker on interleaved codes, also at stride 1.
_FEW_CHANNELS = 4


class Convolution(Operator):
    """A signal as a sum of shifted filters, in one, two or three dimensions.

        (Ax)_c = Σ_k filters[k, c] ∗ x_k        with `stride` samples between the entries of x_k

    Aᴴ is `conv1d`, `conv2d` or `conv3d` with these filters and zero padding. Signals may have any
    size, and atoms that overhang the border are cut off there.

    Args:
        filters: (K, C, *size) with one to three sizes, as in `nn.Conv2d(C, K, size).weight`. They
            are not copied: each new problem reads their current values.
        stride: one number, or one for each dimension.
        size: the signals' lengths. Only a `sensing` matrix needs them, because it sees signals
            flattened, and only if they are not all equal.

    Shapes: y is (..., C, *lengths) and x is (..., K, *⌈lengths/stride⌉).

    >>> A = Convolution(torch.tensor([[[1.0, 2.0, 3.0]]]))
    >>> A(torch.tensor([[0.0, 0.0, 1.0, 0.0, 0.0]]))
    tensor([[0., 1., 2., 3., 0.]])
    >>> Convolution(torch.randn(8, 3, 4, 4), stride=2).adjoint(torch.randn(3, 9, 20)).shape
    torch.Size([8, 5, 10])
    """

    is_convolution = True
    size: tuple[int, ...] | None = None
    #: Whether its codes keep all filters of one place together in memory. See `for_steps`.
    _is_interleaved = False
    _half: torch.dtype | None = None

    def __init__(
        self, filters: Array, stride: int | Sequence[int] = 1, size: Sequence[int] | None = None
    ) -> None:
        self.filters = as_tensor(filters, "filters")
        shape = tuple(self.filters.shape)
        if len(shape) not in (3, 4, 5) or 0 in shape:
            raise ValueError(
                "filters must have shape (atoms, channels, *size), with a size in one, two or "
                f"three dimensions, not {shape}"
            )
        require_finite(self.filters, "filters", on_any_device=False)
        dims = len(shape) - 2
        self.stride = tuple(stride) if isinstance(stride, Sequence) else (stride,) * dims
        if len(self.stride) != dims or not all(
            isinstance(step, int) and 1 <= step <= width
            for step, width in zip(self.stride, shape[2:], strict=True)
        ):
            raise ValueError(
                f"stride must be a whole number from 1 to the filters' size {shape[2:]}, or one "
                f"for each dimension, not {stride!r}"
            )
        if size is not None:
            self.size = tuple(size) if isinstance(size, Sequence) else (size,)
            if len(self.size) != dims or not all(isinstance(n, int) and n > 0 for n in self.size):
                raise ValueError(f"size must hold {dims} positive whole numbers, not {size!r}")
        self.code_ndim = self.signal_ndim = 1 + dims
        self._size: tuple[int, ...] | None = None
        self._bank: FilterBank | None = None

    def __call__(self, x: Tensor, size: Sequence[int] | None = None) -> Tensor:
        """Ax. Its spatial size is `size`, or else the codes' size times the stride."""
        codes = self._spatial_size(x, "x", self.filters.shape[0])
        largest = tuple(count * step for count, step in zip(codes, self.stride, strict=True))
        size = tuple(size or self._size or self.size or largest)[-len(codes) :]
        if self._code_size(size) != codes:
            raise ValueError(f"at stride {self.stride}, codes of size {codes} cannot make {size}")
        (flat, filters), margins = self._operands(x), self.margins(size)
        convolve = getattr(functional, f"conv_transpose{len(size)}d")
        if sliding.is_quicker_in_blocks(filters, self.stride):
            flipped = filters.flip(2).transpose(0, 1)
            signal = sliding.correlate(functional.pad(flat, margins[::-1]), flipped, self.stride)
        elif self._is_in_phases(flat):
            whole = out_of_phases(convolve(flat, self._phases_of(filters)), self.stride)
            ends = zip(margins[-2::-2], size, whole.shape[2:], strict=True)
            cuts = [(-first, first + n - length) for first, n, length in ends]
            signal = functional.pad(whole, list(chain(*cuts[::-1]))).contiguous()
        else:
            both, rest = _on_both_sides(margins)
            whole = convolve(flat, self._laid_out(filters), stride=self.stride, padding=both)
            signal = _padded(whole, [-margin for margin in rest])
            signal = signal.contiguous() if self._is_interleaved else signal
        return signal.reshape(x.shape[: -self.code_ndim] + signal.shape[1:])

    def adjoint(self, y: Tensor) -> Tensor:
        size = self._spatial_size(y, "y", self.filters.shape[1])
        (flat, filters), margins = self._operands(y), self.margins(size)
        convolve = getattr(functional, f"conv{len(size)}d")
        if sliding.is_quicker_in_blocks(filters, self.stride):
            x = sliding.correlate(functional.pad(flat, margins), filters.conj(), self.stride)
        elif self._is_in_phases(flat):
            phases = in_phases(functional.pad(flat, margins), self.stride)
            x = convolve(phases, self._phases_of(filters).conj())
            x = x if self._is_interleaved else x.contiguous()
        else:
            both, rest = _on_both_sides(margins)
            filters = self._laid_out(filters).conj()
            x = convolve(_padded(flat, rest), filters, stride=self.stride, padding=both)
        return x.reshape(y.shape[: -self.signal_ndim] + x.shape[1:])

    def for_steps(self) -> "Convolution":
        return self._interleaved() if max(self.stride) > 1 else self

    def for_own_steps(self) -> "Convolution":
        A = self.for_steps()
        return A._interleaved() if self.filters.shape[1] <= _FEW_CHANNELS else A

    def _interleaved(self) -> "Convolution":
        may_be = self.is_convolution and self.code_ndim == 3 and self.filters.is_cpu
        return copy_with(self, _is_interleaved=True) if may_be and not is_traced() else self

    def zeros(self, batch: tuple[int, ...], like: Tensor) -> Tensor:
        if not self._is_interleaved:
            return super().zeros(batch, like)
        filters, *places = self.code_shape
        return like.new_zeros(*batch, *places, filters, dtype=self.dtype).movedim(-1, -3)

    def unflattened(self, entries: int) -> tuple[int, ...]:
        """The shape of a signal with so many entries. Without `size`, its lengths are equal."""
        channels, dims = self.filters.shape[1], len(self.stride)
        shape = (channels, *(self.size or [round((entries / channels) ** (1 / dims))] * dims))
        if math.prod(shape) != entries:
            hint = "" if self.size else ": give the Convolution the signals' lengths as size"
            raise ValueError(
                f"sensing takes {entries} entries, but a signal of shape {shape} has "
                f"{math.prod(shape)}{hint}"
            )
        return shape

    def bind(self, y: Tensor) -> "Convolution":
        size = self._spatial_size(y, "y", self.filters.shape[1])
        if y.device != self.filters.device:
            raise ValueError(f"the filters are on {self.filters.device}, but y is on {y.device}")
        return self._with(self._bank_in(working_dtype(self.dtype, y.dtype)), size)

    def select(self, rows: Tensor) -> "Convolution":
        return self

    def peaks(self, sizes: Tensor) -> Tensor:
        """Where a code's size is the largest of all filters', in a window as wide as a filter."""
        widths = zip(self.filters.shape[2:], self.stride, strict=True)
        return sliding.is_peak(sizes, [width // 2 // step for width, step in widths])

    def sharpened(self, gamma: float) -> "Convolution":
        """About (AAᴴ + γI)⁻¹A for unit filters. Its adjoint answers an event with a narrow peak."""
        unit = self._bank_in(self.dtype).normalized
        return self.with_bank(self.derive(("sharp", gamma), lambda: unit.sharpened(gamma)))

    def with_bank(self, bank: FilterBank) -> "Convolution":
        """Other filters of the same shape, for the signals that this operator is bound to."""
        return self._with(bank, self._size)

    def in_precision(self, dtype: torch.dtype) -> "Convolution":
        """Its two products in half precision, in which it cannot be factorised."""
        other = self.with_bank(FilterBank(self.filters.to(dtype), self.stride))
        other._half = dtype
        return other

    def frozen(self) -> "Convolution":
        """This operator with the filters' values of now."""
        return self.with_bank(self._bank_in(self.dtype))

    @property
    def dtype(self) -> torch.dtype:
        return self._half or working_dtype(self.filters.dtype, self.filters.dtype)

    @property
    def device(self) -> torch.device:
        return self.filters.device

    @property
    def code_shape(self) -> tuple[int, ...]:
        return (self.filters.shape[0], *self._code_size(self._size or self.stride))

    @property
    def requires_grad(self) -> bool:
        return self.filters.requires_grad

    @property
    def squared_norm(self) -> Tensor:
        return self._bank_in(self.dtype).squared_norm

    @property
    def atom_norms(self) -> Tensor:
        """Those of the whole filters, at the border too."""
        return self._bank_in(self.dtype).norms

    @property
    def normalized(self) -> "Convolution":
        return self.with_bank(self._bank_in(self.dtype).normalized)

    @property
    def whitening(self) -> FourierWhitening:
        """The preconditioner for the size that it is bound to. Meant for `normalized` filters."""
        bank, size = self._bank_in(self.dtype), self._size or self.stride
        found = bank.last_whitening
        if found is None or found.size != size:
            found = bank.last_whitening = FourierWhitening(self, size)
        return found

    def of_size(self, size: tuple[int, ...]) -> "Convolution":
        """Its two products for signals of this size, with nothing that has been derived."""
        other = Convolution(self.filters, self.stride)
        other._size, other._is_interleaved = size, self._is_interleaved
        return other

    def _bank_in(self, dtype: torch.dtype) -> FilterBank:
        if self._bank is not None and self.filters.dtype == dtype:
            return self._bank
        return snapshot(
            lambda filters: FilterBank(filters.to(dtype), self.stride),
            self.filters,
            owner=self.filters,
            key=(self.stride, dtype),
        )

    def _with(self, bank: FilterBank, size: tuple[int, ...] | None) -> "Convolution":
        # Older compilers cannot follow a copy.
        is_rebuilt = self.is_convolution and is_traced()
        other = Convolution(bank.filters, self.stride, self.size) if is_rebuilt else copy_with(self)
        other.filters, other._bank, other._size = bank.filters, bank, size
        return other

    def _operands(self, tensor: Tensor) -> tuple[Tensor, Tensor]:
        """The tensor with one batch dimension, and the filters, in a common dtype."""
        dtype = self._half or working_dtype(self.dtype, tensor.dtype)
        batch, single = tensor.shape[: -self.code_ndim], tensor.shape[-self.code_ndim :]
        return tensor.reshape(math.prod(batch), *single).to(dtype), self.filters.to(dtype)

    def _is_in_phases(self, like: Tensor) -> bool:
        """On a CPU, a stride is several times slower than the same product over more channels."""
        return max(self.stride) > 1 and like.is_cpu and not is_traced()

    def _laid_out(self, filters: Tensor) -> Tensor:
        """A product takes the layout of its filters. At stride 1, their phases are interleaved."""
        is_its_phases = self._is_interleaved and max(self.stride) == 1
        return self._phases_of(filters) if is_its_phases else filters

    def _phases_of(self, filters: Tensor) -> Tensor:
        bank = self._bank
        return bank.phases if bank and filters is bank.filters else in_phases(filters, self.stride)

    def _spatial_size(self, tensor: Tensor, name: str, channels: int) -> tuple[int, ...]:
        shape, dims = tuple(tensor.shape), len(self.stride)
        if len(shape) <= dims or shape[-dims - 1] != channels or 0 in shape[-dims:]:
            lengths = ", ".join(("depth", "height", "width")[-dims:])
            raise ValueError(
                f"the filters have shape {tuple(self.filters.shape)}, so {name} must have shape "
                f"(..., {channels}, {lengths}), not {shape}"
            )
        return shape[-dims:]

    def _code_size(self, size: Sequence[int]) -> tuple[int, ...]:
        return tuple((n + step - 1) // step for n, step in zip(size, self.stride, strict=True))

    def margins(self, size: Sequence[int]) -> list[int]:
        """How far the atoms overhang a signal on each side, in the order that `pad` takes."""
        margins: list[int] = []
        widths, codes = self.filters.shape[2:], self._code_size(size)
        for n, count, width, step in zip(size, codes, widths, self.stride, strict=True):
            before = (width - step) // 2
            margins = [before, (count - 1) * step + width - n - before, *margins]
        return margins

    def __repr__(self) -> str:
        return f"Convolution({tuple(self.filters.shape)}, stride={self.stride})"


def _padded(tensor: Tensor, margins: list[int]) -> Tensor:
    return functional.pad(tensor, margins) if is_traced() or any(margins) else tensor


def _on_both_sides(margins: list[int]) -> tuple[list[int], list[int]]:
    """The part that a convolution's own `padding` can take, which is quicker, and the rest."""
    if is_traced():  # comparing margins would fix the signals' size
        return [0] * (len(margins) // 2), margins
    both = [max(0, min(pair)) for pair in zip(margins[::2], margins[1::2], strict=True)]
    return both[::-1], [margin - both[place // 2] for place, margin in enumerate(margins)]
