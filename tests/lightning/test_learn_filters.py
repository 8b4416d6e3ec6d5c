import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch

from torch_iista import ConvergenceWarning, Convolution, load, save
from torch_iista.lightning import learn_filters
from torch_iista.lightning.data.recordings import Recordings

pytestmark = pytest.mark.slow


def planted(shape, size, events, filters=2, signed=False, noise=0.01):
    """Smooth random filters at random places, which may overlap."""
    random = np.random.default_rng(0)
    (signals, channels, *lengths), dims = shape, len(size)
    waves = random.normal(size=(filters, channels, *size))
    waves = scipy.ndimage.gaussian_filter(waves, (0, 0, *[size[0] / 20] * dims))
    waves = torch.nn.functional.normalize(torch.tensor(waves).float().flatten(1)).view(waves.shape)
    x = torch.zeros(signals, filters, *lengths)
    for signal in np.repeat(range(signals), events):
        place = [random.integers(w // 2, n - w // 2) for w, n in zip(size, lengths, strict=True)]
        height = random.uniform(0.7, 1.5) * (random.choice([-1, 1]) if signed else 1)
        x[(signal, random.integers(filters), *place)] = height
    return waves, x, Convolution(waves)(x) + noise * torch.tensor(random.normal(size=shape)).float()


def scores(waves, x, net, y):
    """The worst waveform's cosine, and the share of events that are found at their exact place."""
    cosines, hits, found = [], 0, net(y)
    for k, wave in enumerate(waves.numpy()):
        overlaps = np.abs(
            [scipy.signal.correlate(f, wave)[len(wave) - 1] for f in net.atoms.numpy()]
        )
        j, *lags = np.unravel_index(overlaps.argmax(), overlaps.shape)
        sizes = zip(lags, wave.shape[1:], net.atoms.shape[2:], strict=True)
        shift = [int(lag) - w // 2 - (own - 1) // 2 for lag, w, own in sizes]
        cosines.append(overlaps.max())
        hits += found[:, j].roll(shift, tuple(range(1, wave.ndim)))[x[:, k] != 0].count_nonzero()
    return min(cosines), hits / x.count_nonzero()


@pytest.mark.parametrize(
    ("shape", "size", "events", "signed"),
    [
        ((40, 2, 150), (15,), 3, False),
        ((1, 1, 8000), (21,), 100, True),
        ((20, 1, 20, 24), (5, 7), 3, False),
        ((20, 1, 8, 8, 8), (3, 3, 3), 3, False),
    ],
    ids=["trials", "a recording", "pictures", "volumes"],
)
def test_planted_waveforms_and_their_events_are_found(shape, size, events, signed):
    waves, x, y = planted(shape, size, events, signed=signed)
    net = learn_filters(y, 2, [width + 2 + width // 8 * 4 for width in size], events, steps=8)
    cosine, recall = scores(waves, x, net, y)
    assert cosine > 0.99
    assert recall > 0.95


@pytest.mark.parametrize("inverted", [0, 0.05])
def test_overlapping_events_may_be_negative_only_if_some_are(inverted):
    waves, x, y = planted((20, 2, 200), (21,), 6)
    flipped = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < inverted
    y = y - 2 * Convolution(waves)(x * flipped)
    assert (learn_filters(y, 2, 27, 6, steps=12)(y) < 0).any() == bool(inverted)


def test_a_rare_waveform_is_learned_beside_a_glitch_in_any_units():
    waves, x, _ = planted((1, 2, 12000), (15,), 200)
    x[0, 1, 2000:] = 0
    y = 1e-6 * Convolution(waves)(x).double()
    y[0, 0, 5000] = 1e-3
    net = learn_filters(y.numpy(), 2, 21, int(x.count_nonzero()), steps=12)
    cosine, recall = scores(waves, x, net, y)
    assert cosine > 0.99
    assert recall > 0.9


@pytest.fixture(scope="module")
def learned():
    y = planted((1, 1, 9000), (25,), 150, filters=1)[2]
    return y, learn_filters(y, 1, 33, 150, steps=4, depth=2)


def test_a_short_piece_gets_the_events_that_it_has_in_the_whole(learned):
    y, net = learned
    place = int(net(y)[0, 0, 100:].argmax()) + 100
    assert net(y[0, :, place - 50 : place + 50])[0, 50] > 1
    assert not net(torch.zeros(1, 5)).any()


def test_separate_events_may_be_upside_down_or_quieter_later():
    waves, x, _ = planted((1, 1, 3000), (15,), 0, filters=1)
    x[..., 25::50] = 1
    y = Convolution(waves)(x) + 0.02 * torch.randn(1, 1, 3000)
    net = learn_filters(y, 1, 21, 60, steps=4, depth=2)
    assert net(-0.7 * y).count_nonzero() == 60
    assert not net(0.04 * torch.randn(1, 3000)).any()


@pytest.mark.parametrize("told", [40, 160])
def test_events_in_one_burst_are_not_taken_for_glitches(told):
    waves, x, y = planted((1, 1, 3000), (21,), 40, filters=1, noise=0)
    x, y = (torch.nn.functional.pad(each, (20_000, 9000)) for each in (x, y))
    y = y + 0.003 * torch.randn(y.shape)
    cosine, recall = scores(waves, x, learn_filters(y, 1, 31, told, steps=told // 6), y)
    assert cosine > 0.99
    assert recall > 0.9


@pytest.mark.parametrize("width", [1, 150], ids=["a spike", "a stuck sensor"])
def test_a_glitch_takes_few_events_from_the_count(width):
    waves, x, y = planted((1, 1, 15_000), (21,), 60, filters=1)
    spiked = y.index_fill(2, 7000 + torch.arange(width), 300)
    assert scores(waves, x, learn_filters(spiked, 1, 31, 60, steps=6), y)[1] > 0.94


def test_a_glitch_in_the_middle_does_not_outweigh_events_near_a_border():
    waves, x, y = planted((1, 1, 60, 60), (7, 7), 12, filters=1)
    x, y = (torch.nn.functional.pad(each, (0, 100, 0, 100)) for each in (x, y))
    spiked = y.clone()
    spiked[..., 100, 100] = 500
    assert scores(waves, x, learn_filters(spiked, 1, 11, 12, steps=8, seed=1), y)[0] > 0.99


@pytest.mark.parametrize("told", [20, 50])
def test_events_of_one_size_are_all_found_though_fewer_are_asked_for(told):
    waves, x, _ = planted((1, 1, 3000), (15,), 0, filters=1)
    x[..., 25::50] = 1
    y = Convolution(waves)(x)
    assert learn_filters(y, 1, 21, told, steps=4, depth=2)(y).count_nonzero() == 60


def test_a_batch_of_rare_events_is_far_shorter_than_the_recording():
    y = planted((1, 1, 200_000), (21,), 10, filters=1)[2]
    assert Recordings(y, 31, 10, events=32).batch(0).numel() < 10_000


def test_the_seed_decides_the_result(learned):
    y, net = learned
    with torch.inference_mode():
        again = learn_filters(y, 1, np.array([33]), torch.tensor(150), steps=4, depth=2)
    assert torch.equal(again.atoms, net.atoms)


def test_it_saves_and_exports_for_any_length(learned, tmp_path):
    y, net = learned
    save(net, tmp_path / "net.safetensors")
    loaded = load(tmp_path / "net.safetensors")
    assert torch.equal(loaded(y), net(y))
    program = torch.export.export(
        loaded, (y[..., :500],), dynamic_shapes=({2: torch.export.Dim.DYNAMIC},)
    )
    torch.testing.assert_close(program.module()(y), net(y))


def test_an_offset_is_named():
    with pytest.warns(ConvergenceWarning, match="subtract the mean"):
        learn_filters(torch.randn(20, 1, 50) + 10, 1, 5, 2, steps=1, depth=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"size": 51}, "longer than the signals"),
        ({"y": torch.randn(4, 50, 2)}, r"longer than the signals: y is \(signals, channels"),
        ({"y": torch.randn(4, 50)}, r"shape \(signals, channels, \*lengths\)"),
        ({"y": torch.randn(0, 2, 50)}, r"not \(0, 2, 50\)"),
        ({"size": (5, 5)}, "one number for each dimension"),
        ({"size": 4.5}, "size must be a whole number"),
        ({"y": torch.full((4, 2, 50), torch.nan)}, r"NaN at index \(0, 0, 0\)"),
        ({"y": torch.randn(4, 2, 1).expand(4, 2, 50)}, "constant"),
        ({"y": torch.randn(4, 2, 50) * 1j}, "complex"),
        ({"filters": 0}, "filters must be"),
        ({"nonzeros": 51}, "nonzeros must lie between 1 and the 50 places"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {"y": torch.randn(4, 2, 50), "filters": 2, "size": 5, "nonzeros": 2}
    with pytest.raises(ValueError, match=message):
        learn_filters(**arguments | changes)
