"""Awkward data, on both backends, forward and backward."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torch_iista import (
    AdaptiveIISTALayer,
    ConvergenceWarning,
    IISTALayer,
    LeastSquares,
    UnrolledNet,
    solve,
    sparse_encode,
)

pytestmark = pytest.mark.parametrize("backend", ["torch", "fused"])
RULES = [IISTALayer, partial(IISTALayer, self_tuning=True), AdaptiveIISTALayer]
each_rule = pytest.mark.parametrize("rule", RULES)


@pytest.fixture
def data():
    A, x = torch.randn(40, 60) / 40**0.5, torch.zeros(3, 60)
    x[:, :3] = 1 + torch.rand(3, 3)
    return A, x, x @ A.T


def run(A, y, rule, backend, depth=6, weight=1.0):
    """A network's codes and their gradients in y and the gains, all checked to be finite."""
    y = y.clone().requires_grad_()
    net = UnrolledNet(A, rule(), depth=depth, backend=backend)
    x = net(y)
    y_bar, *gains_bar = torch.autograd.grad(weight * x.sum(), [y, *net.parameters()])
    results = x.detach(), y_bar, torch.stack(gains_bar)
    assert all(each.isfinite().all() for each in results)
    if backend == "torch":
        A = A.clone().requires_grad_()
        (A_bar,) = torch.autograd.grad(weight * net(y, dictionary=A).sum(), A)
        assert A_bar.isfinite().all()
    return results


@each_rule
def test_a_zero_signal_gives_zero_and_leaves_the_others_alone(backend, rule, data):
    A, _, y = data
    padded = torch.cat([torch.zeros(1, 40), y])
    x, y_bar, gains_bar = run(A, padded, rule, backend)
    assert not x[0].any()
    assert_close((x[1:], y_bar[1:], gains_bar), run(A, y, rule, backend), atol=1e-4, rtol=1e-3)
    solution = solve(LeastSquares(A, padded), rule(), backend=backend)
    assert solution.iterations[0] == 1
    assert not solution.x[0].any()


@each_rule
def test_gradients_are_finite_at_exact_recovery(backend, rule):
    y = torch.tensor([[2.0] + [0.0] * 31])
    assert_close(run(torch.eye(32), y, rule, backend, depth=300)[0], y, atol=1e-5, rtol=0)


@each_rule
def test_zero_atoms_change_nothing(backend, rule, data):
    A, _, y = data
    x = run(torch.cat([A, torch.zeros(40, 20)], 1), y, rule, backend)[0]
    assert not x[:, 60:].any()
    assert_close(x[:, :60], run(A, y, rule, backend)[0])


@each_rule
def test_duplicated_atoms_share_their_coefficient(backend, rule, data):
    A, x, y = data
    twice = torch.cat([A, A[:, :2]], 1)
    run(twice, y, rule, backend)
    found = solve(
        LeastSquares(twice, y),
        rule(alpha=0.02, k_i=0.001) if rule is IISTALayer else rule(),
        backend=backend,
    ).x
    assert_close(found[:, :2] + found[:, 60:], x[:, :2], atol=1e-3, rtol=0)


@each_rule
def test_a_rank_deficient_matrix_still_recovers(backend, rule, data):
    A, x, _ = data
    A = torch.cat([A, A, torch.zeros(5, 60)])
    run(A, x @ A.T, rule, backend)
    assert_close(solve(LeastSquares(A, x @ A.T), rule(), backend=backend).x, x, atol=1e-3, rtol=0)


@each_rule
def test_a_zero_matrix_gives_zero_codes(backend, rule):
    A, y = torch.zeros(4, 6), torch.randn(2, 4)
    assert not run(A, y, rule, backend)[0].any()
    assert not solve(LeastSquares(A, y), rule(), backend=backend).x.any()
    with pytest.warns(ConvergenceWarning, match="explains"):
        assert not sparse_encode(A, y, backend=backend).any()


