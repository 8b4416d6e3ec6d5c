"""`SparseCoding` and its convolutional kinds: the rule, what it learns, and torch.nn's habits."""

import copy
import io
import os
import runpy
import sys
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from torch import distributed, nn
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_iista import (
    BudgetIISTALayer,
    IISTALayer,
    LISTALayer,
    SparseCoding,
    SparseCoding1d,
    SparseCoding2d,
    SparseCoding3d,
    UnrolledNet,
    load,
    save,
)

ListaBlock = runpy.run_path(str(Path(__file__).parents[2] / "training/lista.py"))["ListaBlock"]
#: How to build a block, the shape of an input, and that of its codes.
KINDS = {
    "dense": (partial(SparseCoding, 16, 48), (5, 3, 16), (5, 3, 48)),
    "1d": (partial(SparseCoding1d, 2, 12, 5, 2), (4, 2, 19), (4, 12, 10)),
    "2d": (partial(SparseCoding2d, 3, 12, (3, 4)), (4, 3, 9, 8), (4, 12, 9, 8)),
    "2d, strided": (partial(SparseCoding2d, 6, 20, 4, 2), (4, 6, 9, 8), (4, 20, 5, 4)),
    "3d": (partial(SparseCoding3d, 2, 6, 3, (1, 2, 1)), (4, 2, 4, 6, 5), (4, 6, 4, 3, 5)),
}
LAYERS = {
    "default": {},
    "untied and signed": {"tied": False, "nonnegative": False},
    "budget": {"nonzeros": 5},
    "given": {"layer": IISTALayer(self_tuning=True)},
}


@pytest.fixture(params=KINDS)
def kind(request):
    make, shape, code_shape = KINDS[request.param]
    return make, torch.randn(shape), code_shape


