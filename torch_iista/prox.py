"""Proximal maps: the kinds of sparsity that a layer can promote."""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torch_iista.support.counts import require_counts
from torch_iista.support.declarations import Declares
from torch_iista.support.quick_gradients import soft_threshold
from torch_iista.support.tensors import safe_divisor, squares


class Prox(Declares, ABC):
    """A shrinkage rule. Subclasses are frozen dataclasses, so that they print and save."""

    #: Which of the two shrinkages that the fused kernels know this is, if either.
    fused_as: ClassVar[Literal["signed", "nonnegative"] | None] = None
    #: Whether it weighs entries against each other, and holds no constant in the units of x.
    compares_entries: ClassVar[bool] = False
    assumes: ClassVar[dict[str, tuple[str, ...]]] = {
        "fused_as": ("shrink", "magnitude", "pool"),
        "compares_entries": ("shrink",),
    }

    @abstractmethod
    def shrink(self, z: Tensor, threshold: Tensor) -> Tensor:
        """The proximal map at z, for a non-negative threshold that broadcasts to z."""

    def magnitude(self, x: Tensor) -> Tensor:
        """The size that each entry's threshold acts on."""
        return x.abs()

    def pool(self, values: Tensor) -> Tensor:
        """Real values that agree wherever entries share a threshold."""
        return values.real

    def require_suitable(self, code_shape: tuple[int, ...]) -> None:
        """Raises if it does not suit codes of this shape."""

    @property
    def needs_real_codes(self) -> bool:
        """Whether it reads signs. Drivers then keep the codes of a complex problem real."""
        return False

    @property
    def has_groups(self) -> bool:
        """Whether any entries share a threshold. Default gains then suit `group_size`."""
        return False

    def group_size(self, like: Tensor) -> Tensor | int:
        """How many entries share each entry's threshold. It broadcasts to the codes."""
        return 1

    def couples_signals(self, code_ndim: int) -> bool:
        """Whether entries of different signals share a threshold."""
        return False

    def smallest_batch(self, code_ndim: int) -> tuple[int, ...]:
        """The shape of the fewest signals that it can shrink."""
        return ()

    def likeness(self, x: Tensor, code_ndim: int) -> Tensor:
        """How alike the rows are that a group runs across: 1 if parallel, 1/d if d are orthogonal.

        It broadcasts to x, whose entries should be of about size 1.
        """
        return x.real.new_ones(())


@dataclass(frozen=True)
class SoftThreshold(Prox):
    """S_t(z) = z·max(0, 1 − t/|z|), the proximal map of t‖x‖₁, real or complex."""

    fused_as = "signed"

    def shrink(self, z: Tensor, threshold: Tensor) -> Tensor:
        if z.is_complex():
            return z.sgn() * (z.abs() - threshold).relu()
        return soft_threshold(z, threshold)


@dataclass(frozen=True)
class NonNegative(Prox):
    """max(0, z − t), the proximal map of t‖x‖₁ over x ≥ 0."""

    fused_as = "nonnegative"

    @property
    def needs_real_codes(self) -> bool:
        return True

    def shrink(self, z: Tensor, threshold: Tensor) -> Tensor:
        if z.is_complex():
            raise ValueError("nonnegative=True needs real data: complex numbers have no sign")
        is_small = isinstance(threshold, Tensor) and threshold.shape != z.shape
        # The backward of a subtraction would negate a whole code's gradient before it sums that.
        return (z + -threshold if is_small else z - threshold).relu_()


