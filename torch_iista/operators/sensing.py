"""A measurement Φ of any kind, checked against its data and measured for one problem."""

import math
import warnings
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from torch_iista.operators.base import Operator
from torch_iista.operators.convolution import Convolution
from torch_iista.operators.matrix import Matrix
from torch_iista.operators.spectrum import Spectrum, signs
from torch_iista.support.tensors import (
    Array,
    as_tensor,
    copy_with,
    is_concrete,
    norm,
    require_finite,
    safe_divisor,
    widened,
    working_dtype,
)


class Physics(Protocol):
    """A linear measurement in deepinv's terms. It may also have `prox_l2(z, y, gamma)`."""

    def A(self, x: Tensor, /) -> Tensor: ...

    def A_adjoint(self, y: Tensor, /) -> Tensor: ...


SensingLike = Array | Operator | Physics
#: An adjoint may be off by this share, as that of a projector often is by design.
_LOOSEST_ADJOINT = 0.02


class InverseError(ValueError):
    """A physics' `prox_l2` raised the error that is this one's cause, or else it was wrong."""


def checked_sensing(given: Any) -> Tensor | Operator | Physics:
    """Φ as it was given, with a matrix of any type as a tensor."""
    if isinstance(given, Operator):
        return given.A if type(given) is Matrix else given
    has = [callable(getattr(given, name, None)) for name in ("A", "A_adjoint")]
    if all(has):
        return given
    if any(has) or callable(given):
        raise TypeError(
            "sensing must be a matrix, an Operator or a linear map with the methods A and "
            f"A_adjoint, but this {type(given).__name__} has no {'A_adjoint' if has[0] else 'A'}"
        )
    matrix = as_tensor(given, "sensing")
    if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
        raise ValueError(f"sensing must be a non-empty matrix, not of shape {tuple(matrix.shape)}")
    require_finite(matrix, "sensing", on_any_device=False)
    return matrix


