"""A stack of layers on the kernels, with gradients for y and the gains."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_iista.kernels.stack.layout import SIZE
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
        lam: Tensor | None,
        plan: "Plan",
        matrix: Matrix,
        layer: Layer,
        all_layers: bool,
    ) -> Tensor:
        rule, keep_tape = plan.rule(table, layer), all_layers or plan.backward is not None
        # Learned gains may change G at every optimiser step.
        batch = plan.take_steps(rule, y, lam, keep_tape, is_reused=False)
        ctx.save_for_backward(y, table, lam, torch.from_numpy(batch.tape))
        ctx.plan, ctx.matrix, ctx.layer, ctx.all_layers = plan, matrix, layer, all_layers
        ctx.rule, ctx.sizes = rule, torch.from_numpy(batch.outcome[:, SIZE, None]).to(y.dtype)
        return plan.codes_of(batch, y, all_layers)

    @staticmethod
    def backward(ctx: Any, codes_bar: Tensor) -> tuple[Tensor | None, ...]:
        is_plain_data = not (is_traced() or is_batched(codes_bar) or torch.is_grad_enabled())
        with full_precision(codes_bar.device):
            if not (ctx.plan.backward and is_plain_data):
                return *_replayed_backward(ctx, codes_bar), *[None] * 4
            y, _, _, tape = ctx.saved_tensors
            codes_bar = codes_bar.reshape(len(tape) if ctx.all_layers else 1, *tape.shape[1:])
            return *ctx.plan.backward(ctx.rule, y, ctx.sizes, tape, codes_bar), *[None] * 5


def _replayed_backward(ctx: Any, codes_bar: Tensor) -> list[Tensor | None]:
    """Runs the layers again in PyTorch: without a backward kernel, and for second derivatives."""
    is_nested = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep λ(0), which was made from y, from counting towards y's gradient twice.
        y, table, lam, _ = ctx.saved_tensors
        y, table, lam = (
            y.view_as(y),
            table.view_as(table),
            None if lam is None else lam.view_as(lam),
        )
        problem = LeastSquares(ctx.matrix, y)
        state = ctx.layer.start(problem, problem.zeros())
        state = state if lam is None else replace(state, lam=lam)
        gains = (dict(zip(ctx.plan.gain_names, row, strict=True)) for row in table)
        steps = [with_gains(ctx.layer, each) for each in gains]
        codes = run(problem, steps, state, ctx.all_layers).codes
    needed = ctx.needs_input_grad[:3]
    inputs: list[Any] = [y, table, lam]
    wanted = [each for each, need in zip(inputs, needed, strict=True) if need]
    found = iter(torch.autograd.grad(codes, wanted, codes_bar, create_graph=is_nested))
    return [next(found) if need else None for need in needed]
