import numpy as np
import pytest
import torch
from scipy.stats import norm

from torch_iista import GroupSparsity, LeastSquares, Logistic, UnrolledNet, solve
from torch_iista.evaluation.metrics import nmse_db, oracle
from torch_iista.layers.vamp import VAMPLayer


def planted(m=60, n=120, noise=0.01, dtype=torch.float64):
    A = torch.randn(m, n, dtype=dtype) / m**0.5
    x = torch.randn(32, n, dtype=dtype) * (torch.rand(32, n) < 0.1)
    return A, x @ A.T + noise * torch.randn(32, m, dtype=dtype), x


def posterior(z, variance, density, scale, nonnegative):
    """The mean and variance of x given z, by numerical integration."""
    width = 12 * scale / 6000
    grid = (np.arange(0 if nonnegative else -6000, 6000) + 0.5) * width
    slab = density * (1 + nonnegative) * norm.pdf(grid, 0, scale) * width
    weights = slab * norm.pdf(z[:, None], grid, variance**0.5)
    total = weights.sum(1) + (1 - density) * norm.pdf(z, 0, variance**0.5)
    mean = weights @ grid / total
    return mean, weights @ grid**2 / total - mean**2


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("shape", [(12, 20), (20, 12)])
def test_it_follows_the_published_algorithm(shape, nonnegative):
    A, y, _ = planted(*shape, noise=0.2)
    layer = VAMPLayer(0.2, 1.5, 0.2, learn=False, measure_error=False, nonnegative=nonnegative)
    found = UnrolledNet(A, layer, depth=3)(y[0])

    A, y, n = A.numpy(), y[0].numpy(), shape[1]
    r2, precision2 = np.zeros(n), 1 / (0.2 * 1.5**2)
    for _ in range(3):
        covariance = np.linalg.inv(A.T @ A / 0.2**2 + precision2 * np.eye(n))
        x2, total = covariance @ (A.T @ y / 0.2**2 + precision2 * r2), n / covariance.trace()
        precision1 = total - precision2
        r1 = (total * x2 - precision2 * r2) / precision1
        x1, spread = posterior(r1, 1 / precision1, 0.2, 1.5, nonnegative)
        precision2 = 1 / spread.mean() - precision1
        r2 = (x1 / spread.mean() - precision1 * r1) / precision2
    np.testing.assert_allclose(found, x1, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_it_comes_near_the_oracle(dtype):
    A, y, x = planted(dtype=dtype)
    found = UnrolledNet(A, VAMPLayer(0.1, 1.0, 0.01, learn=False))(y)
    best = -38.0 if dtype.is_complex else nmse_db(oracle(A, y, x), x)
    assert nmse_db(found, x) < best + 2


@pytest.mark.parametrize("shape", [(60, 120), (120, 60)])
def test_without_noise_it_converges_to_the_codes(shape):
    A, y, x = planted(*shape, noise=0.0)
    solution = solve(LeastSquares(A, y), VAMPLayer(0.1, 1.0, 0.0, learn=False), rtol=1e-9)
    assert solution.converged.all()
    assert nmse_db(solution.x, x) < -150


def test_damping_cures_divergence_on_a_coherent_matrix():
    lag = (torch.arange(100.0)[:, None] - torch.arange(100.0)) / 2
    A = torch.nn.functional.normalize((1 - lag**2) * (-(lag**2) / 2).exp(), dim=0)
    x = torch.randn(64, 100) * (torch.rand(64, 100) < 0.04)
    y = x @ A.T + 0.006 * torch.randn(64, 100)

    def error(damping):
        layer = VAMPLayer(0.04, 1.0, 0.006, damping, learn=False, measure_error=False)
        return nmse_db(UnrolledNet(A, layer)(y), x)

    assert error(0.0) > 0 > error(0.6) + 3


@pytest.mark.parametrize("factor", [0.0, 1e-25, 1e25])
def test_the_default_gains_follow_the_size_of_y(factor):
    A, y, _ = planted(dtype=torch.float32)
    net = UnrolledNet(A, VAMPLayer(), depth=4)
    torch.testing.assert_close(net(factor * y), factor * net(y), rtol=0, atol=1e-3 * factor)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_gradients_reach_y_the_matrix_and_every_gain(nonnegative):
    A, y, _ = planted(4, 6, noise=0.1)
    net = UnrolledNet(A, VAMPLayer(0.3, damping=0.2, nonnegative=nonnegative), depth=2)
    inputs = y[:2].requires_grad_(), A.requires_grad_()
    assert torch.autograd.gradcheck(lambda y, A: net(y, dictionary=A), inputs, fast_mode=True)
    net(y).sum().backward()
    assert all(gain.grad.isfinite() for gain in net.parameters())


def test_it_refuses_what_it_cannot_model():
    with pytest.raises(ValueError, match="each entry alone"):
        VAMPLayer(prox=GroupSparsity(2))
    with pytest.raises(TypeError, match="needs LeastSquares with a matrix"):
        VAMPLayer()(Logistic(torch.eye(2), torch.ones(2)))