def train(block, draw, steps, rate=0.01, penalty=0.1):
    optimiser = torch.optim.Adam(block.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        x = block(y := draw())
        loss = (block.decode(x, y.shape) - y).square().sum() / 2 + penalty * x.abs().sum()
        optimiser.zero_grad()
        (loss / len(y)).backward()
        optimiser.step()
        schedule.step()
    return block


def gradients(block, y, run=None):
    return torch.autograd.grad((run or block)(y).square().sum(), [*block.parameters()])


def saved_bytes(block, y):
    storages = {}

    def note(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        block(y)
    return sum(each.nbytes() for each in storages.values())


@pytest.mark.parametrize("tied", [True, False])
def test_it_follows_the_equations(tied):
    block = SparseCoding(16, 48, depth=5, tied=tied, dtype=torch.float64)
    y = torch.randn(7, 16, dtype=torch.float64)
    train(block, lambda: y, 5, rate=0.05)
    D, gains, x, v = block.atoms, block.gains(), y.new_zeros(7, 48), 0
    lam = block.steps[0].lambda0.factor * y.square().mean(1, keepdim=True).sqrt()
    for tau, alpha, k_i in zip(gains["tau"], gains["alpha"], gains["k_i"], strict=True):
        g = (x @ D.T - y) @ D
        x = (x - tau * (g + v) - tau * lam).relu()
        lam, v = (1 - alpha) * lam, (1 - alpha) * v + k_i * g
    assert_close(block(y), x)
    assert_close(D.norm(dim=0), y.new_ones(48))


def test_gradients_match_finite_differences():
    block, y = SparseCoding(4, 7).double().eval(), torch.randn(3, 4).double().requires_grad_()
    names, weights = zip(*block.named_parameters(), strict=True)

    def run(y, *lent):
        return torch.func.functional_call(block, dict(zip(names, lent, strict=True)), y)

    assert torch.autograd.gradcheck(run, (y, *weights))


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_any_scale_gets_the_same_sparse_codes_and_gradients(kind, scale):
    make, y, code_shape = kind
    block, scaled = make(), (scale * y).requires_grad_()
    x = block(scaled)
    assert x.shape == code_shape and x.is_contiguous()
    assert_close(x / scale, block(y))
    assert x.min() == 0 and 0.05 < x.count_nonzero() / x.numel() < 0.35
    assert x.flatten(-block.dictionary.operator().code_ndim).any(-1).all()
    for each in torch.autograd.grad((x / scale).square().sum(), [scaled, *block.parameters()]):
        assert each.isfinite().all() and each.any()


@pytest.mark.parametrize("depth", [1, 2, 16])
def test_other_depths_start_sparse_and_fit(depth):
    block, y = SparseCoding(32, 128, depth), torch.randn(200, 32)
    x = block(y)
    assert x.any(-1).all() and x.count_nonzero() < 0.3 * x.numel()
    assert (block.decode(x) - y).norm() < 0.9 * y.norm()


def test_signals_are_coded_alone_and_a_zero_signal_is_harmless(kind):
    make, y, _ = kind
    block, y[1] = make(), 0
    x = block(y)
    assert_close(block(y[0]), x[0])
    assert not x[1].any() and block(y[:0]).shape == x[:0].shape
    assert all(each.isfinite().all() for each in gradients(block, y))


def test_the_step_follows_the_norm_of_atoms_that_grow_alike(kind):
    make, y, _ = kind
    block = train(make(), lambda: 3 + torch.randn_like(y), 40, rate=0.1)
    exact = block.dictionary.operator().squared_norm
    assert 0.7 < block.example_problem(y).smoothness / exact <= 1.001
    assert (block.decode(block(3 + y), y.shape) - (3 + y)).norm() < 0.5 * (3 + y).norm()


def test_atoms_that_are_put_in_by_hand_get_a_stable_step():
    block, y = SparseCoding(32, 128).eval(), torch.rand(50, 32)
    nn.init.uniform_(block.dictionary.weight)
    assert (block.decode(block(y)) - y).norm() < y.norm()


def test_a_change_that_keeps_the_sum_of_the_atoms_is_seen():
    block = SparseCoding(32, 128)
    for _ in range(3):
        alike = torch.randn(32, 1) + 0.3 * torch.randn(32, 128)
        block.dictionary.weight.data.copy_(alike - alike.mean(0))
        exact = torch.linalg.matrix_norm(block.atoms, 2) ** 2
        assert block.example_problem().smoothness > 0.9 * exact


def test_a_jump_of_the_filters_is_seen_at_once():
    for _ in range(10):
        block = SparseCoding2d(1, 64, 8, stride=4)
        block.dictionary.weight.data += 0.1 * torch.randn(64, 1, 1, 1).sign()
        exact = block.dictionary.operator().squared_norm
        assert block.example_problem().smoothness > 0.7 * exact  # it has grown tenfold


def test_atoms_that_were_all_zero_do_no_lasting_harm():
    block, y = SparseCoding(8, 20), torch.randn(4, 8)
    expected, weight = block(y), block.dictionary.weight.detach().clone()
    nn.init.zeros_(block.dictionary.weight)
    assert not block(y).any()
    block.dictionary.weight.data.copy_(weight)
    assert_close(block(y), expected, atol=0.02, rtol=0.02)


def test_an_l1_term_finds_planted_atoms():
    D = functional.normalize(torch.randn(32, 64), dim=0)

    def draw():
        x = (torch.rand(128, 64) < 3 / 64) * (0.5 + torch.rand(128, 64))
        return x @ D.T + 0.01 * torch.randn(128, 32)

    block = train(SparseCoding(32, 64), draw, 600, rate=0.05)
    assert ((D.T @ block.atoms).amax(1) > 0.95).float().mean() >= 0.95


@pytest.mark.parametrize("name", ["dense", "2d"])
def test_nonzeros_holds_the_mean_count(name):
    make, shape, _ = KINDS[name]
    draw = partial(torch.randn, 32, *shape[1:])
    block = train(make(nonzeros=6, checkpoint=True), draw, 40, rate=0.003).eval()
    x = block(torch.cat([draw() for _ in range(8)]))
    assert x.flatten(-block.dictionary.operator().code_ndim).count_nonzero(
        -1
    ).float().mean() == pytest.approx(6, rel=0.15)


def test_a_given_layer_runs_as_in_any_network():
    layer, y = IISTALayer(self_tuning=True), torch.randn(4, 8)
    block = SparseCoding(8, 20, 3, layer=layer)
    assert_close(block(y), UnrolledNet(block.atoms.detach(), layer, 3, backend="torch")(y))


@pytest.mark.parametrize(
    ("inputs", "shape"), [((256, 32), (128, 32)), ((8, 8, 12, 12), (16, 8, 3, 3))]
)
def test_it_keeps_as_little_as_lista_and_half_of_that_under_autocast(inputs, shape):
    atoms, features, *sides = shape
    block = SparseCoding2d(features, atoms, sides) if sides else SparseCoding(features, atoms)
    y = torch.randn(inputs, requires_grad=True)
    kept = saved_bytes(block, y)
    assert kept < 1.2 * saved_bytes(ListaBlock(shape, lean=True), y)
    with torch.autocast("cpu", torch.bfloat16):
        assert saved_bytes(block, y) < 0.6 * kept


@pytest.mark.parametrize("options", ["default", "untied and signed"])
def test_half_precision_is_close(kind, options):
    make, y, _ = kind
    block = make(**LAYERS[options])
    expected, slopes = block(y), gradients(block, y)
    with torch.autocast("cpu", torch.bfloat16):
        x = block(y)
    found = torch.autograd.grad(x.float().square().sum(), [*block.parameters()])
    assert (found[0] - slopes[0]).norm() < 0.15 * slopes[0].norm()
    for codes in (x, block.bfloat16()(y.bfloat16())):
        assert codes.dtype == torch.bfloat16
        assert (codes - expected).norm() < 0.03 * expected.norm()


def test_a_frozen_block_follows_autocast_on_its_kernel_too():
    block, y = SparseCoding(8, 20, **LAYERS["given"]), torch.randn(8)
    with torch.autocast("cpu", torch.bfloat16):
        x = block.frozen()(y)
    assert_close(x, block(y).bfloat16())


def test_a_whitened_block_runs_in_full_precision_under_autocast(kind):
    make, y, _ = kind
    block = make(layer=IISTALayer(rule="block", whiten=True))
    with torch.autocast("cpu", torch.bfloat16):
        x = block(y)
    assert_close(x, block(y).bfloat16())


@pytest.mark.parametrize("options", LAYERS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_dtypes_are_those_of_a_linear_layer(options, dtype):
    block, y = SparseCoding(8, 20, dtype=dtype, **LAYERS[options]), torch.randn(4, 8, dtype=dtype)
    assert {each.dtype for each in block.state_dict().values()} == {dtype}
    assert block(y).dtype == block.decode(block(y)).dtype == dtype
    with torch.autocast("cpu", torch.bfloat16):
        assert block(y).dtype == dtype
        assert block.float()(y.float()).dtype == torch.bfloat16


@pytest.mark.parametrize("options", [*LAYERS.values(), {"layer": LISTALayer()}])
def test_reset_gives_a_new_block_also_from_the_meta_device(options):
    y = torch.randn(6, 8)
    with torch.device("meta"):
        outline = SparseCoding(8, 20, **options)
    assert all(each.is_meta for each in outline.state_dict().values())
    assert outline(y.to("meta")).shape == (6, 20)
    used = train(SparseCoding(8, 20, checkpoint=True, **options), lambda: y, 3)
    torch.manual_seed(1)
    expected = SparseCoding(8, 20, **options).state_dict()
    for block in (outline.to_empty(device="cpu"), used):
        torch.manual_seed(1)
        block.reset_parameters()
        assert_close(block.state_dict(), expected)


@pytest.mark.parametrize("name", ["2d", "2d, strided", "3d"])
def test_channels_last_goes_through(name):
    make, shape, _ = KINDS[name]
    layout = torch.channels_last if len(shape) == 4 else torch.channels_last_3d
    block, y = make(), torch.randn(shape)
    expected, slopes = block(y), gradients(block, y)
    block, y = block.to(memory_format=layout), y.to(memory_format=layout)
    assert block(y).is_contiguous(memory_format=layout)
    assert_close(block(y), expected)
    assert_close(gradients(block, y), slopes, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_repeated_calls_evaluation_and_checkpoints_agree(use_reentrant):
    y = torch.randn(6, 8, requires_grad=True)
    block = train(SparseCoding(8, 20), lambda: y, 3, rate=0.1)
    twin, x = copy.deepcopy(block), block.eval()(y)
    assert torch.equal(block.train()(y), x) and torch.equal(block(y), x)
    sum(checkpoint(twin, each, use_reentrant=use_reentrant).square().sum() for each in y).backward()
    last = [each.grad for each in twin.parameters()]
    assert_close(last, list(gradients(block, y)))


def test_gradients_for_each_signal_sum_to_the_batchs():
    block, y = SparseCoding(8, 20), torch.randn(6, 8)

    def loss(weights, signal):
        return torch.func.functional_call(block, weights, signal).square().sum()

    each = torch.vmap(torch.func.grad(loss), (None, 0))(dict(block.named_parameters()), y)
    assert_close([one.sum(0) for one in each.values()], list(gradients(block, y)))


@pytest.mark.parametrize("options", LAYERS)
@pytest.mark.parametrize("depth", [1, 2])
def test_every_parameter_gets_a_gradient_as_ddp_needs(options, depth):
    block = SparseCoding(8, 20, depth, checkpoint=True, **LAYERS[options])
    block(torch.randn(6, 8)).sum().backward()
    assert all(each.grad is not None for each in block.parameters())


def on_a_rank(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", store, rank=rank, world_size=2)
    for name, options in product(("dense", "2d, strided"), LAYERS):
        make, shape, _ = KINDS[name]
        torch.manual_seed(rank)
        block = make(dtype=torch.float64, **LAYERS[options])
        replica = nn.parallel.DistributedDataParallel(block)
        whole = copy.deepcopy(block)
        torch.manual_seed(2)
        for _ in range(3):
            passes = torch.randn(2, 2, *shape, dtype=torch.float64)  # two before one backward
            sum(replica(y[rank]).square().mean() for y in passes).backward()
            sum(whole(y.flatten(0, 1)).square().mean() for y in passes).backward()
            for each in (block, whole):
                torch.optim.SGD(each.parameters(), 0.1).step()
                each.zero_grad()
        if options != "budget":  # whose first θ is the mean of the ranks' own
            assert_close(block.state_dict(), whole.state_dict())
        own = torch.cat([each.flatten() for each in block.state_dict().values()])
        distributed.all_gather(both := [own.clone(), own.clone()], own)
        assert torch.equal(*both)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_two_replicas_train_as_one_block_does_on_both_batches(tmp_path):
    store = (tmp_path / "store").as_uri()
    torch.multiprocessing.start_processes(on_a_rank, (store,), 2, start_method="fork")


@pytest.mark.slow
def test_it_compiles_in_one_graph_and_trains_the_same(kind):
    make, y, _ = kind
    block = make()
    twin = copy.deepcopy(block)
    twin.compile(fullgraph=True, backend="aot_eager")
    torch.compiler.reset()
    for each in (block, twin):
        train(each, lambda: y, 2)
    assert_close(twin.state_dict(), block.state_dict(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["dense", "2d, strided"])
def test_it_exports_with_its_weights(name):
    make, shape, _ = KINDS[name]
    block, y = make().eval(), torch.randn(7, *shape[1:])
    batch = [{0: torch.export.Dim("batch")}]
    exported = torch.export.export(block, (torch.randn(shape),), dynamic_shapes=batch).module()
    assert_close(exported(y), block(y))
    assert_close(gradients(exported, y), gradients(block, y), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dense", "2d, strided"])
def test_onnx_and_inductor_give_the_same(name, tmp_path):
    make, shape, _ = KINDS[name]
    block, y, path = make().eval(), torch.randn(shape), tmp_path / "block.onnx"
    torch.onnx.export(block, (y,), path, dynamo=True, verbose=False)
    (x,) = onnxruntime.InferenceSession(path).run(None, {"y": y.numpy()})
    assert_close(torch.tensor(x), block(y))
    assert_close(torch.compile(block.train(), fullgraph=True)(y), block(y))


@pytest.mark.parametrize("options", LAYERS)
@pytest.mark.parametrize("name", ["dense", "2d, strided"])
def test_a_saved_or_pickled_block_comes_back_whole(name, options, tmp_path):
    make, shape, _ = KINDS[name]
    y, pickled = torch.randn(shape), io.BytesIO()
    block = train(make(checkpoint=True, **LAYERS[options]), lambda: y, 2).eval()
    save(block, tmp_path / "block.safetensors")
    torch.save(block, pickled)
    random = torch.get_rng_state()
    loaded = load(tmp_path / "block.safetensors")
    assert torch.equal(torch.get_rng_state(), random)
    for each in (loaded, torch.load(io.BytesIO(pickled.getvalue()), weights_only=False)):
        assert repr(each) == repr(block) and each.checkpoint
        assert torch.equal(each(y), block(y))


@pytest.mark.parametrize("layer", [IISTALayer(rule="block", lambda0=0.1), LISTALayer()])
def test_a_loaded_block_resets_to_the_gains_that_it_was_given(layer, tmp_path):
    block = train(SparseCoding(8, 20, layer=layer), partial(torch.randn, 6, 8), 2)
    save(block, tmp_path / "block.safetensors")
    loaded = load(tmp_path / "block.safetensors")
    torch.manual_seed(1)
    loaded.reset_parameters()
    torch.manual_seed(1)
    assert_close(loaded.state_dict(), SparseCoding(8, 20, layer=layer).state_dict())


def test_reset_draws_a_controller_that_was_made_on_the_meta_device():
    with torch.device("meta"):
        block = SparseCoding(8, 20, layer=IISTALayer(self_tuning=True, controller={}))
    block.to_empty(device="cpu").reset_parameters()
    plain = UnrolledNet(block.atoms.detach(), IISTALayer(self_tuning=True), 4, backend="torch")
    y = torch.randn(6, 8)
    assert_close(block(y), plain(y))
    block(y).sum().backward()
    assert block.steps[0].controller.correct.weight.grad.any()


def test_arguments_from_numpy_can_be_saved(tmp_path):
    save(SparseCoding(8, 20, 2, np.False_, nonzeros=np.int64(3)), tmp_path / "block.safetensors")
    last = load(tmp_path / "block.safetensors").steps[-1]
    assert last.nonzeros == 3 and not last.nonnegative


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: SparseCoding(0, 4), "features must be a whole number"),
        (lambda: SparseCoding(4, 8, depth=2.5), "depth must be a whole number"),
        (lambda: SparseCoding(4, 8, nonzeros=2, layer=BudgetIISTALayer(2)), "not both"),
        (lambda: SparseCoding(4, 8, 2, True, layer=IISTALayer()), "no effect on a given layer"),
        (lambda: SparseCoding(4, 8, layer=IISTALayer), "layer must be a layer"),
        (lambda: SparseCoding(4, 8, dtype=torch.int64), "dtype must be real"),
        (lambda: SparseCoding(4, 8, nonzeros=9), "only 8 entries"),
        (lambda: SparseCoding2d(1, 8, (3, 3, 3)), "kernel_size must be one number or 2"),
        (lambda: SparseCoding2d(1, 8, 3, stride=4), "stride must be"),
        (lambda: SparseCoding(4, 8)(torch.randn(2, 5)), r"must have shape \(..., 4\)"),
        (lambda: SparseCoding2d(2, 8, 3)(torch.randn(1, 3, 5, 5)), "2, height, width"),
    ],
)
def test_bad_arguments_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
