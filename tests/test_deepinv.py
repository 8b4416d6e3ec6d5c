"""Against the real deepinv. `make test-deepinv` installs it and runs these."""

import deepinv
import pytest
import torch
from deepinv import physics as kinds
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
