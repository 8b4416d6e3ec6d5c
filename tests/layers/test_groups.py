"""Block-sparse codes, and signals that share a support."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from sklearn.linear_model import MultiTaskLasso

from torch_iista import (
    AdaptiveIISTALayer,
    ConvergenceWarning,
    Convolution,
    FISTALayer,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    MatrixFree,
    Reason,
    UnrolledNet,
    load,
    save,
    solve,
)
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.layers import ALISTALayer
from torch_iista.saving import describe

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


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [("blocks", torch.float32), ("joint", torch.float32), ("joint", torch.complex64)],
)
def test_the_papers_form_recovers_them_too_and_with_the_papers_leak_says_if_not(kind, dtype):
    A, x, prox = planted(kind, dtype)
    problem = LeastSquares(A, x @ A.T)
    assert nmse_db(solve(problem, IISTALayer(prox=prox), rtol=1e-5).x, x) < -50
    found = solve(problem, IISTALayer(alpha=0.05, prox=prox), max_iter=1000, warn=False)
    is_wrong = (found.x - x).norm(dim=-1) > 0.01 * x.norm(dim=-1)
    assert not (is_wrong & found.ended_as(Reason.CONVERGED)).any()


def test_one_given_gain_leaves_the_others_at_the_papers_values():
    grouped, plain = (IISTALayer(k_i=0.02, prox=prox) for prox in (GroupSparsity(4), None))
    torch.testing.assert_close(grouped.state_dict(), plain.state_dict())


def shared_support(kind):
    """Four sets of 8 snapshots, each set with its own few of 60 atoms in 20 dimensions."""
    A, x = torch.nn.functional.normalize(torch.randn(20, 60), dim=0), torch.randn(4, 8, 60)
    ranks = torch.rand(4, 1, 60).argsort()
    x = {
        "many atoms": x * (ranks < 8),
        "one loud atom": x * (ranks < 6) * (1 + 30 * (ranks == 0)),
        "alike rows": (0.5 + torch.rand_like(x)) * (ranks < 4),
        "too many atoms": x * (ranks < 30),
    }[kind]
    return LeastSquares(A, x @ A.T), x


@pytest.mark.parametrize("kind", ["many atoms", "one loud atom", "alike rows"])
def test_the_adaptive_layer_neither_stalls_nor_gathers_wrong_shared_atoms(kind):
    problem, x = shared_support(kind)
    found = solve(problem, AdaptiveIISTALayer(prox=GroupSparsity(8, -2)), max_iter=300)
    assert nmse_db(found.x, x) < -80


def test_a_code_in_groups_that_leaves_much_of_y_is_unexplained():
    problem, _ = shared_support("too many atoms")
    with pytest.warns(ConvergenceWarning, match="32 of 32 signals .* left over a third"):
        found = solve(problem, AdaptiveIISTALayer(prox=GroupSparsity(8, -2)))
    assert found.x.any()
    assert not found.converged.any()


def test_an_exact_fit_that_fills_stretches_of_a_recording_is_dense():
    A, x = Convolution(torch.randn(3, 2, 9)), torch.zeros(6, 3, 100)
    x[:, 0, 30] = x[:, 2, 70] = 1
    found = solve(LeastSquares(A, A(x)), AdaptiveIISTALayer(), max_iter=400, warn=False)
    is_dense = (found.x - x).norm(dim=(1, 2)) > 0.01
    is_dense &= found.x.count_nonzero((1, 2)) > 100
    assert is_dense.any()
    assert not found.ended_as(Reason.CONVERGED)[is_dense].any()


@pytest.mark.parametrize("groups", [3, (0, 1, 0, 1, 1, 1)])
@pytest.mark.parametrize(("dim", "code_ndim"), [(-2, 1), (-3, 1), (-3, 2), (-2, 3)])
def test_the_likeness_of_rows_is_that_of_their_singular_values(groups, dim, code_ndim):
    x, prox = torch.randn(6, 6, 5, dtype=torch.complex128), GroupSparsity(groups, dim)
    members = [0, 1, 2] if groups == 3 else [0, 2]
    rows = x[0, members] if dim == -2 else x[members, 0] if code_ndim == 1 else x[members]
    powers = torch.linalg.svdvals(rows.flatten(1)) ** 2
    expected = powers.square().sum() / powers.sum() ** 2
    torch.testing.assert_close(prox.likeness(x, code_ndim).expand(x.shape)[0, 0, 0], expected)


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


@pytest.mark.parametrize("groups", [3, (0, 1, 1, 2, 0, 1)])
def test_nonnegative_groups_against_a_bounded_minimiser(groups):
    prox, threshold = GroupSparsity(groups, nonnegative=True), 0.4
    labels = np.arange(6) // 3 if groups == 3 else np.array(groups)
    members = [labels == label for label in set(labels)]

    def cost(x, z):
        penalty = sum(np.sqrt(each.sum() * (x[each] @ x[each] + 1e-14)) for each in members)
        return (x - z) @ (x - z) / 2 + threshold * penalty

    for z in torch.randn(8, 6, dtype=torch.float64):
        best = minimize(cost, np.ones(6), (z.numpy(),), "SLSQP", bounds=[(0, None)] * 6, tol=1e-14)
        assert np.allclose(prox.shrink(z, torch.tensor(threshold)), best.x, atol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("kind", ["blocks", "uneven", "joint"])
@pytest.mark.parametrize("make", [partial(IISTALayer, self_tuning=True), AdaptiveIISTALayer])
def test_groups_may_be_nonnegative(make, kind, dtype):
    A, x, prox = planted(kind, dtype)
    x, layer = x.abs(), make(prox=prox, nonnegative=True)
    assert layer.prox == GroupSparsity(prox.groups, prox.dim, nonnegative=True)
    found = solve(LeastSquares(A, x.to(A) @ A.T), layer, max_iter=500).x
    assert found.min() >= 0 and nmse_db(found, x) < -60


def test_support_selection_keeps_groups_nonnegative():
    A, x, prox = planted("blocks")
    layer = ALISTALayer(prox=prox, nonnegative=True, percent=20, max_percent=40)
    assert UnrolledNet(A, layer, 4)(x @ A.T).min() == 0


def test_gradient_with_nonnegative_groups():
    A, x, prox = planted("blocks", torch.float64)
    y = x[:2].relu() @ A.T + 0.1 * torch.randn(2, 64, dtype=A.dtype)
    layer = IISTALayer(self_tuning=True, prox=prox, nonnegative=True, learn=False)
    assert torch.autograd.gradcheck(
        lambda y: solve(LeastSquares(A, y), layer).x, y.requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_file_names_the_sign_of_groups_only_if_it_must(nonnegative, tmp_path):
    net = UnrolledNet(torch.eye(4), FISTALayer(prox=GroupSparsity(2), nonnegative=nonnegative), 2)
    save(net, tmp_path / "net.safetensors")
    assert load(tmp_path / "net.safetensors").steps[0].prox == net.steps[0].prox
    assert ("nonnegative" in describe(net)["layer"]["prox"]) == nonnegative
