"""Runs the budget kernels on tensors, as one operation that autograd can differentiate."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_iista.kernels.budget import backward, forward
from torch_iista.kernels.budget.tape import THETA, Tape
from torch_iista.kernels.products import padded
from torch_iista.kernels.threads import Span, share
from torch_iista.layers import BudgetIISTALayer
from torch_iista.network.loop import run, with_gains
from torch_iista.operators import Matrix
from torch_iista.problems import LeastSquares
from torch_iista.support.tensors import full_precision, is_traced, needs_gradient
from torch_iista.support.torch_internals import is_batched

#: The most and the fewest rows that a thread takes at a time. A block's steps stay in the cache.
_LARGEST_BLOCK, _SMALLEST_BLOCK = 258, 24
_GAINS = "tau", "mu", "shrink", "k_i"


def explain(
    A: Tensor, y: Tensor, steps: list[BudgetIISTALayer], all_layers: bool
) -> tuple[Tensor, Tensor]:
    """The codes for A's columns at unit norm, and the last Ax. In training, the layers adapt."""
    first, (m, n) = steps[0], A.shape
    first.require_room(n)
    columns = [
        first.value_of(name, torch.stack([getattr(layer, first.keys[name]) for layer in steps]))
        for name in _GAINS
    ]
    gains, flat = torch.stack(columns, 1).to(y.dtype), y.reshape(-1, m)
    stack = _Stack(A, steps, len(steps) if all_layers else 1)
    if needs_gradient(A, y, gains):
        codes, prediction = _Differentiable.apply(stack, A, flat, gains)
    else:
        is_coupled = any(_ranks_the_batch(layer) for layer in steps)
        chunk = len(flat) + 1 if is_coupled else _LARGEST_BLOCK * torch.get_num_threads()
        codes, prediction, _ = stack.run(flat, gains, chunk)
    # A layer that runs at several depths adapts once, to the last of them.
    for layer, totals in dict(zip(steps, stack.totals, strict=True)).items():
        if layer.training and not layer.per_signal:
            layer.adapt(torch.from_numpy(totals).to(y.dtype))
    codes = codes.view(len(codes), *y.shape[:-1], n)
    return codes if all_layers else codes.squeeze(0), prediction.reshape(y.shape)


