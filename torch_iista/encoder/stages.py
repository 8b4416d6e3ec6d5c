"""Which stages encode a request, and in what order.

**The adaptive layer** runs first, with its default gains. On a random matrix, a sparse code from it
that fits exactly is final. It can take many coefficients of one size for noise, so a doubtful
signal gets a second try from a low threshold. No threshold can choose between close atoms, so the
layer is skipped if any two correlate above 0.9. It is also skipped for 64 atoms or fewer, and for a
small matrix or a mask that differs by signal.

**The search** finishes every other code. It adds, drops and swaps atoms until no move helps, since
each move's exact effect is cheap to compute from G = AᴴA. It works in float64, refuses an atom that
the support nearly spans, and judges a result by its true residual. Beside `start`, it begins from:

- every support of each size up to which there are at most 2,048, or 128 if each signal has its own
  matrix or mask. With 16 measurements or fewer, eight times as many are tried;
- the layer's code, and the support of the Lasso or of non-negative least squares, if it is told
  nothing or the greedy starts disagree;
- no atoms, adding the one that gains most as SPAMS does, if it is told `nonzeros` or `noise`;
- OMP's support, if it is told `nonzeros`, so that no signed code fits worse than OMP's;
- OMP without the best code's strongest atoms, if it is told `nonzeros`, or `noise` on other than a
  random matrix;
- no atoms, under a falling price for each, if it is told nothing;
- the best code with two or three close atoms replaced by the best pair near them, where atoms are
  alike.

On a random matrix, only doubtful signals get further starts. Crowded atoms, such as spectra, get
all of them. Patches get only the greedy ones, if told `nonzeros` or a `noise` that is not very low.

**A shortlist** replaces G above 4,096 atoms, above 768 if each signal has its own matrix or mask,
and above 1,024 for an operator. It holds up to 2,048 atoms: the code's, those most like them, and
those most like the residual. It is drawn up again until the code stops improving. A support too
large for it moves many atoms at once, as if they were orthogonal. That suits a wavelet or Fourier
basis, but cannot tell close atoms apart: where there are such, the outcome is `TOO_MANY_ATOMS`.

**Tiles** replace the shortlist for a `Convolution`. Each is about two filters wide, and is searched
with the rest of the code held fixed. Tiles overlap, and all those of a signal pay one penalty for
each atom. It falls until it meets `noise`, `nonzeros` or the noise that the residual shows.

**With `thorough=False`** the support only grows from no atoms, and from any `start`. A member whose
coefficient turns negative under `nonnegative` leaves for good. Real data in float32 stay in it,
which allows a G of twice as many atoms, but not an atom that lies within 0.3% of the support's
span. Shortlists and tiles are still drawn up again, but get no further starts.

**Measurements** are the rows of A that are measured and not 0. Rows that repeat others in both A
and y count once. Where y lies in the span of dependent atoms, they number A's rank, and `noise` is
taken to be repeated in the other rows. The rank is sought up to 2,048 rows or atoms, or 512 for an
operator and where each signal has its own matrix or mask.

**The Lasso** uses neither the layer nor the search. Real codes take an exact active-set method.
Complex codes and large operators take the Newton method of Li, Sun and Toh (2018). At unit norms,
the optimality conditions hold to 1e-10, or to 1e-6 for a large operator in float32. `lam=0` gives
the shortest solution, except with a shortlist.

On the CPU, the search and the active set are kernels, which compile once for real and once for
complex codes, and which Ctrl-C stops promptly. Elsewhere, PyTorch makes the same moves much more
slowly. G takes at most 128 MiB for real atoms, and signals run in chunks, so memory follows the
size of the result.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torch_iista.backends import Backend
from torch_iista.encoder.batch import Atoms, Codes, Kind, SearchBatch, where
from torch_iista.encoder.goal import TINY, UNEXPLAINED, Goal
from torch_iista.encoder.lasso import NEVER, lasso, least_squares
from torch_iista.encoder.measured import FAINT, Measured, masked
from torch_iista.encoder.measurements import Rows
from torch_iista.encoder.request import Request
from torch_iista.encoder.rough import LayerStage
from torch_iista.encoder.shortlist import UnitSignals, pursue, search_large
from torch_iista.encoder.starts import Search
from torch_iista.encoder.tiled import Tiles, Tiling, search_tiles
from torch_iista.operators import Convolution, Matrix
from torch_iista.problems import LeastSquares
from torch_iista.support.loading import kernel_module
from torch_iista.support.tensors import is_finite, narrowed, norm, safe_divisor, widened

#: The most atoms whose whole G is formed: once for all signals, or for each signal anew.
_SHARED_ATOMS, _OWN_ATOMS = 4096, 768
#: An operator with at most this many atoms and entries is read into a matrix.
_READ_ATOMS, _READ_ENTRIES = 1024, 2**22
#: The coefficients in a chunk of signals, and the entries of their own dictionaries.
_CHUNK, _OWN_ENTRIES = 2**19, 2**23
#: The most steps of the layer on a matrix. Without one it has no preconditioner, and gets more.
_LAYER_STEPS = 150
#: Counts of atoms for which pursuit of a large matrix is start enough, and is still affordable.
_FEW, _MOST_PURSUED = 16, 512

Rough = Callable[[Tensor, Goal, Kind | None], tuple[Codes, Tensor]]


class Result(NamedTuple):
    """A chunk's codes. Only x, `residual` and `noise` are in the units of the caller."""

    codes: Codes
    goal: Goal
    residual: Tensor
    noise: Tensor
    #: Whether the code was too large for a shortlist.
    is_crowded: Tensor


