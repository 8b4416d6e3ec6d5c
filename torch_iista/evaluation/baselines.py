"""The untrained methods that a network is compared with, tuned on validation signals."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_iista.encoder import sparse_encode
from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.layers import FISTALayer, IISTALayer, ISTALayer, Layer, Relative
from torch_iista.network import UnrolledNet
from torch_iista.problems import LeastSquares
from torch_iista.solver import Solution, solve
from torch_iista.stopping import ConvergenceWarning

#: λ is sought among these multiples of ‖Aᵀy‖∞, the λ from which the Lasso's solution is 0.
_FIXED_DEPTH_SHARES = [10 ** (-k / 8) for k in range(1, 29)]
_LASSO_SHARES = [10 ** (-k / 4) for k in range(1, 21)]
#: The paper's two leaks, and slower ones for harder problems. k_i keeps the first one's ratio.
_LEAKS = (0.05, 0.02, 0.01, 0.005)
#: The Lasso's search ends after this many λ in a row that gain less than `_GAIN_DB`.
_PATIENCE, _GAIN_DB = 3, 0.02
#: Without noise, smaller is always better and only takes longer. A reader should know.
_EDGE = ", the smallest tried"
_LASSO_MAX_ITER, _IISTA_MAX_ITER = 1000, 4000


@dataclass(frozen=True)
class Baselines:
    """Classical methods for a matrix A, tuned for the lowest NMSE on the signals given here.

    Args:
        A: the matrix (m, n).
        y, target: validation measurements (B, m), and what should be found from them.
        nonnegative: whether every method keeps x ≥ 0.
        decode: what turns codes into the target, if that is not the codes.

    >>> A, x = torch.eye(3), torch.tensor([[2.0, 0.0, 0.0]])
    >>> Baselines(A, x, x).lasso().run(2 * x).x.round(decimals=3)
    tensor([[4., 0., 0.]])
    """

    A: Tensor
    y: Tensor
    target: Tensor
    nonnegative: bool = False
    decode: Callable[[Tensor], Tensor] = lambda x: x

    def classical(self, depth: int) -> Method:
        """I-ISTA with the paper's gains, stopped after `depth` steps."""
        layer = IISTALayer(learn=False, nonnegative=self.nonnegative)
        net = UnrolledNet(self.A, layer, depth, tied=True)
        return Method.of_network("classical I-ISTA", "the paper's gains", net)

    def converged(self, tuned: bool) -> Method:
        """I-ISTA run to convergence, with the paper's leak α or the best of several."""

        def method(alpha: float) -> Method:
            layer = IISTALayer(alpha / 50, alpha, learn=False, nonnegative=self.nonnegative)

            def run(y: Tensor) -> Estimate:
                problem = LeastSquares(self.A, y)
                return _estimate([solve(problem, layer, max_iter=_IISTA_MAX_ITER, warn=False)])

            if tuned:
                edge = _EDGE if alpha == _LEAKS[-1] else ""
                return Method("classical, tuned, converged", f"α = 50·k_i = {alpha}{edge}", run)
            return Method("classical, converged", "the paper's gains", run)

        if not tuned:
            return method(_LEAKS[0])
        best, lowest = method(_LEAKS[0]), math.inf
        for candidate in map(method, _LEAKS):
            error = self._error(candidate.run(self.y).x)
            if not error < lowest - 0.1:  # a slower leak costs iterations, so it has to gain
                break
            best, lowest = candidate, error
        return best

    def ista(self, depth: int) -> Method:
        return self._fixed_depth("ISTA", ISTALayer, depth)

    def fista(self, depth: int) -> Method:
        return self._fixed_depth("FISTA", FISTALayer, depth)

    def lasso(self) -> Method:
        """The Lasso's solution, which FISTA reaches through a falling sequence of λ."""
        errors: dict[tuple[int, bool], float] = {}
        for each_signal in (True, False):
            lams = [self._lam(share, each_signal) for share in _LASSO_SHARES]
            lowest, last_gain = math.inf, 0
            for index, solution in enumerate(self._path(self.y, lams)):
                error = errors[index, each_signal] = self._error(solution.x)
                if error < lowest - _GAIN_DB:
                    lowest, last_gain = error, index
                if index - last_gain >= _PATIENCE:
                    break
        index, each_signal = min(errors, key=errors.__getitem__)
        lams = [self._lam(share, each_signal) for share in _LASSO_SHARES[index::-4][::-1]]
        setting = _describe(lams[-1]) + (_EDGE if index == len(_LASSO_SHARES) - 1 else "")
        return Method("Lasso, converged", setting, lambda y: _estimate([*self._path(y, lams)]))

    def untrained(self) -> Method:
        """`sparse_encode`, which has nothing to tune."""

        def run(y: Tensor) -> Estimate:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", ConvergenceWarning)
                x = torch.as_tensor(sparse_encode(self.A, y, nonnegative=self.nonnegative))
            return Estimate(x, remark="; ".join(str(warning.message) for warning in caught))

        return Method("sparse_encode", "no training or tuning", run)

    def _fixed_depth(self, name: str, kind: type[ISTALayer], depth: int) -> Method:
        def method(lam: float | Relative) -> Method:
            layer = kind(lam, learn=False, nonnegative=self.nonnegative)
            return Method(
                name,
                _describe(lam),
                lambda y: Estimate(_iterates(self.A, y, layer, depth)[-1], depth),
                lambda y: torch.stack(_iterates(self.A, y, layer, depth)),
            )

        lams = [self._lam(share, each) for each in (True, False) for share in _FIXED_DEPTH_SHARES]
        return min(map(method, lams), key=lambda candidate: self._error(candidate.run(self.y).x))

    def _path(self, y: Tensor, lams: list[float | Relative]) -> Iterator[Solution]:
        problem, x = LeastSquares(self.A, y), None
        for lam in lams:
            layer = FISTALayer(lam, learn=False, nonnegative=self.nonnegative)
            solution = solve(problem, layer, max_iter=_LASSO_MAX_ITER, start=x, warn=False)
            x = solution.x
            yield solution

    def _lam(self, share: float, each_signal: bool) -> float | Relative:
        """A λ that follows each signal's size, or one for all. Either can be the better."""
        if each_signal:
            return Relative(share)
        return share * (self.y @ self.A).abs().amax(-1).mean().item()

    def _error(self, x: Tensor) -> float:
        return nmse_db(self.decode(x), self.target)


def _iterates(A: Tensor, y: Tensor, layer: Layer, depth: int) -> list[Tensor]:
    """As a tied network would give them, without paying for a relative λ at every depth."""
    problem = LeastSquares(A, y)
    gains, states = layer.gains(problem), [layer.start(problem, problem.zeros())]
    for _ in range(depth):
        states.append(layer.step(problem, states[-1], gains))
    return [state.x for state in states[1:]]


def _estimate(stages: list[Solution]) -> Estimate:
    last = stages[-1]
    left = int((~last.converged).sum())
    remark = f"{left} of {len(last.x)} signals stopped at the iteration limit" if left else ""
    return Estimate(last.x, sum(each.iterations.double().mean().item() for each in stages), remark)


def _describe(lam: float | Relative) -> str:
    return f"λ = {lam.factor:.2g}·‖Aᵀy‖∞" if isinstance(lam, Relative) else f"λ = {lam:.2g}"
