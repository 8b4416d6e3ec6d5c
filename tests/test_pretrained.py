"""The weights that come with the package, on photographs that training never saw."""

import copy
import pickle
from types import SimpleNamespace

import pytest
import torch
from skimage import data, restoration

import torch_iista as ti
from torch_iista.deepinv import SparseReconstructor
from torch_iista.deepinv.reconstructor import WEIGHTS
from torch_iista.lightning.data.measurements import Measurement, Task

SIZE = (96, 96)
pytestmark = pytest.mark.filterwarnings("error:the layers diverged")


@pytest.fixture(scope="module")
def model():
    return SparseReconstructor(pretrained=True).requires_grad_(False)


@pytest.fixture(scope="module")
def colour():
    crops = data.astronaut()[60:156, 170:266], data.coffee()[100:196, 150:246]
    return torch.stack([torch.tensor(each / 255).float().permute(2, 0, 1) for each in crops])


@pytest.fixture(scope="module")
def grey():
    crops = data.camera()[90:186, 200:296], data.coins()[100:196, 100:196]
    return torch.stack([torch.tensor(each / 255).float()[None] for each in crops])


def psnrs(found, clean):
    return -10 * (found - clean).square().mean((1, 2, 3)).log10()


def test_the_weights_are_small_and_are_a_model_file(model):
    assert len(WEIGHTS.read_bytes()) <= 3e6
    torch.testing.assert_close(ti.load(WEIGHTS).float().state_dict(), model.state_dict())


@pytest.mark.parametrize("sigma", [0.5, 2, 10, 100])
@pytest.mark.parametrize("is_told", [False, True])
def test_it_is_never_worse_than_its_input(model, grey, colour, sigma, is_told):
    for clean in (grey, colour):
        y = clean + sigma / 255 * torch.randn_like(clean)
        gains = psnrs(model(y, sigma / 255 if is_told else None), clean) - psnrs(y, clean)
        assert gains.min() > (2 if sigma >= 10 else -0.02)


@pytest.mark.parametrize("kind", ["noise 0", "mask 0.9", "blur 1", "smaller 2", "lines 0.3"])
def test_it_keeps_exact_measurements(model, grey, kind):
    physics = Measurement([Task(kind.split()[0], float(kind.split()[1]), 0)] * 2, SIZE)
    y, share = physics.A(grey), physics.mask.mean()
    for sigma in (None, 0):
        assert (psnrs(physics.A(model(y, physics, sigma)), y) + 10 * share.log10()).min() > 50


def test_it_denoises_better_than_total_variation_at_its_best(model, grey):
    y = grey + 0.1 * torch.randn_like(grey)
    weights = (0.05, 0.065, 0.08, 0.1)
    rivals = [restoration.denoise_tv_chambolle(y.numpy(), w, channel_axis=0) for w in weights]
    best = torch.stack([psnrs(torch.tensor(each), grey) for each in rivals]).amax(0)
    assert (psnrs(model(y), grey) > best + 0.5).all()


def test_channels_help_each_other(model, colour):
    physics = Measurement([Task("mosaic", 0, 0)] * 2, SIZE, 3)
    y, masks = physics.A(colour), physics.mask.flatten(0, 1)[:, None]
    apart = model(y.flatten(0, 1)[:, None], SimpleNamespace(A=masks.mul, A_adjoint=masks.mul))
    assert (psnrs(model(y, physics), colour) > psnrs(apart.view_as(y), colour) + 3).all()


def test_the_phase_of_a_complex_picture_does_not_matter(model, grey):
    physics = Measurement([Task("lines", 0.3, 2)] * 2, SIZE, 2)
    scores = []
    for phase in torch.tensor([0.0, 2.0]):
        clean = grey * torch.stack([phase.cos(), phase.sin()]).view(2, 1, 1)
        scores.append(psnrs(model(y := physics.A(clean), physics), clean))
        assert (scores[-1] > psnrs(y, clean) + 3).all()
    torch.testing.assert_close(*scores, atol=0.1, rtol=0)


@pytest.mark.parametrize("sigma", [None, 0.02])
def test_it_follows_the_scale_of_y_and_of_the_physics_and_of_no_other_picture(model, grey, sigma):
    physics = Measurement([Task("blur", 1.0, 5)] * 2, SIZE)
    found = model(y := physics.measure(grey), physics, sigma)
    scales = torch.tensor([1e-6, 1e6]).view(2, 1, 1, 1)
    scaled = model(scales * y, physics, sigma and scales * sigma) / scales
    torch.testing.assert_close(scaled, found, atol=1e-3, rtol=0)
    larger = SimpleNamespace(
        A=lambda u: 30 * physics.A(u),
        A_adjoint=lambda y: 30 * physics.A_adjoint(y),
        prox_l2=lambda z, y, gamma: physics.prox_l2(z, y / 30, 900 * gamma),
    )
    torch.testing.assert_close(
        model(30 * y, larger, sigma and 30 * sigma), found, atol=1e-3, rtol=0
    )


