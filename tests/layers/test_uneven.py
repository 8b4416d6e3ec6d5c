"""The self-tuning form where rows, columns or singular values differ much in size."""

from types import SimpleNamespace

import pytest
import torch

from torch_iista import (
    Composed,
    Convolution,
    IISTALayer,
    LeastSquares,
    MatrixFree,
    Reason,
    UnrolledNet,
    load,
    save,
    solve,
)
from torch_iista.evaluation.metrics import each_nmse_db

ROWS = {
    "graded": torch.logspace(-2, 2, 48)[:, None],
    "one large": torch.tensor([1e3] + [1.0] * 47)[:, None],
}
MATRICES = {
    "graded": lambda A: A * ROWS["graded"],
    "one large": lambda A: A * ROWS["one large"],
    "common part": lambda A: 1 + 0.03 * A,
    "columns": lambda A: A * torch.logspace(-2, 2, 96),
}


def planted(dtype=torch.float32):
    x = (1 + torch.rand(12, 96)) * (torch.rand(12, 96).argsort() < 4)
    return torch.randn(48, 96, dtype=dtype), x.to(dtype)


def layer(version=2, **options):
    made = IISTALayer(self_tuning=True, learn=False, **options)
    made._version = version
    return made


def physics(P):
    return SimpleNamespace(A=lambda x: x @ P.T, A_adjoint=lambda y: y @ P.conj())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("kind", MATRICES)
def test_uneven_matrices(kind, dtype):
    A, x = planted(dtype)
    A = MATRICES[kind](A)
    for backend in ("torch", "auto"):
        found = solve(LeastSquares(A, x @ A.T), layer(), max_iter=100, backend=backend, warn=False)
        assert not found.ended_as(Reason.OUT_OF_STEPS).any()
        assert each_nmse_db(found.x, x).max() < -50
    assert each_nmse_db(UnrolledNet(A, layer(), 24)(x @ A.T), x).median() < -50


@pytest.mark.parametrize("kind", [*MATRICES, "repeats"])
def test_the_kernel_and_a_differentiated_matrix_agree(kind):
    A, x = planted(torch.float64)
    A = A[:, :24].repeat(1, 4) if kind == "repeats" else MATRICES[kind](A)
    y = x @ A.T + 0.01 * torch.randn(12, 48)
    plain, fused = (UnrolledNet(A, layer(), 6, backend=each) for each in ("torch", "fused"))
    torch.testing.assert_close(fused(y), plain(y))
    torch.testing.assert_close(plain(y, dictionary=A.clone().requires_grad_()), plain(y))


def test_a_fused_network_trains_under_uneven_rows():
    A, x = planted(torch.float64)
    A, gradients = A * ROWS["graded"], []
    for backend in ("torch", "fused"):
        net = UnrolledNet(A, IISTALayer(self_tuning=True), 4, backend=backend)
        gradients.append(torch.autograd.grad((net(x @ A.T) - x).norm(), [*net.parameters()]))
    torch.testing.assert_close(*gradients)


def test_small_rows_do_not_amplify_white_noise():
    A, x = planted()
    A = A * torch.logspace(-1, 1, 48)[:, None]
    y = x @ A.T + 0.1 * torch.randn(12, 48)
    old, new = (each_nmse_db(UnrolledNet(A, layer(each))(y), x).median() for each in (1, 2))
    assert new < old + 0.5


def test_a_batch_of_even_and_uneven_matrices():
    A, x = planted()
    both = torch.stack([A, A * ROWS["graded"]]).repeat(6, 1, 1)
    found = solve(LeastSquares(both, (both @ x[..., None])[..., 0]), layer(), warn=False)
    assert each_nmse_db(found.x, x).max() < -80


def test_gradient_under_uneven_rows():
    A, x = planted(torch.float64)
    A = A * ROWS["graded"]
    y = (x[:2] + 0.001 * torch.randn(2, 96)) @ A.T
    assert torch.autograd.gradcheck(
        lambda A, y: solve(LeastSquares(A, y), layer(), warn=False).x,
        (A.requires_grad_(), y.requires_grad_()),
        fast_mode=True,
    )


@pytest.mark.parametrize("copies", [2, 20])
def test_repeats_with_other_signs_and_scales(copies):
    A, x = planted()
    factors = torch.randn(copies, 96).sign() * (0.5 + torch.rand(copies, 96))
    found = UnrolledNet(A.repeat(1, copies) * factors.flatten(), layer())(x @ A.T)
    assert each_nmse_db((found.view(12, copies, 96) * factors).sum(1), x).median() < -60


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("is_composed", [False, True])
def test_unequal_and_hidden_columns_behind_functions(is_composed, dtype):
    (A, x), is_seen = planted(dtype), torch.arange(96) % 3 > 0
    P, x = physics(A * torch.logspace(-1, 1, 96) * is_seen), x * is_seen
    A = Composed(P, torch.eye(96)) if is_composed else MatrixFree(P.A, P.A_adjoint, 96, dtype=dtype)
    found = solve(LeastSquares(A, P.A(x)), layer(), max_iter=200, warn=False).x
    torch.testing.assert_close(found, x, atol=1e-3, rtol=0)


def test_unequal_columns_behind_a_physics_that_can_whiten():
    A, x = planted()
    A = A * torch.logspace(-1, 1, 96)
    P = physics(A)
    P.prox_l2 = lambda z, y, gamma: torch.linalg.solve(
        torch.eye(96) + gamma[..., None] * A.T @ A, z + gamma * y @ A
    )
    found = solve(LeastSquares(Composed(P, torch.eye(96)), P.A(x)), layer(), max_iter=200).x
    assert each_nmse_db(found, x).max() < -80


@pytest.mark.parametrize("can_whiten", [False, True])
def test_a_long_gap_does_not_lower_the_floor(can_whiten):
    D, mask = Convolution(torch.randn(2, 1, 12)), (torch.arange(600) < 90).float()
    gap = SimpleNamespace(A=mask.mul, A_adjoint=mask.mul)
    if can_whiten:
        gap.prox_l2 = lambda z, y, gamma: (z + gamma * mask * y) / (1 + gamma * mask)
    clean = LeastSquares(D, torch.zeros(4, 1, 600))
    x = clean.zeros()
    x[:, 0, [25, 60]] = 1
    y = mask * (clean.operator(x) + 0.02 * torch.randn(4, 1, 600))
    problem = LeastSquares(Composed(gap, D), y)
    old, new = (solve(problem, layer(each), max_iter=100, warn=False).x for each in (1, 2))
    assert 4 * new.count_nonzero() < old.count_nonzero()
    assert (new - x).norm() < 0.05 * x.norm()


@pytest.mark.parametrize("spread", [0, 1])
def test_traced_code_measures_the_same_columns(spread):
    A, x = planted()
    P = physics(A * torch.logspace(-spread, spread, 96))
    net = UnrolledNet(torch.eye(96), layer(), 4, sensing=P)
    traced, _ = torch.func.vjp(net, P.A(x))
    torch.testing.assert_close(traced, net(P.A(x)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_network_keeps_its_version(version, tmp_path):
    A, x = planted()
    A = MATRICES["common part"](A)
    net, fresh = UnrolledNet(A, layer(version)), UnrolledNet(A, layer(3 - version))
    y = x @ A.T
    assert not torch.allclose(net(y), fresh(y))
    save(net, tmp_path / "net.safetensors")
    fresh.load_state_dict(dict(net.state_dict()))
    for other in (fresh, load(tmp_path / "net.safetensors")):
        torch.testing.assert_close(other(y), net(y))
