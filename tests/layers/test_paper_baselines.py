"""The algorithms that the paper compares I-ISTA with, against peers and their equations."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from sklearn.linear_model import Lasso

from torch_iista import (
    ADFISTALayer,
    ADISTALayer,
    FISTALayer,
    GradientDescentLayer,
    ISTALayer,
    LeastSquares,
    UnrolledNet,
    load,
    save,
    solve,
)


def draw(m, n=30):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n)) / m**0.5
    return A, A[:, :4] @ [1.5, -1.0, 2.0, -1.2] + 0.02 * rng.normal(size=m)


@pytest.mark.parametrize(
    ("layer", "m", "positive"),
    [
        (ISTALayer(0.02), 20, False),
        (ISTALayer(0.02), 60, False),
        (FISTALayer(0.02), 20, False),
        (FISTALayer(0.02, momentum=1 / 3), 20, False),
        (FISTALayer(0.02, nonnegative=True), 60, True),
    ],
)
def test_ista_and_fista_find_scikit_learns_lasso(layer, m, positive):
    A, y = draw(m)
    peer = Lasso(0.02 / m, fit_intercept=False, positive=positive, tol=1e-14, max_iter=100_000)
    ours = solve(LeastSquares(A, y), layer, tol=1e-11, backend="torch")
    np.testing.assert_allclose(ours.x, peer.fit(A, y).coef_, atol=1e-7)


@pytest.mark.parametrize("m", [15, 90])
def test_gradient_descent_finds_the_least_norm_solution(m):
    A, y = draw(m)
    ours = solve(LeastSquares(A, y), GradientDescentLayer())
    np.testing.assert_allclose(ours.x, np.linalg.pinv(A) @ y, atol=1e-8)


def test_nonnegative_gradient_descent_finds_scipys_solution():
    A, y = draw(90)
    ours = solve(LeastSquares(A, y), GradientDescentLayer(nonnegative=True))
    np.testing.assert_allclose(ours.x, nnls(A, y)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("layer", "momentum"),
    [(ADISTALayer(), 0), (ADFISTALayer(momentum=1 / 3), 1 / 3), (ADFISTALayer(), None)],
)
def test_adaptive_shrinkage_follows_its_equation(layer, momentum):
    A, y = draw(20)
    tau, state = np.linalg.norm(A, 2) ** -2, None
    x, v, t = np.zeros(30), np.zeros(30), 1
    for _ in range(12):
        z = v - tau * A.T @ (A @ v - y)
        old, x = x, np.sign(z) * np.maximum(abs(z) - tau * 3e-3 / (1e-2 + abs(v)), 0)
        previous_t, t = t, (1 + (1 + 4 * t**2) ** 0.5) / 2
        v = x + ((previous_t - 1) / t if momentum is None else momentum) * (x - old)
        state = layer(LeastSquares(A, y), state)
        np.testing.assert_allclose(state.x.detach(), x, atol=1e-12)
        np.testing.assert_allclose(state.lam.detach(), 3e-3 / (1e-2 + abs(x)))


@pytest.mark.parametrize("layer", [ADISTALayer(), ADFISTALayer()])
def test_adaptive_shrinkage_ends_where_the_log_lasso_is_stationary(layer):
    A, y = draw(20)
    x = solve(LeastSquares(A, y), layer).x.numpy()
    g, slope, active = A.T @ (A @ x - y), 3e-3 / (1e-2 + abs(x)), x != 0
    np.testing.assert_allclose(g[active], -(np.sign(x) * slope)[active], atol=1e-9)
    assert active.any() and (abs(g) <= slope)[~active].all()


@pytest.mark.parametrize(
    "layer", [GradientDescentLayer(), ADISTALayer(epsilon=0.1), ADFISTALayer(momentum=0.2)]
)
def test_a_network_of_them_survives_a_file(layer, tmp_path):
    A, y = draw(20)
    net = UnrolledNet(A, layer, depth=4)
    save(net, tmp_path / "net.safetensors")
    torch.testing.assert_close(load(tmp_path / "net.safetensors")(y), net(y))
