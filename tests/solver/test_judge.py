"""What `solve` trusts, and that the advice of each warning works."""

import warnings
from functools import partial

import pytest
import torch

from torch_iista import (
    AdaptiveIISTALayer,
    ConvergenceWarning,
    FISTALayer,
    IISTALayer,
    LeastSquares,
    Logistic,
    MatrixFree,
    Reason,
    Relative,
    SmoothLoss,
    solve,
)
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.solver.judge import Judge
from torch_iista.support.stopping import Stopping

SELF_TUNING = partial(IISTALayer, self_tuning=True)
TWO_SIDED = partial(IISTALayer, two_sided=True, whiten=True)
both_layers = pytest.mark.parametrize("layer", [SELF_TUNING, AdaptiveIISTALayer])


def planted(k, noise=0.0, m=48, n=96, signals=6):
    """Entries of size 1 to 2, and noise as a share of each signal's size."""
    A = torch.randn(m, n)
    x = torch.randn(signals, n).sign() * (1 + torch.rand(signals, n))
    x = x * (torch.rand(signals, n).argsort() < k)
    sigma = noise * (x @ A.T).square().mean(1).sqrt()
    return A, x @ A.T + sigma[:, None] * torch.randn(signals, m), x, sigma


def warned(advice, *arguments, **options):
    """The solution, of which a warning must have given this advice."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = solve(*arguments, **options)
    assert any(advice in str(each.message) for each in caught), caught
    assert {each.category for each in caught} == {ConvergenceWarning}
    return found


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noise", [0.1, 0.003])
@pytest.mark.parametrize("options", [{}, {"alpha": 0.01}, {"nonnegative": True}])
def test_a_fit_of_the_noise_is_dense_and_the_self_tuning_layer_avoids_it(options, noise, dtype):
    A, _, x, sigma = planted(4, noise, m=32, n=128)
    y = x.abs() @ A.T + sigma[:, None] * torch.randn(6, 32)
    problem = LeastSquares(A.to(dtype), y)
    found = warned("use IISTALayer(self_tuning=True)", problem, TWO_SIDED(**options))
    assert found.ended_as(Reason.DENSE_FIT).all() and found.converged.all()
    assert nmse_db(solve(problem, SELF_TUNING(), warn=noise < 0.1).x, x.abs().to(dtype)) < -20


def test_a_warm_start_that_leaves_a_spread_of_small_entries_is_dense():
    A = torch.exp(1j * torch.pi * torch.arange(20)[:, None] * torch.linspace(-1, 1, 57)[1:])
    x = torch.eye(56, dtype=A.dtype)[9:15] + 1j * torch.eye(56)[40]
    found = solve(
        LeastSquares(A, x[1:] @ A.T), TWO_SIDED(), start=0.9 * x[1:] + 0.1 * x[:-1], warn=False
    )
    is_wrong = (found.x - x[1:]).norm(dim=1) > 0.002
    assert is_wrong.any() and not found.ended_as(Reason.CONVERGED)[is_wrong].any()


@pytest.mark.parametrize("kind", ["repeated rows", "mask"])
def test_measurements_that_add_nothing_do_not_hide_a_dense_fit(kind):
    A, y = torch.randn(12, 40).repeat(3, 1), torch.randn(3, 12).repeat(1, 3)
    if kind == "mask":
        matrix, y = A * (torch.arange(36) < 12)[:, None], y * (torch.arange(36) < 12)
        A = MatrixFree(lambda x: x @ matrix.T, lambda y: y @ matrix, 40)
    found = solve(LeastSquares(A, y), IISTALayer(two_sided=True), rtol=1e-5, warn=False)
    assert found.ended_as(Reason.DENSE_FIT).all()


@both_layers
def test_a_threshold_that_is_too_low_is_to_be_raised(layer):
    A, y, x, sigma = planted(4, 0.02)
    warned("Raise the layer's rho", LeastSquares(A, y), layer(rho=Relative(0.3)))
    assert nmse_db(solve(LeastSquares(A, y), layer(rho=Relative(0.9))).x, x) < -30
    warned("too low, leave it out", LeastSquares(A, y, noise=sigma / 50), layer(), max_iter=3000)
    assert nmse_db(solve(LeastSquares(A, y), layer()).x, x) < -30


def test_the_adaptive_layer_is_not_told_to_use_itself():
    A, y, _, _ = planted(4, 0.02)
    with pytest.warns(ConvergenceWarning, match=r"use IISTALayer\(self_tuning=True\)") as caught:
        solve(LeastSquares(A, y), AdaptiveIISTALayer(rho=Relative(0.3)))
    assert "Adaptive" not in str(caught[0].message)


def test_codes_that_are_too_dense_need_more_measurements():
    A, y, x, _ = planted(30, m=80, n=96, signals=2)
    few = LeastSquares(A[:32], y[:, :32], noise=0)
    warned("take more measurements", few, SELF_TUNING(), rtol=1e-4, max_iter=4000)
    assert nmse_db(solve(LeastSquares(A, y, noise=0), SELF_TUNING()).x, x) < -80


def test_a_lasso_is_trusted_with_any_residual_unless_it_is_dense_or_the_noise_is_known():
    A, y, x, sigma = planted(3, 0.02, m=24, n=40, signals=2)
    assert solve(LeastSquares(A, y), FISTALayer(Relative(0.8))).ended_as(Reason.CONVERGED).all()
    warned("Raise the layer's threshold", LeastSquares(A, y), FISTALayer(0.0, learn=False))
    told = LeastSquares(A, y, noise=sigma)
    found = warned("Use IISTALayer(self_tuning=True)", told, FISTALayer(Relative(0.8)))
    assert found.ended_as(Reason.UNEXPLAINED).all()
    assert nmse_db(solve(told, SELF_TUNING()).x, x) < -30


@both_layers
def test_signal_taken_for_noise_is_doubted_until_the_data_are_said_to_be_exact(layer):
    A, y, x, _ = planted(8)
    timid = layer(rho=Relative(2.5))
    found = warned("noise=σ), with 0 for exact data", LeastSquares(A, y), timid)
    is_stalled = (found.x @ A.T - y).norm(dim=1) > 0.3 * y.norm(dim=1)
    assert is_stalled.any() and not found.ended_as(Reason.CONVERGED)[is_stalled].any()
    assert nmse_db(solve(LeastSquares(A, y, noise=0), timid).x, x) < -80


@both_layers
def test_a_right_code_under_strong_noise_is_in_doubt_until_the_noise_is_given(layer):
    A, y, x, sigma = planted(2, 0.45, m=96, n=128)
    found = warned("are in doubt", LeastSquares(A, y.requires_grad_()), layer())
    assert found.ended_as(Reason.IN_DOUBT).all() and found.converged.all()
    assert torch.autograd.grad(found.x.sum(), y)[0].isfinite().all()
    told = solve(LeastSquares(A, y.detach(), noise=sigma), layer())
    assert told.ended_as(Reason.CONVERGED).all() and nmse_db(told.x, x) < -10


def test_a_fit_that_is_worse_than_no_code_is_unexplained():
    lags = torch.arange(120)[:, None] - torch.arange(120)
    A, y = 0.92 ** lags.abs() * (lags >= 0), torch.randn(3, 120)
    advice = "with 0 for exact data, and use IISTALayer(self_tuning=True)"
    found = warned(advice, LeastSquares(A, y), TWO_SIDED(nonnegative=True))
    assert ((found.x @ A.T - y).norm(dim=1) > y.norm(dim=1)).all() and not found.converged.any()
    assert solve(LeastSquares(A, y, noise=1), SELF_TUNING(nonnegative=True)).converged.all()


def test_a_residual_that_no_atom_explains_is_trusted_unless_it_exceeds_the_noise():
    A, y, x, _ = planted(3, m=60, n=6, signals=2)
    y = y + 2
    assert solve(LeastSquares(A, y), TWO_SIDED()).ended_as(Reason.CONVERGED).all()
    layer = AdaptiveIISTALayer()
    found = warned("Raise noise to the root mean square", LeastSquares(A, y, noise=0.01), layer)
    assert found.ended_as(Reason.UNEXPLAINED).all()
    solve(LeastSquares(A, y, noise=(found.x @ A.T - y).square().mean(1).sqrt()), layer)
    whole = LeastSquares(torch.cat([A, torch.ones(60, 1)], 1), y, noise=0.01)
    assert nmse_db(solve(whole, layer).x[:, :6], x) < -50


@pytest.mark.parametrize("noise", [None, 1.0])
def test_the_one_best_fit_of_a_regression_is_trusted(noise):
    X = torch.randn(40, 25) + torch.randn(40, 1)
    y = X @ torch.randn(25) + torch.randn(40)
    found = solve(LeastSquares(X, y, noise=noise), TWO_SIDED())
    torch.testing.assert_close(found.x, X.pinverse() @ y, atol=1e-3, rtol=0)


def test_another_loss_is_judged_by_its_gradient_but_labels_may_be_missed():
    A, y, x, _ = planted(5, signals=2)
    problem = SmoothLoss(A, y, lambda guess, y: (guess - y) ** 2 / 2, curvature=1.0)
    warned("lower the layer's rho", problem, SELF_TUNING(rho=Relative(2.4)), rtol=1e-4)
    assert nmse_db(solve(problem, SELF_TUNING(rho=Relative(1.0)), rtol=1e-4).x, x) < -50
    X = torch.randn(150, 60)
    labels = Logistic(X, (2 * X[:, 0]).sigmoid().bernoulli())
    assert solve(labels, AdaptiveIISTALayer(), rtol=1e-4).x.abs().argmax() == 0


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_the_kernels_screen_changes_no_verdict_at_any_scale(scale):
    cases = [(2, 0.0), (3, 0.1), (3, 0.02), (1, 0.0), (12, 0.0), (3, 0.5)]
    A = torch.randn(24, 48)
    x = torch.cat([planted(k, m=24, n=48)[2] for k, _ in cases])
    noise = torch.tensor([each for _, each in cases]).repeat_interleave(6)[:, None]
    y = x @ A.T + noise * x.norm(dim=1, keepdim=True) * torch.randn(36, 24)
    layer = AdaptiveIISTALayer()
    found = solve(LeastSquares(A, scale * y.view(6, 6, 24)), layer, backend="fused", warn=False)
    judge = Judge(LeastSquares(A, y), layer, Stopping(0.0, 1e-6, 1))
    expected = judge.reasons(found.x.flatten(0, 1) / scale, torch.zeros(36, dtype=torch.long))
    assert torch.equal(found.reason.flatten(), expected)
    assert 6 < expected.count_nonzero() < 18


def test_measurements_that_a_mask_removes_leave_no_room_for_noise():
    A, x = torch.randn(1000, 80) / 6, torch.eye(80)[:2]
    A[40:] = 0
    y = (x @ A.T + 0.02 * torch.randn(2, 1000)) * A.any(1)
    found = x * torch.tensor([[1.0], [0.5]])  # the second leaves four times the noise
    judge = Judge(
        LeastSquares(A, y, noise=0.02), IISTALayer(self_tuning=True), Stopping(0, 1e-6, 1)
    )
    assert judge.is_above_noise(found).tolist() == [False, True]


def three_of_sixty(rows=40):
    A, x = torch.randn(rows, 60) / rows**0.5, torch.zeros(6, 60)
    x[:, [3, 20, 41]] = 1 + torch.rand(6, 3)
    return A, x


def test_the_verdict_does_not_depend_on_what_ran_before():
    A, x = three_of_sixty()
    A[:, 0] *= 1e7
    solve(LeastSquares(A, x @ A.T), IISTALayer(), max_iter=5, warn=False)
    assert not solve(LeastSquares(A, x @ A.T), IISTALayer(self_tuning=True)).reason.any()


def test_rows_of_any_size_count_towards_the_rank():
    A, x = three_of_sixty()
    A = A.double() * torch.logspace(-5, 5, 40)[:, None]
    judge = Judge(LeastSquares(A, x.double() @ A.T), IISTALayer(), Stopping(0, 1e-12, 1))
    assert judge.sizes.shape == (40, 60)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, None])
def test_rounded_readings_carry_noise(dtype):
    A, x = three_of_sixty(200)
    y = x @ A.T
    given = (y.to(dtype), 0) if dtype else ((y / 0.4).round() * 0.4, 0.4 / 12**0.5)
    found = solve(LeastSquares(A, *given), IISTALayer(self_tuning=True))
    assert (found.x - x).norm() < 0.15 * x.norm() and (found.x.count_nonzero(1) < 15).all()


def test_a_few_small_extra_atoms_make_no_dense_fit():
    A, x = torch.randn(45, 1500), torch.zeros(1500)
    y, x[:5] = A[:, 0] + 0.6 * torch.randn(45), torch.tensor([1, 0.05, 0.04, -0.03, 0.01])
    judge = Judge(LeastSquares(A, y, 0.6), IISTALayer(self_tuning=True), Stopping(0, 1e-6, 1))
    assert judge.reasons(x, torch.tensor(0)) == Reason.CONVERGED


def test_copies_of_an_atom_count_as_one():
    A, x = three_of_sixty()
    y, copies = x @ A.T + 0.01 * torch.randn(6, 40), torch.cat([A, -2 * A] * 10, 1)
    found = solve(LeastSquares(copies, y), IISTALayer(self_tuning=True))
    assert (found.x.count_nonzero(1) >= 60).all() and not found.reason.any()


def test_right_codes_are_trusted_under_a_loss_that_forgives_small_errors():
    def beyond_a_margin(prediction, y):
        return ((prediction - y).abs() - 0.03).relu() ** 2 / 2

    A, x = three_of_sixty()
    problem = SmoothLoss(A, x @ A.T + 0.01 * torch.randn(6, 40), beyond_a_margin, 1.0)
    found = solve(problem, IISTALayer(self_tuning=True), rtol=1e-4)
    assert (found.x - x).norm() < 0.1 * x.norm() and not found.reason.any()
