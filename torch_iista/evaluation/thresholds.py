"""What a controller has learned, on one signal: its code, and the threshold along that code."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from torch_iista.evaluation.style import Canvas, line
from torch_iista.layers import Layer, State
from torch_iista.network import UnrolledNet
from torch_iista.network.loop import run
from torch_iista.problems import Problem

#: More of a code would be too dense to read.
_MOST_ENTRIES = 256
_ANALYTIC = "analytic rule"
_TRUE: dict[str, Any] = {"color": "0.75", "linewidth": 3.5}
_BEFORE: dict[str, Any] = {"color": line("self_tuning, untrained")["color"], "marker": "x"}
_AFTER: dict[str, Any] = {"color": line("controlled")["color"], "marker": "o"}


@torch.no_grad()
def pass_inside(
    net: nn.Module, unrolled: UnrolledNet, y: Tensor
) -> tuple[Problem, list[Layer], Tensor | None] | None:
    """The problem, layers and start of the last pass of `unrolled`, when `net` is given y."""
    passes: list[Any] = []

    def note(layer: nn.Module, given: tuple[Any, ...]) -> None:
        problem, state = (*given, None)[:2]
        if not passes or problem is not passes[-1][0]:
            passes.append((problem, [], state and state.x))
        passes[-1][1].append(layer)

    with ExitStack() as hooks:
        for layer in unrolled.layers:
            hooks.enter_context(layer.register_forward_pre_hook(note))
        net(y)
    return passes[-1] if passes else None


@torch.no_grad()
def code_and_thresholds(
    name: str,
    problem: Problem,
    steps: Sequence[Layer],
    analytic: Layer,
    truth: Tensor | None,
    start: Tensor | None = None,
) -> Figure:
    """The last x and λ of a network, and of as many analytic steps, for one signal of a batch.

    That signal is typical: the analytic rule's error on it is the median.
    """

    def last_state(layers: Sequence[Layer]) -> State:
        state = run(
            problem, layers, None if start is None else layers[0].start(problem, start)
        ).state
        return state if problem.batch_shape else State(state.x[None], state.lam[None])

    each = {_ANALYTIC: [analytic.to(problem.y.real.dtype)] * len(steps), name: steps}
    states = {label: last_state(each[label]) for label in each}
    x = states[name].x
    if truth is not None and truth.shape != x.shape:  # as for a wrapper that reshapes the codes
        truth = None
    best = x if truth is None else truth
    errors, sizes = (e.reshape(len(x), -1).norm(dim=1) for e in (states[_ANALYTIC].x - best, best))
    signal = (errors / sizes.where(sizes > 0, torch.nan)).nanmedian(0).indices
    # Of a code with several dimensions, it shows the row that holds the most.
    row = best[signal, ..., :_MOST_ENTRIES].abs().sum(-1).argmax()

    def along(values: Tensor) -> np.ndarray:
        values = values[signal].reshape(-1, x.shape[-1])[row, :_MOST_ENTRIES]
        return (values.abs() if values.is_complex() else values).numpy(force=True)

    pens = ({} if truth is None else {"true code": _TRUE}) | {_ANALYTIC: _BEFORE, name: _AFTER}
    figure, (codes, thresholds) = Canvas(pens).figure(list(pens), 2.4, rows=2)
    atoms = np.arange(len(along(x)))
    if truth is not None:
        codes.vlines(atoms, 0, along(truth), **_TRUE)
        full_height = thresholds.get_xaxis_transform()
        thresholds.bar(atoms, along(truth) != 0, 1, color="0.92", transform=full_height)
    for label, state in states.items():
        used, pen = along(state.x) != 0, pens[label]
        codes.plot(atoms[used], along(state.x)[used], linestyle="", markersize=5, **pen)
        thresholds.plot(atoms, along(state.lam), color=pen["color"], drawstyle="steps-mid")
    thresholds.locator_params("x", integer=True)
    codes.sharex(thresholds)
    codes.set(ylabel="size of an entry" if x.is_complex() else "non-zero entries")
    thresholds.set(xlabel="atom", ylabel="last threshold λ")
    return figure
