"""learn_dictionary on signals as they come: padded, with massive ones, or made of spectra."""

import itertools

import numpy as np
import pytest
import torch
from torch.nn.functional import normalize
from torch.utils.data import DataLoader, TensorDataset

from torch_iista.autoencoder.objectives import first_coder
from torch_iista.lightning import learn_dictionary, signal_data
from torch_iista.lightning.data import unlabelled
from torch_iista.sklearn import DictionaryLearning

pytestmark = pytest.mark.slow
_random = torch.Generator().manual_seed(1)
ATOMS = normalize(torch.randn(24, 16, generator=_random))
Y = (torch.rand(1200, 24, generator=_random) < 2 / 24).float() @ ATOMS
Y += 0.01 * torch.randn(Y.shape, generator=_random)
REAL = torch.arange(12) < torch.randint(13, (100, 1), generator=_random)
PADDED = Y.view(100, 12, 16).where(REAL[..., None], torch.nan)


def learn(signals, steps=2, **options):
    return learn_dictionary(signals, 24, 2, steps=steps, batch_size=64, depth=2, **options)


def test_a_mask_is_the_same_as_leaving_the_signals_out():
    expected = learn(PADDED[REAL]).state_dict()
    for signals, mask in [
        (PADDED.numpy(), REAL.long()),
        (iter(PADDED.split(7)), iter(REAL.split(7))),
        (DataLoader(TensorDataset(PADDED, REAL), 7), lambda item: item[1]),
    ]:
        torch.testing.assert_close(learn(signals, mask=mask).state_dict(), expected)


def test_masks_keep_step_with_a_stream_that_starts_again(monkeypatch):
    monkeypatch.setattr(unlabelled, "_POOL_SIGNALS", 100)
    loader, masks = DataLoader(PADDED, 7), REAL.split(7)
    seen = torch.cat([*map(signal_data(loader, 50, mask=masks).batch, range(40))])
    assert torch.equal(seen.unique(dim=0), PADDED[REAL].unique(dim=0))
    with pytest.raises(ValueError, match="mask ran out"):
        signal_data(loader, 50, mask=iter(masks)).batch(40)


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        (PADDED, {"mask": REAL.T}, r"mask .* must be \(100, 12\), not \(12, 100\)"),
        (PADDED, {"mask": 2 * REAL}, "mask must hold only"),
        (PADDED, {"mask": REAL & False}, "mask leaves no signals"),
        (PADDED, {"mask": REAL | True}, "has NaN"),
        ([PADDED], {"mask": [REAL & False]}, "mask leaves no signals"),
        ([PADDED], {"mask": [REAL[0]]}, "the mask of batch 0"),
        ([PADDED], {"mask": [REAL, REAL]}, "mask has 2 entries"),
        (itertools.repeat(Y[0]), {"mask": itertools.repeat(False)}, "mask leaves no signals"),
        (Y, {"start": ATOMS.T, "nonnegative_atoms": True}, "start has negative entries"),
    ],
)
def test_bad_input_is_named(signals, options, message, monkeypatch):
    monkeypatch.setattr(unlabelled, "_MOST_EMPTY_BATCHES", 5)
    with pytest.raises(ValueError, match=message):
        learn(signals, **options)


@pytest.mark.parametrize("spread", [0, 200])
def test_massive_signals_do_no_harm(spread):
    massive = 300 * ATOMS[:5].sum(0) + spread * torch.randn(540, 16, generator=_random)
    # A few atoms are spare, since the massive signals earn some.
    with pytest.warns(UserWarning, match="left out as outliers"):
        coder = learn_dictionary(torch.cat([massive, Y]), 28, 2, steps=120, batch_size=128, depth=2)
    assert ((ATOMS @ coder.atoms).amax(1) > 0.95).sum() >= 20
    assert coder.encode(Y).count_nonzero() / len(Y) == pytest.approx(2, rel=0.05)


def test_a_long_tail_is_not_taken_for_massive_signals():
    y = normalize(Y) * torch.linspace(-7, 0, len(Y))[:, None].exp()
    coder = first_coder(y, np.random.default_rng(0), {"atoms": 4, "nonzeros": 1, "bias": False})
    assert coder.scale.item() == pytest.approx(y.norm(dim=1).mean().item())


