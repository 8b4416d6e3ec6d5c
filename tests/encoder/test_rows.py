"""Rows that depend on each other, held to the same problem without them."""

import numpy as np
import pytest
import torch

from torch_iista import MatrixFree, Outcome, sparse_encode
from torch_iista.encoder import stages

pytestmark = pytest.mark.filterwarnings("ignore::torch_iista.ConvergenceWarning")

#: Each makes more measurements out of 20, and no new ones.
MIXERS = {
    "twice": np.vstack([np.eye(20), np.eye(20)]),
    "multiples": np.vstack([np.eye(20), -3 * np.eye(20), 0.1 * np.eye(20)]),
    "some again": np.eye(20)[[*range(20), 3, 7]],
    "their sum": np.vstack([np.eye(20), -np.ones(20)]),
    "mixtures": np.linalg.qr(np.random.default_rng(1).standard_normal((50, 20)))[0],
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("name", MIXERS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_noise_is_no_exact_fit(rng, name, dtype):
    A, y = (MIXERS[name] @ rng.standard_normal((20, n)) for n in (30, 3))
    A, y = A.astype(dtype), y.T.astype(dtype)
    for told in ({"nonzeros": 25}, {}) if dtype == np.float32 else ({"nonzeros": 25},):
        assert (sparse_encode(A, y, details=True, **told).reason == Outcome.UNEXPLAINED).all()


def test_rows_still_depend_after_rounding_to_a_lower_precision_than_the_signals(rng):
    A, y = (MIXERS["mixtures"] @ rng.standard_normal((20, n)) for n in (30, 3))
    assert (sparse_encode(A.astype("f"), y.T, details=True).reason == Outcome.UNEXPLAINED).all()


@pytest.mark.parametrize("name", ["twice", "multiples", "mixtures"])
@pytest.mark.parametrize("is_told", [False, True])
def test_the_codes_and_the_noise_are_those_of_the_rows_alone(rng, name, is_told):
    A, x, mixer = rng.standard_normal((20, 30)), np.eye(30)[:8] - np.eye(30)[8:16], MIXERS[name]
    y, gain = x @ A.T + 0.05 * rng.standard_normal((8, 20)), np.sqrt((mixer**2).sum(1).mean())
    alone = sparse_encode(A, y, noise=0.05 if is_told else None, details=True)
    noise = 0.05 * gain if is_told else None
    mixed = sparse_encode(mixer @ A, y @ mixer.T, noise=noise, details=True)
    np.testing.assert_allclose(mixed.x, alone.x, atol=1e-9)
    np.testing.assert_allclose(mixed.noise, gain * alone.noise)


def test_repeats_in_a_tall_matrix_count_only_with_noise_of_their_own(rng):
    A, noise = rng.standard_normal((20, 6)), 0.1 * rng.standard_normal((2, 20))
    y = np.tile(A[:, 0], 2) + np.stack([np.tile(noise[0], 2), noise.ravel()])
    found = sparse_encode(np.vstack([A, A]), y, nonzeros=1, details=True)
    np.testing.assert_allclose(found.noise, found.residual / np.sqrt([2 * 19, 39]))


@pytest.mark.parametrize("form", ["masks", "matrices", "operator"])
def test_dependence_is_seen_in_any_form_of_a(rng, form, monkeypatch):
    monkeypatch.setattr(stages, "_READ_ATOMS", 0)
    A, y = (torch.tensor(MIXERS["mixtures"] @ rng.standard_normal((20, n))) for n in (60, 2))
    given = {"matrices": A.expand(2, -1, -1), "masks": A}.get(form)
    if given is None:
        given = MatrixFree(lambda x: x @ A.T, lambda y: y @ A, code_shape=60, dtype=A.dtype)
    mask = ~torch.eye(2, 50, dtype=torch.bool) if form == "masks" else None
    found = sparse_encode(given, y.T, mask=mask, nonzeros=25, details=True)
    assert (found.reason == Outcome.UNEXPLAINED).all()


def test_a_tall_system_with_a_spare_atom_is_still_solved(rng):
    A = rng.standard_normal((30, 10))
    A, y = np.hstack([A, np.zeros((30, 1)), -2 * A[:, :1]]), A @ rng.uniform(1, 2, 10)
    assert sparse_encode(A, y, details=True).reason == Outcome.EXACT