class _Stack:
    """Layers and their atoms, laid out for the kernels."""

    def __init__(self, A: Tensor, steps: list[BudgetIISTALayer], outputs: int) -> None:
        self.steps, self.outputs, (self.m, self.n) = steps, outputs, A.shape
        self.dtype, source = A.dtype, _array(A)
        self.width, lanes = padded(self.m, source.dtype), padded(1, source.dtype)
        self.norms, self.rows = np.zeros(self.n), self.empty(self.n, self.width)
        self.panels = self.empty(math.ceil(self.n / lanes), self.m, lanes)
        forward.normalise(source, self.norms, self.rows, self.panels)
        self.totals = np.zeros((len(steps), 4))

    def empty(self, *shape: int) -> ndarray:
        """From PyTorch, whose memory starts on a cache line."""
        return torch.empty(shape, dtype=self.dtype, device="cpu").numpy()

    def padded_rows(self, rows: Tensor | None, count: int) -> ndarray:
        array = self.empty(count, self.width)
        array[:, self.m :] = 0
        array[:, : self.m] = 0 if rows is None else _array(rows)
        return array

    def run(self, y: Tensor, gains: Tensor, chunk: int) -> tuple[Tensor, Tensor, Tape]:
        """The codes and Ax of all signals, and the tape of the last chunk of them."""
        codes = torch.zeros(self.outputs, len(y), self.n, dtype=self.dtype, device="cpu")
        prediction = self.padded_rows(None, len(y))
        for first in range(0, max(len(y), 1), chunk):
            rows = slice(first, first + chunk)
            tape = self._layers(self._blank_tape(y[rows], gains), prediction[rows])
            for layer, totals in enumerate(self.totals):
                place = layer - len(self.steps) + self.outputs
                out = codes.numpy()[place, rows] if place >= 0 else self.empty(0, 0)
                forward.scatter(tape, layer, out, totals)
                if len(thresholds := tape.scalars[:, layer, THETA]):
                    totals[2] += len(thresholds) * thresholds.min()
        return codes, torch.from_numpy(prediction[:, : self.m]), tape

    def _blank_tape(self, y: Tensor, gains: Tensor) -> Tape:
        first, count, depth = self.steps[0], len(y), len(self.steps)
        room = min(self.n, 8 * math.ceil(first.nonzeros) + 24)
        return Tape(
            rows=self.rows,
            y=self.padded_rows(y, count),
            gains=_array(gains.double()),
            atoms=np.empty((count, room), np.intp),
            counts=np.zeros((count, depth), np.intp),
            slots=self.empty(count, depth, 8, room),
            vectors=self.empty(count, depth, 6, self.width),
            scalars=np.zeros((count, depth, 4)),
            nonnegative=first.nonnegative,
            refit=first.refit,
        )

    def _layers(self, tape: Tape, prediction: ndarray) -> Tape:
        count = len(tape.y)
        z = self.empty(count, padded(self.n, tape.y.dtype))
        for index, layer in enumerate(self.steps):
            _spread(count, forward.propose, tape, index, self.panels, prediction, z)
            theta, most = layer.threshold.to(self.dtype).item(), layer.most_kept(self.n)
            if _ranks_each_signal(layer):
                theta, most = 0.0, min(int(layer.goal), self.n)
            elif _ranks_the_batch(layer):
                sizes = z[:, : self.n] if tape.nonnegative else np.abs(z[:, : self.n])
                theta = _batch_threshold(sizes, most, round(layer.goal * count))
            tape.scalars[:, index, THETA] = theta
            best = self.empty(count, most + 1)
            _spread(count, forward.select, tape, index, z, best)
            if (needed := tape.counts[:, index].max(initial=0)) > tape.atoms.shape[1]:
                tape = _with_room(tape, max(needed, min(2 * needed, self.n)))
                _spread(count, forward.select, tape, index, z, best)
            _spread(count, forward.settle, tape, index, prediction)
        return tape


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stack: _Stack, A: Tensor, y: Tensor, gains: Tensor) -> tuple[Tensor, ...]:
        ctx.met = [(layer.training, layer.threshold.item()) for layer in stack.steps]
        codes, prediction, tape = stack.run(y, gains, len(y) + 1)
        # Saved as tensors, the tape is freed after backward, and at once under a checkpoint.
        ctx.save_for_backward(y, gains, *map(torch.from_numpy, tape[:-2]))
        ctx.stack, ctx.A, ctx.options = stack, A, tape[-2:]
        del stack.rows, stack.panels
        ctx.set_materialize_grads(False)
        return codes, prediction

    @staticmethod
    def backward(ctx: Any, d_codes: Tensor | None, d_prediction: Tensor | None) -> tuple[Any, ...]:
        y, gains, *arrays = ctx.saved_tensors
        cotangents = [each for each in (d_codes, d_prediction) if each is not None]
        if torch.is_grad_enabled() or is_traced() or any(map(is_batched, cotangents)):
            with full_precision(y.device):
                return None, *_replayed(ctx, y, gains, arrays[0], (d_codes, d_prediction))
        stack, tape, count = ctx.stack, Tape._make([*map(_array, arrays), *ctx.options]), len(y)
        given = stack.empty(0, 0, 0) if d_codes is None else _array(d_codes)
        d_ax, d_y = stack.padded_rows(d_prediction, count), stack.padded_rows(None, count)
        d_gains = np.zeros((count, *tape.gains.shape))

        def retrace(first: int, last: int) -> None:
            scratch, spare = stack.empty(4, tape.atoms.shape[1]), stack.empty(stack.width)
            backward.retrace(tape, given, d_ax, d_y, d_gains, scratch, spare, first, last)

        _spread(count, retrace)
        d_A = None
        if ctx.needs_input_grad[1]:
            d_A, sums = stack.empty(stack.m, stack.n), stack.empty(stack.n, stack.width)
            _spread(stack.n, backward.gather, tape, stack.norms, sums, d_A, largest=stack.n)
        found = (d_A, d_y[:, : stack.m], d_gains.sum(0).astype(d_y.dtype))
        return None, *[None if each is None else torch.from_numpy(each) for each in found]


