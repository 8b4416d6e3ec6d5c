import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_iista import AdaptiveIISTALayer, LeastSquares, UnrolledNet


@given(st.integers(0, 1000), st.sampled_from([(8, 15), (15, 8)]), st.booleans())
def test_steps_follow_the_equations(seed, shape, differentiate_matrix):
    rng, (m, n) = np.random.default_rng(seed), shape
    unit = rng.normal(size=shape)
    unit /= np.linalg.norm(unit, axis=0)
    norms, y = rng.uniform(0.1, 10, n), rng.normal(size=(3, m))
    k_i, alpha, tau, mu, gamma, nu = rng.uniform(0.1, 0.8, 6)
    rho = rng.uniform(0.5, 2)
    layer = AdaptiveIISTALayer(k_i, alpha, tau, mu, rho, gamma, nu)
    problem = LeastSquares(torch.tensor(unit * norms, requires_grad=differentiate_matrix), y)

    W = np.linalg.solve(unit @ unit.T + gamma * np.eye(m), unit)
    W *= n / np.trace(W.T @ unit)
    x, previous, u, state = np.zeros((3, n)), 0, np.ones((3, n)), None
    for _ in range(5):
        g = (x @ unit.T - y) @ W
        sigma = rho * np.sqrt((g**2).mean(1, keepdims=True))
        boost = nu * (1 - u).sum(1, keepdims=True) / min(m, n)
        step = tau * (1 + boost)
        z = x - step * g + (mu + boost) * (x - previous)
        previous, x = x, np.sign(z) * np.maximum(np.abs(z) - step * sigma * u, 0)
        u = np.maximum(0, 1 + (1 - alpha) * (u - 1) - k_i * np.abs(x) / sigma)
        state = layer(problem, state)
        np.testing.assert_allclose(state.x.detach(), x / norms, atol=1e-10)
        np.testing.assert_allclose(state.lam.detach(), sigma * u, atol=1e-10)


def test_default_gains_follow_their_formulas():
    A = torch.nn.functional.normalize(torch.randn(40, 120, dtype=torch.float64), dim=0)
    gains = UnrolledNet(A, AdaptiveIISTALayer(), depth=1).gains()
    gamma = 0.15 * torch.linalg.svdvals(A).square().mean()
    G = A.T @ torch.linalg.solve(A @ A.T + gamma * torch.eye(40), A)
    assert gains["gamma"].item() == pytest.approx(gamma)
    assert gains["tau"].item() == pytest.approx(1.8 * G.trace() / 120 / G.svd().S[0])
    assert gains["rho"].item() == pytest.approx(np.sqrt(2 * np.log(30)))


@given(st.floats(-1e3, 1e3).filter(lambda scale: abs(scale) > 1e-3))
def test_it_is_odd_and_scale_equivariant(scale):
    A, y = torch.randn(20, 30, dtype=torch.float64), torch.randn(4, 20, dtype=torch.float64)
    net = UnrolledNet(A, AdaptiveIISTALayer(rho=1.5), depth=5, backend="torch")
    assert_close(net(scale * y), scale * net(y))
