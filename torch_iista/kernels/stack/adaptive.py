"""What the adaptive rule's two kernels need of a matrix, of layers and of their state."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import torch
from numpy import ndarray
from torch import Tensor

from torch_iista.kernels import threads
from torch_iista.kernels.products import aligned_rows
from torch_iista.kernels.stack.adaptive_backward import Cotangents, Record, Scratch, backpropagate
from torch_iista.kernels.stack.adaptive_rule import GAIN_NAMES, GAMMA, AdaptiveRule
from torch_iista.kernels.stack.plan import BLOCK, Plan
from torch_iista.layers import State
from torch_iista.layers.adaptive import AdaptiveState, ExtendedState, power_floor
from torch_iista.operators import Matrix
from torch_iista.operators.whitening import SpectralWhitening
from torch_iista.problems import Problem
from torch_iista.support.stopping import Stopping


class AdaptivePlan(Plan):
    gain_names, own_vectors, typical_steps = GAIN_NAMES, 3, 50

    def __init__(self, matrix: Matrix) -> None:
        self.whitening = cast(SpectralWhitening, matrix.normalized.whitening)  # as A is constant
        self.atom_norms = matrix.atom_norms
        super().__init__(self.whitening.rows, self.whitening.basis, 1 / self.atom_norms)

    def gain_columns(self, problem: Problem, steps: list[Any]) -> dict[str, Tensor]:
        # All depths at once: layer by layer, this would take longer than the kernels do.
        first, gains = steps[0], {}
        for name, key in first.keys.items():
            stored = torch.stack([getattr(layer, key) for layer in steps])[:, None]
            gains[name] = first.value_of(name, stored).to(problem.y)
        absent = dict.fromkeys(first.optional, torch.zeros_like(gains["nu"]))
        return absent | first.resolve(problem, gains)

    def rule(self, table: Tensor, layer: Any) -> AdaptiveRule:
        rule = cast(AdaptiveRule, super().rule(table, layer))
        return rule._replace(is_extended=layer.is_extended)

    def make_rule(self, table: Tensor, nonnegative: bool) -> AdaptiveRule:
        whitening = self.whitening
        return AdaptiveRule(
            table.numpy(),
            whitening.weights(table[:, GAMMA, None]).numpy(),
            nonnegative,
            float(whitening.atoms),
            float(whitening.rank),
            power_floor(table.dtype),
        )

    def gram_pays(self, steps: int, is_network: bool, is_reused: bool) -> bool:
        rank, n = self.rows.shape
        # G costs little beside the whitening, unless A is very wide.
        return steps >= 4 * n or (is_reused and n <= 2.5 * rank)

    def pack(self, state: AdaptiveState, size: Tensor, units: Tensor) -> list[Tensor]:
        zeros = torch.zeros_like(state.x)
        extension = [zeros, zeros]
        if isinstance(state, ExtendedState):
            extension = [state.gradient / units, state.slope]
        return [state.x / units, state.previous / units, zeros, state.u, *extension]

    def unpack(
        self, vectors: list[Tensor], level: Tensor, size: Tensor, units: Tensor
    ) -> ExtendedState:
        x, previous, _, u, carried, slope = vectors
        common = x * units, level * size * u, previous * units, u.contiguous()
        return ExtendedState(*common, carried * units, slope.contiguous())

    def converge(
        self, problem: Problem, matrix: Matrix, layer: Any, state: State, stopping: Stopping
    ) -> tuple[State, Tensor, Tensor]:
        found, steps, reason = super().converge(problem, matrix, layer, state, stopping)
        found = cast(ExtendedState, found)
        if not layer.is_extended:
            return AdaptiveState(found.x, found.lam, found.previous, found.u), steps, reason
        return (
            found if "ramp" in layer.declared else replace(found, slope=1 - found.u),
            steps,
            reason,
        )

    @cached_property
    def atoms(self) -> ndarray:
        """Rᵀ, with its rows padded to whole vectors."""
        rows = self.rows.numpy()
        atoms = aligned_rows(rows.shape[1], len(rows), rows.dtype)
        atoms[:, : len(rows)] = rows.T
        return atoms

    def backward(
        self, rule: AdaptiveRule, y: Tensor, sizes: Tensor, tape: Tensor, codes_bar: Tensor
    ) -> tuple[Tensor, Tensor]:
        """`codes_bar` is (1 or depth, signals, n), for the last layers."""
        whitening, table, (depth, count, n) = (
            self.whitening,
            torch.from_numpy(rule.gains),
            tape.shape,
        )
        projected = whitening.project(y.reshape(count, y.shape[-1]) / sizes)
        record = Record(self.atoms, whitening.powers.numpy(), projected.numpy(), tape.numpy())
        outputs_bar = (codes_bar / (self.atom_norms / sizes)).contiguous().numpy()
        projected_bar = torch.zeros_like(projected)
        # A sum for each block, so that the result does not depend on which thread took which.
        blocks = -(-count // BLOCK)
        table_bar = table.new_zeros(blocks, *table.shape)
        weights_bar = table.new_zeros(blocks, *rule.weights.shape)

        def worker(spans: Iterator[threads.Span]) -> None:
            scratch = Scratch.allocate(depth, n, record.tape.dtype)
            for first, stop in spans:
                sums = (each.numpy()[first // BLOCK] for each in (table_bar, weights_bar))
                bars = Cotangents(outputs_bar, projected_bar.numpy(), *sums)
                backpropagate(self.residual_form, rule, record, bars, first, stop, scratch)

        threads.share(count, BLOCK, worker)
        table_bar = table_bar.sum(0)
        # With v = 1/(s² + γ), w = c·v and Σ s²·w constant, ∂w/∂γ = w·(Σ s²·w·v / Σ s²·w − v).
        w, v = rule.weights, 1 / (record.powers + rule.gains[:, GAMMA, None])
        slopes = w * ((record.powers * w * v).sum(1, keepdims=True) / rule.atoms - v)
        table_bar[:, GAMMA] = (weights_bar.sum(0) * torch.from_numpy(slopes)).sum(1)
        return (projected_bar / sizes @ whitening.basis.T).view(y.shape), table_bar


PLAN = AdaptivePlan