def _replayed(
    ctx: Any, y: Tensor, gains: Tensor, rows: Tensor, cotangents: tuple[Tensor | None, ...]
) -> list[Tensor | None]:
    """The gradients from the rule in PyTorch, for second derivatives and batches of gradients."""
    stack, is_nested = ctx.stack, torch.is_grad_enabled()
    layers = [copy.deepcopy(layer) for layer in stack.steps]
    for layer, (was_training, theta) in zip(layers, ctx.met, strict=True):
        layer.train(was_training).threshold.fill_(theta)
    with torch.enable_grad():
        # Views keep a y that was made from A from counting towards A's gradient twice.
        inputs = A, y, gains = [each.view_as(each) for each in (ctx.A, y, gains)]
        as_it_was = rows[:, : stack.m].T * torch.from_numpy(stack.norms).to(A.dtype)
        problem = LeastSquares(Matrix(as_it_was + (A - A.detach())).normalized, y)
        each = [dict(zip(_GAINS, row, strict=True)) for row in gains]
        steps = list(map(with_gains, layers, each))
        done: Any = run(problem, steps, layers[0].start(problem, problem.zeros()), all_layers=True)
        outputs = done.codes[-stack.outputs :], done.state.prediction
    used = [pair for pair in zip(outputs, cotangents, strict=True) if pair[1] is not None]
    results, given = zip(*used, strict=True)
    wanted = [each for each in inputs if each.requires_grad]
    found = iter(torch.autograd.grad(results, wanted, given, create_graph=is_nested))
    return [next(found) if each.requires_grad else None for each in inputs]


def _ranks_the_batch(layer: BudgetIISTALayer) -> bool:
    return layer.training and not (layer.per_signal or layer.threshold.item() > 0)


def _ranks_each_signal(layer: BudgetIISTALayer) -> bool:
    return layer.per_signal or not (layer.training or layer.threshold.item() > 0)


def _batch_threshold(sizes: ndarray, most: int, kept: int) -> float:
    """The largest size after the `kept` largest, counting only the `most` largest of each row."""
    eligible = np.partition(sizes, -most, axis=1)[:, -most:].ravel()
    if kept >= len(eligible):
        return 0
    return max(float(np.partition(eligible, -kept - 1)[-kept - 1]), 0)


def _with_room(tape: Tape, room: int) -> Tape:
    atoms = np.empty((len(tape.y), room), np.intp)
    slots = np.empty((*tape.slots.shape[:-1], room), tape.slots.dtype)
    held = tape.atoms.shape[1]
    atoms[:, :held], slots[..., :held] = tape.atoms, tape.slots
    return tape._replace(atoms=atoms, slots=slots)


def _spread(
    count: int, kernel: Callable[..., None], *arguments: Any, largest: int = _LARGEST_BLOCK
) -> None:
    """Calls `kernel(*arguments, first, last)` for each block, on all threads."""

    def work(spans: Iterator[Span]) -> None:
        for first, last in spans:
            kernel(*arguments, first, last)

    block = min(math.ceil(count / torch.get_num_threads()), largest)
    share(count, max(block, _SMALLEST_BLOCK), work)


def _array(tensor: Tensor) -> ndarray:
    return tensor.detach().contiguous().numpy(force=True)