@dataclass(frozen=True)
class AtMost(Prox):
    """The proximal map of t‖x‖₁ over codes with at most `nonzeros` entries.

    It shrinks as usual, and then keeps only the largest results. So a layer that would learn its
    way to dense codes is held to a limit.

    Args:
        nonzeros: the most non-zeros along `dim`.
        nonnegative: whether to keep x ≥ 0 as well.
        dim: for codes that are not vectors, the dimension that is limited, counted from the end.
            For a `Convolution` of images, −3 limits the filters in use at each place.

    >>> AtMost(2).shrink(torch.tensor([2.0, -4.0, 0.5, 3.0]), torch.tensor(1.0))
    tensor([ 0., -3.,  0.,  2.])
    """

    nonzeros: int
    nonnegative: bool = False
    dim: int | None = None

    compares_entries = True

    def __post_init__(self) -> None:
        require_counts(nonzeros=self.nonzeros)
        _require_from_the_end(-1 if self.dim is None else self.dim)
        for name, kind in (("nonzeros", int), ("nonnegative", bool), ("dim", int)):
            if getattr(self, name) is not None:  # NumPy's numbers cannot be saved
                object.__setattr__(self, name, kind(getattr(self, name)))

    @property
    def needs_real_codes(self) -> bool:
        return self.nonnegative

    def require_suitable(self, code_shape: tuple[int, ...]) -> None:
        code_ndim = len(code_shape)
        if code_ndim > 1 if self.dim is None else self.dim < -code_ndim:
            raise ValueError(
                f"each code has {code_ndim} dimension(s) here, so AtMost needs a dim from "
                f"{-code_ndim} to -1 to say which is limited, not {self.dim}"
            )
        if self.nonzeros > (entries := code_shape[self.dim or -1]):
            raise ValueError(f"nonzeros is {self.nonzeros}, but there are only {entries} atoms")

    def shrink(self, z: Tensor, threshold: Tensor) -> Tensor:
        x = (NonNegative() if self.nonnegative else SoftThreshold()).shrink(z, threshold)
        sizes, dim = x.detach().abs(), self.dim or -1
        kept = sizes.topk(min(self.nonzeros, x.shape[dim]), dim, sorted=False).indices
        return x.where(torch.zeros_like(sizes).scatter(dim, kept, 1.0) > 0, 0)


