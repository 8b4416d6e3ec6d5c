"""Against the real deepinv. `make test-deepinv` installs it and runs these."""

import warnings
from types import SimpleNamespace

import deepinv
import pytest
import torch
from deepinv import physics as kinds
from deepinv.physics import generator
from skimage import data

import torch_iista as ti
from torch_iista.deepinv import SparseReconstructor

SIDE = 64


def photographs(channels):
    """Two crops. For MRI, they get a phase that turns slowly."""
    whole = torch.tensor(data.astronaut() / 255).float().permute(2, 0, 1)[:, ::2, ::2]
    crops = torch.stack([whole[:, 30:94, 80:144], whole[:, 150:214, 50:114]])
    if channels == 3:
        return crops
    grey, phase = crops.mean(1, keepdim=True), torch.linspace(0, 1.5, SIDE)
    return grey if channels == 1 else torch.cat([grey * phase.cos(), grey * phase.sin()], 1)


def gaussian():
    taps = (-(torch.arange(-4.0, 5) ** 2) / 3).softmax(0)
    return (taps[:, None] * taps)[None, None]


def lines():
    mask = (torch.rand(2, 1, 1, SIDE) < 0.3).float()
    mask[..., 28:37] = 1
    return mask.expand(2, 2, SIDE, SIDE).clone()


def physics_of(kind, channels):
    shape = (channels, SIDE, SIDE)
    physics = {
        "noise": lambda: kinds.Denoising(),
        "inpainting": lambda: kinds.Inpainting(shape, (torch.rand(2, *shape) < 0.5).float()),
        "blur": lambda: kinds.BlurFFT(shape, gaussian()),
        "valid blur": lambda: kinds.Blur(gaussian()),
        "downsampling": lambda: kinds.Downsampling(shape, "bicubic", factor=2),
        "MRI": lambda: kinds.MRI(lines(), shape),
    }[kind]()
    physics.set_noise_model(kinds.GaussianNoise(0.1 if kind == "noise" else 0.01))
    return physics


CASES = [
    *[(kind, 1) for kind in ("noise", "inpainting", "blur", "valid blur", "downsampling")],
    *[(kind, 3) for kind in ("inpainting", "blur", "downsampling")],
    ("MRI", 2),
]
each_case = pytest.mark.parametrize(("kind", "channels"), CASES)


def psnr(found, clean):
    return -10 * (found - clean).square().mean().log10().item()


@each_case
def test_prox_l2_is_the_damped_inverse_for_a_gamma_for_each_picture(kind, channels):
    physics, gamma = physics_of(kind, channels), torch.tensor([0.5, 20]).view(2, 1, 1, 1)
    y = physics(photographs(channels))
    back = physics.A_adjoint(y)
    u = physics.prox_l2(torch.zeros_like(back), y, gamma)
    assert (physics.A_adjoint(physics.A(u)) + u / gamma - back).norm() < 1e-3 * back.norm()


@each_case
@torch.no_grad()
def test_untrained_it_improves_on_the_measurement(kind, channels):
    physics, clean = physics_of(kind, channels), photographs(channels)
    y = physics(clean)
    plain = physics.A_adjoint(y)
    plain = plain * (plain * clean).sum() / plain.square().sum()
    assert psnr(SparseReconstructor(channels)(y, physics), clean) > psnr(plain, clean) + 0.3


@each_case
def test_it_trains_under_the_trainer_and_loads_as_it_was_saved(kind, channels, tmp_path):
    physics, clean = physics_of(kind, channels), photographs(channels)
    model, y = SparseReconstructor(channels, depth=2), physics(clean)
    before = psnr(model(y, physics), clean)
    batches = torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=clean), batch_size=2)
    deepinv.Trainer(
        model,
        physics,
        torch.optim.Adam(model.parameters(), 1e-3),
        batches,
        epochs=10,
        eval_dataloader=batches,
        online_measurements=True,
        save_path=None,
        device="cpu",
        verbose=False,
        show_progress_bar=False,
    ).train()
    assert psnr(model(y, physics), clean) > before + 0.2
    ti.save(model, path := tmp_path / "model.safetensors")
    torch.testing.assert_close(ti.load(path)(y, physics), model(y, physics))


@each_case
def test_any_network_takes_a_physics(kind, channels):
    physics, layer = physics_of(kind, channels), ti.IISTALayer(self_tuning=True)
    D = ti.Convolution(SparseReconstructor(channels, 1).filters.detach(), 4)
    net, y = ti.UnrolledNet(D, layer, 12, learn_dictionary=True), physics(photographs(channels))
    residual = physics.A(net.decode(net(y, sensing=physics))) - y
    assert residual.norm() < 0.3 * y.norm()
    residual.norm().backward()
    assert net.dictionary.weight.grad.isfinite().all()


