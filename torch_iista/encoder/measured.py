"""Any operator, seen as a matrix of which only the measured rows count."""

import copy
import math

import torch
from torch import Tensor

from torch_iista.operators import Operator
from torch_iista.support.tensors import matvec, narrowed, norm, widened

#: The entries of the codes that an operator is given at once, when its atoms are read off.
_ENTRIES = 2**21
#: A search leaves out an atom of whose norm a mask leaves less than this share.
FAINT = 1e-3


def masked(atoms: Tensor, mask: Tensor, faint: float) -> Tensor:
    """Rows of atoms under a mask, less those of whose norm it leaves under the share `faint`.

    Scaled to norm 1, the far tail of a hidden atom would fit noise with a huge coefficient.
    """
    seen = atoms * mask
    return seen * (norm(seen, (-1,)) >= faint * norm(atoms, (-1,)))


class Measured(Operator):
    """mask·A·diag(1/norms), on flat batches of flat codes and signals, in double precision.

    Args:
        operator: A, bound to the signals.
        y: signals, for their shape, dtype and device.
        mask: True where measured, (signals or 1, m). None if all is.
        faint: `atoms` gives zeros for an atom of whose norm the mask leaves less than this share.
    """

    def __init__(
        self, operator: Operator, y: Tensor, mask: Tensor | None, faint: float = 0
    ) -> None:
        self.operator, self.mask, self.faint = operator, mask, faint
        self.norms: Tensor | None = None
        self.signal_shape = y.shape[y.ndim - operator.signal_ndim :]
        self.m, self.n = math.prod(self.signal_shape), math.prod(operator.code_shape)
        self._narrow = y.new_empty(0)
        self._wide = widened(self._narrow)

    def __call__(self, x: Tensor) -> Tensor:
        x = x if self.norms is None else x / self.norms
        x = narrowed(x, self._narrow).reshape(len(x), *self.operator.code_shape)
        return self._masked(widened(self.operator(x)).reshape(len(x), self.m))

    def adjoint(self, y: Tensor) -> Tensor:
        y = narrowed(self._masked(y), self._narrow).reshape(len(y), *self.signal_shape)
        x = widened(self.operator.adjoint(y)).reshape(len(y), self.n)
        return x if self.norms is None else x / self.norms

    def bind(self, y: Tensor) -> "Measured":
        return self

    def select(self, rows: Tensor) -> "Measured":
        other = copy.copy(self)
        other.operator = self.operator.select(rows.to(self._narrow.device))
        other.mask, other.norms = [
            part if part is None or len(part) == 1 else part[rows]
            for part in (self.mask, self.norms)
        ]
        return other

    def atoms(self, chosen: Tensor) -> Tensor:
        """The atoms with the numbers (signals, s), as rows (signals, s, m)."""
        count, size = chosen.shape
        if (matrix := self.operator.as_matrix()) is not None:
            rows = matrix.A.mT.reshape(-1, self.n, self.m).expand(count, -1, -1)
            place = chosen.to(rows.device)
            rows = widened(rows[torch.arange(count, device=rows.device)[:, None], place])
        elif self.is_shared:
            parts = chosen.flatten().split(max(1, _ENTRIES // max(self.m, self.n)))
            rows = torch.cat([self._bare(part) for part in parts]).view(count, size, self.m)
        else:
            rows = torch.stack([self._bare(column) for column in chosen.T], 1)
        if self.norms is not None:
            rows = rows / self.norms.expand(count, -1).gather(1, chosen)[..., None]
        return rows if self.mask is None else masked(rows, self.mask[:, None], self.faint)

    def squared_lengths(self) -> Tensor:
        """The squared norm of each measured atom of a matrix, (signals or 1, n)."""
        matrix = self.operator.as_matrix()
        assert matrix is not None
        A = widened(matrix.A) / (1 if self.norms is None else self.norms[:, None])
        seen = torch.ones_like(A.real[..., 0]) if self.mask is None else self.mask.to(A.real.dtype)
        return matvec(A.abs().square().mT.squeeze(0), seen.reshape(-1, self.m))

    def _bare(self, chosen: Tensor) -> Tensor:
        x = self._narrow.new_zeros(len(chosen), self.n)
        x.scatter_(1, chosen.to(x.device)[:, None], 1)
        return widened(self.operator(x.view(-1, *self.operator.code_shape))).flatten(1)

    def _masked(self, y: Tensor) -> Tensor:
        return y if self.mask is None else y * self.mask

    @property
    def is_shared(self) -> bool:
        """Whether all signals have the same A, whatever their masks."""
        first = torch.zeros(1, dtype=torch.long, device=self._narrow.device)
        return self.operator.select(first) is self.operator

    @property
    def precision(self) -> torch.dtype:
        """The dtype in which the products are really taken."""
        return self._narrow.dtype

    @property
    def dtype(self) -> torch.dtype:
        return self._wide.dtype

    @property
    def device(self) -> torch.device:
        return self._wide.device

    @property
    def code_shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def requires_grad(self) -> bool:
        return self.operator.requires_grad

    @property
    def atom_norms(self) -> Tensor:
        """Those of whole atoms, before the mask, (signals or 1, n)."""
        norms = widened(self.operator.atom_norms)
        if self.norms is not None:
            return torch.ones_like(self.norms)
        return (norms * norms.new_ones(self.operator.code_shape)).reshape(-1, self.n)

    @property
    def normalized(self) -> "Measured":
        other = copy.copy(self)
        other.norms = self.atom_norms if self.norms is None else self.norms
        return other

    @property
    def squared_norm(self) -> Tensor:
        """That before the mask, which is a bound."""
        whole = self.operator if self.norms is None else self.operator.normalized
        return widened(whole.squared_norm).reshape(-1, 1)
