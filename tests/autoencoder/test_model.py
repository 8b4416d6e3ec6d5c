"""SparseAutoencoder as a PyTorch module."""

import copy

import pytest
import safetensors
import safetensors.torch
import torch

from torch_iista import SparseAutoencoder, load, save


def trained(**options):
    coder, y = SparseAutoencoder(10, 24, 3, 2, **options), 5 + 3 * torch.randn(40, 10)
    coder.centre += 5
    coder.scale *= 9
    (coder(y) - y).square().sum().backward()
    torch.optim.Adam(coder.parameters(), 0.05).step()
    return coder.eval(), y


def test_a_result_beyond_half_precision_is_an_error():
    coder = SparseAutoencoder(32, 64, 1, per_signal=True, keep_dtype=True)
    y = (1e5 * coder.atoms[:, 0].detach()).half()
    for sparse in (False, True):
        with pytest.raises(FloatingPointError, match=r"too large for the dtype torch\.float16"):
            coder.encode(y, sparse=sparse)


@pytest.mark.parametrize("has_bags", [True, False])
def test_sparse_codes_keep_their_gradient_though_the_thresholds_move(has_bags, monkeypatch):
    monkeypatch.setattr("torch_iista.autoencoder.model._CHUNK", 24 * 15)
    if not has_bags:
        monkeypatch.setattr("torch_iista.support.torch_internals._HAS_BAGS", False)
        monkeypatch.setattr("torch_iista.operators.listed.embedding_bag", None)
    coder, y = trained()
    weights = list(coder.parameters())
    expected = torch.autograd.grad(coder(y).square().sum(), weights)
    loss = coder.decode(coder.encode(y, sparse=True)).square().sum()
    coder.train()(3 * y)
    moved = copy.deepcopy(coder.state_dict())
    torch.testing.assert_close(torch.autograd.grad(loss, weights), expected, rtol=1e-3, atol=1e-2)
    torch.testing.assert_close(coder.state_dict(), moved)
    assert coder.net.training


def test_codes_are_in_the_signals_units():
    coder, y = trained()
    codes = coder.encode(y.view(4, 10, 10).numpy()).view(40, 24)
    assert codes.min() == 0
    torch.testing.assert_close(coder.atoms.norm(dim=0), torch.ones(24))
    torch.testing.assert_close(coder.decode(codes), coder.offset + codes @ coder.atoms.T)
    torch.testing.assert_close(coder.decode(codes), coder(y))
    assert (coder(y) - y).square().sum() < 0.7 * (y - 5).square().sum()


def test_calibration_restores_the_set_point():
    coder, y = trained()
    assert coder.encode(3 * y).count_nonzero() > 4 * len(y)
    coder.calibrate(3 * y)
    assert coder.encode(3 * y).count_nonzero() == pytest.approx(3 * len(y), abs=1)


@pytest.mark.parametrize("thorough", [True, False])
def test_the_search_fits_better_with_no_more_atoms(thorough):
    coder, y = trained(nonnegative=False)
    codes = coder.encode(y), coder.encode(y, exact=True, thorough=thorough)
    layers, search = ((coder.decode(x) - y).norm(dim=1) for x in codes)
    assert (search <= layers + 1e-4).all()
    assert search.sum() < 0.98 * layers.sum()
    assert (codes[1].count_nonzero(dim=1) <= codes[0].count_nonzero(dim=1)).all()
    sparse = coder.encode(y, exact=True, thorough=thorough, sparse=True)
    torch.testing.assert_close(sparse.to_dense(), codes[1])
    with pytest.raises(ValueError, match="needs exact=True"):
        coder.encode(y, thorough=False)


@pytest.mark.parametrize("options", [{}, {"per_signal": True, "nonnegative": False, "bias": False}])
def test_it_saves_and_loads(options, tmp_path):
    coder, y = trained(**options)
    save(coder, path := tmp_path / "coder.safetensors")
    loaded = load(path)
    assert repr(loaded) == repr(coder)
    assert (loaded.nonnegative, loaded.training) == (coder.nonnegative, False)
    assert torch.equal(loaded(y), coder(y))

    with safetensors.safe_open(path, "pt") as file:
        header = file.metadata()
    for damage in ({"scale": torch.zeros(())}, {"centre": torch.zeros(3)}):
        safetensors.torch.save_file(coder.state_dict() | damage, path, header)
        with pytest.raises(ValueError, match=next(iter(damage))):
            load(path)


def test_export_takes_any_batch():
    coder, y = trained()
    program = torch.export.export(coder, (y,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    torch.testing.assert_close(program.module()(y[:7]), coder(y[:7]))


def test_it_trains_without_values_on_the_meta_device():
    coder = SparseAutoencoder(10, 24, 3, 2).to("meta")
    coder(torch.empty(5, 10, device="meta")).sum().backward()
    assert all(parameter.grad is not None for parameter in coder.parameters())


def test_bad_input():
    for nonzeros in (0, 25):
        with pytest.raises(ValueError, match="between 1 and atoms=24"):
            SparseAutoencoder(10, 24, nonzeros)
    coder = SparseAutoencoder(10, 24, 3)
    with pytest.raises(ValueError, match=r"shape \(..., 10\), not \(10, 4\)"):
        coder.encode(torch.ones(10, 4))
    with pytest.raises(ValueError, match="NaN"):
        coder.encode(torch.full((10,), torch.nan))


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("trains", [False, True])
def test_sparse_codes_are_the_dense_ones_with_the_same_gradients(backend, trains, monkeypatch):
    monkeypatch.setattr("torch_iista.autoencoder.model._CHUNK", 4 * 90)
    coder, y = SparseAutoencoder(6, 90, 2, 2, backend=backend), torch.randn(2, 5, 6)
    coder.scale *= 3
    coder(y)

    def outcome(sparse):
        model, signals = copy.deepcopy(coder).train(trains), y.clone().requires_grad_()
        codes = model.encode(signals, sparse=sparse)
        assert codes.is_sparse == sparse
        loss = (decoded := model.decode(codes)).sin().sum() + codes.sum()
        gradients = torch.autograd.grad(loss, [signals, *model.parameters()])
        return codes.to_dense(), decoded, gradients, model.state_dict()

    torch.testing.assert_close(outcome(True), outcome(False), atol=1e-4, rtol=1e-4)
    for signals in (y[0, 0], y[:0], 0 * y):
        codes = coder.eval().encode(signals, sparse=True)
        assert codes.values().all()
        torch.testing.assert_close(coder.decode(codes), coder(signals))


def test_sparse_codes_keep_only_their_entries_for_backward(monkeypatch):
    monkeypatch.setattr("torch_iista.autoencoder.model._CHUNK", 20 * 500)
    coder, y, saved = SparseAutoencoder(6, 500, 2, 2).eval(), torch.randn(100, 6), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        codes = coder.encode(y, sparse=True)
    assert codes.requires_grad
    held = sum(len(each.values()) if each.is_sparse else each.numel() for each in saved)
    assert held < 10 * (y.numel() + len(codes.values()))