def test_gradients_reach_a_blur_that_is_learned():
    kernel, clean = gaussian().requires_grad_(), photographs(1)
    model, y = SparseReconstructor(depth=2), physics_of("blur", 1)(clean)

    def loss(kernel):
        return (model(y, kinds.BlurFFT((1, SIDE, SIDE), kernel)) - clean).square().sum()

    (gradient,) = torch.autograd.grad(loss(kernel), kernel)
    move = 1e-3 * gradient / gradient.norm()
    change = (loss(kernel + move) - loss(kernel - move)) / 2
    assert change.item() == pytest.approx((gradient * move).sum().item(), rel=0.1)


def test_a_physics_that_is_not_linear_is_refused():
    with pytest.raises(TypeError, match="has no A_adjoint"):
        SparseReconstructor()(photographs(1), kinds.Haze())


GREY, COMPLEX, COLOUR = ((channels, SIDE, SIDE) for channels in (1, 2, 3))


def varying_blur():
    ramp = torch.linspace(0, 1, SIDE).expand(SIDE, SIDE)
    filters = torch.stack([gaussian(), gaussian() ** 3 / (gaussian() ** 3).sum()], 2)
    return kinds.SpaceVaryingBlur(filters, torch.stack([ramp, 1 - ramp])[None, None], "reflect")


def tiled_blur():
    tiles = {"patch_size": (32, 32), "stride": (16, 16)}
    maker = generator.TiledBlurGenerator(generator.MotionBlurGenerator((9, 9)), **tiles)
    return kinds.TiledSpaceVaryingBlur(maker.step(1, img_size=GREY[1:])["filters"], **tiles)


def coils():
    ramp = torch.linspace(0, 1.5, SIDE).expand(SIDE, SIDE)
    maps = [ramp.cos(), ramp.sin() * 1j, ramp.T.cos(), ramp.T.sin()]
    return torch.stack(maps)[None] / 2**0.5


def ultrasound():
    elements = torch.stack([torch.linspace(-2e-3, 2e-3, 16), torch.zeros(16)], -1)
    return kinds.UltrasoundPlaneWave(GREY[1:], torch.linspace(-0.3, 0.3, 3), elements, 256, 40e6)


def holes():
    return kinds.Inpainting(GREY, 0.6)


def turned_holes():
    turn, by = deepinv.transform.Rotate(multiples=90), {"theta": torch.tensor([90.0])}
    return kinds.VirtualLinearPhysics(physics=holes(), transform=turn, g_params=by)


def in_turns():
    mask = torch.stack([lines()] * 2, 2)
    mask[:, :, 0, :, ::2] = mask[:, :, 1, :, 1::2] = 0
    return kinds.SequentialMRI(mask)


def tomography(**options):
    return kinds.Tomography(30, SIDE, **{"normalize": True} | options)


def cropped(physics, pixels):
    return kinds.PhysicsCropper(physics, (pixels, pixels))


def scaled(physics):
    return kinds.to_multiscale(physics, GREY, factors=(2,))


