"""Trying again with the signals that have stalled far above their known noise.

A threshold that follows the residual can take signal for noise, and then stays high. A lower noise
margin lets more atoms in, which lowers the residual, and with it the threshold. Each try starts
from 0, since the wrong atoms of a stalled code are no longer shrunk, and would stay.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torch_iista.layers import Layer, State
from torch_iista.layers.base import Gains
from torch_iista.problems import Problem
from torch_iista.solver.iteration import Run, Runner, can_part, where
from torch_iista.solver.judge import Judge
from torch_iista.support.stopping import Reason

#: The shares of the margin that are tried in turn. Coarser steps pass over the range in which true
#: atoms get in and wrong ones do not. The last two only make sure that atoms get in at all.
_SHARES = (*(0.85**rung for rung in range(1, 8)), 0.15, 0.01)
#: A low threshold may never settle, so a try ends if this many steps do not bring it to the noise.
_PATIENCE = 500


def rescue(judge: Judge, layer: Layer, runner: Runner, run: Run) -> tuple[Run, Tensor | None]:
    """The run after all tries, and the share of the margin with which each signal ended."""
    is_stalled = (run.reason == Reason.CONVERGED) & judge.is_above_noise(run.state.x)
    if not (layer.noise_margin and is_stalled.any()):
        return run, None
    problem, max_iter = judge.problem, judge.stopping.max_iter
    stopping = replace(judge.stopping, max_iter=min(_PATIENCE, max(max_iter // 4, 1)))
    shares = torch.ones_like(run.reason, dtype=problem.y.real.dtype)
    for share in _SHARES:
        lowered, is_trying = layer.scaled(layer.noise_margin, share), is_stalled
        state = lowered.start(problem, problem.zeros())
        while (is_trying := is_trying & (run.iterations + stopping.max_iter <= max_iter)).any():
            part = _Part(problem, layer, is_trying, run.state.x)
            trial = part.among(
                run, runner(part.problem, lowered, part.of(state), stopping, part.all)
            )
            state, has_arrived = trial.state, ~judge.is_above_noise(trial.state.x)
            has_settled = trial.reason == Reason.CONVERGED
            is_kept = is_trying & (has_arrived | has_settled)
            steps = run.iterations + is_trying * trial.iterations
            reason = trial.reason.where(is_kept, run.reason)
            run = Run(_where(is_kept, state, run.state), steps, reason)
            shares = shares.masked_fill(is_kept, share)
            is_stalled = is_stalled & ~is_kept | is_kept & ~has_arrived
            is_trying = is_kept & ~has_settled
        if not is_stalled.any():
            break
    is_cut_short = is_stalled & (run.iterations + stopping.max_iter > max_iter)
    return run._replace(reason=run.reason.masked_fill(is_cut_short, Reason.OUT_OF_STEPS)), shares


def lowered_gains(problem: Problem, layer: Layer, shares: Tensor | None) -> Gains:
    """The gains at whose fixed point each signal ended."""
    gains, name = layer.gains(problem), layer.noise_margin
    if shares is None or name is None:
        return gains
    return gains | {name: gains[name] * shares.view(shares.shape + (1,) * len(problem.code_dims))}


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


def _where(condition: Tensor, new: State, old: State) -> State:
    pairs = zip(new.tensors(), old.tensors(), strict=True)
    return type(old)(*(where(condition, *pair) for pair in pairs))
