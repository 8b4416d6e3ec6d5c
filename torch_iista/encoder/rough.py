"""The quick first stage: codes from the adaptive layer, with no training."""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from torch_iista.backends import Backend, kernel_for
from torch_iista.encoder.batch import Codes, where
from torch_iista.encoder.goal import Goal
from torch_iista.iteration import Run, Runner
from torch_iista.layers import AdaptiveIISTALayer, Layer, Relative
from torch_iista.problems import Problem
from torch_iista.support.stopping import Reason, Stopping, default_rtol
from torch_iista.support.tensors import norm, safe_divisor, widened

_EXPLORING_STEPS = 60
#: A tolerance at which the support has settled, which is all that a start needs.
_ROUGH = 1e-3
#: Among atoms that are far apart, these gains need a fifth fewer steps than the defaults.
_BRISK: dict[str, Any] = {"mu": 0.2, "tau": Relative(2.2), "gamma": Relative(0.05)}


class LayerStage:
    """Runs the layer on flat batches. Its codes are for unit atoms and signals of norm 1."""

    def __init__(self, nonnegative: bool, max_iter: int, backend: Backend) -> None:
        self.nonnegative, self.max_iter, self.backend = nonnegative, max_iter, backend

    def __call__(
        self,
        problem: Problem,
        goal: Goal,
        precision: torch.dtype,
        is_incoherent: bool,
        first: Tensor | None = None,
    ) -> tuple[Codes, Tensor]:
        """The codes, and which of them are sparse and fit exactly. `first` spares the first try."""
        gains, rtol = _BRISK if is_incoherent else {}, default_rtol(precision) / 2
        layer = AdaptiveIISTALayer(**gains, learn=False, nonnegative=self.nonnegative)
        if first is None:
            codes = self._settled(problem, layer, None, rtol)
        else:
            codes = _described(problem, first, goal.m >= 0, rtol)
        is_exact = codes.finished & (codes.misfit <= (20 * rtol) ** 2)
        is_exact &= (2 * codes.size <= goal.m) & (codes.size <= goal.limit)
        # A layer that has stalled has either found few atoms or left much of y.
        is_credible = codes.finished & (8 * codes.size >= goal.m) & (3 * codes.size <= goal.m)
        is_credible &= codes.misfit < 0.02
        if len(rows := where(~(is_exact | is_credible))):
            part, untold = problem.select(rows.to(problem.y.device)), goal.select(rows).untold()
            codes.put(rows, self._retried(part, layer, untold, codes.select(rows)))
        return codes, is_exact

    def _retried(self, problem: Problem, layer: Layer, goal: Goal, first: Codes) -> Codes:
        """The better of the first codes and those of another try.

        The default threshold is high, so the layer can take many coefficients of one size for
        noise, and stall. The second try starts from a rough code that a low threshold finds.
        """
        m, n = int(goal.m.max()), goal.n
        steps = min(_EXPLORING_STEPS, self.max_iter)
        x = self._run(problem, self._explorer(min(m, n), n), None, None, steps).state.x
        # Only the m/2 largest coefficients are kept, so that the residual still shows the noise.
        sizes = (x * problem.operator.atom_norms).abs().flatten(1).nan_to_num(0, 0)
        smallest = sizes.topk(min(math.ceil(m / 2), n), sorted=False).values.amin(1, keepdim=True)
        start = x.where(((sizes >= smallest) & (sizes > 0)).view(x.shape), 0)
        codes = self._settled(problem, layer, start, _ROUGH)
        worse = where(~(goal.cost(codes) < goal.cost(first)))
        codes.put(worse, first.select(worse))
        return codes

    def _explorer(self, rank: int, n: int) -> AdaptiveIISTALayer:
        """A layer whose threshold is so low that noise alone would pass rank/3 of the n atoms.

        With so many atoms, the code would soon fit y exactly. The threshold follows the residual,
        so it would then fall to 0 and stop choosing. A large momentum makes x overshoot back and
        forth, which keeps the residual and the threshold up while the true atoms emerge.
        """
        low = min(NormalDist().inv_cdf(1 - rank / n / 6), 0.5 * math.sqrt(rank))
        return AdaptiveIISTALayer(
            k_i=0.025,
            alpha=0.5,
            tau=Relative(2.5),
            mu=0.93,
            rho=low,
            gamma=Relative(0.01),
            learn=False,
            nonnegative=self.nonnegative,
        )

    def _run(
        self, problem: Problem, layer: Layer, x: Tensor | None, rtol: float | None, steps: int
    ) -> Run:
        problem = layer.posed(problem)
        state = layer.start(problem, problem.zeros() if x is None else x)
        runner = Runner(kernel_for(self.backend, problem, [layer]), history=False)
        return runner(problem, layer, state, Stopping.of(None, rtol, steps, problem.y.dtype))

    def _settled(self, problem: Problem, layer: Layer, start: Tensor | None, rtol: float) -> Codes:
        state, _, reason = self._run(problem, layer, start, rtol, self.max_iter)
        return _described(problem, state.x, reason == Reason.CONVERGED, rtol)


def _described(problem: Problem, found: Tensor, finished: Tensor, rtol: float) -> Codes:
    y = problem.y.flatten(1)
    size = safe_divisor(norm(y, (1,)))
    residual = (problem.operator(found).flatten(1) - y) / size
    x = (found * problem.operator.atom_norms).flatten(1).div_(size)
    energy = torch.linalg.vector_norm(x, dim=1, keepdim=True)
    x = x.where(x.abs() > min(rtol, 1e-6) * energy, 0)  # which clears a diverged code too
    misfit = torch.linalg.vector_norm(residual, dim=1).nan_to_num(1.0, 1.0) ** 2
    energy = energy[:, 0].nan_to_num(0, 0) ** 2
    count, x = x.count_nonzero(1), widened(x)
    count, finished = count.to(x.device), finished.to(x.device)
    return Codes(x, count, widened(misfit), widened(energy), finished)
