"""Layers that follow the noise level, when they are told what it is."""

from functools import partial

import pytest
import torch
from torch.nn.functional import normalize
from torch.testing import assert_close

from torch_iista import (
    AdaptiveIISTALayer,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    MatrixFree,
    Reason,
    Relative,
    solve,
)
from torch_iista.evaluation.metrics import nmse_db

SELF_TUNING = partial(IISTALayer, self_tuning=True)
TIMID = partial(AdaptiveIISTALayer, rho=Relative(1.6))


@pytest.fixture
def data():
    """One easy signal, and two on which a timid layer stalls."""
    A, x = normalize(torch.randn(40, 60).double(), dim=0), torch.zeros(3, 60).double()
    x[0, 0], x[1, 10:16], x[2, 30:36] = 1.0, 1.0, -1.0
    y = x @ A.T + 0.01 * torch.randn(3, 40)
    assert solve(LeastSquares(A, y), TIMID(), warn=False).converged.tolist() == [True, False, False]
    return A, y, x


@pytest.mark.parametrize("layer", [SELF_TUNING, AdaptiveIISTALayer])
def test_on_small_exact_problems_no_code_rests_above_its_noise(layer):
    A = torch.randn(12, 28)
    x = torch.randn(100, 28).sign() * (torch.rand(100, 28).argsort() < 2)
    found = solve(LeastSquares(A, x @ A.T, noise=0), layer(), max_iter=800, warn=False)
    left, error = ((found.x - x) @ A.T).norm(dim=1), (found.x - x).norm(dim=1)
    assert (left < 0.01)[~found.ended_as(Reason.OUT_OF_STEPS)].all()
    is_trusted = found.ended_as(Reason.CONVERGED)
    assert (error < 0.01)[is_trusted].all() and is_trusted.sum() >= 85


@pytest.mark.parametrize("kind", ["fused", "torch", "functions", "broadcast", "groups"])
def test_stalled_signals_are_found_and_the_others_are_left_alone(kind, data):
    A, y, x = data
    matrix, layer = A, TIMID()
    if kind == "functions":
        A = MatrixFree(lambda x: x @ matrix.T, lambda y: y @ matrix, 60, dtype=y.dtype)
    if kind == "broadcast":
        A = A[None]
    if kind == "groups":
        y, x = y[:, None].expand(3, 2, 40), x[:, None].expand(3, 2, 60)
        layer = TIMID(prox=GroupSparsity(2, dim=-2))
    run = partial(solve, layer=layer, rtol=1e-6, backend="torch" if kind == "torch" else "auto")
    found, untold = run(LeastSquares(A, y, noise=0.01)), run(LeastSquares(A, y), warn=False)
    assert nmse_db(untold.x, x) > -10 and nmse_db(found.x, x) < -30
    assert torch.equal(found.x[0], untold.x[0])
    assert torch.equal(found.iterations[0], untold.iterations[0])
    assert layer.rho.factor.item() == pytest.approx(1.6)


def test_the_tries_keep_to_max_iter_and_show_in_the_history(data):
    problem = LeastSquares(*data[:2], noise=0.01)
    found = solve(problem, TIMID(), rtol=1e-4, history=True)
    assert torch.equal(found.history[-1], found.x) and len(found.history) >= found.iterations.max()
    hurried = solve(problem, TIMID(rho=Relative(1e3)), max_iter=8, warn=False)
    assert hurried.ended_as(Reason.OUT_OF_STEPS).all() and hurried.iterations.max() <= 8


def test_the_gradient_is_that_of_the_try_that_was_kept(data):
    def codes(y):  # thresholds on the support stay above 0, so that rho matters
        return solve(LeastSquares(data[0], y, noise=0.05), TIMID(k_i=0.02), warn=False).x

    y, move = data[1].requires_grad_(), 1e-7 * torch.randn(3, 40).double()
    (slope,) = torch.autograd.grad(codes(y).sum(), y)
    with torch.no_grad():
        assert_close((slope * move).sum(1), (codes(y + move) - codes(y)).sum(1), rtol=5e-3, atol=0)
