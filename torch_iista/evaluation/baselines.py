"""The untrained methods that a network is compared with, tuned on validation signals."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_iista.encoder import Outcome, sparse_encode
from torch_iista.evaluation.forms import TINY_DAMPINGS, Form
from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.refit import refit
from torch_iista.evaluation.scoring import NMSE, Scoring
from torch_iista.layers import FISTALayer, IISTALayer, ISTALayer, Layer, Relative, VAMPLayer
from torch_iista.layers.iista import PAPER_GAINS
from torch_iista.network import UnrolledNet, loop
from torch_iista.problems import LeastSquares
from torch_iista.prox import GroupSparsity
from torch_iista.solver import solve
from torch_iista.support.stopping import ConvergenceWarning, Reason

#: A number, or a multiple of each signal's ‖Aᵀy‖∞, the λ from which the Lasso's solution is 0.
Lambda = float | Relative

#: λ is sought among these multiples of ‖Aᵀy‖∞.
_FIXED_DEPTH_SHARES = [10 ** (-k / 8) for k in range(1, 29)]
_LASSO_SHARES = [10 ** (-k / 4) for k in range(1, 21)]
#: The paper's two leaks, and slower ones for harder problems. k_i keeps the first one's ratio.
_LEAKS = (0.05, 0.02, 0.01, 0.005)
_DAMPINGS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7)
#: What a setting that slows a method must gain.
_WORTHWHILE_DB = 0.1
#: Errors below this are rounding, and say nothing about which setting is the better.
_EXACT_DB = -120.0
#: Without noise, smaller is always better and only takes longer. A reader should know.
_EDGE = ", the smallest tried"
_IISTA_MAX_ITER = 4000
_FISTA_RTOL = 1e-5
#: FISTA is far quicker if it first comes near the solutions for these multiples of its λ.
_FISTA_PATH, _FISTA_PATH_RTOL = (4096, 512, 64, 8), 1e-4


@dataclass(frozen=True)
class Baselines:
    """Classical methods for a matrix A, tuned for the lowest error on the signals given here.

    Args:
        A: the matrix (m, n). Some methods also take an `Operator`.
        y, target: validation measurements (B, m), and what should be found from them.
        nonnegative: whether every method keeps x ≥ 0.
        decode: what turns codes into the target, if that is not the codes.
        groups: the groups that every method but `untrained` and `vamp` shrinks.
        scoring: what the error is. By default it is the NMSE.

    >>> import torch
    >>> A, x = torch.eye(3), torch.tensor([[2.0, 0.0, 0.0]])
    >>> Baselines(A, x, x).lasso().run(2 * x).x.round(decimals=3)
    tensor([[4., 0., 0.]])
    """

    A: Any
    y: Tensor
    target: Tensor
    nonnegative: bool = False
    decode: Callable[[Tensor], Tensor] = torch.as_tensor  # a lambda could not be pickled
    groups: GroupSparsity | None = None
    scoring: Scoring = Scoring()  # noqa: RUF009  # it is frozen, and old pickles need a default
    #: The Lasso's codes of the validation signals, for each λ that has been tried.
    _tried: dict[Lambda, Tensor] = field(default_factory=dict, init=False, repr=False)
    _open_values: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def classical(self, depth: int) -> Method:
        """I-ISTA with the paper's gains, stopped after `depth` steps."""
        options: dict[str, Any] = self._sparsity | PAPER_GAINS
        layer = IISTALayer(learn=False, **options)
        net = UnrolledNet(self.A, layer, depth, tied=True)
        return Method.of_network("classical I-ISTA", "the paper's gains", net)

    def analytic(self, depth: int) -> Method:
        """Two-sided, whitened I-ISTA with its analytic gains, stopped after `depth` steps."""
        return self.of_form(self.two_sided, depth, "analytic gains")

    @property
    def two_sided(self) -> Form:
        form = Form.of_layer(IISTALayer(two_sided=True, whiten=True, **self._sparsity))
        assert form is not None
        return form

    def of_form(self, form: Form, depth: int, name: str) -> Method:
        """A form with its analytic gains, and the best value of the one that they leave open.

        A trained network learns that gain too. Were it left at its default here, learning would
        get the credit for what any user would set by hand.
        """
        gain = form.open_gain[0]
        layer = form.layer(**{gain: self.open_value(form, depth)})
        tuned = f"{gain} = {layer.format_gain(gain)}, tuned on {len(self.y):,} validation signals"
        net = UnrolledNet(self.A, layer, depth, tied=True)
        return Method.of_network(name, f"{form.rule}; no training; {tuned}", net)

    @torch.no_grad()
    def open_value(self, form: Form, depth: int) -> Any:
        """The best value of the gain that a form's analytic gains leave open."""
        (gain, values), key = form.open_gain, f"{form} {depth}"

        @cache
        def error(value: Any) -> float:
            net = UnrolledNet(self.A, form.layer(**{gain: value}), depth, tied=True)
            try:
                return self._error(net(self.y))
            except FloatingPointError:
                return math.inf

        if key not in self._open_values:
            # The error need not have one valley, so the whole range is scanned.
            rough = values.index(min(values[::2], key=error))
            best = min(values[max(rough - 1, 0) : rough + 2], key=error)
            # Training cannot climb back from a tiny γ, so that has to gain something.
            tiny = min(TINY_DAMPINGS, key=error) if gain == "gamma" else best
            self._open_values[key] = tiny if error(tiny) < error(best) - self._worthwhile else best
        return self._open_values[key]

    def converged(self, tuned: bool) -> Method:
        """I-ISTA run to convergence, with the paper's leak α or the best of several."""

        def method(alpha: float) -> Method:
            layer = IISTALayer(alpha / 50, alpha, learn=False, **self._sparsity)

            def run(y: Tensor) -> Estimate:
                return _solved(LeastSquares(self.A, y), layer)

            if tuned:
                edge = _EDGE if alpha == _LEAKS[-1] else ""
                return Method("classical, tuned, converged", f"α = 50·k_i = {alpha}{edge}", run)
            return Method("classical, converged", "the paper's gains", run)

        if not tuned:
            return method(_LEAKS[0])
        best, lowest = method(_LEAKS[0]), math.inf
        for candidate in map(method, _LEAKS):
            error = self._error(candidate.run(self.y).x)
            if not error < lowest - self._worthwhile:
                break
            best, lowest = candidate, error
        return best

    def ista(self, depth: int) -> Method:
        """ISTA stopped after `depth` steps, with the λ that is best at that depth."""
        return self._fixed_depth("ISTA", ISTALayer, depth)

    def fista(self, depth: int) -> Method:
        """FISTA stopped after `depth` steps, with the λ that is best at that depth."""
        return self._fixed_depth("FISTA", FISTALayer, depth)

    def vamp(self, depth: int, measure_error: Sequence[bool] = (True, False)) -> Method:
        """VAMP, told the density and size of the true codes and the level of their noise.

        These are measured on the validation signals, whose targets must be codes. The damping,
        and which of the values of `VAMPLayer`'s `measure_error` to use, are chosen there too.
        """
        entries = self.target[self.target != 0].double()
        # A prior must leave room for both zeros and non-zeros.
        density = (len(entries) + 0.5) / (self.target.numel() + 1)
        scale = entries.square().mean().sqrt().item() if len(entries) else 1.0
        noise = (self.y - self.target @ self.A.T).double().square().mean().sqrt().item()
        told = f"told density {density:.2g}, size {scale:.2g} and noise {noise:.2g}"
        informed = partial(VAMPLayer, density, scale, noise, nonnegative=self.nonnegative)

        def method(damping: float, measured: bool) -> Method:
            setting = (
                f"{told}; damping {damping:g}, {'measured' if measured else 'predicted'} error"
            )
            layer = informed(damping, learn=False, measure_error=measured)
            return self._repeated("VAMP", setting, layer, depth)

        candidates = [method(each, measured) for measured in measure_error for each in _DAMPINGS]
        errors = [self._telling_error(each.run(self.y).x) for each in candidates]
        # Damping slows the rare hard signals, which a small set may lack, so it has to gain.
        good_enough = min(errors) + self._worthwhile
        return next(each for each, e in zip(candidates, errors, strict=True) if e <= good_enough)

    def lasso(self) -> Method:
        """The Lasso's exact solution, at the best λ."""
        return self._lasso("Lasso, converged", lambda y, x: x)

    def refitted_lasso(self) -> Method:
        """Least squares on the Lasso's support, which is the usual cure for the Lasso's bias."""

        def finish(y: Tensor, x: Tensor) -> Tensor:
            fitted = refit(*self.linear_system(y), x != 0)
            return fitted.relu() if self.nonnegative else fitted

        return self._lasso("Lasso, refitted", finish)

    def converged_fista(self) -> Method:
        """FISTA run until it stops moving, at the best λ."""
        # Where the Lasso is solved by FISTA anyway, the two share their trials.
        codes = (lambda lam: self._fista(self.y, lam).x) if self._is_plain else self._lasso_codes
        lam, is_smallest = self._best_lam(_LASSO_SHARES, codes)
        setting = _describe(lam) + _EDGE * is_smallest
        return Method(self.named("FISTA, converged"), setting, lambda y: self._fista(y, lam))

    def nonnegative_least_squares(self) -> Method:
        """The closest fit with x ≥ 0, which has nothing to tune."""

        def run(y: Tensor) -> Estimate:
            problem = LeastSquares(self.A, y, real=True)
            if (matrix := problem.operator.as_matrix()) is None:
                return _solved(problem, FISTALayer(0.0, learn=False, nonnegative=True), _FISTA_RTOL)
            A, rows = (each.double().numpy() for each in (matrix.A, problem.y.flatten(0, -2)))
            x = [scipy.optimize.nnls(A, row, maxiter=100 * A.shape[1])[0] for row in rows]
            return Estimate(torch.tensor(np.array(x)).to(problem.y).view(*y.shape[:-1], -1))

        return Method("NNLS", "non-negative least squares; nothing to tune", run)

    def untrained(self) -> Method:
        """`sparse_encode`, which has nothing to tune."""
        return Method("sparse_encode", "no training or tuning", self._encode)

    def linear_system(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The matrix and y to refit on. For x ≥ 0, complex ones become twice as many real rows."""
        if not (self.nonnegative and self.A.is_complex()):
            return self.A, y
        problem: Any = LeastSquares(self.A, y, real=True)
        return problem.operator.A, problem.y

    def named(self, name: str) -> str:
        """The name of ISTA, FISTA or the Lasso in a report."""
        return f"group {name}" if self.groups else name

    @property
    def _sparsity(self) -> dict[str, Any]:
        return {"nonnegative": self.nonnegative, "prox": self.groups}

    def _fixed_depth(self, name: str, kind: type[ISTALayer], depth: int) -> Method:
        def method(lam: Lambda) -> Method:
            layer = kind(lam, learn=False, **self._sparsity)
            return self._repeated(self.named(name), _describe(lam), layer, depth)

        lam, _ = self._best_lam(_FIXED_DEPTH_SHARES, lambda lam: method(lam).run(self.y).x)
        return method(lam)

    def _repeated(self, name: str, setting: str, layer: Layer, depth: int) -> Method:
        """One layer run `depth` times. Unlike a network, it may diverge without raising."""

        def run(y: Tensor, all_layers: bool = False) -> Tensor:
            problem = layer.posed(LeastSquares(self.A, y))
            steps = [loop.with_gains(layer, layer.gains(problem))] * depth
            start = layer.start(problem, problem.zeros())
            return loop.run(problem, steps, start, all_layers).codes

        return Method(name, setting, lambda y: Estimate(run(y), depth), lambda y: run(y, True))

    def _lasso(self, name: str, finish: Callable[[Tensor, Tensor], Tensor]) -> Method:
        """The Lasso, followed by `finish(y, codes)`, at the λ that is best for the two together."""

        def validate(lam: Lambda) -> Tensor:
            return finish(self.y, self._lasso_codes(lam))

        def run(y: Tensor) -> Estimate:
            found = self._minimise(y, lam)
            return replace(found, x=finish(y, found.x), iterations=None)

        lam, is_smallest = self._best_lam(_LASSO_SHARES, validate)
        return Method(self.named(name), _describe(lam) + (_EDGE if is_smallest else ""), run)

    def _lasso_codes(self, lam: Lambda) -> Tensor:
        if lam not in self._tried:
            self._tried[lam] = self._minimise(self.y, lam).x
        return self._tried[lam]

    def _minimise(self, y: Tensor, lam: Lambda) -> Estimate:
        return self._encode(y, lam) if self._is_plain else self._fista(y, lam)

    @property
    def _is_plain(self) -> bool:
        return self.groups is None and isinstance(self.A, Tensor)

    def _fista(self, y: Tensor, lam: Lambda) -> Estimate:
        problem, found, steps = LeastSquares(self.A, y), None, 0.0
        for factor in (*_FISTA_PATH, 1):
            higher = Relative(factor * lam.factor) if isinstance(lam, Relative) else factor * lam
            layer = FISTALayer(higher, learn=False, **self._sparsity)
            rtol = _FISTA_RTOL if factor == 1 else _FISTA_PATH_RTOL
            found = _solved(problem, layer, rtol, None if found is None else found.x)
            steps += found.iterations or 0
        assert found is not None
        return replace(found, iterations=steps)

    def _encode(self, y: Tensor, lam: Lambda | None = None) -> Estimate:
        weight = lam.factor * self._largest_lam(y) if isinstance(lam, Relative) else lam
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            found = sparse_encode(self.A, y, lam=weight, nonnegative=self.nonnegative, details=True)
        remark = "; ".join(str(warning.message) for warning in caught)
        return Estimate(found.x, None, remark, converged=1 - _share(found, Outcome.OUT_OF_STEPS))

    def _best_lam(
        self, shares: Sequence[float], validate: Callable[[Lambda], Tensor]
    ) -> tuple[Lambda, bool]:
        """The λ whose validation codes are best, and whether it is the smallest on offer.

        It tries a λ that follows each signal's size, and one for all. Either can be the better.
        """
        typical = self._largest_lam(self.y).mean().item()
        relative: list[Lambda] = [Relative(share) for share in shares]
        common: list[Lambda] = [share * typical for share in shares]
        error = cache(lambda lam: self._telling_error(validate(lam)))
        in_db = self.scoring.monitor == NMSE
        best = min(_descend(relative, error, in_db), _descend(common, error, in_db), key=error)
        return best, best in (relative[-1], common[-1])

    def _largest_lam(self, y: Tensor) -> Tensor:
        problem = LeastSquares(self.A, y)
        return problem.largest_gradient(problem.zeros())

    def _error(self, x: Tensor) -> float:
        return self.scoring.error(self.decode(x), self.target)

    def _telling_error(self, x: Tensor) -> float:
        return max(self._error(x), _EXACT_DB if self.scoring.monitor == NMSE else -math.inf)

    @property
    def _worthwhile(self) -> float:
        """A user's metric has no known scale, so any gain in it counts."""
        return _WORTHWHILE_DB if self.scoring.monitor == NMSE else 0.0


def _solved(
    problem: LeastSquares, layer: Layer, rtol: float | None = None, start: Tensor | None = None
) -> Estimate:
    found = solve(problem, layer, rtol=rtol, max_iter=_IISTA_MAX_ITER, start=start, warn=False)
    left = int(found.ended_as(Reason.OUT_OF_STEPS).sum())
    signals = found.iterations.numel()
    remark = f"{left} of {signals} signals stopped at the iteration limit" if left else ""
    converged = 1 - _share(found, Reason.OUT_OF_STEPS, Reason.DIVERGED)
    return Estimate(found.x, found.iterations.double().mean().item(), remark, converged=converged)


def _share(found: Any, *endings: Outcome | Reason) -> float:
    return float(found.ended_as(*endings).double().mean())


def _descend(lams: list[Lambda], error: Callable[[Lambda], float], in_db: bool) -> Lambda:
    """The best of a falling list of λ, if the error falls and then rises along it.

    It tries every fourth λ until the error has clearly risen, and then the neighbours of the best.
    A tie goes to the smaller λ, which misses fewer weak entries in other signals.
    """

    def rank(index: int) -> tuple[float, int]:
        return error(lams[index]), -index

    best = (len(lams) - 1) % 4
    for index in range(best, len(lams), 4):
        best = min(best, index, key=rank)
        lowest = error(lams[best])
        if error(lams[index]) > lowest + (0.5 if in_db else abs(lowest) / 8):
            break
    for stride in (2, 1):
        near = [index for index in (best - stride, best, best + stride) if 0 <= index < len(lams)]
        best = min(near, key=rank)
    return lams[best]


def _describe(lam: Lambda) -> str:
    return f"λ = {lam.factor:.2g}·‖Aᵀy‖∞" if isinstance(lam, Relative) else f"λ = {lam:.2g}"
