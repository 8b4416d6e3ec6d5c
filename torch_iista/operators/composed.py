"""A = ΦD: a dictionary D whose signals are seen through a measurement Φ."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torch_iista.operators.base import Operator, device_of
from torch_iista.operators.matrix import as_operator
from torch_iista.operators.overlap import USUAL_DAMPING, Overlap, probed_overlap
from torch_iista.operators.sensing import Sensing, SensingLike, checked_sensing
from torch_iista.operators.spectrum import signs, uneven_columns
from torch_iista.operators.whitening import Map, Preconditioner
from torch_iista.support.tensors import Array, copy_with, derived, safe_divisor


class Composed(Operator):
    """A = ΦD, applied one factor after the other. `UnrolledNet` makes one of its `sensing`.

    Each new problem checks Φ, and measures its norm in at most ten pairs of products, so Φ may
    change at every step of training. The self-tuning form takes up to five products more to check
    the columns, and more if they are uneven. Gradients reach D and the tensors that Φ holds.

    Args:
        sensing: Φ, which may differ from signal to signal. It is a matrix (m, p) or a batch of
            them, an `Operator`, or an object with the methods `A` and `A_adjoint`, such as a
            deepinv physics. If it also has `prox_l2(z, y, gamma)`, which minimises
            gamma/2·‖Ax − y‖² + ½·‖x − z‖², layers can whiten it.
        dictionary: D, as a matrix, a `Convolution` or any other `Operator`. Where one of the two
            factors is a matrix, the signals between them are flattened.

    >>> from types import SimpleNamespace
    >>> import torch
    >>> from torch_iista import Convolution, LeastSquares
    >>> mask = torch.rand(5, 1, 16, 16) < 0.5
    >>> holes = SimpleNamespace(A=mask.mul, A_adjoint=mask.mul)
    >>> A = Composed(holes, Convolution(torch.randn(8, 1, 4, 4), stride=2))
    >>> LeastSquares(A, holes.A(torch.rand(5, 1, 16, 16))).zeros().shape
    torch.Size([5, 8, 8, 8])
    """

    def __init__(self, sensing: SensingLike, dictionary: Array | Operator) -> None:
        self.given, self.dictionary = checked_sensing(sensing), as_operator(dictionary)
        self.code_ndim = self.dictionary.code_ndim
        self._sensing: Sensing | None = None
        #: What Φ is multiplied by, for each signal, once A is `normalized`.
        self._scale: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        return self.sensing(self.scaled(self.dictionary(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.dictionary.adjoint(self.scaled(self.sensing.adjoint(y)))

    def bind(self, y: Tensor) -> Self:
        sensing = self.sensing_for(y)
        return copy_with(
            self,
            _sensing=sensing,
            dictionary=self.dictionary.bind(sensing.zeros),
            signal_ndim=len(sensing.y_shape) - len(sensing.batch_shape),
        )

    def sensing_for(self, y: Tensor) -> Sensing:
        return Sensing(self.given, y, self.dictionary)

    @property
    def sensing(self) -> Sensing:
        if self._sensing is None:
            raise ValueError(
                "ΦD takes its shapes from the measurements, so it needs y: pass y, or call bind(y)"
            )
        return self._sensing

    def scaled(self, signals: Tensor) -> Tensor:
        if self._scale is None:
            return signals
        return signals * self.sensing.for_each_signal(self._scale)

    def broadcast(self, y: Tensor) -> Tensor:
        return y.expand(self.sensing.y_shape)

    @property
    def position_ndim(self) -> int:
        return self.dictionary.position_ndim

    def for_steps(self) -> "Composed":
        D = self.dictionary.for_steps()
        return self if D is self.dictionary else copy_with(self, dictionary=D)

    def zeros(self, batch: tuple[int, ...], like: Tensor) -> Tensor:
        return self.dictionary.zeros(batch, like)

    def detach(self) -> Self:
        scale = None if self._scale is None else self._scale.detach()
        parts = {"_sensing": self.sensing.detach(), "dictionary": self.dictionary.detach()}
        return copy_with(self, _scale=scale, **parts)

    dtype = property(lambda self: self.dictionary.dtype)
    device = property(lambda self: device_of(self.dictionary))
    code_shape = property(lambda self: self.dictionary.code_shape)
    signal_dtype = property(lambda self: self.sensing.y_dtype)
    can_whiten = property(lambda self: self.sensing.has_inverse)

    @property
    def requires_grad(self) -> bool:
        return self.dictionary.requires_grad or self.sensing.requires_grad

    @property
    def squared_norm(self) -> Tensor:
        return self.dictionary.squared_norm * self._power(self.sensing.spectrum.largest)

    @property
    def atom_norms(self) -> Tensor:
        """Those of D, times the norm of an average column of Φ."""
        return self.dictionary.atom_norms * self._power(self.sensing.spectrum.mean).sqrt()

    def column_shares(self, y: Tensor) -> Tensor | None:
        if self.dictionary.is_convolution:  # enlarging what a mask leaves of a filter adds noise
            return None
        return uneven_columns(self.normalized.adjoint, y, self.signal_ndim, self.code_ndim)

    @torch.no_grad()
    def seen_share(self, y: Tensor) -> Tensor:
        """The share of the atoms that Φ does not hide, for each signal."""
        shape, dims = y.shape[-self.signal_ndim :], tuple(range(-self.code_ndim, 0))
        # Plain signs would often cancel under a filter whose entries have one size.
        sizes = 2 + torch.arange(shape.numel(), device=y.device).view(shape).sin()
        image = self.adjoint(signs(y, self.signal_ndim) * sizes.to(y.dtype)).abs()
        image = image / self.dictionary.atom_norms
        is_seen = image >= 4 * torch.finfo(image.dtype).eps * image.amax(dims, keepdim=True)
        return safe_divisor(is_seen.mean(dims, keepdim=True, dtype=image.dtype))

    @derived
    def normalized(self) -> Self:
        scale = self.sensing.spectrum.mean.rsqrt()
        return copy_with(self, dictionary=self.dictionary.normalized, _scale=scale)

    @property
    def whitening(self) -> "SensingWhitening":
        """Meant for a `normalized` A."""
        return SensingWhitening(self)

    @property
    def rank(self) -> Tensor:
        """The effective rank of Φ for each signal, or the number of atoms if that is less."""
        columns = math.prod(self.sensing.zeros.shape[len(self.sensing.batch_shape) :])
        rank = self.for_each_code(self.sensing.spectrum.rank_share * columns)
        return rank.clamp(max=math.prod(self.code_shape))

    def measured_overlap(
        self, zeros: Tensor, gram: Callable[[Tensor], Tensor] | None = None
    ) -> Overlap:
        """From atoms that Φ lets through: one that it blocks would seem to repeat all others."""
        product = gram or (lambda x: self.adjoint(self(x)))
        merit = product(signs(zeros, self.code_ndim)).detach().abs()
        overlap = probed_overlap(product, zeros, self.code_ndim, merit)
        overlap.rank_share = overlap.rank_share.minimum(self.rank / math.prod(self.code_shape))
        return overlap

    def _power(self, of_sensing: Tensor) -> Tensor:
        return self.for_each_code(of_sensing * (1 if self._scale is None else self._scale**2))

    def __repr__(self) -> str:
        return f"Composed({type(self.given).__name__}, {self.dictionary!r})"


class SensingWhitening(Preconditioner):
    """W ∝ (ΦΦᴴ + γ′I)⁻¹ΦD. It is all of A's whitening if D is a tight frame. See `Whitening`.

    γ′ is the same share of Φ's mean s² as γ is of A's.
    """

    light_damping = 1e-3
    _last: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(self, A: Composed) -> None:
        self.A, self.sensing, self.spectrum = A, A.sensing, A.sensing.spectrum
        self.atoms, self.rank = math.prod(A.code_shape), A.rank

    def predict(self, x: Tensor) -> Tensor:
        return self.A(x)

    def pullback(self, gamma: Tensor, factor: Tensor | float = 1.0) -> Map:
        (damping, own), sensing = self._damped(gamma), self.sensing
        scale = self.A.for_each_code(self.spectrum.mean.sqrt() / own) * factor
        scale, adjoint = sensing.for_each_signal(scale), self.A.dictionary.adjoint
        return lambda residual: adjoint(sensing.damped_inverse(residual, damping) * scale)

    def norm(self, gamma: Tensor) -> Tensor:
        """‖WᴴA‖₂, from above."""
        (damping, own), largest = self._damped(gamma), self.spectrum.largest
        peak = self.A.for_each_code(largest / (largest + damping) / own)
        return safe_divisor(self.A.dictionary.squared_norm) * peak

    @derived
    def overlap(self) -> Overlap:
        """That of WᴴA at the usual damping."""
        gamma, nothing = USUAL_DAMPING * self.atoms / self.rank, self.rank.new_zeros(())
        zeros = self.A.zeros(self.sensing.batch_shape, self.rank)
        return self.A.measured_overlap(zeros, lambda x: self.gradient(x, nothing, gamma))

    def _damped(self, gamma: Tensor) -> tuple[Tensor, Tensor]:
        """γ′, and the curvature that it leaves along an average atom."""
        if self._last is None or self._last[0] is not gamma:  # `norm` and `pullback` both ask
            share = (gamma * self.rank / self.atoms).reshape(self.sensing.batch_shape)
            damping = share * (self.spectrum.mean / self.spectrum.rank_share)
            self._last = gamma, damping, self.spectrum.whitened_mean(damping)
        return self._last[1:]