def test_a_checkpoint_knows_signals_of_the_same_norms_apart():
    state = signal_data(normalize(Y)).state_dict()
    for other in (normalize(Y + 0.1), -normalize(Y), normalize(Y).flip(1)):
        with pytest.raises(ValueError, match="data have changed"):
            signal_data(other).load_state_dict(state)
    signal_data(normalize(Y.double())).load_state_dict(state)
    signal_data(normalize(Y)).load_state_dict({"fingerprint": state["fingerprint"]})


def alike_spectra(random, count):
    waves = np.sin(random.normal(size=(count, 40)).cumsum(1))
    return normalize(torch.from_numpy(1 + 0.8 * waves))


def test_alike_spectra_are_found_though_one_is_dark_and_one_rare():
    random = np.random.default_rng(0)
    spectra = alike_spectra(random, 4)
    shares = random.dirichlet([0.2, 0.2, 0.2, 0.05], 1500) * [0.1, 1, 1, 1]
    scene = shares @ spectra.numpy() + 0.0005 * random.normal(size=(1500, 40))
    options = {"bias": False, "per_signal": True, "steps": 30, "batch_size": 128}
    atoms = learn_dictionary(scene, 4, 2, nonnegative_atoms=True, **options).atoms
    assert atoms.min() >= 0
    assert (spectra.float() @ atoms).amax(1).min() > np.cos(np.radians(4))


@pytest.mark.parametrize("online", [False, True])
def test_spectra_do_not_drift_outwards_or_stay_on_bad_pixels(online):
    random = np.random.default_rng(0)
    spectra = alike_spectra(random, 4).numpy()
    shares = random.dirichlet([0.3] * 4, 1500) * [0.12, 1, 1, 1]
    scene = shares @ spectra + 0.005 * random.normal(size=(1500, 40))
    scene[:3] = 0.5 * random.random((3, 40)) ** 3
    if online:
        options = {"transform_n_nonzero_coefs": 3, "positive_code": True, "batch_size": 512}
        learner = DictionaryLearning(4, positive_dict=True, random_state=0, **options)
        atoms = learner.fit(scene).components_.T
    else:
        coder = learn_dictionary(scene, 4, 3, nonnegative_atoms=True)
        atoms = coder.atoms.detach().numpy()
        assert not coder.offset.any()
    assert (spectra @ atoms).max(1).min() > np.cos(np.radians(5))


def mixed_spectra(count, nonzeros, noise=0.0):
    spectra = alike_spectra(np.random.default_rng(2), count).float()
    shares = torch.rand(1000, count) * (torch.rand(1000, count).argsort() < nonzeros)
    return spectra, shares @ spectra + noise * torch.randn(1000, 40)


@pytest.mark.parametrize(
    ("count", "nonzeros", "options"),
    [(5, 2, {}), (5, 2, {"aim": "features"}), (4, 3, {}), (20, 3, {"steps": 60})],
)
def test_exact_spectra_stay_where_they_are(count, nonzeros, options):
    spectra, y = mixed_spectra(count, nonzeros)
    coder = learn_dictionary(y, count, nonzeros, nonnegative_atoms=True, start=spectra.T, **options)
    assert (spectra.T * coder.atoms).sum(0).min() > np.cos(np.radians(0.3))


@pytest.mark.parametrize("rows", [1, 100])
def test_spectra_stay_in_batches_of_any_size(rows):
    spectra, y = mixed_spectra(5, 2, noise=0.001)
    learner = DictionaryLearning(5, transform_n_nonzero_coefs=2, dict_init=spectra.numpy())
    learner.set_params(positive_code=True, positive_dict=True)
    for batch in y.split(rows)[:200]:
        learner.partial_fit(batch.numpy())
    assert (spectra.numpy() * learner.components_).sum(1).min() > np.cos(np.radians(0.5))


def test_white_noise_does_not_draw_spectra_together():
    spectra, y = mixed_spectra(8, 3, noise=0.005)
    coder = learn_dictionary(y, 8, 3, nonnegative_atoms=True)
    assert (spectra @ coder.atoms).amax(1).min() > np.cos(np.radians(2.2))


@pytest.mark.parametrize(("features", "atoms"), [(16, 2), (2, 8)])
def test_nonzeros_that_constrain_nothing_are_named(features, atoms):
    with pytest.warns(UserWarning, match="nonzeros=2 constrains nothing"):
        first_coder(Y[:, :features], np.random.default_rng(0), {"atoms": atoms, "nonzeros": 2})