def test_it_is_copied_saved_and_run_in_other_precisions(model, colour, tmp_path):
    y = colour[..., :30, :41] + 0.1 * torch.randn(2, 3, 30, 41)
    found = model(y)
    ti.save(model, tmp_path / "model.safetensors")
    for other in (pickle.loads(pickle.dumps(model)), ti.load(tmp_path / "model.safetensors")):
        torch.testing.assert_close(other(y), found)
    double = copy.deepcopy(model).double()(y.double())
    torch.testing.assert_close(double.float(), found, atol=1e-3, rtol=0)
    with torch.autocast("cpu"):
        assert psnrs(model(y), found).min() > 50


def test_its_gradient_is_that_of_its_result(model, grey):
    y = (grey[:1, :, :16, :16] + 0.05 * torch.randn(16, 16)).double().requires_grad_()
    double, (move, weights) = copy.deepcopy(model).double(), torch.randn(2, 16, 16).double()
    (gradient,) = torch.autograd.grad((double(y) * weights).sum(), y)
    change = ((double(y + 1e-7 * move) - double(y - 1e-7 * move)) * weights).sum() / 2e-7
    assert change.item() == pytest.approx((gradient * move).sum().item(), rel=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"depth": 4}, "leave out"), ({"width": 8}, "leave out"), ({"pretrained": "a.pt"}, "load")],
)
def test_what_the_weights_cannot_be_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SparseReconstructor(**{"pretrained": True} | options)


def test_steps_that_diverge_are_reported(model, grey):
    steep = copy.deepcopy(model)
    for stage in steep.stages:
        stage.layer.raw_tau += 3
    with pytest.warns(UserWarning, match="the layers diverged"):
        steep(grey)


def test_it_takes_no_more_than_a_given_sigma_even_from_a_strange_picture(model):
    stars = (torch.rand(1, 1, *SIZE) < 0.02).float()
    y = stars + 0.01 * torch.randn_like(stars)
    assert (model(y, 0.01) - y).std() < 0.0105


@pytest.mark.parametrize("name", ["grass", "gravel", "hubble_deep_field"])
@pytest.mark.parametrize("sigma", [0.5, 2])
def test_given_sigma_it_spares_a_picture_that_looks_like_noise(model, name, sigma):
    crop = torch.tensor(getattr(data, name)()[200:296, 200:296] / 255).float()
    clean = torch.atleast_3d(crop).mean(2)[None, None]
    y = clean + sigma / 255 * torch.randn_like(clean)
    assert psnrs(model(y, sigma / 255), clean) > psnrs(y, clean) - 0.02


def test_channels_that_come_last_are_noticed(model):
    with pytest.warns(UserWarning, match="channels come last"):
        model(torch.rand(1, 9, 12, 3))


def test_a_blurred_picture_may_be_rounded_to_eight_bits(model, grey):
    physics = Measurement([Task("blur", 2, 0)] * 2, SIZE)
    y = (255 * physics.A(grey)).round() / 255
    assert (psnrs(model(y, physics), grey) > psnrs(y, grey) + 2).all()


@pytest.mark.parametrize("kind", ["noise 0 25", "mask 0.3 5", "blur 2 1", "lines 0.4 0"])
def test_a_faint_picture_on_a_high_offset_is_restored_as_well(model, grey, kind):
    name, *numbers = kind.split()
    physics = Measurement([Task(name, *map(float, numbers))] * 2, SIZE)
    y = physics.measure(grey)
    raised = model(y + physics.A(torch.full_like(grey, 1000)), physics) - 1000
    assert (psnrs(raised, grey) > psnrs(model(y, physics), grey) - 0.5).all()


@pytest.mark.parametrize("kind", ["defocus", "lines", "scattered"])
@pytest.mark.filterwarnings("error")
def test_a_blank_picture_stays_blank(model, kind):
    physics, blank = Measurement([Task(kind, 0.7, 0)] * 4, SIZE), torch.ones(4, 1, *SIZE)
    torch.testing.assert_close(model(physics.A(blank), physics), blank, atol=1e-4, rtol=0)
