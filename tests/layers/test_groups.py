"""Block-sparse codes, and signals that share a support."""

from functools import partial

import pytest
import torch
from sklearn.linear_model import MultiTaskLasso

from torch_iista import (
    AdaptiveIISTALayer,
    ConvergenceWarning,
    FISTALayer,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    MatrixFree,
    Reason,
    UnrolledNet,
    solve,
)
from torch_iista.evaluation.metrics import nmse_db

TWO_SIDED = partial(IISTALayer, two_sided=True, whiten=True)


def planted(kind, dtype=torch.float32):
    """A matrix, codes, and the groups in which those are sparse."""
    if kind == "joint":
        A, x, prox = torch.randn(24, 48, dtype=dtype), torch.randn(3, 6, 48, dtype=dtype), (6, -2)
        return A, x * (torch.rand(3, 1, 48).argsort() < 4), GroupSparsity(*prox)
    labels = torch.arange(96) // 8
    if kind == "uneven":
        labels = torch.arange(16).repeat_interleave(torch.tensor([3, 9] * 8))[torch.randperm(96)]
    used = torch.rand(6, int(labels.max()) + 1).argsort() < 2
    A, x = torch.randn(64, 96, dtype=dtype), torch.randn(6, 96, dtype=dtype) * used[:, labels]
    return A, x, GroupSparsity(8 if kind == "blocks" else labels)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("kind", ["blocks", "uneven", "joint"])
@pytest.mark.parametrize("layer", [AdaptiveIISTALayer, TWO_SIDED])
def test_default_gains_recover_the_codes(layer, kind, dtype):
    A, x, prox = planted(kind, dtype)
    assert nmse_db(solve(LeastSquares(A, x @ A.T), layer(prox=prox), max_iter=300).x, x) < -80


@pytest.mark.parametrize("kind", ["blocks", "joint"])
def test_the_papers_form_recovers_them_or_says_so_and_a_lower_leak_mends_that(kind):
    A, x, prox = planted(kind)
    problem = LeastSquares(A, x @ A.T)
    found = solve(problem, IISTALayer(prox=prox), max_iter=1000, warn=False)
    is_wrong = (found.x - x).norm(dim=-1) > 0.01 * x.norm(dim=-1)
    assert not (is_wrong & found.ended_as(Reason.CONVERGED)).any()
    assert nmse_db(solve(problem, IISTALayer(alpha=0.01, prox=prox), rtol=1e-5).x, x) < -50


@pytest.mark.parametrize("kind", ["blocks", "joint"])
def test_under_noise_the_adaptive_layer_finds_the_groups_in_either_driver(kind):
    A, x, prox = planted(kind)
    y, layer = x @ A.T, AdaptiveIISTALayer(prox=prox)
    y = y + 0.003 * y.std() * torch.randn_like(y)
    for found in (solve(LeastSquares(A, y), layer).x, UnrolledNet(A, layer, 40)(y)):
        assert nmse_db(found, x) < -45
        assert found[x != 0].all()
        assert (found[x == 0] == 0).float().mean() > 0.8


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_a_silent_and_a_faint_signal_do_not_upset_their_group(scale):
    A, x, prox = planted("joint")
    x = scale * x * torch.tensor([0, 1e-4, 1, 1, 1, 1])[:, None]
    found = solve(LeastSquares(A, x @ A.T), AdaptiveIISTALayer(prox=prox)).x
    assert nmse_db(found, x) < -80
    assert not found[:, 0].any()


def test_coupled_signals_finish_together_at_scikit_learns_solution():
    A, x, prox = planted("joint", torch.float64)
    y = x @ A.T + 0.1 * torch.randn(3, 6, 24)
    found = solve(LeastSquares(A, y.flatten(0, 1)), FISTALayer(lam=2.0, prox=prox), rtol=1e-8)
    steps = found.iterations.view(3, 6)
    assert (steps == steps[:, :1]).all()
    assert len(steps.unique()) > 1
    for signals, codes in zip(y, found.x.view(3, 6, 48), strict=True):
        peer = MultiTaskLasso(2.0 * 6**0.5 / 24, fit_intercept=False, tol=1e-12).fit(A, signals.T)
        torch.testing.assert_close(codes, torch.from_numpy(peer.coef_), atol=1e-5, rtol=0)


def test_coupled_signals_have_the_gradient_of_one_large_signal():
    A, x, prox = planted("joint", torch.float64)
    y, layer = (x[0] @ A.T).requires_grad_(), FISTALayer(lam=5.0, prox=prox)
    whole = MatrixFree(lambda x: x @ A.T, lambda y: y @ A, (6, 48), dtype=A.dtype)
    found = [solve(LeastSquares(each, y), layer, rtol=1e-8).x[0].sum() for each in (A, whole)]
    torch.testing.assert_close(*[torch.autograd.grad(x, y)[0] for x in found], atol=1e-5, rtol=0)


@pytest.mark.parametrize("prox", [None, GroupSparsity(8), GroupSparsity(6, -2)])
def test_a_code_that_is_stuck_at_zero_has_not_converged(prox):
    A, x, _ = planted("blocks")
    y, layer = (x @ A.T).requires_grad_(), AdaptiveIISTALayer(rho=50.0, prox=prox)
    with pytest.warns(ConvergenceWarning, match="6 of 6 signals .* stayed at 0"):
        found = solve(LeastSquares(A, y), layer)
    assert found.ended_as(Reason.UNEXPLAINED).all()
    assert not found.converged.any()
    assert not torch.autograd.grad(found.x.sum(), y)[0].any()


def test_a_zero_that_is_right_has_converged():
    A = torch.eye(40)[:, :20]
    for y, layer in [
        (torch.zeros(40), AdaptiveIISTALayer()),
        (torch.eye(40)[30], AdaptiveIISTALayer()),
        (-A[:, 3], AdaptiveIISTALayer(nonnegative=True)),
        (A[:, 3], FISTALayer(lam=2.0)),
    ]:
        found = solve(LeastSquares(A, y), layer, backend="torch")
        assert found.ended_as(Reason.CONVERGED)
        assert not found.x.any()


@pytest.mark.parametrize("layer", [AdaptiveIISTALayer, TWO_SIDED, FISTALayer])
@pytest.mark.parametrize(
    ("prox", "message"),
    [
        (GroupSparsity(5), "the 12 entries along dim=-1 .* do not split into groups of 5"),
        (GroupSparsity((0, 0, 1)), "3 entries for 12"),
        (GroupSparsity(3, -2), "the 4 entries along dim=-2 .* do not split into groups of 3"),
        (GroupSparsity(2, -3), "dim=-3, but the codes are 2-D"),
    ],
)
def test_groups_that_do_not_divide_the_codes_are_named(layer, prox, message):
    A, y = torch.randn(8, 12), torch.randn(4, 8)
    with pytest.raises(ValueError, match=message):
        solve(LeastSquares(A, y), layer(prox=prox))
    with pytest.raises(ValueError, match=message):
        UnrolledNet(A, layer(prox=prox))(y)
