"""The simulated pictures and measurements on which a reconstructor trains."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

from torch_iista.lightning.data import photographs
from torch_iista.lightning.data.dead_leaves import dead_leaves
from torch_iista.lightning.data.measurements import Measurement, Task
from torch_iista.lightning.data.pictures import MIX, Pictures

AMOUNTS = {"mask": 0.5, "samples": 0.5, "holes": 3, "blur": 1, "streak": 3, "shake": 4}
AMOUNTS |= {"noise": 0, "mosaic": 1, "smaller": 3, "lines": 0.5, "scattered": 0.5, "angles": 4}
AMOUNTS |= {"defocus": 1.6}


@pytest.mark.parametrize("kind", AMOUNTS)
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_the_adjoint_and_the_prox_are_those_of_the_matrix(kind, channels):
    physics, shape = Measurement([Task(kind, AMOUNTS[kind], 0)], (6, 9), channels), (channels, 6, 9)
    basis = torch.eye(54 * channels)
    A = physics.A(basis.view(-1, *shape)).flatten(1).T
    torch.testing.assert_close(physics.A_adjoint(basis.view(-1, *shape)).flatten(1), A)
    z, y = torch.randn(2, 1, *shape)
    expected = torch.linalg.solve(7 * A.T @ A + basis, 7 * A.T @ y.flatten() + z.flatten())
    torch.testing.assert_close(physics.prox_l2(z, y, 7.0).flatten(), expected, atol=1e-4, rtol=0)


def test_a_blur_with_a_margin_is_scipys_inside_it():
    picture = torch.rand(1, 1, 30, 30)
    physics = Measurement([Task("blur", 1, 0)], (30, 30), margin=5)
    expected = np.pad(ndimage.gaussian_filter(picture[0, 0].numpy(), 1)[5:-5, 5:-5], 5)
    np.testing.assert_allclose(physics.A(picture)[0, 0], expected, atol=1e-4)
    assert physics.prox_l2 is None


def test_a_defocus_is_a_moving_mean_or_has_the_area_of_a_disc():
    point = torch.zeros(1, 1, 30, 30)
    point[..., 12, 17] = 1
    spread = Measurement([Task("defocus", 4, 0)] * 20, (30, 30)).A(point)[:, 0].numpy()
    is_square = abs(spread - ndimage.uniform_filter(point[0, 0].numpy(), 9)).max((1, 2)) < 1e-6
    assert 0 < is_square.sum() < 20
    np.testing.assert_allclose(1 / spread[~is_square, 12, 17], np.pi * 4**2, rtol=0.02)


def test_dead_leaves_follow_their_seed_and_have_the_spectrum_of_photographs():
    pictures, again = (torch.stack(dead_leaves(np.random.default_rng(3), 12, 64)) for _ in range(2))
    assert torch.equal(pictures, again)
    assert 0 <= pictures.min() < pictures.max() <= 1
    power = torch.fft.rfft(pictures.mean(1) * torch.hann_window(64)).abs().square().mean((0, 1))
    assert -2.2 < np.polyfit(np.log(np.arange(3, 25)), power[3:25].log(), 1)[0] < -0.8


def test_batches_follow_the_step_and_hold_every_kind():
    data, state = Pictures(count=2, crop=24), torch.get_rng_state()
    batches = [data.batch(step) for step in range(100)]
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(data.batch(7).y, batches[7].y)
    assert {kind for each in batches for kind in each.kinds} == MIX.keys()
    assert {each.clean.shape[1] for each in batches} == {1, 2, 3}
    assert all(each.y.isfinite().all() for each in batches)


def test_blurs_come_with_noise_of_every_strength_down_to_none():
    data = Pictures(count=2, crop=24, kinds=["blur"], batch_size=10)
    sigmas = 255 * np.concatenate([data.batch(step).physics.sigma for step in range(60)], None)
    assert np.histogram(sigmas, [0, 1e-9, 0.1, 0.3, 1, 3, 10, 30])[0].min() > 5


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "P", "L", "I;16"])
def test_a_file_is_read_in_colour_as_pillow_shows_it(mode, tmp_path):
    image = Image.fromarray(np.random.default_rng(0).integers(256, size=(9, 7, 3), dtype=np.uint8))
    image = image.convert("L").convert("I").convert(mode) if mode == "I;16" else image.convert(mode)
    image.save(tmp_path / "a.png")
    (found,) = photographs.read_all([tmp_path / "a.png"], 4, colour=True)
    expected = np.asarray(image.convert("RGB")) / (65535 if mode == "I;16" else 255)
    np.testing.assert_allclose(found.permute(1, 2, 0), expected, atol=1e-6)


def test_a_colour_patch_is_the_same_patch_of_each_channel():
    picture = torch.rand(3, 9, 11)
    colour, *greys = (
        photographs.PatchSampler([each], 4)(np.random.default_rng(0), 5)
        for each in (picture, *picture)
    )
    assert torch.equal(colour, torch.cat(greys, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"crop": 64}, "multiple of 24"),
        ({"channels": [4]}, "channels must"),
        ({"channels": []}, "channels must"),
        ({"kinds": ["fog"]}, "kinds must"),
        ({"kinds": ["mosaic"], "channels": [1]}, "not simulated for 1 channel"),
        ({"folder": "nowhere"}, "no such folder"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, OSError), match=message):
        Pictures(**{"count": 1} | options)
