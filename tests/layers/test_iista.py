import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_iista import IISTALayer, LeastSquares, solve


@given(st.integers(0, 1000), st.booleans(), st.booleans())
def test_steps_follow_the_papers_equations(seed, per_coefficient, learn):
    rng = np.random.default_rng(seed)
    A, y = rng.normal(size=(6, 9)), rng.normal(size=(3, 6))
    size = 9 if per_coefficient else None
    alpha, lam = rng.uniform(0.5, 0.9, size), rng.uniform(0.1, 1, size)
    k_i = rng.uniform(-0.4, 0.4, size)
    tau = rng.uniform(0.5, 1.9, size) / np.linalg.norm(A, 2) ** 2
    layer = IISTALayer(k_i, alpha, tau, lam, learn)

    x, state = np.zeros((3, 9)), None
    for _ in range(6):
        g = (x @ A.T - y) @ A
        z = x - tau * g
        x = np.sign(z) * np.maximum(np.abs(z) - tau * np.maximum(lam, 0), 0)
        lam = (1 - alpha) * lam + k_i * g
        state = layer(LeastSquares(A, y), state)
        np.testing.assert_allclose(state.x.detach(), x, atol=1e-12)
        np.testing.assert_allclose(state.lam.detach(), lam, atol=1e-12)


def test_defaults_come_from_the_data():
    A, y = torch.randn(5, 8, dtype=torch.float64), torch.randn(2, 5, dtype=torch.float64)
    problem, layer = LeastSquares(A, y), IISTALayer(learn=False)
    assert_close(layer.gains(problem)["tau"], torch.linalg.matrix_norm(A, 2) ** -2)
    expected = (y @ A).abs().amax(1, keepdim=True).expand(2, 8) / 2
    assert_close(layer.start(problem, problem.zeros()).lam, expected)


@pytest.mark.parametrize(("m", "alpha", "published"), [(210, 0.05, 426.33), (150, 0.02, 1107.8)])
def test_iteration_counts_match_the_paper(m, alpha, published):
    counts = []
    for _ in range(30):
        A = torch.randn(m, 200, dtype=torch.float64) / m**0.5
        x = torch.zeros(200, dtype=torch.float64)
        x[:10] = (1 + torch.rand(10)) * torch.randn(10).sign()
        solution = solve(LeastSquares(A, A @ x), IISTALayer(alpha=alpha, learn=False), tol=1e-10)
        assert (solution.x - x).norm() < 1e-6 * x.norm()
        counts.append(solution.iterations.item())
    assert np.mean(counts) == pytest.approx(published, rel=0.05)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("tol", [None, 1e-8])
def test_waiting_for_the_threshold_to_fall_is_not_convergence(backend, tol):
    problem = LeastSquares(torch.eye(3, dtype=torch.float64), torch.tensor([1.0, 0.0, -2.0]))
    solution = solve(problem, IISTALayer(lambda0=1e4), tol=tol, backend=backend)
    assert_close(solution.x, problem.y, atol=1e-6, rtol=0)
