"""Networks and coders inside a user's model: checkpoints, hooks, precision and process groups."""

import copy
import os
from functools import partial

import pytest
import torch
from torch import distributed, nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_iista import (
    AdaptiveIISTALayer,
    BudgetIISTALayer,
    Convolution,
    FISTALayer,
    ISTALayer,
    LeastSquares,
    SparseAutoencoder,
    UnrolledNet,
    load,
    save,
    solve,
    sparse_encode,
)


class CountingLayer(ISTALayer):
    """A user's layer with a statistic of its own, on which its codes depend."""

    def __init__(self):
        super().__init__()
        self.register_buffer("batches", torch.ones(()))

    def step(self, problem, state, gains):
        return super().step(problem, state, gains).map(lambda each: each / self.batches.clone())

    def observe(self, problem, state):
        return torch.ones(())

    def adapt(self, observed):
        self.batches += observed


MODELS = {
    "kernel": lambda: SparseAutoencoder(8, 90, 2, 2, backend="fused"),
    "lists": lambda: SparseAutoencoder(8, 90, 2, 2, backend="torch"),
    "dense": lambda: UnrolledNet(torch.randn(8, 8), BudgetIISTALayer(2), 3, checkpoint=True),
    "own layer": lambda: UnrolledNet(torch.randn(8, 8), CountingLayer(), 2, tied=True),
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("use_reentrant", [False, True])
def test_a_users_checkpoint_changes_nothing(kind, use_reentrant):
    model, y = MODELS[kind](), torch.randn(40, 8)

    def trained(model, call):
        def twice(signals):
            return model(signals + model(2 * signals))

        inputs = [each.clone().requires_grad_() for each in (y, 3 * y.flip(1), y)]
        sum(call(twice, each).sin().sum() for each in inputs).backward()
        return [each.grad for each in (*inputs, *model.parameters())], model.state_dict()

    expected = trained(copy.deepcopy(model), lambda f, y: f(y))
    found = trained(model, partial(checkpoint, use_reentrant=use_reentrant))
    assert_close(found, expected, atol=1e-4, rtol=1e-3)


def test_a_checkpoint_that_computes_other_signals_is_warned_of():
    coder, y = MODELS["lists"](), torch.randn(40, 8, requires_grad=True)
    options = {"use_reentrant": True, "preserve_rng_state": False}
    out = checkpoint(lambda y: coder(nn.functional.dropout(y)), y, **options)
    with pytest.warns(RuntimeWarning, match="same signals both times"):
        out.sum().backward()


@pytest.mark.parametrize("kind", ["kernel", "lists"])
def test_hooks_on_a_coders_network_run(kind):
    coder, y = MODELS[kind]().eval(), torch.randn(5, 8, requires_grad=True)
    codes = coder.encode(y)
    others = torch.arange(90) != codes[0].argmax()

    def ablate(module, inputs, x):
        return x * others if module is coder.net else None

    for register in (
        coder.net.register_forward_hook,
        nn.modules.module.register_module_forward_hook,
    ):
        with register(ablate):
            assert_close(coder(y), coder.decode(codes * others))
            assert_close(coder.encode(y, sparse=True).to_dense(), codes * others)
    with coder.net.register_full_backward_pre_hook(lambda module, gradients: (0 * gradients[0],)):
        assert not torch.autograd.grad(coder(y).sum(), y)[0].any()
    assert_close(coder.encode(y), codes)


@pytest.mark.parametrize(
    "build",
    [
        lambda: SparseAutoencoder(8, 30, 2, 2),
        lambda: UnrolledNet(torch.randn(8, 8), AdaptiveIISTALayer(), 2, backend="torch"),
        lambda: UnrolledNet(Convolution(torch.randn(2, 3, 3)), ISTALayer(), 2),
    ],
)
def test_keep_dtype_suits_a_model_in_half_precision(build, tmp_path):
    model, y = build().bfloat16().eval(), torch.randn(2, 3, 8).bfloat16().requires_grad_()
    wide = model(y)
    model.keep_dtype = True
    save(model, tmp_path / "model.safetensors")
    for each in (model, load(tmp_path / "model.safetensors")):
        assert torch.equal(each(y), wide.bfloat16())
        assert each.decode(getattr(each, "encode", each)(y)).dtype == torch.bfloat16
    assert (wide.dtype, model(y.long()).dtype) == (torch.float32, torch.float32)
    assert torch.autograd.grad(model(y).square().sum(), y)[0].any()


@pytest.mark.parametrize(
    "encode",
    [
        lambda A, y: solve(LeastSquares(A, y), FISTALayer()).x,
        lambda A, y: sparse_encode(A, y, nonzeros=2),
    ],
)
def test_a_vectorised_jacobian_of_a_solution(encode):
    A, jacobian = torch.randn(6, 8), torch.autograd.functional.jacobian
    inputs = A, 2 * A[:, 1] - A[:, 5] + 0.01 * torch.randn(6)
    assert_close(jacobian(encode, inputs, vectorize=True), jacobian(encode, inputs))


def on_a_rank(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    torch.manual_seed(0)
    coder, batches = MODELS["lists"](), torch.randn(2, 30, 8) * torch.tensor([[[1.0]], [[5.0]]])
    stranger, alone, y = copy.deepcopy(coder), copy.deepcopy(coder), batches[rank]
    alone(y)
    distributed.init_process_group("gloo", store, rank=rank, world_size=2)

    def agree():
        own = torch.stack([layer.threshold for layer in coder.net.layers])
        distributed.all_gather(both := [own.clone(), own.clone()], own)
        return torch.equal(*both)

    coder.register_forward_hook(lambda *_: stranger(y) is None or None)  # inside DDP, but not of it
    nn.parallel.DistributedDataParallel(coder)(y).sum().backward()
    assert agree()
    assert_close(stranger.state_dict(), alone.state_dict())
    if rank == 0:
        coder.calibrate(y)
    assert not agree()
    coder.calibrate(batches.flatten(0, 1) * (1 + rank / 100), group=distributed.group.WORLD)
    assert agree()


@pytest.mark.skipif(not hasattr(os, "fork") or os.uname().sysname != "Linux", reason="it forks")
def test_only_replicas_share_their_thresholds(tmp_path):
    store = (tmp_path / "store").as_uri()
    torch.multiprocessing.start_processes(on_a_rank, (store,), 2, start_method="fork")