#: The channels of the pictures, and what makes the physics.
EVERY = {
    "noise": (1, kinds.Denoising),
    "holes": (3, lambda: kinds.Inpainting(COLOUR, 0.5)),
    "mosaic": (3, lambda: kinds.Demosaicing(COLOUR)),
    "grey from colour": (3, kinds.Decolorize),
    "blur by FFT": (1, lambda: kinds.BlurFFT(GREY, gaussian())),
    **{
        f"{padding} blur": (1, lambda padding=padding: kinds.Blur(gaussian(), padding))
        for padding in ("valid", "circular", "reflect", "replicate", "constant")
    },
    "varying blur": (1, varying_blur),
    "tiled blur": (1, tiled_blur),
    "smaller": (3, lambda: kinds.Downsampling(COLOUR, "bicubic", 2)),
    "smaller, no filter": (1, lambda: kinds.Downsampling(GREY, None, 2)),
    "smaller by no divisor": (1, lambda: kinds.Downsampling(GREY, "gaussian", 3)),
    "smaller, reflected": (1, lambda: kinds.Downsampling(GREY, "bilinear", 2, padding="reflect")),
    "smaller as in MATLAB": (1, lambda: kinds.DownsamplingMatlab(2)),
    "larger": (1, lambda: kinds.Upsampling((1, 2 * SIDE, 2 * SIDE), "bilinear", 2)),
    "random matrix": (1, lambda: kinds.CompressedSensing(1500, GREY)),
    "structured random": (1, lambda: kinds.StructuredRandom(GREY, (1, 48, 48))),
    "one pixel": (1, lambda: kinds.SinglePixelCamera(1500, GREY)),
    "one pixel, slow": (1, lambda: kinds.SinglePixelCamera(800, GREY, fast=False)),
    "spectral": (3, lambda: cropped(kinds.CompressiveSpectralImaging((3, 63, 63)), 1)),
    "unmixing": (3, lambda: kinds.HyperSpectralUnmixing(E=3, C=8)),
    "MRI": (2, lambda: kinds.MRI(lines(), COMPLEX)),
    "MRI in turns": (2, in_turns),
    "coils": (2, lambda: kinds.MultiCoilMRI(lines(), coils(), COMPLEX)),
    "spokes": (2, lambda: kinds.NonCartesianMRI(GREY[1:], 24, 96, coil_maps=coils())),
    "radio": (1, lambda: kinds.RadioInterferometry(GREY[1:], torch.randn(2, 3000).clamp(-3, 3))),
    "ultrasound": (1, ultrasound),
    "tomography": (1, tomography),
    "tomography, unscaled": (1, lambda: tomography(normalize=False)),
    "tomography, loose": (1, lambda: tomography(adjoint_via_backprop=False)),
    "tomography, fan": (1, lambda: tomography(fan_beam=True)),
    "blur, then holes": (1, lambda: kinds.compose(kinds.BlurFFT(GREY, gaussian()), holes())),
    "turned": (1, turned_holes),
    "cropped": (1, lambda: cropped(kinds.Inpainting((1, 60, 60), 0.6), 4)),
    "scaled holes": (1, lambda: scaled(holes())),
    "scaled blur": (1, lambda: scaled(kinds.Blur(gaussian(), "reflect"))),
    "scaled blur by FFT": (1, lambda: scaled(kinds.BlurFFT(GREY, gaussian()))),
    "scaled noise": (1, lambda: scaled(kinds.Denoising())),
}
#: What the model refuses, the shape and dtype of what they measure, and the words of the refusal.
REFUSED = {
    "Pansharpen": (lambda: kinds.Pansharpen(COLOUR), (1, *COLOUR), torch.float, "TensorList"),
    "StackedLinearPhysics": (lambda: holes().stack(holes()), (1, *GREY), torch.float, "TensorList"),
    "DynamicMRI": (
        lambda: kinds.DynamicMRI(torch.ones(1, 2, 3, 16, 16)),
        *((1, 2, 3, 16, 16), torch.float, "must come as a batch"),
    ),
    "CompressiveSpectralImaging": (  # its adjoint is right only for odd sizes
        lambda: kinds.CompressiveSpectralImaging((3, 16, 16)),
        *((1, 3, 16, 16), torch.float, "not the adjoint"),
    ),
    "PtychographyLinearOperator": (
        lambda: kinds.PtychographyLinearOperator(GREY),
        *((1, *GREY), torch.cfloat, "as two channels"),
    ),
}
#: Base classes, and those that need a GPU or a library that pip does not have.
NOT_RUN = {"LinearPhysics", "DecomposablePhysics", "TomographyWithAstra", "PET"}


def test_no_linear_physics_is_left_out():
    classes = (each for each in vars(kinds).values() if isinstance(each, type))
    linear = {each.__name__ for each in classes if issubclass(each, kinds.LinearPhysics)}
    assert linear == {type(make()).__name__ for _, make in EVERY.values()} | {*REFUSED} | NOT_RUN


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize("is_told", [False, True])
@pytest.mark.filterwarnings("ignore:.*A_adjoint that is off")
@torch.no_grad()
def test_pretrained_it_beats_the_pseudo_inverse_at_any_scale(name, is_told, request):
    if name == "larger" and not is_told:
        request.applymarker(pytest.mark.xfail(reason="it takes grain for noise", strict=True))
    channels, make = EVERY[name]
    physics, clean, model = make(), photographs(channels), SparseReconstructor(pretrained=True)
    y = physics.A(clean)
    y = y + (level := 0.01 * y.std().item()) * torch.randn_like(y) * (y != 0)
    sigma = level if is_told else None
    found, trivial = model(y, physics, sigma), physics.A_dagger(y)
    assert psnr(found, clean) > psnr(trivial, clean) - 0.01
    assert psnr(1e6 * model(1e-6 * y, physics, sigma and 1e-6 * sigma), found) > 50
    assert SparseReconstructor(channels, depth=2)(y, physics).isfinite().all()


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_batch_of_real_pictures_is_refused_by_name(name):
    make, shape, dtype, words = REFUSED[name]
    physics = make()
    with pytest.raises((TypeError, ValueError), match=words):
        SparseReconstructor(pretrained=True)(physics.A(torch.rand(shape, dtype=dtype)), physics)


