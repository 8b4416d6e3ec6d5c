"""Trying again with the signals that have stalled far above their known noise.

A threshold that follows the residual can take signal for noise, and then stays high. A lower noise
margin lets more atoms in, which lowers the residual, and with it the threshold. Each try starts
from 0, since the wrong atoms of a stalled code are no longer shrunk, and would stay.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_iista.iteration import Run, Runner, can_part, where
from torch_iista.layers import Layer, State
from torch_iista.layers.base import Gains
from torch_iista.problems import Problem
from torch_iista.solver.judge import Judge
from torch_iista.support.stopping import Reason

#: The factors on the margin that are tried in turn. Near 1, coarser steps would pass over the range
#: in which true atoms get in and wrong ones do not. The far ones mend a margin that was set badly.
_FACTORS = (*(0.85**step for step in range(1, 8)), *(0.22 * 0.7**step for step in range(9)))
#: A low threshold may never settle, so a try ends if this many steps do not bring it to the noise.
_PATIENCE = 500


class Rescue:
    """Improves a run of a layer that has a `noise_margin`, on a problem that knows its noise."""

    def __init__(self, judge: Judge, layer: Layer, runner: Runner, run: Run) -> None:
        self.judge, self.problem, self.layer, self.runner = judge, judge.problem, layer, runner
        self.max_iter = judge.stopping.max_iter
        self.stopping = replace(judge.stopping, max_iter=min(_PATIENCE, -(-self.max_iter // 4)))
        self.run = run
        #: The factor on the margin with which each signal ended.
        self.factors = torch.ones_like(run.reason, dtype=self.problem.y.real.dtype)

    def lower(self) -> None:
        """Brings the signals that rest far above their noise down to it, even if they go dense."""
        is_stalled = self._has_settled(self.run) & self.judge.is_above_noise(self.run.state.x)
        for factor in _FACTORS:
            is_trying, state = is_stalled, None
            while (is_trying := is_trying & self._has_steps_left).any():
                trial = self._try(factor, is_trying, state)
                state, has_arrived = trial.state, ~self.judge.is_above_noise(trial.state.x)
                is_kept = is_trying & (has_arrived | self._has_settled(trial))
                self._keep(trial, is_kept, factor)
                is_stalled = torch.where(is_kept, ~has_arrived, is_stalled)
                is_trying = is_kept & ~self._has_settled(trial)
        is_cut_short = is_stalled & ~self._has_steps_left
        reason = self.run.reason.masked_fill(is_cut_short, Reason.OUT_OF_STEPS)
        self.run = self.run._replace(reason=reason)

    def _try(self, factor: float, is_chosen: Tensor, state: State | None) -> Run:
        """Runs the chosen signals from 0 or from a state, and counts their steps."""
        layer, run = self.layer.scaled(str(self.layer.noise_margin), factor), self.run
        part = _Part(self.problem, layer, is_chosen, run.state.x)
        start = part.of(state) if state else layer.start(part.problem, part.problem.zeros())
        trial = part.among(run, self.runner(part.problem, layer, start, self.stopping, part.all))
        self.run = run._replace(iterations=run.iterations + is_chosen * trial.iterations)
        return trial

    def _keep(self, trial: Run, is_kept: Tensor, factor: float) -> None:
        pairs = zip(trial.state.tensors(), self.run.state.tensors(), strict=True)
        state = type(trial.state)(*(where(is_kept, *pair) for pair in pairs))
        self.run = Run(state, self.run.iterations, trial.reason.where(is_kept, self.run.reason))
        self.factors = self.factors.masked_fill(is_kept, factor)

    @property
    def _has_steps_left(self) -> Tensor:
        return self.run.iterations + self.stopping.max_iter <= self.max_iter

    @staticmethod
    def _has_settled(run: Run) -> Tensor:
        return run.reason == Reason.CONVERGED


def gains_in_force(problem: Problem, layer: Layer, factors: Tensor | None) -> Gains:
    """The gains at whose fixed point each signal ended."""
    gains, name = layer.gains(problem), layer.noise_margin
    if factors is None or name is None:
        return gains
    return gains | {name: gains[name] * problem.operator.for_each_code(factors)}


class _Part:
    """The chosen signals alone if they can be taken out of the batch, and otherwise all of it."""

    def __init__(self, problem: Problem, layer: Layer, is_chosen: Tensor, x: Tensor) -> None:
        self.is_chosen, self.x = is_chosen, x
        self.is_apart = can_part(problem, layer) and not is_chosen.all()
        self.problem = problem
        if self.is_apart:
            self.problem = problem.select(is_chosen.flatten().nonzero()[:, 0])

    def of(self, state: State) -> State:
        return state.map(lambda each: each[self.is_chosen]) if self.is_apart else state

    def all(self, x: Tensor) -> Tensor:
        """These codes, among those of the other signals."""
        return self._put(self.x, x)

    def among(self, whole: Run, run: Run) -> Run:
        state = type(whole.state)(*map(self._put, whole.state.tensors(), run.state.tensors()))
        return Run(state, *map(self._put, whole[1:], run[1:]))

    def _put(self, whole: Tensor, own: Tensor) -> Tensor:
        if self.is_apart:
            return whole.index_put((self.is_chosen,), own)
        return where(self.is_chosen, own, whole)
