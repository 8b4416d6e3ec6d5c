"""What a linear map must offer to a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torch_iista.operators.overlap import Overlap, probed_overlap
from torch_iista.operators.probing import Probe
from torch_iista.support.declarations import Declares
from torch_iista.support.tensors import is_traced

if TYPE_CHECKING:
    from torch_iista.operators.matrix import Matrix

T = TypeVar("T")


class Operator(Declares, ABC):
    """A linear map A from codes to measurements.

    A subclass gives the two products, `bind`, `dtype`, `code_shape` and `requires_grad`. The norms
    are measured from the products unless it gives them too, which is quicker.
    """

    assumes: ClassVar[dict[str, tuple[str, ...]]] = dict.fromkeys(
        (
            *("as_matrix", "can_select", "is_convolution", "can_whiten"),
            *("squared_norm", "atom_norms", "normalized", "column_shares"),
        ),
        ("__call__", "adjoint"),
    )
    #: Whether `select` is known to be right. Defining `select` declares that it is.
    can_select = False
    #: Whether its `filters` and `stride` say all, so that a network may learn and save them.
    is_convolution = False
    #: How many trailing dimensions make up one code, and one signal's measurements.
    code_ndim: int = 1
    signal_ndim: int = 1

    def __init_subclass__(cls) -> None:
        if "select" in vars(cls):
            cls.can_select = True
        super().__init_subclass__()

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
    def signal_dtype(self) -> torch.dtype:
        """That of y. It differs from `dtype`, that of x, if real codes give complex signals."""
        return self.dtype

    @property
    @abstractmethod
    def code_shape(self) -> tuple[int, ...]:
        """The shape of one code. Like the properties below, it may need a bound operator."""

    @property
    @abstractmethod
    def requires_grad(self) -> bool: ...

    @property
    def squared_norm(self) -> Tensor:
        """‖A‖₂², or a bound above it: an estimate below it would make steps unstable."""
        return self._probed().squared_norm

    @property
    def atom_norms(self) -> Tensor:
        """Each column's norm, or a typical one, in a shape that broadcasts to a code. Never 0."""
        return self._probed().typical_norm

    @property
    def normalized(self) -> "Operator":
        """A with each column divided by its entry of `atom_norms`."""
        return _Normalized(self)

    def column_shares(self, y: Tensor) -> Tensor | None:
        """If `atom_norms` is only typical, and far from some: each column's norm as a share of it.

        It broadcasts to the codes of these measurements, and is 0 for a column that is hidden.
        """
        is_typical = type(self).atom_norms is Operator.atom_norms
        return self._probed().column_shares if is_typical else None

    def as_matrix(self) -> "Matrix | None":
        """The same map as a dense matrix, for the preconditioner, LISTA and the fused kernels."""
        return None

    @property
    def can_whiten(self) -> bool:
        """Whether it is no matrix, and yet its `normalized` has a `whitening`."""
        return self.is_convolution

    @property
    def position_ndim(self) -> int:
        """How many last dimensions of a code are positions, which filters are not."""
        return self.code_ndim - self.is_convolution

    def for_steps(self) -> "Operator":
        """The same map, with codes in whichever order in memory makes its products quickest."""
        return self

    def for_own_steps(self) -> "Operator":
        """`for_steps` where no code of a user's sees the codes, so none can rely on their order."""
        return self.for_steps()

    def zeros(self, batch: tuple[int, ...], like: Tensor) -> Tensor:
        """A batch of codes that are 0, laid out in memory as `adjoint` lays them out."""
        return like.new_zeros(batch + self.code_shape, dtype=self.dtype)

    def for_each_code(self, values: Tensor) -> Tensor:
        """Numbers in the batch's shape, made to broadcast to codes."""
        return values.reshape(values.shape + (1,) * self.code_ndim)

    def for_each_signal(self, values: Tensor) -> Tensor:
        """Numbers that are the same all over a code, made to broadcast to signals in its place."""
        if self.code_ndim == self.signal_ndim:
            return values
        return values.reshape(values.shape[: -self.code_ndim] + (1,) * self.signal_ndim)

    def measured_overlap(self, zeros: Tensor) -> Overlap:
        """That of AᴴA, for a batch of codes like these. Meant for a `normalized` operator."""
        if self.is_convolution:  # it treats all signals alike, so one of them will do
            zeros = self.zeros((1,) * (zeros.ndim - self.code_ndim), zeros)
        return probed_overlap(lambda x: self.adjoint(self(x)), zeros, self.code_ndim)

    def broadcast(self, y: Tensor) -> Tensor:
        """y with every signal that this operator gives: a batch of matrices may repeat it."""
        return y

    def select(self, rows: Tensor) -> "Operator":
        """The operator of these signals of the flattened batch. No signal is named twice."""
        return self

    def within(self, support: Tensor) -> "Operator":
        """The quickest form for codes that are 0 off this mask. There, `adjoint` may be wrong."""
        return self

    def detach(self) -> "Operator":
        """The same map, in whichever form is quickest when no gradient is wanted."""
        return self

    def derive(self, key: Hashable, build: Callable[[], T]) -> T:
        """What `build` makes, kept as long as this operator is. Copies do not inherit it."""
        if is_traced():
            return build()
        kept = self._kept
        return kept[key] if key in kept else kept.setdefault(key, build())

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}

    def _probed(self, normalized: "Operator | None" = None) -> Probe:
        """The measured norms, of this or of its `normalized`. They follow any change to it."""
        measured, device = self if normalized is None else normalized, device_of(self)
        key = self.code_shape, self.dtype, device
        if not is_traced():
            probe = self.derive((key, measured is self), lambda: Probe(*key))
            return probe.refreshed(measured, measured.adjoint)
        if (key, measured is self) not in self._kept:
            raise RuntimeError(
                f"the norms of a {type(self).__name__} cannot be measured while it is traced: run "
                "it once beforehand, or give it squared_norm, atom_norms and normalized"
            )
        return self._kept[key, measured is self]


def device_of(operator: Operator) -> torch.device:
    """Its `device`, or that of its weights if it is a module, or else the CPU."""
    weights = operator.state_dict().values() if isinstance(operator, nn.Module) else ()
    found = getattr(operator, "device", None) or next((each.device for each in weights), "cpu")
    return torch.device(found)


class _Normalized(Operator):
    def __init__(self, operator: Operator) -> None:
        self.operator, self.norms = operator, operator.atom_norms
        self.code_ndim, self.signal_ndim = operator.code_ndim, operator.signal_ndim

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(x / self.norms)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y) / self.norms

    def bind(self, y: Tensor) -> Operator:
        return self.operator.bind(y).normalized

    dtype = property(lambda self: self.operator.dtype)
    signal_dtype = property(lambda self: self.operator.signal_dtype)
    code_shape = property(lambda self: self.operator.code_shape)
    requires_grad = property(lambda self: self.operator.requires_grad)
    atom_norms = property(lambda self: torch.ones_like(self.norms))

    @property
    def squared_norm(self) -> Tensor:
        if self.norms.shape[-self.code_ndim :].numel() == 1:  # all columns are scaled alike
            return self.operator.squared_norm / self.norms**2
        return self.operator._probed(self).squared_norm
