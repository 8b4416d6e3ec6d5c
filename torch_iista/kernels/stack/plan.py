"""One matrix, packed for one rule, and the running of that rule's kernel on tensors."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from math import isfinite
from typing import Any, ClassVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torch_iista.kernels import threads
from torch_iista.kernels.products import aligned_rows, aligned_zeros, padded, to_panels
from torch_iista.kernels.stack.forward import run_signals
from torch_iista.kernels.stack.layout import (
    BLOCK,
    CONVERGED,
    LEVEL,
    MOVED,
    OUTCOME_WIDTH,
    OWN,
    SIZE,
    STEPS,
    BatchArrays,
    Limits,
    Matrices,
    Record,
    Rule,
)
from torch_iista.kernels.stack.unrolled import Bars, Unrolled
from torch_iista.layers import Layer, State
from torch_iista.layers.base import Gains
from torch_iista.layers.stamp import REMEMBERED, views_of
from torch_iista.operators import Matrix
from torch_iista.problems import LeastSquares, Problem
from torch_iista.support.stopping import Reason, Stopping
from torch_iista.support.tensors import as_numpy
from torch_iista.support.torch_internals import own_tensors

#: The most memory that a Gram matrix may take. A plan keeps two, as `sparse_encode` uses.
LARGEST_GRAM_BYTES = 2**28


class Plan(ABC):
    """A = basis·rows·diag(norms), for one rule. Its `Matrix` owns it, so it holds no such thing."""

    #: The columns of a table of gains.
    gain_names: ClassVar[tuple[str, ...]]
    #: How many vectors the rule keeps from `OWN` on.
    own_vectors: ClassVar[int]
    #: A guess at the steps that a signal takes to converge, for judging whether set-up will pay.
    typical_steps: ClassVar[int]
    #: That of `Limits`, in multiples of eps.
    rounding = 0.0

    def __init__(self, rows: Tensor, basis: Tensor | None, inverse_norms: Tensor) -> None:
        self.rows, self.basis = rows, basis
        nothing = _panels(rows[:0, :0])
        self.residual_form = Matrices(
            _panels(rows),
            _panels(rows.T),
            nothing if basis is None else _panels(basis),
            inverse_norms.numpy(),
            gram=nothing,
            pullback=nothing,
            balance=rows.new_empty(0, len(rows)).numpy(),
        )
        self._gram_forms: dict[bytes, Matrices] = {}
        self._rules: dict[Hashable, Rule] = {}
        self._views: tuple[tuple[int, ...], list[memoryview]] = (), []
        self._scratch = threading.local()

    @abstractmethod
    def absent_gains(self, gains: Gains) -> Gains:
        """What stands in the table for each gain that a layer may lack."""

    @abstractmethod
    def make_rule(self, table: Tensor, layer: Any) -> Rule: ...

    @abstractmethod
    def backpropagate(self, rule: Any, record: Record, bars: Bars) -> None:
        """Runs the backward kernel, which fills the cotangents."""

    @abstractmethod
    def weight_slopes(self, rule: Any) -> ndarray:
        """∂w/∂γ, (depth, rank)."""

    @abstractmethod
    def pack(self, state: Any, size: ndarray, units: ndarray) -> list[ndarray]:
        """A state of arrays as the vectors from `X` on, given the units of y and of x."""

    @abstractmethod
    def unpack(self, vectors: list[Any], level: ndarray, size: ndarray, units: ndarray) -> State:
        """The reverse of `pack`, which is again a state of arrays."""

    def first_state(self, problem: Problem, layer: Any, gains: Gains) -> State:
        """The plain rule's state at x = 0, given the table's first row."""
        return layer.start(problem, problem.zeros())

    def gram_pays(self, steps: int, is_network: bool, is_reused: bool) -> bool:
        """Whether to form G, which costs about n steps, for this many steps over all signals."""
        rank, n = self.rows.shape
        # G costs little beside the factorisation, unless A is very wide.
        return steps >= 4 * n or (is_reused and n <= 2.5 * rank)

    def gain_table(self, matrix: Matrix, steps: list[Any]) -> Tensor:
        """The gains in force, (depth, gains), with their gradients."""
        first, problem = steps[0], LeastSquares(matrix, matrix.A.new_zeros(len(matrix.A)))
        gains = first.resolve(problem, first._stacked_gains(steps, problem))
        gains = self.absent_gains(gains) | gains
        return torch.cat([gains[name].expand(len(steps), 1) for name in self.gain_names], dim=1)

    def rule(self, table: Tensor, layer: Layer) -> Rule:
        if np.isnan(table.numpy(force=True)).any():  # which comparisons would turn into 0
            raise FloatingPointError("a layer has a gain that is NaN, as after a NaN gradient")
        return self.make_rule(table.detach(), layer)

    def remembered_rule(self, matrix: Matrix, steps: list[Layer]) -> Rule:
        """The rule of these layers, found by their values, which is all that cannot mislead."""
        first: Any = steps[0]
        key: tuple = type(first), first.fused_kernel.kind_of(first), self._bytes(steps)
        if (rule := self._rules.get(key)) is None:
            if len(self._rules) >= REMEMBERED:
                self._rules.clear()
            with torch.no_grad():
                rule = self._rules[key] = self.rule(self.gain_table(matrix, steps), first)
        return rule

    def _bytes(self, steps: list[Layer]) -> bytes:
        tensors = own_tensors(steps)
        addresses, known = tuple(map(Tensor.data_ptr, tensors)), self._views
        if known[0] != addresses:
            known = self._views = addresses, views_of(tensors)
        return b"".join(known[1])

    def matrices(self, rule: Rule, steps: int, is_network: bool, is_reused: bool) -> Matrices:
        """The matrices for `steps` steps in all, with the Gram form if that will pay.

        The choice ignores what is already cached, so that equal calls round equally.
        """
        weights, cached = rule.weights, self._gram_forms
        key = weights[0].tobytes()
        if (
            not self.gram_pays(steps, is_network, is_reused)
            or len(self.residual_form.balance)
            or weights.tobytes() != key * len(weights)
            or self.rows.shape[1] ** 2 * weights.itemsize > LARGEST_GRAM_BYTES
        ):
            return self.residual_form
        if (matrices := cached.get(key)) is None:
            weighted = torch.from_numpy(weights[0, :, None]) * self.rows
            pullback = weighted if self.basis is None else self.basis @ weighted
            matrices = self.residual_form._replace(
                gram=_panels(self.rows.T @ weighted), pullback=_panels(pullback)
            )
            self._gram_forms = dict([*list(cached.items())[-1:], (key, matrices)])
        return matrices

    def unroll(
        self,
        problem: Problem,
        matrix: Matrix,
        steps: list[Layer],
        all_layers: bool,
        state: State | None = None,
    ) -> Tensor:
        rule = self.remembered_rule(matrix, steps)
        batch = self.take_steps(rule, problem.y, all_layers, is_reused=True, state=state)
        return self.codes_of(batch, problem.y, all_layers)

    def unroll_with_gradients(
        self, problem: Problem, matrix: Matrix, steps: list[Layer], all_layers: bool
    ) -> Tensor:
        table = self.gain_table(matrix, steps)
        return Unrolled.apply(problem.y, table, self, matrix, steps[0], all_layers)

    def frozen(
        self, problem: Problem, matrix: Matrix, steps: list[Layer]
    ) -> Callable[[Tensor], Tensor | None]:
        """`unroll` for one signal, with all that does not depend on y done now."""
        rule, (m, n), dtype = self.remembered_rule(matrix, steps), matrix.A.shape, matrix.dtype
        matrices = self.matrices(rule, len(steps), True, True)
        limits = Limits(len(steps), -1.0, 0.0)
        _, _, state, _, tape = self._batch(problem.y, [], taped_steps=0)

        def encode(y: Tensor) -> Tensor | None:
            if y.dtype != dtype or y.shape[-1:] != (m,) or y.numel() != m or not y.is_cpu:
                return None
            signal = np.ascontiguousarray(as_numpy(y)).reshape(1, m)
            x = np.empty((1, n), signal.dtype)
            batch = BatchArrays(signal, x, state, np.empty((1, OUTCOME_WIDTH)), tape)
            run_signals(
                matrices, rule, limits, batch, 0, 1, *self._scratch_of_thread(max(m, n), x.dtype)
            )
            # A y that is not finite makes x so too.
            return torch.from_numpy(x.reshape(*y.shape[:-1], n)) if isfinite(x.sum()) else None

        return encode

    def take_steps(
        self, rule: Rule, y: Tensor, keep_tape: bool, is_reused: bool, state: State | None = None
    ) -> BatchArrays:
        """Takes every step of the rule, from a state or from x = 0."""
        depth, vectors = len(rule.gains), []
        if state is not None:
            vectors = self.pack(state.map(as_numpy), *self._units(y))  # type: ignore[arg-type]
        batch = self._batch(y, vectors, depth * keep_tape)
        matrices = self.matrices(rule, len(batch.y) * depth, True, is_reused)
        self._run(matrices, rule, Limits(depth, -1.0, 0.0), batch)
        return batch

    def codes_of(self, batch: BatchArrays, y: Tensor, all_layers: bool) -> Tensor:
        shape = (*y.shape[:-1], batch.x.shape[1])
        if not all_layers:
            return torch.from_numpy(batch.x.reshape(shape))
        sizes = batch.outcome[:, SIZE, None].astype(batch.y.dtype)
        iterates = batch.tape * (sizes * self.residual_form.inverse_norms)
        iterates[-1] = batch.x  # to the last bit
        return torch.from_numpy(iterates.reshape(len(iterates), *shape))

    @cached_property
    def atoms(self) -> ndarray:
        """Rᵀ, with its rows padded to whole vectors."""
        rows = self.rows.numpy()
        atoms = aligned_rows(rows.shape[1], len(rows), rows.dtype)
        atoms[:, : len(rows)] = rows.T
        return atoms

    @np.errstate(all="ignore")  # a signal that diverges is reported by its reason
    def converge(
        self, problem: Problem, matrix: Matrix, layer: Layer, state: State, stopping: Stopping
    ) -> tuple[State, Tensor, Tensor]:
        """The final state, and each signal's steps and reason for stopping."""
        # In NumPy: in PyTorch, these thirty small operations weigh on a single signal.
        y, rule = problem.y, self.remembered_rule(matrix, [layer])
        (size, units), arrays = self._units(y), state.map(as_numpy)  # type: ignore[arg-type]
        batch = self._batch(y, self.pack(arrays, size, units), taped_steps=0)
        steps = len(batch.y) * min(stopping.max_iter, self.typical_steps)
        rounding = self.rounding * torch.finfo(y.dtype).eps
        limits = Limits(stopping.max_iter, float(stopping.tol), float(stopping.rtol), rounding)
        self._run(self.matrices(rule, steps, False, True), rule, limits, batch)

        outcome = batch.outcome.reshape(*y.shape[:-1], OUTCOME_WIDTH)
        unfinished = np.where(
            np.isfinite(outcome[..., MOVED]), Reason.OUT_OF_STEPS.value, Reason.DIVERGED.value
        )
        reason = np.where(outcome[..., CONVERGED], Reason.CONVERGED.value, unfinished)
        vectors = [each.reshape(state.x.shape) for each in batch.state.swapaxes(0, 1)]
        level = outcome[..., LEVEL, None].astype(batch.y.dtype)
        unpacked = vars(self.unpack(vectors, level, size, units))  # with the fields of every form
        found = type(state)(*(torch.from_numpy(unpacked[name]) for name in vars(state)))
        counts = (torch.from_numpy(each.astype(np.int64)) for each in (outcome[..., STEPS], reason))
        return found, *counts  # type: ignore[return-value]

    def _units(self, y: Tensor) -> tuple[ndarray, ndarray]:
        """Those of each signal, as the kernel finds them, and those of its code."""
        size = np.abs(as_numpy(y)).max(-1, keepdims=True)
        size[size == 0] = 1
        return size, size * self.residual_form.inverse_norms

    def _batch(self, y: Tensor, vectors: list[ndarray], taped_steps: int) -> BatchArrays:
        signals = np.ascontiguousarray(as_numpy(y)).reshape(-1, y.shape[-1])
        count, n, dtype = len(signals), self.rows.shape[1], signals.dtype
        state = np.empty((count, len(vectors), n), dtype)
        for index, vector in enumerate(vectors):
            state[:, index] = vector.reshape(count, n)
        tape = np.empty((taped_steps, count, n), dtype)
        x, outcome = np.empty((count, n), dtype), np.empty((count, OUTCOME_WIDTH))
        return BatchArrays(signals, x, state, outcome, tape)

    def _run(self, matrices: Matrices, rule: Rule, limits: Limits, batch: BatchArrays) -> None:
        length = max(batch.y.shape[1], batch.x.shape[1])

        def worker(spans: Iterator[threads.Span]) -> None:
            work, indices = self._scratch_of_thread(length, batch.y.dtype)
            for first, stop in spans:
                run_signals(matrices, rule, limits, batch, first, stop, work, indices)

        threads.share(len(batch.y), BLOCK, worker)

    def _scratch_of_thread(self, length: int, dtype: np.dtype) -> tuple[ndarray, ndarray]:
        """Kept, because making them costs a quarter of a signal's time."""
        if not hasattr(self._scratch, "arrays"):
            # One cache line more keeps a signal's vectors from all mapping to the same cache sets.
            width, fields = padded(length, dtype) + 64 // dtype.itemsize, OWN + self.own_vectors
            work = aligned_zeros(BLOCK * fields * width, dtype).reshape(BLOCK, fields, width)
            self._scratch.arrays = work, np.empty((2, max(width, BLOCK)), np.uint32)
        return self._scratch.arrays


def _panels(matrix: Tensor) -> ndarray:
    return to_panels(matrix.numpy())
