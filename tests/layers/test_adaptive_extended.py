"""The adaptive layer's optional gains: omega, ramp and kappa."""

import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_iista import (
    AdaptiveIISTALayer,
    GroupSparsity,
    LeastSquares,
    UnrolledNet,
    VAMPLayer,
    load,
    save,
    solve,
)
from torch_iista.evaluation.metrics import nmse_db

ALL = {"omega": 0.5, "ramp": 0.8, "kappa": 0.3}
CHOICES = [ALL, *({name: value} for name, value in ALL.items()), ALL | {"omega": 0.0}]


def planted(m, n, count, density=0.1, noise=0.01):
    A = torch.nn.functional.normalize(torch.randn(m, n, dtype=torch.float64), dim=0)
    x = torch.randn(count, n, dtype=A.dtype) * (torch.rand(count, n) < density)
    return A, x @ A.T + noise * torch.randn(count, m, dtype=A.dtype), x


def layer_with(gains, **options):
    return AdaptiveIISTALayer(k_i=0.1, tau=0.8, mu=0.1, rho=1.2, nu=0.3, **gains, **options)


def test_steps_follow_the_equations():
    A, y, _ = planted(15, 40, 3)
    norms = 0.1 + torch.rand(40, dtype=A.dtype)
    layer, problem = layer_with(ALL, gamma=0.2), LeastSquares(A * norms, y)
    A, y = A.numpy(), y.numpy()
    W = np.linalg.solve(A @ A.T + 0.2 * np.eye(15), A)
    W *= 40 / np.trace(W.T @ A)

    def fade(z, t, u):
        h = np.clip((np.abs(z) / t - u) / 0.8, 0, 1)
        return z * (3 * h**2 - 2 * h**3)

    x, previous, g, u, load, state = np.zeros((3, 40)), 0, 0, 1, 0, None
    for _ in range(5):
        g = (x @ A.T - y) @ W + 0.5 * load * g
        variance = (g**2).mean(1, keepdims=True)
        snr = (x**2).sum(1, keepdims=True) / (15 * variance)
        sigma, step = 1.2 * np.sqrt(variance * (1 + 0.3 * np.log1p(snr))), 0.8 * (1 + 0.3 * load)
        z, t = x - step * g + (0.1 + 0.3 * load) * (x - previous), step * sigma
        previous, x = x, fade(z, t, u)
        load = (fade(z + 1e-7, t, u) - fade(z - 1e-7, t, u)).sum(1, keepdims=True) / (2e-7 * 15)
        u = np.maximum(0, 1 + 0.1 * (u - 1) - 0.1 * np.abs(x) / sigma)
        state = layer(problem, state)
        np.testing.assert_allclose((state.x * norms).detach(), x, atol=1e-6)


def test_gains_that_are_not_given_are_not_stored_and_zeros_change_nothing():
    A, y, _ = planted(15, 30, 3)
    plain = UnrolledNet(A, layer_with({}), depth=4)
    assert plain.steps[0].omega is None
    assert not any(name in key for key in plain.state_dict() for name in ALL)
    zeros = UnrolledNet(A, layer_with({"omega": 0.0, "kappa": 0.0}, learn=False), depth=4)
    assert_close(zeros(y), plain(y))


@pytest.mark.parametrize("gains", CHOICES)
@pytest.mark.parametrize(
    ("shape", "options"),
    [((20, 67), {"tied": "gamma"}), ((20, 67), {}), ((33, 17), {"tied": True})],
)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_kernels_give_the_values_and_gradients_of_pytorch(gains, shape, options, nonnegative):
    A, y, _ = planted(*shape, 70)
    A, y = A * (0.5 + torch.rand(shape[1])), y.requires_grad_()
    fused = UnrolledNet(
        A, layer_with(gains, nonnegative=nonnegative), 4, backend="fused", **options
    )
    plain = copy.deepcopy(fused)
    plain.backend = "torch"
    direction, results = torch.randn(4, 70, shape[1], dtype=A.dtype), []
    for net in (fused, plain):
        codes = net(y, all_layers=True)
        results.append([codes, *torch.autograd.grad(codes, [y, *net.parameters()], direction)])
    assert_close(*results)


@pytest.mark.parametrize("gains", CHOICES[:4])
def test_a_run_goes_on_from_the_state_of_the_other_backend(gains):
    problem, layer = LeastSquares(*planted(30, 50, 4)[:2]), layer_with(gains, learn=False)
    whole = solve(problem, layer, tol=0, max_iter=9, backend="torch", warn=False)
    state = None
    for backend in ("fused", "torch", "fused"):
        part = solve(problem, layer, tol=0, max_iter=3, start=state, backend=backend, warn=False)
        state = part.state
    assert_close(state.tensors(), whole.state.tensors())


def test_untrained_it_is_as_accurate_as_vamp_on_a_wide_matrix():
    A, y, x = planted(100, 600, 64, density=0.025, noise=0.004)
    layer = AdaptiveIISTALayer(0.0, 1.0, 1.0, 0.0, 1.7, nu=0.1, learn=False)
    extended = AdaptiveIISTALayer(
        0.0, 1.0, 1.0, 0.0, 1.7, nu=0.1, learn=False, omega=0.8, ramp=1.0, kappa=0.15
    )
    vamp = VAMPLayer(0.025, 1.0, 0.004, learn=False)
    before, after, rival = (nmse_db(UnrolledNet(A, e)(y), x) for e in (layer, extended, vamp))
    assert after < min(before - 10, rival + 1.5)


@pytest.mark.parametrize("scale", [0.0, -3.0, 1e-25, 1e25])
def test_it_follows_any_scale_with_finite_gradients(scale):
    A, y, _ = (each.float() for each in planted(15, 30, 3))
    net = UnrolledNet(A, layer_with(ALL), depth=3, backend="torch")
    codes = net(scale * y)
    assert_close(codes, scale * net(y), rtol=0, atol=1e-4 * abs(scale))
    (codes / (scale or 1)).sum().backward()
    assert all(gain.grad.isfinite() for gain in net.parameters())


def test_a_ramp_keeps_groups_together_on_complex_data():
    A = torch.randn(30, 40, dtype=torch.complex128)
    x = torch.zeros(40, dtype=A.dtype).index_fill(0, torch.arange(4, 8), 1 + 1j)
    found = UnrolledNet(A, layer_with(ALL, prox=GroupSparsity(4)), depth=30)(A @ x)
    assert_close(found, x, atol=1e-4, rtol=0)
    assert set((found.view(10, 4) != 0).sum(1).tolist()) == {0, 4}


@pytest.mark.parametrize("gains", CHOICES[:2])
@pytest.mark.parametrize("learn", [False, True])
def test_a_model_file_keeps_them(gains, learn, tmp_path):
    A, y, _ = planted(15, 30, 3)
    net = UnrolledNet(A, layer_with(gains, learn=learn), depth=3)
    save(net, tmp_path / "net.safetensors")
    assert torch.equal(load(tmp_path / "net.safetensors")(y), net(y))