def test_a_loose_adjoint_gives_a_warning_and_an_exact_one_none():
    model, clean = SparseReconstructor(depth=1), photographs(1)
    loose, exact = tomography(adjoint_via_backprop=False), tomography()
    with pytest.warns(UserWarning, match="A_adjoint that is off"):
        model(loose.A(clean), loose)
    with warnings.catch_warnings(action="error"):
        model(exact.A(clean), exact)


@pytest.mark.parametrize("pretrained", [False, True])
@torch.no_grad()
def test_tomography_takes_few_products_and_loses_nothing_by_it(pretrained, monkeypatch):
    physics, model = tomography(), SparseReconstructor(pretrained=pretrained)
    y, calls, project = physics.A(clean := photographs(1)), [], physics.A
    y += 0.002 * torch.randn_like(y)

    def slow_prox(z, y, gamma):
        return physics.prox_l2(z, y, gamma, max_iter=200, tol=1e-6)

    exact = model(y, SimpleNamespace(A=project, A_adjoint=physics.A_adjoint, prox_l2=slow_prox))
    monkeypatch.setattr(physics, "A", lambda x, **more: calls.append(1) or project(x, **more))
    found = model(y, physics)
    assert len(calls) <= 531 / 3
    assert psnr(found, clean) > psnr(exact, clean) - 0.05


@torch.no_grad()
def test_as_a_denoiser_it_serves_plug_and_play_and_dpir_better_than_total_variation():
    def scores(denoiser):
        prior = optim.PnP(denoiser)
        hqs = optim.HQS(optim.L2(), prior, stepsize=20.0, sigma_denoiser=0.03, max_iter=8)
        methods = hqs, optim.DPIR(0.01, denoiser=denoiser)
        return torch.tensor([psnr(method(y, physics), clean) for method in methods])

    def variation(x, sigma):
        return deepinv.models.TVDenoiser(n_it_max=100)(x, 0.7 * sigma)

    physics, clean, optim = physics_of("blur", 1), photographs(1), deepinv.optim
    y = physics(clean)
    assert (scores(SparseReconstructor(pretrained=True)) > scores(variation) + 0.3).all()


@pytest.mark.parametrize("sigma", [0, 0.05, 0.3])
@pytest.mark.parametrize("name", ["blur", "smaller by 4", "smaller by 8"])
@torch.no_grad()
def test_neither_rounding_nor_very_faint_noise_is_amplified(name, sigma):
    physics = {
        "blur": kinds.BlurFFT(GREY, kinds.functional.gaussian_blur(sigma=(2.0, 2.0))),
        "smaller by 4": kinds.Downsampling(GREY, "gaussian", 4),
        "smaller by 8": kinds.Downsampling(GREY, "bicubic", 8),
    }[name]
    y, model = physics.A(clean := photographs(1)), SparseReconstructor(pretrained=True)
    y += sigma / 255 * torch.randn_like(y)
    untrained = psnr(SparseReconstructor()(y, physics), clean)
    assert min(psnr(model(y, physics, told), clean) for told in (None, sigma / 255)) > untrained


@pytest.mark.parametrize(("name", "sigma"), [("box", 0.3), ("box", 2), ("mild", 0.3), ("small", 5)])
@torch.no_grad()
def test_it_beats_the_best_damped_inverse_whether_it_is_told_sigma_or_not(name, sigma):
    physics = {
        "box": kinds.BlurFFT(GREY, torch.ones(1, 1, 9, 9) / 81),
        "mild": kinds.BlurFFT(GREY, kinds.functional.gaussian_blur(sigma=(1.0, 1.0))),
        "small": kinds.Downsampling(GREY, "gaussian", 4),
    }[name]
    y, model = physics.A(clean := photographs(1)), SparseReconstructor(pretrained=True)
    y += sigma / 255 * torch.randn_like(y)
    flat = clean.mean((2, 3), keepdim=True).expand_as(clean)
    best = max(psnr(physics.prox_l2(flat, y, 2.0**power), clean) for power in range(20))
    assert min(psnr(model(y, physics, told), clean) for told in (None, sigma / 255)) > best


@torch.no_grad()
def test_a_subclass_serves_where_a_true_denoiser_is_needed():
    class Denoiser(SparseReconstructor, deepinv.models.Denoiser):
        pass

    y = 0.02 * torch.poisson((clean := photographs(1)[:1]) / 0.02)  # it takes no larger batch
    found = deepinv.models.AnscombeDenoiser(Denoiser(pretrained=True))(y, 0.0, gain=0.02)
    assert psnr(found, clean) > psnr(y, clean) + 2
