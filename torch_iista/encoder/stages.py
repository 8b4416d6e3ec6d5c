"""Which stages encode a request, and in what order.

**The adaptive layer** runs first, with its default gains. On a random matrix, a sparse code from it
that fits exactly is final. It can take many coefficients of one size for noise, so a doubtful
signal gets a second try from a low threshold. No threshold can choose between close atoms, so the
layer is skipped if any two correlate above 0.9. It is also skipped for 64 atoms or fewer, and for a
small matrix or a mask that differs by signal.

**The search** finishes every other code. It adds, drops and swaps atoms until no move helps, since
each move's exact effect is cheap to compute from G = AᴴA. It works in float64, refuses an atom that
the support nearly spans, and judges a result by its true residual. Beside `start`, it begins from:

- every support, if there are at most 2,048 of each size;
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
basis, but cannot tell close atoms apart.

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

import torch
from torch import Tensor

from torch_iista.backends import Backend
from torch_iista.encoder.batch import Atoms, Codes, Kind, SearchBatch, where
from torch_iista.encoder.goal import TINY, UNEXPLAINED, Goal
from torch_iista.encoder.lasso import NEVER, lasso, least_squares
from torch_iista.encoder.measured import Measured, masked
from torch_iista.encoder.request import Request
from torch_iista.encoder.rough import LayerStage
from torch_iista.encoder.shortlist import UnitSignals, pursue, search_large
from torch_iista.encoder.starts import Search
from torch_iista.operators import Matrix
from torch_iista.problems import LeastSquares
from torch_iista.support.loading import kernel_module
from torch_iista.support.tensors import narrowed, norm, safe_divisor, widened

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
#: A search leaves out an atom of whose norm a mask leaves less than this share.
_FAINT = 1e-3

Rough = Callable[[Tensor, Goal, Kind | None], tuple[Codes, Tensor]]


class Stages:
    """Encodes the signals of a request, a chunk at a time."""

    def __init__(self, request: Request, max_iter: int, backend: Backend) -> None:
        self.request, self.max_iter = request, max_iter
        self.y, self.operator = request.y.detach(), request.operator.detach()
        self.mask = request.mask
        self.faint = _FAINT if request.lam is None else 0.0
        self._simplify()
        self.measured = Measured(self.operator, self.y, self.mask)
        self.measured.faint = self.faint
        self.m, self.n = self.measured.m, self.measured.n
        self.matrix = self.operator.as_matrix()
        self.is_shared = self.measured.is_shared and (self.mask is None or len(self.mask) == 1)
        most = _SHARED_ATOMS if self.is_shared else _OWN_ATOMS
        self.has_gram = self.matrix is not None and self.n <= most

        is_single = request.given.to_real() == torch.float32
        # Below this floor, G is too ill-conditioned for its updates to say what a move gains.
        self.rounding, self.floor = (2.5e-13, 1e-10) if is_single else (1e-26, 1e-11)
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

    def __call__(self, rows: Tensor) -> tuple[Codes, Goal, Tensor]:
        """The codes, with x in the units of the caller; the goal; and the signals' norms."""
        request, measured = self.request, self.measured.select(rows)
        y = widened(self.y[rows.to(self.y.device)]).flatten(1)
        seen = self._live_outputs(measured, len(rows))
        seen = seen if measured.mask is None else seen & measured.mask
        y = y if seen.all() else y * seen
        size = safe_divisor(norm(y, (1,)))
        rough = partial(self._rough, measured, y)
        y, m = y / size, seen.sum(1).expand(len(rows))
        nonzeros = None if request.nonzeros is None else request.nonzeros[rows]
        noise = None if request.noise is None else request.noise.detach()[rows] / size[:, 0]
        goal = Goal(m, self.n, nonzeros, noise, self.rounding)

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
        if request.lam is not None:
            codes = self._lasso(signals, request.lam.detach()[rows, None] / size, norms)
        elif isinstance(signals, SearchBatch):
            codes = self._search(signals, goal, starts, rough)
            self._fit_tiny(signals, goal, codes)
        else:
            codes = self._search_large(signals, goal, starts, rough)
        codes.x.mul_(size).div_(norms)
        return codes, goal, size[:, 0]

    def _live_outputs(self, measured: Measured, count: int) -> Tensor:
        """The outputs that are not always 0, (signals or 1, m). The others measure nothing."""
        if (matrix := measured.operator.as_matrix()) is not None:
            live = matrix.derive("live rows", lambda: (matrix.A != 0).any(-1))
            return widened(live).reshape(-1, self.m) != 0
        generator, count = torch.Generator().manual_seed(0), 1 if self.is_shared else count
        probes = torch.randn(3, 1, self.n, generator=generator, dtype=measured.dtype)
        probes = probes.to(widened(self.y[:0]).device).expand(-1, count, -1)
        return torch.stack([measured(probe) != 0 for probe in probes]).any(0)

    def _whole(self, measured: Measured, y: Tensor) -> SearchBatch:
        """The signals with all of their atoms."""
        matrix, shared = self.matrix, None
        if matrix is not None and self.measured.is_shared:
            shared = matrix.derive("unit atoms", lambda: Atoms(widened(matrix.A).T))
        if shared and measured.mask is None:
            return self._batch(shared, y, shared.kind)
        own = Atoms(measured.atoms(torch.arange(self.n, device=y.device).expand(len(y), -1)))
        return self._batch(own, y, (shared or own).kind)

    def _batch(self, atoms: Atoms, y: Tensor, kind: Kind | None) -> SearchBatch:
        kind = kind or atoms.kind
        owners = torch.arange(len(y), device=y.device) * (not atoms.is_shared)
        rules = self.request.nonnegative, self.rounding, self.floor, self.max_iter, self.kernels
        return SearchBatch(atoms, kind, owners, y, *rules)

    def _precise(self, measured: Measured) -> Measured:
        """The same map, with a matrix's products in double precision."""
        matrix = measured.operator.as_matrix()
        if matrix is None:
            return measured
        wide = matrix.derive("wide", lambda: Matrix(widened(matrix.A)))
        precise = Measured(wide, widened(self.y[:0]), measured.mask)
        precise.faint = self.faint
        return precise

    def _rough(
        self, measured: Measured, y: Tensor, rows: Tensor, goal: Goal, kind: Kind | None
    ) -> tuple[Codes, Tensor]:
        """The layer's codes for some rows of y, and which of them are sparse and fit exactly."""
        if len(rows) < len(y):
            measured, y, goal = measured.select(rows), y[rows], goal.select(rows)
        if measured.mask is None:  # on the operator itself, the layer may be fused
            y = narrowed(y, self.y).view(-1, *self.y.shape[1:])
        problem = LeastSquares(measured.operator if measured.mask is None else measured, y)
        return self.layer(problem, goal, self.y.dtype, is_incoherent=kind is Kind.INCOHERENT)

    def _search(self, batch: SearchBatch, goal: Goal, starts: list[Tensor], rough: Rough) -> Codes:
        kind = batch.kind
        if not (batch.atoms.is_shared and kind.suits_the_layer):
            return Search(batch, goal).run(starts)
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
    ) -> Codes:
        matrix, kind = self.matrix, None
        if matrix is not None and self.measured.is_shared:  # its first atoms stand for all
            kind = matrix.derive("kind", lambda: Atoms(widened(matrix.A[:, :_READ_ATOMS]).T).kind)
        most = None if goal.nonzeros is None else int(goal.limit.max())
        if matrix is not None and most and most <= _MOST_PURSUED:
            seeds = [pursue(signals, goal.limit, by_gain) for by_gain in (True, False)] + seeds
        if matrix is None or not most or most > _FEW:
            seeds = [rough(where(goal.m >= 0), goal, None)[0].x, *seeds]
        return search_large(signals, goal, seeds, partial(self._batch, kind=kind))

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
