"""UnrolledNet under the rest of PyTorch."""

import copy
import pickle
import re
from functools import partial

import lightning
import onnxruntime
import pytest
import torch
from torch import nn

from torch_iista import (
    AdaptiveIISTALayer,
    Convolution,
    IISTALayer,
    ISTALayer,
    LISTALayer,
    SmoothLoss,
    UnrolledNet,
    VAMPLayer,
)

KINDS = {
    "iista": lambda: (torch.randn(6, 10), IISTALayer(), {"tied": "tau"}),
    "adaptive": lambda: (torch.randn(6, 10), AdaptiveIISTALayer(rho=1.0), {"tied": "rho"}),
    "integral": lambda: (torch.randn(6, 10), IISTALayer(two_sided=True, whiten=True), {}),
    "self_tuning": lambda: (torch.randn(6, 10), IISTALayer(self_tuning=True), {}),
    "whitened filters": lambda: (
        Convolution(torch.randn(6, 2, 3), 2),
        IISTALayer(self_tuning=True, gamma=0.3),
        {"learn_dictionary": True},
    ),
    "learned": lambda: (
        torch.randn(8, 10),
        AdaptiveIISTALayer(rho=1.0),
        {"learn_dictionary": True, "sensing": torch.randn(6, 8)},
    ),
    "convolution": lambda: (
        Convolution(torch.randn(4, 2, 3), 2),
        IISTALayer(learn="tau"),
        {"learn_dictionary": True},
    ),
    "lista": lambda: (torch.randn(6, 10), LISTALayer(theta=0.01), {}),
    "vamp": lambda: (torch.randn(6, 10), VAMPLayer(), {}),
}
each_kind = pytest.mark.parametrize(
    "kind",
    ["iista", "integral", "self_tuning", "adaptive", "learned", "convolution", "whitened filters"],
)


def build(kind, depth=2):
    A, layer, options = KINDS[kind]()
    return UnrolledNet(A, layer, depth, backend="torch", **options)


class SideBySide(nn.ModuleList):
    """Several networks as one model, since each compilation or export is slow to start."""

    def __init__(self, *kinds):
        super().__init__([build(kind, depth=1 if kind == "learned" else 2) for kind in kinds])

    def forward(self, y):
        return torch.cat([net(y).flatten(1) for net in self], 1)


def train(model, y):
    model(y).square().sum().backward()
    torch.optim.Adam(model.parameters(), 0.2).step()
    model.zero_grad()
    return model


def assert_same(found, expected):
    assert expected.any()
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@pytest.fixture
def y():
    return torch.randn(3, 2, 6)


def test_it_trains_inside_sequential():
    model = nn.Sequential(nn.Linear(4, 6), build("learned"), nn.Linear(10, 4))
    signals, optimiser, losses = torch.randn(32, 4), torch.optim.Adam(model.parameters(), 0.05), []
    for _ in range(25):
        losses.append((model(signals) - signals).square().mean())
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0] / 3
    assert model[0].weight.grad.any()


@each_kind
@pytest.mark.parametrize("assign", [False, True])
def test_nothing_is_stale_after_a_load(kind, assign, y):
    source, target = train(build(kind), y), build(kind)
    with torch.no_grad():
        assert not torch.allclose(target(y), source(y))
        target.load_state_dict(source.state_dict(), assign=assign)
        assert torch.equal(target(y), source(y))
    assert len(list(target.parameters())) == len(list(source.parameters()))


@each_kind
def test_nothing_is_stale_after_a_step_or_a_write_to_data(kind, y):
    net = build(kind)
    for change in (partial(train, net, y), lambda: net.dictionary.weight.data.add_(0.5)):
        with torch.inference_mode():
            before = net(y)
        change()
        with torch.inference_mode():
            assert not torch.allclose(net(y), before)
            assert torch.equal(net(y), copy.deepcopy(net)(y))


@pytest.mark.parametrize("kind", ["iista", "convolution", "lista"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda net: pickle.loads(pickle.dumps(net))])
def test_a_copy_is_independent_and_keeps_its_ties(kind, clone, y):
    net = train(build(kind), y)
    expected, twin = net(y), clone(net)
    assert torch.equal(twin(y), expected)
    assert len(list(twin.parameters())) == len(list(net.parameters()))
    assert not torch.equal(train(twin, y)(y), expected)
    assert torch.equal(net(y), expected)


@each_kind
def test_casts(kind, y):
    net = build(kind)
    expected = net(y)
    assert_same(net.double()(y.double()), expected.double())
    assert net.bfloat16()(y.bfloat16()).dtype == torch.float32


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("born_there", [False, True])
def test_meta_device(kind, born_there, y):
    source = train(build(kind), y)
    with torch.device("meta" if born_there else "cpu"):
        net = build(kind) if born_there else build(kind).to("meta")
    assert net(y.to("meta")).shape == source(y).shape
    assert "UnrolledNet" in repr(net)
    net.to_empty(device="cpu").load_state_dict(source.state_dict())
    assert torch.equal(net(y), source(y))
    assert len(list(net.parameters())) == len(list(source.parameters()))


