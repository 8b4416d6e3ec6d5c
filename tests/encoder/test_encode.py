import warnings

import numpy as np
import pytest
import scipy.fft
import torch
from torch.testing import assert_close

from torch_iista import ConvergenceWarning, sparse_encode
from torch_iista.encoder import stages

M, N = 250, 500
MATRICES = {
    "gaussian": lambda: torch.randn(M, N),
    "tall": lambda: torch.randn(400, 300),
    "signs": lambda: torch.randn(M, N).sign(),
    "dct": lambda: torch.tensor(scipy.fft.dct(np.eye(N), norm="ortho"))[torch.randperm(N)[:M]],
    "positive": lambda: torch.rand(M, N),
    "uneven": lambda: torch.randn(M, N) * torch.logspace(-0.5, 0.5, N),
}


def codes(n, density, count=60):
    return torch.randn(count, n) * (torch.rand(count, n) < density)


def nmse(estimate, truth):
    return 10 * ((estimate - truth).square().sum() / truth.square().sum()).log10()


def with_noise(y, snr_db):
    return y + torch.randn_like(y) * y.std(1, keepdim=True) * 10 ** (-snr_db / 20)


@pytest.mark.parametrize("kind", MATRICES)
def test_noiseless_codes_are_exact(kind):
    A = MATRICES[kind]().float()
    n = A.shape[1]
    for x in (codes(n, 0.01), codes(n, 0.16), codes(n, 0.1).sign()):
        assert nmse(sparse_encode(A, x @ A.T), x) < -100


@pytest.mark.parametrize(
    ("snr_db", "limit", "signs_only"), [(40, -42, False), (20, -21, False), (40, -42, True)]
)
def test_noisy_codes_are_near_the_noise_floor(snr_db, limit, signs_only):
    A, x = torch.randn(M, N), codes(N, 0.1, count=200)
    x = x.sign() if signs_only else x
    assert nmse(sparse_encode(A, with_noise(x @ A.T, snr_db)), x) < limit


def test_numpy_in_gives_numpy_out_with_the_batch_shape_and_an_exact_support():
    A, x = torch.randn(40, 60).double().numpy(), codes(60, 0.05, 6).view(2, 3, 60).numpy()
    found = sparse_encode(A, x @ A.T)
    assert isinstance(found, np.ndarray)
    np.testing.assert_allclose(found, x, atol=1e-9)
    np.testing.assert_array_equal(found != 0, x != 0)


def test_nonnegative_codes():
    A, x = torch.randn(60, 120), codes(120, 0.1).abs()
    found = sparse_encode(A, with_noise(x @ A.T, 40), nonnegative=True)
    assert (found >= 0).all()
    assert nmse(found, x) < -38


def test_neither_chunks_nor_the_backend_change_the_result(monkeypatch):
    A, x = torch.randn(60, 90).double(), codes(90, 0.08, 7).double()
    y = with_noise(x @ A.T, 30)
    whole = sparse_encode(A, y)
    monkeypatch.setattr(stages, "_CHUNK", 3 * 90)
    assert_close(sparse_encode(A, y, backend="torch"), whole)


def test_gradients_match_finite_differences():
    A, x = torch.randn(20, 24).double(), torch.eye(24)[3].double()
    y = (A @ x + 0.01 * torch.randn(20)).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: sparse_encode(A, y), y, fast_mode=True)


def test_failure_is_reported():
    A = torch.randn(M, N)
    with pytest.warns(ConvergenceWarning, match="within 3 iterations"):
        sparse_encode(A, codes(N, 0.1, 2) @ A.T, max_iter=3)
    with pytest.warns(ConvergenceWarning, match="too dense or too noisy"):
        sparse_encode(A, torch.randn(5, M))


def test_asking_for_a_gradient_does_not_change_the_codes():
    A = torch.randn(40, 70)
    y = codes(70, 0.1).float() @ A.T
    expected = sparse_encode(A, y)
    found = sparse_encode(A, y.requires_grad_())
    assert found.requires_grad
    assert torch.equal(found, expected)


@pytest.mark.parametrize("nonzeros", [8, 12])
def test_decaying_exponentials_in_float64_are_fitted_no_worse_than_by_omp(nonzeros):
    from sklearn.linear_model import orthogonal_mp

    A = np.exp(-np.outer(np.linspace(0, 1, 50), np.logspace(-1, 2, 120)))
    A /= np.linalg.norm(A, axis=0)
    y = np.random.default_rng(3).standard_normal((40, 50)).cumsum(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # random walks are not sparse in these atoms
        found = sparse_encode(A, y, nonzeros=nonzeros, details=True)
        theirs = orthogonal_mp(A, y.T, n_nonzero_coefs=nonzeros).T
    ours, omp = (np.linalg.norm(x @ A.T - y, axis=1) for x in (found.x, theirs))
    assert (ours <= 1.0001 * omp).all()
    assert np.allclose(found.residual, ours, rtol=1e-3)


@pytest.mark.parametrize("x", [[1.0, 1.0], [1.0, 2.0, 3.0], [1.0, -1.0, 1.0, 2.0, 1.0]])
def test_a_tiny_square_system_is_solved(x):
    assert np.allclose(sparse_encode(np.eye(len(x)), x), x)


def test_least_squares_does_not_invert_the_rounding_of_a_rank_deficient_matrix():
    A = (torch.randn(20, 5).double() @ torch.randn(5, 40).double()).float()
    y = torch.randn(3, 40) @ A.T
    assert torch.allclose(sparse_encode(A, y, lam=0), y @ A.pinverse(1e-5).T, atol=1e-4)
