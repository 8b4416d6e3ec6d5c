import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import torch_iista as ti
from torch_iista import UnrolledNet, load, save

LAYERS = [
    ti.IISTALayer(),
    ti.IISTALayer(self_tuning=True),
    ti.IISTALayer(self_tuning=True, whiten=False, alpha=0.5, rho=torch.ones(10), learn="rho"),
    ti.IISTALayer(k_i=0.6, alpha=0.7, tau=0.001, lambda0=1.0, learn=("alpha", "tau")),
    ti.IISTALayer(k_i=torch.zeros(10), alpha=torch.full((10,), 0.1), nonnegative=True),
    ti.IISTALayer(k_i=0.5, constrained=False, learn=False),
    ti.AdaptiveIISTALayer(k_i=0.0, alpha=1.0, learn="rho", prox=ti.GroupSparsity([0, 1] * 5)),
    ti.AdaptiveIISTALayer(tau=0.5, rho=torch.ones(10), gamma=0.2),
    ti.AdaptiveIISTALayer(prox=ti.AtMost(2, nonnegative=True)),
    ti.ISTALayer(),
    ti.FISTALayer(momentum=0.3),
    ti.GradientDescentLayer(),
    ti.ADISTALayer(),
    ti.ADFISTALayer(),
    ti.LISTALayer(),
    ti.LISTACPLayer(support_selection=True, analytic=False),
    ti.ALISTALayer(percent=20, max_percent=30),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "net.safetensors"


def network(A, layer, **options):
    return UnrolledNet(A, layer, 3, backend="torch", **options)


def shaken(net, size):
    for weight in net.parameters():
        weight.data.add_(size * torch.randn_like(weight))
    return net


def round_trip(net, path):
    save(net, path)
    back = load(path)
    assert repr(back) == repr(net)
    torch.testing.assert_close(back.state_dict(), net.state_dict(), rtol=0, atol=0)
    learned = [[(k, w.requires_grad) for k, w in each.named_parameters()] for each in (back, net)]
    assert learned[0] == learned[1]
    return back


def rewrite(path, change):
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["torch_iista"])
    tensors = safetensors.torch.load(path.read_bytes())
    change(header, tensors)
    path.write_bytes(safetensors.torch.save(tensors, {"torch_iista": json.dumps(header)}))


@pytest.mark.parametrize("layer", LAYERS, ids=type)
def test_every_layer_comes_back_exactly(layer, path):
    net, y = shaken(network(torch.randn(6, 10), layer), 0.3), torch.randn(4, 6)
    assert torch.equal(round_trip(net, path)(y), net(y))


@pytest.mark.parametrize("layer", LAYERS[:8], ids=type)
def test_gains_at_the_ends_of_their_ranges_come_back(layer, path):
    for _ in range(3):
        round_trip(shaken(network(torch.randn(6, 10), layer), 1e6), path)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("convolution", [False, True])
def test_every_dictionary_comes_back_exactly(dtype, convolution, path):
    draw = partial(torch.randn, dtype=dtype)
    A = ti.Convolution(draw(3, 2, 3, 4), (1, 2)) if convolution else draw(8, 10)
    sensing, y = None if convolution else draw(6, 8), draw(2, 5, 6)
    net = network(A, ti.AdaptiveIISTALayer(), tied="mu", learn_dictionary=True, sensing=sensing)
    assert torch.equal(round_trip(shaken(net, 0.3), path)(y), net(y))


def test_options_and_half_precision_come_back(path):
    net = network(
        torch.randn(6, 10), ti.ISTALayer(), tied=True, problem=ti.Logistic, checkpoint=True
    )
    y = torch.rand(6)
    assert torch.equal(round_trip(net.bfloat16(), path)(y), net(y))


@pytest.mark.parametrize("name", ["adaptive", "iista", "convolution", "lista"])
def test_files_of_format_1_keep_their_meaning(name):
    # If this fails, saved models have changed meaning: raise the format, and keep these files.
    folder = Path(__file__).parent / "format1"
    net = load(folder / f"{name}.safetensors")
    net.backend = "torch"
    with np.load(folder / "expected.npz") as expected:
        found = net(expected[f"{name}_y"]).detach()
        np.testing.assert_allclose(found, expected[f"{name}_x"], rtol=1e-4, atol=1e-5)