class Stages:
    """Encodes the signals of a request, a chunk at a time."""

    def __init__(self, request: Request, max_iter: int, backend: Backend) -> None:
        self.request, self.max_iter = request, max_iter
        self.y, self.operator = request.y.detach(), request.operator.detach()
        self.mask = request.mask
        self.faint = FAINT if request.lam is None else 0.0
        self._simplify()
        self.measured = Measured(self.operator, self.y, self.mask, self.faint)
        self.m, self.n = self.measured.m, self.measured.n
        self.matrix = self.operator.as_matrix()
        self.is_shared = self.measured.is_shared and (self.mask is None or len(self.mask) == 1)
        most = _SHARED_ATOMS if self.is_shared else _OWN_ATOMS
        # A greedy pass has a kernel for single precision, in which G can also hold more atoms.
        is_quick = not request.thorough and request.start is None
        is_narrow = is_quick and self.y.dtype == torch.float32
        self.has_gram = self.matrix is not None and self.n <= most * (2 if is_narrow else 1)
        self.dtype = torch.float32 if is_narrow and self.has_gram else self.measured.dtype

        # Below this floor, G is too ill-conditioned for its updates to say what a move gains.
        self.floor = 1e-10 if request.given.to_real() == torch.float32 else 1e-11
        self.floor = 1e-5 if self.dtype == torch.float32 else self.floor
        self.rounding = _rounding(request.given)
        self.kernels = None
        if backend != "torch" and self.y.device.type in ("cpu", "mps"):
            self.kernels = kernel_module("launch", "torch_iista.encoder.kernels")
        if backend == "fused" and self.kernels is None:
            raise ValueError(
                'backend="fused" needs numba, and data on the CPU; backend="auto" runs this in '
                "PyTorch"
            )
        steps = min(max_iter, _LAYER_STEPS if self.matrix else 4 * _LAYER_STEPS)
        self.layer = LayerStage(
            request.nonnegative, steps, "torch" if backend == "torch" else "auto"
        )

    def _simplify(self) -> None:
        """Makes a matrix of a small operator, and rows of zeros of a mask for all signals."""
        whole = Measured(self.operator, self.y, None)
        is_small = whole.n <= _READ_ATOMS and whole.m * whole.n <= _READ_ENTRIES
        if self.operator.as_matrix() is None and is_small and whole.is_shared:
            every = torch.arange(whole.n, device=widened(self.y[:0]).device)
            atoms = whole.atoms(every[None])[0]
            norms = norm(atoms, (1,))  # an FFT leaves rounding where an atom should be 0
            is_real = norms > 10 * torch.finfo(self.y.dtype).eps * norms.max()
            self.operator = Matrix(narrowed((atoms * is_real).T, self.y))
        if (matrix := self.operator.as_matrix()) is not None:
            self.operator, self.y = matrix, self.y.flatten(1)
            if self.mask is not None and len(self.mask) == 1:
                atoms = masked(matrix.A.mT, self.mask.to(self.y.device), self.faint)
                self.operator, self.mask = Matrix(atoms.mT.contiguous()), None

    def chunks(self) -> tuple[Tensor, ...]:
        size = _CHUNK // max(self.m, self.n)
        if self.has_gram and not self.is_shared:
            size = min(size, _OWN_ENTRIES // (self.n * (self.m + self.n)))
        elif not self.has_gram:
            size *= 4  # a product reads all of A, however few the signals
        return torch.arange(len(self.y), device=widened(self.y[:0]).device).split(max(1, size))

    def __call__(self, rows: Tensor, details: bool) -> Result:
        request, measured = self.request, self.measured.select(rows)
        y = self.y[int(rows[0]) : int(rows[-1]) + 1].to(rows.device).to(self.dtype).flatten(1)
        outputs = self._outputs(measured, len(rows))
        y = y if outputs.seen.all() else y * outputs.seen
        size = torch.linalg.vector_norm(y, dim=1, keepdim=True)
        if not ((size > 1e-12) & (size < 1e12)).all():  # squares may have left the dtype's range
            size = safe_divisor(norm(y, (1,)))
        known = None if request.rough is None else request.rough[rows]
        rough, y = partial(self._rough, measured, y, known), y / size

        # A greedy pass to `nonzeros` would take longer to count its measurements than to run.
        must_count = details or request.thorough or request.noise is not None
        seen = outputs.seen.sum(1).expand(len(rows))
        m = outputs.count(y) if must_count else seen
        # Noise that is repeated in dependent rows is that much stronger in the others.
        unit = size[:, 0] * safe_divisor(m / seen.double()).sqrt()
        nonzeros = None if request.nonzeros is None else request.nonzeros[rows]
        noise = None if request.noise is None else request.noise.detach()[rows] / unit
        goal = Goal(m, self.n, nonzeros, noise, self.rounding)

        codes, is_crowded = self._codes(rows, measured, y, size, outputs.seen, goal, rough)
        if not must_count:
            may_be_dense = (codes.size > TINY) & (goal.is_exact(codes) | (codes.size < goal.limit))
            goal = replace(goal, m=outputs.count(y)) if may_be_dense.any() else goal
        residual, level = size[:, 0] * codes.misfit.sqrt(), unit * goal.variance(codes).sqrt()
        return Result(codes, goal, residual, level, is_crowded)

    def _codes(
        self,
        rows: Tensor,
        measured: Measured,
        y: Tensor,
        size: Tensor,
        seen: Tensor,
        goal: Goal,
        rough: Rough,
    ) -> tuple[Codes, Tensor]:
        """The codes of size·y, and which of them were too large for a shortlist."""
        request, is_crowded = self.request, goal.m < 0
        signals: SearchBatch | UnitSignals
        if self.has_gram:
            signals = self._whole(measured, y)
            norms = safe_divisor(signals.norms)
        else:
            signals = UnitSignals(
                self._precise(measured).normalized, y, request.nonnegative, self.max_iter
            )
            norms = measured.atom_norms
        starts = [] if request.start is None else [request.start[rows] * norms / size]
        if request.rough is not None and not self._is_led_by_the_layer(signals, goal):
            starts.append(widened(request.rough[rows]).flatten(1) * norms / size)
        if request.lam is not None:
            codes = self._lasso(signals, request.lam.detach()[rows, None] / size, norms)
        elif isinstance(signals, SearchBatch):
            codes = self._search(signals, goal, starts, rough)
            self._fit_tiny(signals, goal, codes)
        elif self.operator.is_convolution:
            tiling = Tiling(cast(Convolution, self.operator), self.y.shape[2:])
            tiles = Tiles(tiling, y, seen, request.nonnegative, self._batch)
            codes = search_tiles(tiles, goal, starts, request.thorough)
            is_crowded = tiles.is_crowded
        else:
            codes, is_crowded = self._search_large(signals, goal, starts, rough)
        codes.x.mul_(size).div_(norms)
        bound = (size[:, 0] * codes.energy.sqrt()).max() / norms.min().clamp(max=1)
        if not (bound < torch.finfo(self.y.dtype).max or is_finite(narrowed(codes.x, self.y))):
            raise OverflowError(f"the codes are too large for {self.y.dtype}: rescale A or y")
        return codes, is_crowded

    @staticmethod
    def _is_led_by_the_layer(signals: SearchBatch | UnitSignals, goal: Goal) -> bool:
        """Whether the search asks for the layer's codes wherever they could help."""
        if not (isinstance(signals, SearchBatch) and signals.atoms.is_shared):
            return False
        return signals.kind is Kind.INCOHERENT or (
            signals.kind.suits_the_layer and not goal.is_told
        )

    def _outputs(self, measured: Measured, count: int) -> Rows:
        rounding = max(self.rounding, _rounding(self.request.given_atoms))
        examine = partial(Rows, measured, count, rounding)
        if self.matrix is None or not self.is_shared:
            return examine()
        return self.matrix.derive(("rows", rounding), examine)

    def _whole(self, measured: Measured, y: Tensor) -> SearchBatch:
        """The signals with all of their atoms."""
        matrix, shared, dtype = self.matrix, None, self.dtype
        if matrix is not None and self.measured.is_shared:
            shared = matrix.derive(
                ("atoms", dtype), lambda: Atoms(matrix.A.to(y.device).to(dtype).T)
            )
        if shared and measured.mask is None:
            return self._batch(shared, y)
        every = torch.arange(self.n, device=y.device).expand(len(y), -1)
        return self._batch(Atoms(measured.atoms(every).to(dtype)), y, shared)

    def _batch(self, atoms: Atoms, y: Tensor, like: Atoms | None = None) -> SearchBatch:
        """A batch that takes its atoms to be of the kind of `like`, if that is given."""
        owners = torch.arange(len(y), device=y.device) * (not atoms.is_shared)
        rules = self.request.nonnegative, self.rounding, self.floor, self.max_iter, self.kernels
        return SearchBatch(atoms, like or atoms, owners, y, *rules, self.request.thorough)

    def _precise(self, measured: Measured) -> Measured:
        """The same map, with a matrix's products in double precision."""
        matrix = measured.operator.as_matrix()
        if matrix is None:
            return measured
        wide = matrix.derive("wide", lambda: Matrix(widened(matrix.A)))
        return Measured(wide, widened(self.y[:0]), measured.mask, self.faint)

    def _rough(
        self,
        measured: Measured,
        y: Tensor,
        known: Tensor | None,
        rows: Tensor,
        goal: Goal,
        kind: Kind | None,
    ) -> tuple[Codes, Tensor]:
        """The layer's codes for some rows of y, and which of them are sparse and fit exactly."""
        if len(rows) < len(y):
            measured, y, goal = measured.select(rows), y[rows], goal.select(rows)
        if measured.mask is None:  # on the operator itself, the layer may be fused
            y = narrowed(y, self.y).view(-1, *self.y.shape[1:])
        problem = LeastSquares(measured.operator if measured.mask is None else measured, y)
        first = (
            None if known is None else problem.as_codes(known[rows].view_as(problem.zeros()), "x")
        )
        return self.layer(problem, goal, self.y.dtype, kind is Kind.INCOHERENT, first)

    def _search(self, batch: SearchBatch, goal: Goal, starts: list[Tensor], rough: Rough) -> Codes:
        if not (batch.is_thorough and batch.atoms.is_shared and batch.kind.suits_the_layer):
            return Search(batch, goal).run(starts)
        kind = batch.kind
        if goal.is_told:
            return Search(batch, goal).run(starts, lambda rows: rough(rows, goal, kind)[0].x)
        codes, is_exact = rough(where(goal.m >= 0), goal, kind)
        if len(rows := where(~(is_exact & (kind is Kind.INCOHERENT)))):
            search, x = Search(batch.select(rows), goal.select(rows)), codes.x[rows]
            codes.put(rows, search.run([start[rows] for start in starts], lambda some: x[some]))
        return codes

    def _fit_tiny(self, batch: SearchBatch, goal: Goal, codes: Codes) -> None:
        """So few measurements cannot show that a signal is noise, so it gets its best fit."""
        if goal.is_told or self.n > TINY:
            return
        is_tiny = (self.n <= goal.m) & (goal.m <= TINY)
        if len(rows := where(is_tiny & (codes.misfit > UNEXPLAINED**2))):
            everything = replace(goal.select(rows), nonzeros=goal.m[rows].clamp(max=self.n))
            codes.put(rows, Search(batch.select(rows), everything).run([]))

    def _search_large(
        self, signals: UnitSignals, goal: Goal, seeds: list[Tensor], rough: Rough
    ) -> tuple[Codes, Tensor]:
        matrix, is_thorough = self.matrix, self.request.thorough
        if matrix is not None and self.measured.is_shared:  # its first atoms stand for all
            like = matrix.derive("first", lambda: Atoms(widened(matrix.A[:, :_READ_ATOMS]).T))
            signals = replace(signals, like=like)
        most = None if goal.nonzeros is None else int(goal.limit.max())
        if matrix is not None and most and most <= _MOST_PURSUED:
            rules = (True, False) if is_thorough else (True,)
            seeds = [pursue(signals, goal.limit, by_gain) for by_gain in rules] + seeds
        if matrix is None or not most or most > (_FEW if is_thorough else _MOST_PURSUED):
            seeds = [rough(where(goal.m >= 0), goal, None)[0].x, *seeds]
        return search_large(signals, goal, seeds, self._batch)

    def _lasso(self, signals: SearchBatch | UnitSignals, lam: Tensor, norms: Tensor) -> Codes:
        is_coarse = self.matrix is None and self.y.dtype.to_real() == torch.float32
        tolerance, weights = 1e-6 if is_coarse else 1e-10, (lam / norms).clamp(max=NEVER)
        if not isinstance(signals, SearchBatch):
            return lasso(signals, weights, tolerance)
        codes = Codes.empty(signals.y, self.n)
        is_free = (lam[:, 0] == 0) & (not signals.nonnegative)
        if len(rows := where(~is_free)):
            codes.put(rows, lasso(signals.select(rows), weights[rows], tolerance))
        if len(rows := where(is_free)):
            codes.put(rows, least_squares(signals.select(rows)))
        return codes


def _rounding(dtype: torch.dtype) -> float:
    """A squared residual of a unit signal that this precision cannot tell from 0."""
    return 2.5e-13 if dtype.to_real() == torch.float32 else 1e-26
