"""The damped preconditioner of the adaptive layer, for a matrix with unit-norm columns.

W = c·(AAᴴ + γI)⁻¹A,    with c such that trace(WᴴA) is the number of non-zero atoms
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_iista.operators.overlap import USUAL_DAMPING, Factors, Overlap, overlap_of_matrix
from torch_iista.operators.snapshots import recalled
from torch_iista.support.tensors import (
    derived,
    has_no_derivative,
    is_concrete,
    is_exported,
    matvec,
    narrowed,
    norm,
    power_floor,
    safe_divisor,
    squares,
    widened,
)

Map = Callable[[Tensor], Tensor]
#: Rows are uneven if their mean power is this many times that of the weakest quarter.
_UNEVEN_ROWS = 30.0


class Preconditioner(ABC):
    """The whitened gradient Wᴴ(Ax − y), in two halves, so that a pass prepares Wᴴ only once."""

    def project(self, y: Tensor) -> Tensor:
        """The measurements in the form that `gradient` takes."""
        return y

    @abstractmethod
    def predict(self, x: Tensor) -> Tensor:
        """Ax, in that form."""

    @abstractmethod
    def pullback(self, gamma: Tensor, factor: Tensor | float = 1.0) -> Map:
        """The product of factor·Wᴴ with a residual in that form."""

    def gradient(self, x: Tensor, projected: Tensor, gamma: Tensor) -> Tensor:
        """Wᴴ(Ax − y), for a γ that serves one step."""
        return self.pullback(gamma)(self.predict(x) - projected)


class Whitening(Factors, Preconditioner):
    #: γ for exact data, as a share of the mean of A's squared singular values.
    light_damping = 1e-3

    def __init__(self, A: Tensor) -> None:
        self.atoms = (A != 0).any(-2).sum(-1, keepdim=True).clamp(min=1).to(A.real.dtype)
        #: The rank that so many atoms have if they are in general position.
        self.rank = self.atoms.clamp(max=A.shape[-2])
        #: A's squared singular values, in increasing order.
        self.powers: Tensor
        self.A = A

    def along_singular_vectors(self, residual: Tensor) -> Tensor:
        """A residual's part along each one, in the order of `powers`."""
        return residual

    def weights(self, gamma: Tensor) -> Tensor:
        """c / (s² + γ), for each singular value s."""
        inverse = (self.powers + gamma).reciprocal()
        return inverse * self.atoms / safe_divisor((inverse * self.powers).sum(-1, keepdim=True))

    def norm(self, gamma: Tensor) -> Tensor:
        """‖WᴴA‖₂."""
        return (self.weights(gamma) * self.powers)[..., -1:]

    @derived
    def overlap(self) -> Overlap:
        """That of WᴴA, at the usual damping."""
        pullback = self.pullback(USUAL_DAMPING * self.atoms / self.rank)
        return overlap_of_matrix(lambda x: pullback(self.predict(x)), self.A)


def whitening_for(A: Tensor) -> Whitening:
    return (SpectralWhitening if has_no_derivative(A) else SolvedWhitening)(A)


class SpectralWhitening(Whitening):
    """For a constant A = U·rows: in the basis U, each γ is just a weight on each row."""

    def __init__(self, A: Tensor) -> None:
        super().__init__(A)
        self.basis, self.rows, self.powers = _spectrum(A)

    def project(self, y: Tensor) -> Tensor:
        return matvec(self.basis.mH, y)

    def predict(self, x: Tensor) -> Tensor:
        return matvec(self.rows, x)

    def pullback(self, gamma: Tensor, factor: Tensor | float = 1.0) -> Map:
        weights, back = self.weights(gamma) * factor, self.rows.mH
        return lambda residual: matvec(back, weights * residual)


@recalled
def _spectrum(A: Tensor) -> list[Tensor]:
    exact = widened(A)
    if A.shape[-2] <= A.shape[-1]:
        basis = torch.linalg.eigh(exact @ exact.mH).eigenvectors  # a third of an SVD's cost
    else:
        basis = torch.linalg.svd(exact, full_matrices=False).U.flip(-1)
    rows = basis.mH @ exact
    # Along a row that is only rounding, noise in y would push x on for ever.
    lengths = norm(rows / safe_divisor(norm(exact, (-2,))), (-1,))
    rows = rows.where(lengths > 4 * torch.finfo(A.dtype).eps * lengths.amax(-2, keepdim=True), 0)
    return [narrowed(each, A) for each in (basis, rows, rows.abs().square().sum(-1))]