def test_column_norms_over_six_decades(backend, data):
    A, x, y = data
    norms = torch.logspace(-3, 3, 60)[torch.randperm(60)]
    assert_close(sparse_encode(A * norms, y, backend=backend) * norms, x, atol=1e-4, rtol=0)
    scaled = run(A * norms, y, AdaptiveIISTALayer, backend)[0]
    assert_close(scaled * norms, run(A, y, AdaptiveIISTALayer, backend)[0])
    # The paper's step cannot move the weak atoms in any reasonable time, and must say so.
    run(A * norms, y, IISTALayer, backend)
    with pytest.warns(ConvergenceWarning):
        solve(LeastSquares(A * norms, y), IISTALayer(), max_iter=300, backend=backend)


@each_rule
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales_of_y(backend, rule, scale, data):
    A, truth, y = data
    x, y_bar, gains_bar = run(A, y * scale, rule, backend)
    expected = run(A, y, rule, backend)
    assert_close((x / scale, y_bar, gains_bar / scale), expected, atol=1e-3, rtol=1e-3)
    found = solve(LeastSquares(A, y * scale), rule(), backend=backend).x
    assert_close(found / scale, truth, atol=1e-3, rtol=0)


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_extreme_scales_of_the_matrix(backend, scale, data):
    A, x, y = data
    assert_close(sparse_encode(A * scale, y * scale, backend=backend), x, atol=1e-4, rtol=0)
    assert_close(sparse_encode(A * scale, y, backend=backend) * scale, x, atol=1e-4, rtol=0)
    run(A * scale, y * scale, AdaptiveIISTALayer, backend)
    with pytest.raises(ValueError, match="out of range"):
        solve(LeastSquares(A * scale, y), IISTALayer(), backend=backend)


def test_integer_read_only_and_mixed_input(backend):
    A, x = np.random.default_rng(0).integers(-3, 4, (30, 40)), 2 * np.eye(40, dtype=int)[:2]
    y = x @ A.T
    frozen = y.astype(">f8")[::-1]
    frozen.flags.writeable = False
    assert np.abs(sparse_encode(A, y, backend=backend) - x).max() < 1e-4
    found = sparse_encode(A.astype(np.float32), frozen, backend=backend)
    assert found.dtype == np.float64
    assert np.abs(found - x[::-1]).max() < 1e-9
    net = UnrolledNet(A, AdaptiveIISTALayer(), backend=backend)
    assert_close(net(torch.tensor(y)), net(torch.tensor(y).double()).float())


@each_rule
def test_an_empty_batch(backend, rule, data):
    A, y = data[0], torch.empty(0, 40)
    x, _, gains_bar = run(A, y, rule, backend)
    assert x.shape == solve(LeastSquares(A, y), rule(), backend=backend).x.shape == (0, 60)
    assert sparse_encode(A, y, backend=backend).shape == (0, 60)
    assert not gains_bar.any()


@each_rule
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (5, 1)])
def test_one_row_or_one_column(backend, rule, shape):
    A = 1 + torch.rand(shape)
    y = 3 * A[:, 0]
    run(A, y, rule, backend)
    solution = solve(LeastSquares(A, y), rule(), backend=backend, warn=False)
    assert solution.converged
    assert_close(A @ solution.x, y, atol=1e-3, rtol=0)
    assert_close(A @ sparse_encode(A, y, backend=backend), y, atol=1e-3, rtol=0)


@each_rule
def test_the_callers_arrays_are_never_written(backend, rule, data):
    A, x, y = data
    state = solve(LeastSquares(A, y), rule(), max_iter=2, backend=backend, warn=False).state
    given = [A, y, start := x / 2, *state.tensors()]
    copies = [each.clone() for each in given]
    for warm in (start, state):
        solve(LeastSquares(A, y), rule(), start=warm, backend=backend).x.zero_()
    assert_close(given, copies, atol=0, rtol=0)


def test_divergence_is_reported(backend, data):
    A, _, y = data
    layer = IISTALayer(tau=1e4, constrained=False, learn=False)
    with pytest.warns(ConvergenceWarning, match="diverged"):
        assert not solve(LeastSquares(A, y), layer, backend=backend).converged.any()
    with pytest.raises(FloatingPointError, match="diverged"):
        UnrolledNet(A, layer, backend=backend)(y)