@dataclass(frozen=True)
class GroupSparsity(Prox):
    """The proximal map of t·Σ √|G|·‖x_G‖₂: the entries of a group G are zero together.

    Args:
        groups: the size of consecutive groups, or a group number (from 0) for each coefficient.
        dim: the dimension of the codes that is grouped, counted from the end. One of the batch's,
            such as −2 for codes (signals, n), makes those signals share their atoms.
        nonnegative: whether to keep x ≥ 0 as well. A layer's `nonnegative=True` sets it.

    >>> GroupSparsity(2).shrink(torch.tensor([2.0, -2.0, 0.5, 0.5]), torch.tensor(1.0))
    tensor([ 1., -1.,  0.,  0.])
    """

    groups: int | tuple[int, ...]
    dim: int = -1
    nonnegative: bool = field(default=False, kw_only=True)

    compares_entries = True

    def __post_init__(self) -> None:
        groups = torch.as_tensor(self.groups, device="cpu")
        is_whole = not (groups.is_floating_point() or groups.dtype == torch.bool)
        if not is_whole or groups.ndim > 1 or groups.min() < (0 if groups.ndim else 1):
            raise ValueError(f"groups must be a size or a list of group numbers, not {self.groups}")
        _require_from_the_end(self.dim)
        numbers = groups.unique(return_inverse=True)[1].tolist()
        object.__setattr__(self, "groups", tuple(numbers) if groups.ndim else int(groups))
        object.__setattr__(self, "nonnegative", bool(self.nonnegative))

    @property
    def needs_real_codes(self) -> bool:
        return self.nonnegative

    def require_suitable(self, code_shape: tuple[int, ...]) -> None:
        if not self.couples_signals(len(code_shape)):
            self._require_divisible(code_shape)

    @property
    def has_groups(self) -> bool:
        groups = self.groups
        return groups > 1 if isinstance(groups, int) else len(set(groups)) < len(groups)

    def group_size(self, like: Tensor) -> Tensor | int:
        if isinstance(self.groups, int):
            return self.groups
        sizes = Counter(self.groups)
        return like.new_tensor([sizes[each] for each in self.groups]).view(
            -1, *[1] * (-self.dim - 1)
        )

    def couples_signals(self, code_ndim: int) -> bool:
        return self.dim < -code_ndim

    def smallest_batch(self, code_ndim: int) -> tuple[int, ...]:
        length = self.groups if isinstance(self.groups, int) else len(self.groups)
        return (length, *[1] * (-self.dim - 1))[:-code_ndim]

    def likeness(self, x: Tensor, code_ndim: int) -> Tensor:
        self._require_divisible(x.shape)
        inner = min(code_ndim, -self.dim - 1)
        rows = x.flatten(-inner).movedim(self.dim + inner - 1, -2)
        if isinstance(self.groups, int):
            rows = rows.unflatten(-2, (-1, self.groups))
            overlaps = squares(rows @ rows.mH).sum(-1).flatten(-2)
        else:
            labels = torch.tensor(self.groups, device=x.device)
            overlaps = (squares(rows @ rows.mH) * (labels == labels[:, None])).sum(-1)
        overlaps = overlaps[(..., *[None] * inner)].movedim(-inner - 1, self.dim)
        energy = self.pool(squares(x).sum(tuple(range(-inner, 0)), keepdim=True))
        return self.pool(overlaps) / safe_divisor(self.group_size(energy) * energy**2)

    def shrink(self, z: Tensor, threshold: Tensor) -> Tensor:
        if self.nonnegative:
            z = NonNegative().shrink(z, z.real.new_zeros(()))
        size = self.magnitude(z)
        return z * ((size - self.pool(threshold.expand(z.shape))).relu() / safe_divisor(size))

    def magnitude(self, x: Tensor) -> Tensor:
        self._require_divisible(x.shape)
        largest = safe_divisor(x.detach().abs().amax(self.dim, keepdim=True))
        power = self.pool((x / largest).abs().square())
        return largest * torch.where(power > 0, safe_divisor(power).sqrt(), 0.0)

    def pool(self, values: Tensor) -> Tensor:
        self._require_divisible(values.shape)
        values = values.real.movedim(self.dim, -1)
        if isinstance(self.groups, int):
            blocks = values.unflatten(-1, (-1, self.groups))
            means = blocks.mean(-1, keepdim=True).expand(blocks.shape).flatten(-2)
        else:
            labels = torch.tensor(self.groups, device=values.device)
            sums = torch.zeros_like(values).index_add(-1, labels, values)
            ones = values.new_ones(labels.shape)
            means = sums[..., labels] / torch.zeros_like(ones).index_add(0, labels, ones)[labels]
        return means.movedim(-1, self.dim)

    def _require_divisible(self, shape: tuple[int, ...]) -> None:
        if self.dim < -len(shape):
            raise ValueError(f"groups lie along dim={self.dim}, but the codes are {len(shape)}-D")
        length, where = shape[self.dim], f"along dim={self.dim} of the codes"
        if isinstance(self.groups, int) and length % self.groups:
            raise ValueError(
                f"the {length} entries {where} do not split into groups of {self.groups}"
            )
        if isinstance(self.groups, tuple) and len(self.groups) != length:
            raise ValueError(f"groups has {len(self.groups)} entries for {length} {where}")


class InUnitAtoms(Prox):
    """A prox that sees each entry as it would be if its atom, of this norm, had norm 1."""

    def __init__(self, prox: Prox, norms: Tensor) -> None:
        self.prox, self.norms = prox, norms

    def shrink(self, z: Tensor, threshold: Tensor) -> Tensor:
        return self.prox.shrink(z * self.norms, threshold * self.norms) / self.norms

    def pool(self, values: Tensor) -> Tensor:
        return self.prox.pool(values * self.norms) / self.norms


def kept_nonnegative(prox: Prox) -> Prox:
    """The same kind of sparsity, over x ≥ 0."""
    if type(prox) in (SoftThreshold, NonNegative):
        return NonNegative()
    if isinstance(prox, AtMost | GroupSparsity):
        return replace(prox, nonnegative=True)
    raise ValueError(
        f"nonnegative=True cannot change a {type(prox).__name__}: keep x ≥ 0 in its own shrink"
    )


def _require_from_the_end(dim: int) -> None:
    if dim >= 0:
        raise ValueError(f"dim counts from the end, so must be negative, not {dim}")
