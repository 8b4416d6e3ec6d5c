"""A few of a matrix's columns for each signal, at a cost that follows their number.

Every shape is known in advance, and nothing is read by the host.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_iista.operators.base import Operator
from torch_iista.operators.matrix import Matrix
from torch_iista.support.tensors import copy_with, needs_gradient
from torch_iista.support.torch_internals import has_bags, products_with_rows


class ListedAtoms(Operator):
    """The atoms on each signal's list, at unit norm. A code has an entry for each place on it.

    Args:
        matrix: all the atoms, as real columns.
        atoms: the numbers of each signal's atoms, (..., places).
        products: how many products will be taken. These share one gradient for the matrix.
    """

    def __init__(self, matrix: Matrix, atoms: Tensor, products: int = 0) -> None:
        self.rows, self.atoms = matrix.rows, atoms.reshape(-1, atoms.shape[-1])
        self.norms = matrix.row_norms.index_select(0, atoms.flatten()).view(atoms.shape)
        self.outboxes: list[Tensor] = []
        if products and needs_gradient(self.rows):
            self.outboxes = list(_OneGradient.apply(self.rows, self.atoms, products).unbind())

    def __call__(self, x: Tensor) -> Tensor:
        return self._product((x / self.norms).reshape(self.atoms.shape), None)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(None, y.reshape(-1, y.shape[-1])) / self.norms

    def within(self, support: Tensor) -> "ListedAtoms":
        # The other places all read the first atom, which stays in the cache.
        return copy_with(self, atoms=self.atoms * support.reshape(self.atoms.shape))

    def bind(self, y: Tensor) -> Operator:
        return self

    def _product(self, x: Tensor | None, y: Tensor | None) -> Tensor:
        outbox = self.outboxes.pop() if self.outboxes else None
        found = _Product.apply(x, self.rows, y, self.atoms, len(self.rows), outbox)
        return found.view(*self.norms.shape[:-1], -1)

    dtype = property(lambda self: self.rows.dtype)
    code_shape = property(lambda self: (self.atoms.shape[-1],))
    requires_grad = property(lambda self: self.rows.requires_grad)
    atom_norms = property(lambda self: self.rows.new_ones(()))


class _Product(torch.autograd.Function):
    """The derivative of Σ x[i, j]·⟨rows[atoms[i, j]], y[i]⟩ in the factor that is given as None.

    That is Ax for y, Aᵀy for x, and the atoms' gradient for rows. The gradients of each are the
    other two, so no derivative of any order gathers atoms or takes a dense product.
    """

    @staticmethod
    def forward(ctx: Any, x: Any, rows: Any, y: Any, atoms: Tensor, n: int, outbox: Any) -> Tensor:
        ctx.save_for_backward(x, rows, y, atoms)
        ctx.n = n
        if x is None:
            return products_with_rows(y.contiguous(), rows.contiguous(), atoms)
        if y is None:
            return _sums(rows, atoms, x)
        ranked, order = atoms.flatten().int().sort(stable=True)
        starts = torch.searchsorted(ranked, torch.arange(n, dtype=torch.int, device=x.device))
        return _sums(y, order // atoms.shape[1], x.reshape(-1)[order], starts)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        *factors, atoms = ctx.saved_tensors
        x, rows, y = (gradient if each is None else each for each in factors)
        wants_x, wants_rows, wants_y, _, _, has_outbox = ctx.needs_input_grad
        rest = atoms, ctx.n, None
        return (
            _Product.apply(None, rows, y, *rest) if wants_x else None,
            _Product.apply(x, None, y, *rest) if wants_rows and not has_outbox else None,
            _Product.apply(x, rows, None, *rest) if wants_y else None,
            None,
            None,
            torch.cat([x, y], 1) if has_outbox else None,
        )


class _OneGradient(torch.autograd.Function):
    """Spares each product a gradient as large as the dictionary.

    Its results hold nothing. As their gradients the products send back their x and y, and all of
    those are summed into the rows' gradient at once.
    """

    @staticmethod
    def forward(ctx: Any, rows: Tensor, atoms: Tensor, products: int) -> Tensor:
        ctx.save_for_backward(atoms)
        ctx.n = len(rows)
        return rows.new_zeros(()).expand(products, len(atoms), atoms.shape[1] + rows.shape[1])

    @staticmethod
    def backward(ctx: Any, sent: Tensor) -> tuple[Tensor | None, ...]:
        (atoms,), pairs = ctx.saved_tensors, sent.reshape(-1, sent.shape[-1])
        x, y = pairs[:, : atoms.shape[1]], pairs[:, atoms.shape[1] :]
        return _Product.apply(x, None, y, atoms.repeat(len(sent), 1), ctx.n, None), None, None


def sums_by_bag(table: Tensor, rows: Tensor, weights: Tensor, bags: Tensor, count: int) -> Tensor:
    """For each of `count` bags, the sum of its weighted rows of the table. `bags` is sorted."""
    if not has_bags(table.device):
        return table.new_zeros(count, table.shape[1]).index_add(
            0, bags, weights[:, None] * table[rows]
        )
    starts = torch.searchsorted(bags, torch.arange(count, device=bags.device))
    return embedding_bag(rows, table.contiguous(), starts, mode="sum", per_sample_weights=weights)


def _sums(table: Tensor, rows: Tensor, weights: Tensor, starts: Tensor | None = None) -> Tensor:
    rows = rows * (weights != 0)  # as in `within`
    table, weights = table.contiguous(), weights.contiguous()
    return embedding_bag(rows, table, starts, mode="sum", per_sample_weights=weights)
