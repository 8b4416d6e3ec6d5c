"""A stack of layers on the kernels, with gradients for y and the gains."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torch_iista.kernels import launch, threads
from torch_iista.kernels.backward import Cotangents, Record, Scratch, backpropagate
from torch_iista.kernels.layout import GAIN_NAMES, GAMMA
from torch_iista.kernels.plan import gain_table, plan_for
from torch_iista.layers import IISTALayer, Layer
from torch_iista.layers.iista import IISTAState
from torch_iista.operators import Matrix
from torch_iista.problems import LeastSquares, Problem
from torch_iista.tensors import full_precision, is_traced


def unroll(
    problem: Problem, matrix: Matrix, steps: list[Layer], all_layers: bool, differentiable: bool
) -> Tensor:
    first, y = steps[0], problem.y
    lam = first.start(problem, problem.zeros()).lam if isinstance(first, IISTALayer) else None
    if differentiable:
        return _Unrolled.apply(y, gain_table(matrix, steps), lam, matrix, first, all_layers)
    plan = plan_for(matrix, first)
    schedule = plan.remembered_schedule(matrix, steps)
    # Half, because the paper's rule is often too dense in its first steps to use G.
    sparse_steps = y.shape[:-1].numel() * len(steps) // (1 if schedule.is_adaptive else 2)
    matrices = plan.matrices(schedule, sparse_steps, is_reused=True)
    return launch.codes_of(
        launch.unroll(matrices, schedule, y, lam, all_layers), matrices, y, all_layers
    )


class _Unrolled(torch.autograd.Function):
    """Not a `torch.library` op: whatever traces takes the plain path, and never meets this."""

    @staticmethod
    def forward(
        ctx: Any,
        y: Tensor,
        table: Tensor,
        lam: Tensor | None,
        matrix: Matrix,
        layer: Layer,
        all_layers: bool,
    ) -> Tensor:
        plan = plan_for(matrix, layer)
        schedule = plan.schedule(table, layer)
        # A learned γ changes G at every optimiser step.
        matrices = plan.matrices(schedule, y.shape[:-1].numel() * len(table), is_reused=False)
        batch = launch.unroll(matrices, schedule, y, lam, all_layers or schedule.is_adaptive)
        ctx.save_for_backward(y, table, lam, torch.from_numpy(batch.tape))
        ctx.matrix, ctx.layer, ctx.all_layers = matrix, layer, all_layers
        ctx.schedule, ctx.sizes = schedule, torch.from_numpy(launch.sizes_of(batch))
        return launch.codes_of(batch, matrices, y, all_layers)

    @staticmethod
    def backward(ctx: Any, codes_bar: Tensor) -> tuple[Tensor | None, ...]:
        is_plain_data = not (is_traced() or torch._C._functorch.is_legacy_batchedtensor(codes_bar))
        with full_precision(codes_bar.device):
            if ctx.schedule.is_adaptive and is_plain_data and not torch.is_grad_enabled():
                return *_sparse_backward(ctx, codes_bar), None, None, None, None
            return *_replayed_backward(ctx, codes_bar), None, None, None


def _sparse_backward(ctx: Any, codes_bar: Tensor) -> tuple[Tensor, Tensor]:
    y, table, _, tape = ctx.saved_tensors
    plan, (depth, count, n) = plan_for(ctx.matrix, ctx.layer), tape.shape
    whitening, matrices = plan.whitening, plan.matrices(ctx.schedule, 0, is_reused=False)
    assert whitening is not None
    projected = whitening.project(y.reshape(count, y.shape[-1]) / ctx.sizes)
    record = Record(plan.atoms, whitening.powers.numpy(), projected.numpy(), tape.numpy())
    units = ctx.matrix.atom_norms / ctx.sizes
    outputs = codes_bar.reshape(depth if ctx.all_layers else 1, count, n) / units
    outputs_bar, projected_bar = outputs.contiguous().numpy(), torch.zeros_like(projected)
    # A sum for each block, so that the result does not depend on which thread took which.
    blocks = -(-count // launch.BLOCK)
    table_bar = table.new_zeros(blocks, *table.shape)
    weights_bar = table.new_zeros(blocks, *ctx.schedule.weights.shape)

    def worker(spans: Iterator[threads.Span]) -> None:
        scratch = Scratch.allocate(depth, n, record.tape.dtype)
        for first, stop in spans:
            block = first // launch.BLOCK
            bars = Cotangents(
                outputs_bar,
                projected_bar.numpy(),
                table_bar.numpy()[block],
                weights_bar.numpy()[block],
            )
            backpropagate(matrices, ctx.schedule, record, bars, first, stop, scratch)

    threads.share(count, launch.BLOCK, worker)
    table_bar = table_bar.sum(0)
    with torch.enable_grad():
        gamma = table[:, GAMMA, None].detach().requires_grad_()
        (gamma_bar,) = torch.autograd.grad(whitening.weights(gamma), gamma, weights_bar.sum(0))
    table_bar[:, GAMMA, None] = gamma_bar
    return (projected_bar / ctx.sizes @ whitening.basis.T).view(y.shape), table_bar


def _replayed_backward(ctx: Any, codes_bar: Tensor) -> list[Tensor | None]:
    """Runs the layers again in PyTorch: for the paper's rule, and for second derivatives."""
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
        zeros = problem.zeros()
        state = ctx.layer.start(problem, zeros) if lam is None else IISTAState(zeros, lam, zeros)
        iterates = []
        for row in table:
            state = ctx.layer.step(problem, state, dict(zip(GAIN_NAMES, row, strict=True)))
            iterates.append(state.x)
        codes = torch.stack(iterates) if ctx.all_layers else state.x
    needed = ctx.needs_input_grad[:3]
    inputs: list[Any] = [y, table, lam]
    wanted = [each for each, need in zip(inputs, needed, strict=True) if need]
    found = iter(torch.autograd.grad(codes, wanted, codes_bar, create_graph=is_nested))
    return [next(found) if need else None for need in needed]