@each_kind
def test_autocast_leaves_the_iteration_in_float32(kind, y):
    net, front = build(kind), nn.Linear(6, 6)
    with torch.autocast("cpu", torch.bfloat16):
        with torch.no_grad():
            net.gains()  # what this derives is kept
        half = front(y)
        x = net(half)
    assert half.dtype == torch.bfloat16
    assert torch.equal(x, net(half.float()))
    with torch.no_grad():
        assert torch.equal(net(y), copy.deepcopy(net)(y))
    x.sum().backward()
    assert front.weight.grad.any()


@each_kind
def test_vmap_and_grad(kind, y):
    net = build(kind)
    weights = dict(net.named_parameters())

    def loss(weights, signal):
        return torch.func.functional_call(net, weights, signal).square().sum()

    assert_same(torch.func.vmap(net)(y), net(y))
    each = torch.func.vmap(torch.func.grad(loss, (0, 1)), (None, 0))(weights, y)
    expected = torch.autograd.grad(loss(weights, y.requires_grad_()), [y, *weights.values()])
    assert_same(each[1], expected[0])
    summed = [gradient.sum(0) for gradient in each[0].values()]
    torch.testing.assert_close(summed, list(expected[1:]), atol=1e-4, rtol=1e-3)


@pytest.mark.slow
def test_compile_in_one_graph(y):
    net = SideBySide("learned", "convolution", "integral", "self_tuning")
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    twin = train(copy.deepcopy(net), y)
    assert_same(train(compiled, y)(y), twin(y))


def test_compiled_code_factorises_a_fixed_matrix_once(y):
    net = build("adaptive", 1).requires_grad_(False)
    compiled = torch.compile(net, fullgraph=True, backend="aot_eager")
    compiled(y)

    def factorisations():
        with torch.profiler.profile() as profiler:
            x = compiled(y)
        assert_same(x, net(y))
        return [event.name for event in profiler.events()].count("aten::linalg_eigh")

    assert factorisations() == 0
    net.dictionary.weight.data.add_(0.5)
    assert factorisations() == 1


def test_export_takes_the_weights_of_now_and_any_batch(y):
    model = SideBySide("adaptive", "lista")
    model.load_state_dict(train(SideBySide("adaptive", "lista"), y).state_dict(), assign=True)
    train(model.double(), y := y.double())
    program = torch.export.export(
        model, (y,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}], strict=False
    )
    assert not re.search("linalg_(eig|inv|pinv|svd|matrix_norm)|fft", program.graph_module.code)
    more = torch.randn(7, 2, 6).double()
    assert_same(program.module()(more), model(more))


def test_whitened_filters_export_as_constants(y):
    net = build("whitened filters", 1)
    program = torch.export.export(net, (y,), strict=False)
    assert "linalg_eig" not in program.graph_module.code
    assert_same(program.module()(y), net(y))


def test_export_follows_weights_that_are_lent(y):
    class Lender(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = UnrolledNet(torch.randn(6, 10), ISTALayer(), 1)

        def forward(self, A, y):
            return torch.func.functional_call(self.net, {"dictionary.weight": A}, y)

    model, A = Lender(), torch.randn(6, 10)
    program = torch.export.export(model, (torch.randn(6, 10), y), strict=False)
    assert_same(program.module()(A, y), model(A, y))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_onnx_runs_a_trained_network(y, tmp_path):
    net = train(SideBySide("learned", "convolution", "integral", "self_tuning"), y).eval()
    path = tmp_path / "net.onnx"
    torch.onnx.export(
        net, (y,), path, dynamic_shapes=[{0: "batch"}], dynamo=True, optimize=False, verbose=False
    )
    more = torch.randn(7, 2, 6)
    (x,) = onnxruntime.InferenceSession(path).run(None, {"y": more.numpy()})
    assert_same(torch.from_numpy(x), net(more))


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.slow
def test_optimised_onnx_gives_a_zero_signal_a_zero_code(y, tmp_path):
    net, path = SideBySide("adaptive", "vamp").eval(), tmp_path / "net.onnx"
    torch.onnx.export(net, (y,), path, dynamo=True, optimize=True, verbose=False)
    y[0] = 0
    (x,) = onnxruntime.InferenceSession(path).run(None, {"y": y.numpy()})
    assert not x[0].any()
    assert_same(torch.from_numpy(x), net(y))


@pytest.mark.filterwarnings("ignore")
def test_a_users_loss_is_right_in_lightnings_validation(y):
    problem = partial(SmoothLoss, loss=lambda p, y: (p - y).cosh().log(), curvature=1.0)

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = UnrolledNet(torch.randn(6, 10), IISTALayer(), 3, problem=problem)

        def validation_step(self, batch):
            assert torch.is_inference_mode_enabled()
            self.codes = self.net(batch)

    module = Module()
    lightning.Trainer(accelerator="cpu", barebones=True).validate(module, y, verbose=False)
    assert_same(module.codes, module.net(y[-1]))