class SolvedWhitening(Whitening):
    """For an A that is differentiated: singular vectors have no derivative where values repeat."""

    def __init__(self, A: Tensor) -> None:
        super().__init__(A)
        self.exact = exact = widened(A)
        self.is_wide = A.shape[-2] <= A.shape[-1]
        self.gram = exact @ exact.mH if self.is_wide else exact.mH @ exact
        powers, vectors = torch.linalg.eigh(self.gram)
        self.powers, self.vectors = narrowed(powers.clamp(min=0), A), narrowed(vectors.detach(), A)

    def predict(self, x: Tensor) -> Tensor:
        return matvec(self.A, x)

    def along_singular_vectors(self, residual: Tensor) -> Tensor:
        if self.is_wide:
            return matvec(self.vectors.mH, residual)
        parts = matvec(self.vectors.mH, matvec(self.A.mH, residual))
        return parts / safe_divisor(self.powers).sqrt()

    def pullback(self, gamma: Tensor, factor: Tensor | float = 1.0) -> Map:
        scale, gram = self._scale(gamma) * factor, self.gram
        if scale.shape != self.atoms.shape:  # a W for each signal would take too much memory
            return lambda residual: scale * self._solved(residual, gamma)
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        # With γ > 0 it has an inverse, and `inv` would stall a GPU to check that.
        inverse = torch.linalg.inv_ex(gram + gamma.to(gram.device)[..., None] * identity).inverse
        back = self.exact.mH @ inverse if self.is_wide else inverse @ self.exact.mH
        return partial(matvec, scale[..., None] * narrowed(back, self.A))

    def gradient(self, x: Tensor, projected: Tensor, gamma: Tensor) -> Tensor:
        return self._scale(gamma) * self._solved(self.predict(x) - projected, gamma)

    def _scale(self, gamma: Tensor) -> Tensor:
        shares = self.powers / (self.powers + gamma)
        return self.atoms / safe_divisor(shares.sum(-1, keepdim=True))

    def _solved(self, residual: Tensor, gamma: Tensor) -> Tensor:
        """Aᴴ(AAᴴ + γI)⁻¹·residual, for any γ from the one factorisation."""
        A, U, powers = self.A, self.vectors, self.powers.detach() + gamma
        given = matvec(U.mH, residual if self.is_wide else matvec(A.mH, residual))
        solved = matvec(U, refined(given, lambda v: v / powers, partial(matvec, self._change)))
        return matvec(A.mH, solved) if self.is_wide else solved

    @derived
    def _change(self) -> Tensor:
        return self.vectors.mH @ narrowed(self.gram - self.gram.detach(), self.A) @ self.vectors


def refined(vectors: Tensor, divided: Map, change: Map) -> Tensor:
    """(G + γI)⁻¹·vectors, from that product for a constant G, and the one with G − G.detach().

    Each round adds nothing to the value, and makes one more order of derivatives in G exact.
    """
    solved = divided(vectors)
    for _ in range(2):
        solved = divided(vectors - change(solved))
    return solved


class Balance(Factors):
    """A matrix in units that neither a few large rows nor a part common to all columns sets.

    Args:
        unit: the matrix, with columns of norm 1.
        usual: gives its whitening, which serves unless the rows are uneven.
    """

    def __init__(self, unit: Tensor, usual: Callable[[], Whitening]) -> None:
        rows = squares(unit).sum(-1)
        count = (rows > 0).sum(-1, keepdim=True)
        is_uneven = rows.sum(-1, True) > _UNEVEN_ROWS * count * _ranked(rows, 3 * count // 4)
        can_look = is_concrete(unit) or (is_exported() and type(unit) is Tensor)
        #: Whether to allow for uneven rows. Where traced code cannot look, it does so unless A is
        #: differentiated, since a γ for each signal would then double the cost of every matrix.
        self.has_uneven_rows = bool(is_uneven.any()) if can_look else has_no_derivative(unit)
        #: What each column's norm is multiplied by.
        self.shares = torch.ones_like(rows[..., :1])
        if self.has_uneven_rows:
            self.shares = _capped_norms(squares(unit), count).where(is_uneven, 1)
            unit = unit / self.shares[..., None, :]
        self.whitening = whitening = whitening_for(unit) if self.has_uneven_rows else usual()
        powers, rank = whitening.powers, whitening.rank.long()
        #: mean(s²), unless up to three singular values hold nearly all of that.
        self.mean_power = (whitening.atoms / whitening.rank).minimum(
            3 * safe_divisor(_ranked(powers, (rank // 4).clamp(max=3)))
        )
        pullback = whitening.pullback(USUAL_DAMPING * self.mean_power)
        self.overlap = overlap_of_matrix(lambda x: pullback(whitening.predict(x)), unit, True)
        if self.has_uneven_rows:
            place = torch.arange(powers.shape[-1], 0, -1, device=unit.device)
            rank = rank.minimum(count)
            quarter = (rank // 4).clamp(min=1)
            #: Each makes a power of the squared residual along the singular vectors.
            self.to_noise = (place > rank - quarter) * (place <= rank) * is_uneven
            self.to_error = (place <= quarter) * is_uneven / safe_divisor(powers)

    def damping(self, residual: Tensor, most: Tensor) -> Tensor:
        """γ for each signal, up to `most`: small rows count in full until noise shows in them.

        Along a singular value s, the residual's power is the noise's plus s² times the error's.
        """
        power = squares(self.whitening.along_singular_vectors(residual))
        noise, error = ((power * each).sum(-1, True) for each in (self.to_noise, self.to_error))
        floor = power_floor(power.dtype)
        return ((noise + floor * most) / (error + floor)).minimum(most)


def _capped_norms(powers: Tensor, count: Tensor) -> Tensor:
    """The columns' norms, from the squares of the entries, if no row is far above the top sixth."""
    columns = torch.ones_like(powers[..., :1, :])
    for _ in range(3):  # the rows' sizes depend on those of the columns in turn
        rows = (powers / columns).sum(-1)
        cap = 6 * safe_divisor(_ranked(rows, count // 6))
        columns = safe_divisor((powers * (cap / rows.maximum(cap))[..., None]).sum(-2, True))
    return columns.squeeze(-2).sqrt()


def _ranked(values: Tensor, place: Tensor) -> Tensor:
    """The value that has `place` larger ones."""
    return values.topk(values.shape[-1]).values.gather(-1, place)
