"""`sparse_encode` on the kinds of dictionary that people have."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from sklearn.linear_model import orthogonal_mp

from torch_iista import ConvergenceWarning, Convolution, MatrixFree, Outcome, sparse_encode
from torch_iista.encoder import shortlist, stages
from torch_iista.operators import Operator


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def unit(A):
    return A / np.linalg.norm(A, axis=0)


def cosines(side=6, atoms=11):
    D = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(atoms)) / atoms)
    return unit(np.kron(D, D))


def ricker(t):
    return (1 - t**2) * np.exp(-(t**2) / 2)


def spectra(bands=80, count=100):
    """Smooth positive curves, which correlate at about 0.99."""
    t, random = np.linspace(0, 1, bands)[:, None, None], np.random.default_rng(5)
    centres, widths = random.random((count, 4)), random.uniform(0.02, 0.2, (count, 4))
    return 1 - 0.15 * np.exp(-(((t - centres) / widths) ** 2)).sum(-1)


def sparse(rng, count, n, k):
    x = np.zeros((count, n))
    for row in x:
        row[rng.choice(n, k, replace=False)] = rng.uniform(1, 2, k) * rng.choice([-1, 1], k)
    return x


def assert_recovered(found, x, atol=1e-7):
    found = np.asarray(found)
    np.testing.assert_allclose(found, x, atol=atol)
    np.testing.assert_array_equal(found != 0, x != 0)


DICTIONARIES = {
    "cosines": cosines(),
    "wavelets": unit(ricker((np.arange(70)[:, None] - np.arange(70)) / 2.5)),
    "spectra": spectra(),
    "polynomials": np.vander(np.linspace(0, 2, 40), 9),
    "tiny": np.random.default_rng(1).standard_normal((3, 7)),
    "uneven": cosines() * np.logspace(-2, 2, 121),
}


@pytest.mark.parametrize("name", DICTIONARIES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_atom_is_its_own_code(name, dtype):
    A = DICTIONARIES[name].astype(dtype)
    assert_recovered(sparse_encode(A, A.T), np.eye(A.shape[1]), atol=1e-5)


@pytest.mark.parametrize("name", DICTIONARIES)
@pytest.mark.parametrize("has_gram", [True, False])
@pytest.mark.filterwarnings("ignore:Orthogonal matching pursuit ended")
def test_no_signal_is_fitted_worse_than_by_omp(rng, name, has_gram, monkeypatch):
    A = DICTIONARIES[name]
    k, y = min(5, len(A) - 1), rng.standard_normal((12, len(A))).cumsum(1)
    if not has_gram:
        monkeypatch.setattr(stages, "_SHARED_ATOMS", 0)
        monkeypatch.setattr(shortlist, "_SHORTEST", 32)
    x = sparse_encode(A, y, nonzeros=k, max_iter=100)
    assert np.count_nonzero(x, axis=1).max() <= k
    ours = np.linalg.norm(x @ A.T - y, axis=1)
    for atoms in (unit(A), A) if has_gram else (unit(A),):
        theirs = np.linalg.norm(atoms @ orthogonal_mp(atoms, y.T, n_nonzero_coefs=k) - y.T, axis=0)
        assert (ours <= theirs * (1 + 1e-8)).all()
        assert ours.mean() < theirs.mean()


@pytest.mark.parametrize("told", [{}, {"nonzeros": 4}, {"noise": 0.002}])
def test_spikes_under_a_wavelet_even_where_they_touch(rng, told):
    A, x = DICTIONARIES["wavelets"], np.zeros((20, 70))
    x[:, [12, 30, 32, 55]] = rng.uniform(1, 2, (20, 4)) * rng.choice([-1, 1], (20, 4))
    found = sparse_encode(A, x @ A.T + 0.002 * rng.standard_normal((20, 70)), **told)
    np.testing.assert_allclose(found, x, atol=0.02)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_mixtures_of_spectra(rng, backend):
    A, x = spectra(), abs(sparse(rng, 8, 100, 3))
    assert_recovered(sparse_encode(A, x @ A.T, nonnegative=True, backend=backend), x)


def test_a_few_polynomial_terms(rng):
    A, x = DICTIONARIES["polynomials"], sparse(rng, 20, 9, 3)
    assert_recovered(sparse_encode(A, x @ A.T), x)
    assert_recovered(sparse_encode(A, x @ A.T, nonzeros=5), x)


def test_complex_tones_between_the_bins(rng):
    A = np.exp(2j * np.pi * np.outer(np.arange(24), np.arange(72)) / 72)
    x = sparse(rng, 10, 72, 3) * np.exp(2j * np.pi * rng.random((10, 72)))
    assert_recovered(sparse_encode(A, x @ A.T), x)


def test_as_many_nonnegative_atoms_as_help_is_nnls(rng):
    A, y = spectra(), 1 + 0.01 * rng.standard_normal((5, 80))
    x = sparse_encode(A, y, nonzeros=1000, nonnegative=True)
    np.testing.assert_allclose(x, [nnls(A, row)[0] for row in y], atol=1e-7)


@pytest.mark.parametrize("shape", [(20, 30), (110, 130)])
@pytest.mark.parametrize("told", [{}, {"nonzeros": 6}, {"noise": 1e-4}])
def test_repeated_zero_and_wildly_scaled_atoms_give_a_minimal_code(rng, shape, told):
    A, x = rng.standard_normal(shape), sparse(rng, 6, shape[1], 2)
    y, scales = x @ A.T, 10.0 ** rng.integers(-12, 13, 2 * shape[1] + 3)
    A = np.hstack([A, np.zeros((shape[0], 3)), -A]) * scales
    found = sparse_encode(A, y, **told)
    assert (np.count_nonzero(found, axis=1) == 2).all()
    np.testing.assert_allclose(found @ A.T, y, atol=1e-9)


def test_rows_of_zeros_are_not_measurements(rng):
    A, x = rng.standard_normal((30, 50)), sparse(rng, 10, 50, 3)
    y = x @ A.T + 0.01 * rng.standard_normal((10, 30))
    padded = sparse_encode(np.pad(A, ((0, 90), (0, 0))), np.pad(y, ((0, 0), (0, 90))), details=True)
    alone = sparse_encode(A, y, details=True)
    np.testing.assert_allclose(padded.x, alone.x, atol=1e-9)
    np.testing.assert_allclose(padded.noise, alone.noise)


def test_a_matrix_for_each_signal(rng):
    A, x = rng.standard_normal((2, 3, 16, 30)), sparse(rng, 6, 30, 3).reshape(2, 3, 30)
    y, seen = (A @ x[..., None])[..., 0], np.arange(16) != 4
    assert_recovered(sparse_encode(A, y), x)
    assert_recovered(sparse_encode(A, y * seen, mask=seen, nonzeros=3), x)


@pytest.fixture(params=["whole", "shortlist", "in bulk"])
def route(request, monkeypatch):
    """Sends a small operator the way of a large one, or of one whose codes have many atoms."""
    if request.param != "whole":
        monkeypatch.setattr(stages, "_READ_ATOMS", 0)
        monkeypatch.setattr(shortlist, "_SHORTEST", 32)
    if request.param == "in bulk":
        monkeypatch.setattr(shortlist, "_LONGEST", 2)
    return request.param


@pytest.mark.parametrize("told", [{}, {"nonzeros": 4}, {"noise": 0.002}])
@pytest.mark.filterwarnings("ignore:1 of 3 signals need more atoms")  # its mask makes atoms alike
def test_a_blur_with_a_mask(rng, route, told):
    wavelet = ricker(np.arange(-12, 13) / 2.5) if route != "in bulk" else rng.standard_normal(25)
    A, x = Convolution(torch.tensor(unit(wavelet))[None, None]), np.zeros((3, 1, 120))
    x[..., [20, 48, 70, 101]] = rng.uniform(1, 2, (3, 1, 4))
    y, seen = A(torch.tensor(x)).numpy(), rng.random(x.shape) < 0.8
    y = np.where(seen, y + 0.002 * rng.standard_normal(y.shape), np.nan)
    blur = MatrixFree(A, A.adjoint, code_shape=(1, 120), dtype=torch.float64)
    found = sparse_encode(blur, y, mask=seen, max_iter=200, **told)
    np.testing.assert_allclose(found, x, atol=0.02)


@pytest.mark.parametrize("limit", [{"_LONGEST": 2}, {"_SHORTEST": 2, "_ROUNDS": 1}])
def test_a_code_that_is_too_large_for_a_shortlist_is_reported(rng, limit, monkeypatch):
    monkeypatch.setattr(stages, "_SHARED_ATOMS", 0)
    for name, value in limit.items():
        monkeypatch.setattr(shortlist, name, value)
    A = DICTIONARIES["wavelets"]
    y = sparse(rng, 1, 70, 8) @ A.T + 0.002 * rng.standard_normal(70)
    with pytest.warns(ConvergenceWarning, match="more atoms than a shortlist holds"):
        found = sparse_encode(A, y, noise=0.002, details=True)
    assert found.reason == Outcome.TOO_MANY_ATOMS


@pytest.mark.parametrize(("m", "n", "k"), [(7, 14, 2), (5, 100, 2), (8, 32, 3), (10, 20, 4)])
@pytest.mark.parametrize("told", [{}, {"noise": 1e-6}, {"nonnegative": True}])
def test_tiny_dictionaries_give_up_every_exact_code(rng, m, n, k, told):
    A, x = rng.standard_normal((m, n)), abs(sparse(rng, 40, n, k))
    assert_recovered(sparse_encode(A, x @ A.T, **told), x)


def test_tiny_dictionaries_that_differ_by_signal(rng):
    A, x = rng.standard_normal((40, 5, 24)), sparse(rng, 40, 24, 2)
    assert_recovered(sparse_encode(A, (A @ x[..., None])[..., 0]), x)


@pytest.mark.parametrize("masks", [1, 3])
def test_unsampled_frequencies_are_not_measurements(rng, route, masks):
    kept = torch.tensor(rng.random((masks, 128)) < 0.4)
    A = MatrixFree(
        lambda x: kept * torch.fft.fft(x, norm="ortho"),
        lambda y: torch.fft.ifft(kept * y, norm="ortho"),
        code_shape=128,
        dtype=torch.complex64,
    )
    x = torch.tensor(sparse(rng, 3, 128, 5), dtype=torch.complex64)
    found = sparse_encode(A, A(x) + 0.01 * kept * torch.randn_like(x), details=True, max_iter=100)
    np.testing.assert_allclose(found.x, x, atol=0.07)
    np.testing.assert_allclose(found.noise, 0.01, rtol=0.3)


@pytest.mark.parametrize("batch", [(), (2, 2)])
def test_an_operator_of_ones_own(rng, batch):
    weights = torch.tensor(rng.standard_normal((*batch, 20, 30)))

    class Own(Operator):
        dtype, code_shape, requires_grad = torch.float64, (30,), False

        def __call__(self, x):
            return (weights @ x[..., None])[..., 0]

        def adjoint(self, y):
            return (weights.mT @ y[..., None])[..., 0]

        def bind(self, y):
            return self

    x = sparse(rng, 4, 30, 2).reshape(2, 2, 30)
    assert_recovered(sparse_encode(Own(), Own()(torch.tensor(x))), x)
