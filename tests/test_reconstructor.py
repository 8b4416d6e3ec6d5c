"""`SparseReconstructor` without deepinv. `test_deepinv.py` tries it with the real package."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import lightning
import pytest
import torch
from torch.nn import functional

import torch_iista as ti
from torch_iista.deepinv import SparseReconstructor
from torch_iista.deepinv.inverse import Invertible
from torch_iista.lightning.data.measurements import Measurement, Task

TRAINING = Path(__file__).parents[1] / "training"


def pictures(batch=1, channels=1, size=(37, 50)):
    """Smooth shading with a few edges."""
    coarse = torch.rand(2, batch, channels, 3, 3)
    shading = functional.interpolate(coarse[0], size, mode="bicubic")
    return (shading + functional.interpolate(coarse[1], size)) / 2


def holes(mask):
    return SimpleNamespace(A=mask.mul, A_adjoint=mask.mul)


def decibels_better(found, given, clean):
    return 20 * ((given - clean).norm() / (found - clean).norm()).log10()


@pytest.mark.parametrize("channels", [1, 2, 3])
@torch.no_grad()
def test_untrained_it_removes_noise_of_any_level_and_fills_holes(channels):
    model, clean = SparseReconstructor(channels), pictures(3, channels)
    mask = torch.rand(3, 1, 37, 50) < torch.tensor([1, 1, 0.4]).view(3, 1, 1, 1)
    y = mask * (clean + torch.tensor([0.04, 0.2, 0]).view(3, 1, 1, 1) * torch.randn_like(clean))
    gains = map(decibels_better, model(y, holes(mask)), y, clean)
    assert all(gain > least for gain, least in zip(gains, (4, 4, 20), strict=True))


@torch.no_grad()
def test_it_follows_the_scale_of_y_and_of_the_physics_and_needs_no_inverse():
    model, tasks = SparseReconstructor(depth=3), [Task("blur", 1.0, 5), Task("lines", 0.5, 5)]
    physics = Measurement(tasks, (37, 50))
    found = model(y := physics.measure(pictures(2)), physics)
    torch.testing.assert_close(model(255 * y, physics) / 255, found, atol=1e-4, rtol=0)
    bare = SimpleNamespace(A=lambda u: 30 * physics.A(u), A_adjoint=lambda y: 30 * physics.A(y))
    torch.testing.assert_close(model(30 * y, bare), found, atol=3e-3, rtol=0)


@pytest.mark.parametrize("size", [(1, 1), (3, 9)])
@pytest.mark.parametrize(("shared", "channels"), [(False, 1), (True, 2), (True, 3)])
def test_tiny_and_blank_pictures_have_finite_gradients(size, shared, channels):
    model, y = SparseReconstructor(depth=2, shared=shared), torch.rand(3, channels, *size)
    mask = torch.tensor([1.0, 1, 0]).view(3, 1, 1, 1)
    y[1:] = 0
    found = model(y.requires_grad_(), holes(mask))
    found.square().sum().backward()
    assert found.shape == y.shape
    assert not found[1:].any()
    assert all(each.grad.isfinite().all() for each in [y, *model.parameters()])


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model, self.losses = SparseReconstructor(depth=2, width=8), []

    def training_step(self, batch):
        clean, y, mask = batch
        self.losses.append(loss := functional.mse_loss(self.model(y, holes(mask)), clean))
        return loss.log()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-3)


def test_it_trains_under_lightning_and_loads_as_it_was_saved(tmp_path):
    clean, mask = pictures(2, size=(16, 16)), torch.rand(2, 1, 16, 16) < 0.6
    module, y = Module(), mask * (clean + 0.1 * torch.randn_like(clean))
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
    trainer.fit(module, torch.utils.data.DataLoader([(clean, y, mask)] * 10, batch_size=None))
    assert module.losses[-1] < 0.8 * module.losses[0]
    ti.save(module.model, path := tmp_path / "model.safetensors")
    assert torch.equal(ti.load(path)(y, holes(mask)), module.model(y, holes(mask)))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (torch.ones(1, 3, 8, 8), r"\(\.\.\., 1, height, width\)"),
        (torch.ones(1, 8, 8), "must come as a batch"),
        (torch.ones(1, 1, 8, 8, dtype=torch.cfloat), "as two channels"),
        (torch.ones(1, 1, 8, 8, dtype=torch.float64), "convert one of them"),
        (torch.full((1, 1, 8, 8), torch.nan), "y must be finite"),
    ],
)
def test_bad_measurements_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        SparseReconstructor(depth=1)(y, holes(torch.ones(8, 8)))


def test_the_examples_total_variation_agrees_with_scikit_image(monkeypatch):
    restoration = pytest.importorskip("skimage.restoration")
    monkeypatch.syspath_prepend(TRAINING)
    total_variation = runpy.run_path(str(TRAINING / "restorers.py"))["total_variation"]
    physics = Measurement([Task("noise", 0, 25)], (37, 50))
    y = physics.measure(pictures())
    expected = restoration.denoise_tv_chambolle(y[0, 0].numpy(), 0.08, 1e-9, max_num_iter=1000)
    found = total_variation(y, physics, 0.08)[0, 0]
    torch.testing.assert_close(found, torch.tensor(expected), atol=5e-3, rtol=0)


def blur(size=(24, 24)):
    return Measurement([Task("blur", 1.0, 5)] * 2, size)


def with_prox(physics, prox):
    return SimpleNamespace(A=physics.A, A_adjoint=physics.A_adjoint, prox_l2=prox)


@pytest.mark.parametrize("error", [ValueError, RuntimeError, NotImplementedError, AttributeError])
@pytest.mark.filterwarnings("error")
@torch.no_grad()
def test_a_prox_that_raises_gives_way_to_our_solver(error):
    def refuse(z, y, gamma):
        raise error("not for this gamma")

    model, physics = SparseReconstructor(depth=2), blur()
    y = physics.measure(pictures(2, size=(24, 24)))
    found = model(y, with_prox(physics, refuse))
    torch.testing.assert_close(found, model(y, physics), atol=5e-3, rtol=0)


@torch.no_grad()
def test_a_wrong_prox_gives_way_too_and_is_named():
    model, physics = SparseReconstructor(depth=2), blur()
    y = physics.measure(pictures(2, size=(24, 24)))
    with pytest.warns(UserWarning, match="does not minimise.*slower solver"):
        found = model(y, with_prox(physics, lambda z, y, gamma: y))
    torch.testing.assert_close(found, model(y, physics), atol=5e-3, rtol=0)


@torch.no_grad()
def test_a_prox_with_an_absolute_tolerance_does_not_see_the_scale_of_y():
    def lazy(z, y, gamma):
        return z if y.norm() < 1e-3 else physics.prox_l2(z, y, gamma)

    model, physics = SparseReconstructor(depth=2), blur()
    y = physics.measure(pictures(2, size=(24, 24)))
    found = 1e6 * model(1e-6 * y, with_prox(physics, lazy))
    torch.testing.assert_close(found, model(y, physics), atol=1e-4, rtol=0)


@pytest.mark.parametrize("factor", [0.99, 1.01])
@torch.no_grad()
def test_an_adjoint_may_be_a_little_off_but_not_far(factor):
    def off_by(factor):
        return SimpleNamespace(A=physics.A, A_adjoint=lambda y: factor * physics.A_adjoint(y))

    model, physics = SparseReconstructor(depth=2), blur()
    y = physics.measure(pictures(2, size=(24, 24)))
    with pytest.warns(UserWarning, match="A_adjoint that is off"):
        found = model(y, off_by(factor))
    torch.testing.assert_close(found, model(y, physics), atol=0.01, rtol=0)
    with pytest.raises(ValueError, match="not the adjoint"):
        model(y, off_by(factor**5))


@torch.no_grad()
def test_each_solve_starts_from_the_last():
    physics = blur()
    y, gamma = physics.measure(pictures(2, size=(24, 24))), torch.full((2,), 0.002)
    exact = physics.prox_l2(torch.zeros_like(y), y, 500.0)
    bare = Invertible(with_prox(physics, None), ti.Convolution(torch.ones(1, 1, 1, 1)), 6)
    sensing = bare.sensing_for(y)
    errors = [(sensing.damped_inverse(k * y, gamma) / k - exact).norm() for k in range(1, 9)]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0] / 2  # from a cold start, they would all be equal


def test_a_list_of_tensors_from_deepinv_is_refused_by_name():
    parts = type("TensorList", (list,), {})([torch.ones(1, 8, 8)] * 2)
    with pytest.raises(TypeError, match="y is a TensorList"):
        SparseReconstructor(depth=1)(parts, holes(torch.ones(8, 8)))


@torch.no_grad()
def test_untrained_it_leaves_no_more_of_y_than_the_noise_that_it_is_told():
    model, y = SparseReconstructor(depth=2), torch.rand(3, 1, 20, 20)
    sigma = torch.tensor([0.0, 0.01, 5.0])
    found = model(y, sigma=sigma)
    torch.testing.assert_close((found - y).flatten(1).std(1)[:2], sigma[:2], atol=1e-3, rtol=0)
    assert torch.equal(found[2], model(y)[2])


@torch.no_grad()
def test_it_is_called_as_a_denoiser_or_a_reconstructor():
    model, y = SparseReconstructor(depth=1), torch.rand(2, 1, 12, 12)
    expected = model(y, holes(torch.ones(12, 12)), sigma=0.02, x_gt=None, compute_metrics=False)
    for sigma in (0.02, [0.02], torch.tensor(0.02), torch.full((2, 1, 1, 1), 0.02)):
        torch.testing.assert_close(model(y, sigma), expected, atol=1e-4, rtol=0)
    from_matrix = model(y.flatten(1), torch.eye(144), 0.02)
    torch.testing.assert_close(from_matrix, expected, atol=1e-4, rtol=0)
    with pytest.raises(TypeError, match="sigma was given twice"):
        model(y, 0.1, sigma=0.1)


@pytest.mark.parametrize(
    "sigma", [-0.1, torch.nan, torch.inf, [0.1] * 3, torch.ones(2, 1, 12, 12), [], "low"]
)
def test_a_bad_sigma_is_named(sigma):
    with pytest.raises((TypeError, ValueError), match="sigma must"):
        SparseReconstructor(depth=1)(torch.rand(2, 1, 12, 12), sigma=sigma)