def test_what_a_file_cannot_hold_is_refused_and_the_old_file_kept(path):
    class Own(ti.ISTALayer):
        pass

    good, mixed = network(torch.eye(3), ti.ISTALayer()), network(torch.eye(3), ti.ISTALayer())
    mixed.layers[1] = ti.FISTALayer()
    save(good, path)
    for net, message in [
        (network(torch.eye(3), Own()), "Own is not part"),
        (network(ti.MatrixFree(torch.neg, torch.neg, 3), ti.ISTALayer()), "holds no code"),
        (network(torch.eye(3), ti.ISTALayer(), problem=partial(ti.SmoothLoss)), "holds no code"),
        (shaken(network(torch.eye(3), ti.ISTALayer()), torch.nan), "must be finite"),
        (network(torch.eye(3), ti.ISTALayer()).to("meta"), "no values"),
        (mixed, "layers differ"),
        (good.state_dict(), "takes an UnrolledNet"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            save(net, path)
    assert repr(load(path)) == repr(good)


def test_missing_cut_and_foreign_files(path):
    with pytest.raises(FileNotFoundError, match="no such model"):
        load(path)
    save(network(torch.eye(3), ti.ISTALayer()), path)
    whole = path.read_bytes()
    for length in (0, 5, 100, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            load(path)
    torch.save({"weight": torch.ones(3)}, path)
    with pytest.raises(ValueError, match="not a safetensors file"):
        load(path)
    path.write_bytes(safetensors.torch.save({"weight": torch.ones(3)}))
    with pytest.raises(ValueError, match="not a torch_iista model"):
        load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, t: h.update(format=2), "format 2.*upgrade"),
        (lambda h, t: h.pop("network"), "damaged"),
        (lambda h, t: h["network"].update(colour="red"), "damaged"),
        (lambda h, t: h["network"].update(depth=10**9, tied=True), "TORCH_IISTA_MAX_DEPTH"),
        (lambda h, t: h["network"].update(depth=9000), "9000 layers, but the file 3"),
        (lambda h, t: h["network"]["layer"].update({"class": "State"}), "no Layer named"),
        (lambda h, t: t.pop("layers.2.raw_relative_gamma"), "holds nothing"),
        (lambda h, t: t.update(extra=torch.ones(1)), "asks for nothing"),
        (lambda h, t: t["layers.1.raw_Q"].fill_(torch.nan), "must be finite"),
        (lambda h, t: t["layers.1.fixed_theta"].fill_(-1), "theta must lie in"),
        (lambda h, t: t.update({"dictionary.weight": torch.ones(3, 3).int()}), "floating-point"),
        # This 4 MB matrix would get 4 TB of weights a layer.
        (lambda h, t: t.update({"dictionary.weight": torch.ones(1, 10**6)}), "1000000, 1000000"),
    ],
)
def test_a_header_or_tensor_that_does_not_fit_is_refused(change, message, path):
    save(network(torch.eye(3), ti.LISTALayer(theta=0.1, learn="gamma")), path)
    rewrite(path, change)
    with pytest.raises(ValueError, match=message):
        load(path)


def test_a_small_file_cannot_ask_for_a_huge_product(path):
    save(network(torch.eye(1), ti.ISTALayer(), sensing=torch.eye(1)), path)
    huge = {"dictionary.weight": torch.ones(1, 10**6), "dictionary.sensing": torch.ones(10**6, 1)}
    rewrite(path, lambda header, tensors: tensors.update(huge))
    with pytest.raises(ValueError, match="TORCH_IISTA_MAX_BYTES"):
        load(path)


def test_a_shortened_network_loads_as_it_runs(tmp_path):
    net = UnrolledNet(torch.randn(6, 10), ti.AdaptiveIISTALayer(rho=1.0), 4, backend="torch")
    net.layers, y = net.layers[:2], torch.randn(3, 6)
    save(net, tmp_path / "net")
    assert torch.equal(load(tmp_path / "net")(y), net(y))


def test_a_depth_from_numpy_is_saved(tmp_path):
    save(UnrolledNet(torch.eye(3), ti.IISTALayer(), np.int64(2)), tmp_path / "net")
    assert load(tmp_path / "net").depth == 2


def test_a_model_that_does_not_fit_in_memory_is_not_called_damaged(monkeypatch, tmp_path):
    save(UnrolledNet(torch.eye(3), ti.ISTALayer(), 2), path := tmp_path / "net.safetensors")
    monkeypatch.setattr(torch.Tensor, "clone", lambda _: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(MemoryError, match=r"not enough memory to read .*net\.safetensors"):
        load(path)
