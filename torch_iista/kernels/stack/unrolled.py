"""A stack of layers on the kernels, with gradients for y and the gains."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_iista.kernels import threads
from torch_iista.kernels.stack.layout import BLOCK, SIZE, Cotangents, Record, Rule
from torch_iista.layers import Layer
from torch_iista.network.loop import run, with_gains
from torch_iista.operators import Matrix
from torch_iista.problems import LeastSquares
from torch_iista.support.tensors import full_precision, is_traced
from torch_iista.support.torch_internals import is_batched

if TYPE_CHECKING:
    from torch_iista.kernels.stack.plan import Plan


class Unrolled(torch.autograd.Function):
    """Not a `torch.library` op: whatever traces takes the plain path, and never meets this."""

    @staticmethod
    def forward(
        ctx: Any,
        y: Tensor,
        table: Tensor,
        plan: "Plan",
        matrix: Matrix,
        layer: Layer,
        all_layers: bool,
    ) -> Tensor:
        rule = plan.rule(table, layer)
        # A learned γ changes G at every optimiser step.
        batch = plan.take_steps(rule, y, keep_tape=True, is_reused="gamma" not in layer.learned)
        ctx.save_for_backward(y, table, torch.from_numpy(batch.tape))
        ctx.plan, ctx.matrix, ctx.layer, ctx.all_layers = plan, matrix, layer, all_layers
        ctx.rule, ctx.outcome = rule, batch.outcome
        return plan.codes_of(batch, y, all_layers)

    @staticmethod
    def backward(ctx: Any, codes_bar: Tensor) -> tuple[Tensor | None, ...]:
        is_plain_data = not (is_traced() or is_batched(codes_bar) or torch.is_grad_enabled())
        with full_precision(codes_bar.device):
            backward = _fused_backward if is_plain_data else _replayed_backward
            return *backward(ctx, codes_bar), *[None] * 4


class Bars:
    """The cotangents that a backward kernel reads and fills, in standard units."""

    def __init__(self, rule: Rule, record: Record, outputs: Tensor) -> None:
        (self.depth, self.count, n), rank = record.tape.shape, rule.weights.shape[1]
        self.length, self.outputs = max(n, rank), outputs.contiguous().numpy()
        self.projected = outputs.new_zeros(self.count, rank)
        # A sum for each block, so that the result does not depend on which thread took which.
        blocks = max(1, -(-self.count // BLOCK))
        self.gains = outputs.new_zeros(blocks, *rule.gains.shape)
        self.weights = outputs.new_zeros(blocks, *rule.weights.shape)

    def fill(self, kernel: Callable[..., None], scratch_kind: Any) -> None:
        """Calls `kernel(cotangents, first, stop, scratch)` on each block of signals."""

        def worker(spans: Iterator[threads.Span]) -> None:
            scratch = scratch_kind.allocate(self.depth, self.length, self.outputs.dtype)
            for first, stop in spans:
                sums = (each.numpy()[first // BLOCK] for each in (self.gains, self.weights))
                bars = Cotangents(self.outputs, self.projected.numpy(), *sums)
                kernel(bars, first, stop, scratch)

        threads.share(self.count, BLOCK, worker)


def _fused_backward(ctx: Any, codes_bar: Tensor) -> list[Tensor | None]:
    (y, _, tape), plan, rule = ctx.saved_tensors, ctx.plan, ctx.rule
    sizes = torch.from_numpy(ctx.outcome[:, SIZE, None]).to(y.dtype)
    projected = y.reshape(len(sizes), y.shape[-1]) / sizes
    projected = projected if plan.basis is None else projected @ plan.basis
    record = Record(plan.atoms, projected.contiguous().numpy(), tape.numpy(), ctx.outcome)
    codes_bar = codes_bar.reshape(len(tape) if ctx.all_layers else 1, *tape.shape[1:])
    units = sizes * torch.from_numpy(plan.residual_form.inverse_norms)
    bars = Bars(rule, record, codes_bar * units)
    plan.backpropagate(rule, record, bars)

    table_bar = bars.gains.sum(0)
    if "gamma" in ctx.layer.declared:
        slopes = torch.from_numpy(plan.weight_slopes(rule))
        table_bar[:, plan.gain_names.index("gamma")] = (bars.weights.sum(0) * slopes).sum(1)
    if not ctx.needs_input_grad[0]:
        return [None, table_bar]
    y_bar = bars.projected / sizes
    return [(y_bar if plan.basis is None else y_bar @ plan.basis.T).view(y.shape), table_bar]


def _replayed_backward(ctx: Any, codes_bar: Tensor) -> list[Tensor | None]:
    """Runs the layers again in PyTorch, for second derivatives and batches of gradients."""
    is_nested = torch.is_grad_enabled()
    with torch.enable_grad():
        y, table = inputs = [each.view_as(each) for each in ctx.saved_tensors[:2]]
        problem = LeastSquares(ctx.matrix, y)
        gains = [dict(zip(ctx.plan.gain_names, row, strict=True)) for row in table]
        steps = [with_gains(ctx.layer, each) for each in gains]
        state = ctx.plan.first_state(problem, ctx.layer, gains[0])
        codes = run(problem, steps, state, ctx.all_layers).codes
    needed = ctx.needs_input_grad[:2]
    wanted = [each for each, need in zip(inputs, needed, strict=True) if need]
    found = iter(torch.autograd.grad(codes, wanted, codes_bar, create_graph=is_nested))
    return [next(found) if need else None for need in needed]