class Sensing:
    """Φ for one batch y. It takes signals in the shape that the dictionary gives them.

    Nothing outlives it, so Φ may change between two problems in any way.

    Args:
        given: what `checked_sensing` returns.
        y: the measurements.
        dictionary: the operator whose signals Φ measures.
        uses_prox: whether its `prox_l2`, if it has one, gives its inverse.
    """

    def __init__(self, given: Any, y: Tensor, dictionary: Operator, uses_prox: bool = True) -> None:
        self._prox = getattr(given, "prox_l2", None) if uses_prox else None
        require_finite(y, "y", on_any_device=False)
        self._name = f"sensing, a {type(given).__name__},"
        y = y.to(working_dtype(y.dtype, dictionary.dtype.to_real()))
        if isinstance(given, Tensor):
            given, self._name = Matrix(given), "sensing"
        if isinstance(given, Operator):
            y = y.to(working_dtype(y.dtype, given.signal_dtype))
            given = _bound(given, y, dictionary.dtype)
            y = given.broadcast(y).to(given.signal_dtype)
            self._forward, self._adjoint = given, given.adjoint
        else:
            self._forward, self._adjoint = given.A, given.A_adjoint
        own = self._tried("A_adjoint", self._adjoint, y.detach())
        own = own.detach().to(working_dtype(own.dtype, dictionary.dtype))
        self._own_shape, self.y_shape = own.shape, y.shape
        #: A batch of zeros, in the shape and dtype of the dictionary's signals.
        self.zeros = torch.zeros_like(own).reshape(_as_signals(own, given, dictionary))
        self.batch_shape = self.zeros.shape[: -dictionary.signal_ndim]
        probe = signs(self.zeros, dictionary.signal_ndim)
        response = self._tried("A", self._forward, probe.reshape(own.shape))
        if response.shape != y.shape or y.shape[: len(self.batch_shape)] != self.batch_shape:
            raise ValueError(
                f"{self._name} does not fit y of shape {tuple(y.shape)}: A_adjoint(y) has shape "
                f"{tuple(own.shape)}, of which A makes {tuple(response.shape)}. Both must keep "
                "the batch, and A must give the shape of y"
            )
        self.y_dtype = working_dtype(y.dtype, response.dtype)
        self.requires_grad = response.requires_grad
        self.spectrum = Spectrum(self.gram, self.zeros, dictionary.signal_ndim)
        if is_concrete(y) and y.numel():
            with torch.no_grad():
                self._check(probe, response.to(self.y_dtype))

    def __call__(self, signals: Tensor) -> Tensor:
        return self._forward(signals.reshape(self._own_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._adjoint(y).reshape(self.zeros.shape)

    def gram(self, signals: Tensor) -> Tensor:
        return self.adjoint(self(signals))

    @property
    def has_inverse(self) -> bool:
        return self._prox is not None

    def damped_inverse(self, y: Tensor, gamma: Tensor) -> Tensor:
        """Φᴴ(ΦΦᴴ + γI)⁻¹y, for a γ in the batch's shape."""
        assert self._prox is not None
        weight = 1 / gamma.reshape(gamma.shape + (1,) * (len(self._own_shape) - gamma.ndim))
        # An iterative prox_l2 may stop at an absolute tolerance, so it gets data of size 1.
        dims = tuple(range(len(self.batch_shape), y.ndim))
        size = safe_divisor(y.detach().abs().amax(dims, keepdim=True))
        found = self._prox(self.zeros.new_zeros(self._own_shape), y / size, weight)
        return found.reshape_as(self.zeros) * self.for_each_signal(size)

    def for_each_signal(self, values: Tensor) -> Tensor:
        """Numbers in the batch's shape, made to broadcast to signals."""
        return values.reshape(self.batch_shape + (1,) * (self.zeros.ndim - len(self.batch_shape)))

    def detach(self) -> Self:
        numbers = {name: each.detach() for name, each in vars(self.spectrum).items()}
        return copy_with(self, spectrum=copy_with(self.spectrum, **numbers), requires_grad=False)

    def _tried(self, method: str, function: Any, tensor: Tensor) -> Tensor:
        try:
            result = function(tensor)
        except (RuntimeError, IndexError, AssertionError) as error:
            raise ValueError(
                f"{self._name} does not fit y: its {method} failed on {tensor.dtype} of shape "
                f"{tuple(tensor.shape)} ({error})"
            ) from error
        if not isinstance(result, Tensor):
            kind = type(result).__name__
            raise TypeError(f"{self._name} must return a tensor from {method}, not a {kind}")
        return result

    def _check(self, probe: Tensor, response: Tensor) -> None:
        if not (response.isfinite().all() and self.spectrum.tridiagonal.isfinite().all()):
            raise ValueError(f"{self._name} gave NaN or infinite values")
        size = safe_divisor(norm(response.flatten(), (0,)))
        noise = signs(response, response.ndim).flatten().flip(0).view(response.shape)
        # Half of y lies along Φu: with noise alone, both sides would be near 0 in any case.
        y = response / size + noise / math.sqrt(noise.numel())
        back = self.adjoint(y)
        left, right = (
            (widened(a).conj() * widened(b)).sum().real for a, b in ((y, response), (back, probe))
        )
        mismatch = (left - right).abs().item() / size.item()
        exact = torch.finfo(probe.dtype).eps ** 0.4
        if not mismatch <= max(exact, _LOOSEST_ADJOINT):
            raise ValueError(
                f"{self._name} has an A_adjoint that is not the adjoint of a linear A: "
                f"⟨Ax, y⟩ = {left.item():.6g}, but ⟨x, Aᴴy⟩ = {right.item():.6g}"
            )
        if mismatch > exact:
            warnings.warn(
                f"{self._name} has an A_adjoint that is off by up to {_LOOSEST_ADJOINT:.0%} from "
                "the adjoint of A, so results are a little less accurate than they could be",
                stacklevel=2,
            )
        if self.has_inverse:
            self._check_inverse(y, back)

    def _check_inverse(self, y: Tensor, back: Tensor) -> None:
        gamma, each = self.spectrum.largest, "for a gamma with one entry for each signal"
        try:
            found = self.damped_inverse(y, gamma)
        except Exception as error:  # a physics refuses with errors of every type
            raise InverseError(
                f"{self._name} has a prox_l2(z, y, gamma) that failed {each} ({error})"
            ) from error
        missed = self.gram(found) + self.for_each_signal(gamma) * found - back
        if not missed.norm() <= 0.05 * back.norm():
            raise InverseError(
                f"{self._name} has a prox_l2(z, y, gamma) that does not minimise "
                f"gamma/2·‖Ax − y‖² + ½·‖x − z‖², {each}"
            )


def _bound(operator: Operator, y: Tensor, dtype: torch.dtype) -> Operator:
    try:
        return operator.bind(y.to(working_dtype(y.dtype, dtype)))
    except ValueError as error:
        raise ValueError(f"sensing does not fit y: {error}") from error


def _as_signals(own: Tensor, sensing: Any, dictionary: Operator) -> tuple[int, ...]:
    """The shape of the dictionary's signals, for a batch in the shape that Φ takes."""
    shape = tuple(own.shape)
    if isinstance(sensing, Operator) and sensing.code_ndim == 1 and dictionary.signal_ndim > 1:
        if isinstance(dictionary, Convolution):
            return shape[:-1] + dictionary.unflattened(shape[-1])
        single = dictionary(dictionary.zeros((1,), own)).shape[1:]
        shape = shape[:-1] + single if single.numel() == shape[-1] else shape
    elif isinstance(dictionary, Matrix) and shape[-1:] != (rows := dictionary.A.shape[-2],):
        first = sensing.code_ndim if isinstance(sensing, Operator) else len(shape) - 1
        starts = range(len(shape) - first, len(shape))
        flat = ((*shape[:i], rows) for i in starts if math.prod(shape[i:]) == rows)
        shape = next(flat, shape)
    try:
        dictionary.bind(own.reshape(shape))
    except ValueError as error:
        raise ValueError(
            f"sensing takes signals of shape {tuple(own.shape)}, which the dictionary does not "
            f"give. For the dictionary alone, {error}"
        ) from error
    return shape
