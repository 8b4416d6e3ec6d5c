"""`solve(refine=True)`, against exhaustive search, SciPy, scikit-learn and finite differences."""

import math
from functools import partial
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from torch.nn import functional
from torch.testing import assert_close

from torch_iista import (
    AtMost,
    Composed,
    ConvergenceWarning,
    Convolution,
    FISTALayer,
    GradientDescentLayer,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    Logistic,
    MatrixFree,
    Reason,
    SmoothLoss,
    UnrolledNet,
    solve,
)
from torch_iista.solver.refining import doubts, likeness, ways
from torch_iista.solver.refining.fit import refitted
from torch_iista.solver.refining.layout import Layout
from torch_iista.solver.refining.moves import Model
from torch_iista.solver.refining.search import marks

randn = partial(torch.randn, dtype=torch.float64)


def refine(problem, steps=300, start=None, warn=False, **options):
    layer = IISTALayer(self_tuning=True, learn=False, **options)
    return solve(problem, layer, max_iter=steps, start=start, warn=warn, refine=True)


def peaks(n=60, width=2.0):
    t = torch.arange(n, dtype=torch.float64)
    return (-0.5 * ((t[:, None] - t) / width) ** 2).exp()


def planted(shape, places, dtype=torch.float64):
    x = torch.zeros(shape, dtype=dtype)
    x[..., places] = 1 + torch.rand(x[..., places].shape, dtype=dtype)
    return x


def on_support(A, y, x):
    """Least squares on the true support of each signal."""
    return (torch.linalg.pinv(A * (x != 0)[:, None]) @ y[..., None])[..., 0] * (x != 0)


def squared(prediction, y):
    return (prediction - y).abs().square() / 2


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("noise", [None, 1e-3])
@pytest.mark.parametrize("loss", ["least squares", "the same as a SmoothLoss"])
def test_overlapping_peaks_get_the_fit_on_their_true_support(loss, noise, nonnegative):
    A, x = peaks(), planted((4, 60), [10, 13, 30, 32, 45])
    y = x @ A.T + 1e-3 * randn(4, 60)
    problem = LeastSquares(A, y, noise) if loss == "least squares" else SmoothLoss(A, y, squared, 1)
    found = refine(problem, nonnegative=nonnegative)
    assert_close(found.x, on_support(A, y, x), atol=2e-3, rtol=0)
    assert found.ended_as(Reason.CONVERGED).all() and found.searched.all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("groups", [4, (0, 1, 0, 2, 2, 2, *(3 + k // 3 for k in range(42)))])
def test_groups_of_similar_atoms(groups, dtype):
    A = torch.randn(30, 48, dtype=dtype) * 0.3 + torch.randn(30, 48, dtype=dtype).cumsum(1)
    places = [4, 5, 6, 7, 24, 25, 26, 27] if groups == 4 else [0, 2, 12, 13, 14]
    x = planted((3, 48), places, dtype)
    y = x @ A.T + 0.01 * torch.randn(3, 30, dtype=dtype)
    found = refine(LeastSquares(A, y), 20, prox=GroupSparsity(groups))
    assert found.x.dtype == dtype
    assert_close(found.x, on_support(A, y, x), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("told", [False, True])
def test_close_sources_with_a_matrix_for_each_band(told):
    bands, angles = torch.linspace(0.7, 1, 5).double(), torch.linspace(-1, 1, 61).double()
    A = (1j * math.pi * bands[:, None, None] * torch.arange(12)[:, None] * angles).exp()
    x = torch.zeros(5, 61, dtype=A.dtype)
    x[:, [20, 22, 47]] = torch.randn(5, 3, dtype=A.dtype)
    noise = torch.linspace(0.003, 0.01, 5).double()
    y = (A @ x[..., None])[..., 0] + noise[:, None] * torch.randn(5, 12, dtype=A.dtype)
    found = refine(LeastSquares(A, y, noise if told else None), 100, prox=GroupSparsity(5, dim=-2))
    assert_close(found.x, on_support(A, y, x))


def test_signals_in_groups_of_unequal_size_each_find_their_support():
    A, x = peaks(), torch.zeros(2, 5, 60, dtype=torch.float64)
    x[:, [0, 3]], x[:, [1, 2, 4]] = planted((2, 2, 60), [8, 11]), planted((2, 3, 60), [40, 42, 50])
    y = x @ A.T + 1e-3 * randn(2, 5, 60)
    found = refine(LeastSquares(A, y), 50, prox=GroupSparsity((0, 1, 1, 0, 1), dim=-2))
    assert_close(found.x.flatten(0, 1), on_support(A, y.flatten(0, 1), x.flatten(0, 1)))


def test_many_signals_show_an_atom_that_is_faint_in_each():
    A, x = functional.normalize(randn(40, 80), dim=0), torch.zeros(100, 80, dtype=torch.float64)
    x[:, [5, 50]] = randn(100, 2) * torch.tensor([5, 1.4])
    found = refine(LeastSquares(A, x @ A.T + randn(100, 40)), 20, prox=GroupSparsity(100, dim=-2))
    assert torch.equal(found.x != 0, x != 0)


def test_nonnegative_groups_are_refitted_as_scipy_does():
    A, x = peaks(), planted((6, 60), [10, 13, 30, 33])
    x[::2, 13] = 0
    y = x @ A.T + 0.01 * randn(6, 60)
    found = refine(LeastSquares(A, y), 100, prox=GroupSparsity(6, dim=-2), nonnegative=True).x
    assert found.any(0).nonzero().flatten().tolist() == [10, 13, 30, 33]
    expected = np.array([nnls(A[:, x.any(0)], each)[0] for each in y])
    assert (expected == 0).any()
    assert_close(found[:, x.any(0)], torch.tensor(expected))


def test_real_codes_of_complex_signals():
    A, x = torch.randn(12, 30, dtype=torch.cdouble).cumsum(1), planted((3, 30), [4, 5, 20, 21])
    problem = LeastSquares(A, x.to(A) @ A.T, real=True)
    for prox in (None, GroupSparsity(2)):
        assert_close(refine(problem, 30, prox=prox).x, x)


def test_the_search_finds_the_best_of_all_small_supports():
    A, x = peaks(16, 1.5), planted((8, 16), [3, 5, 11])
    y = x @ A.T + 0.05 * randn(8, 16)
    pairs = LeastSquares(A, y.view(4, 2, 16), 0.05)
    found = refine(pairs, 5, prox=GroupSparsity(2, dim=-2)).x
    price = 2 * math.log(16) + 2 * math.log(16)

    def cost(signals, support):
        B = A[:, list(support)]
        left = signals.T - B @ torch.linalg.lstsq(B, signals.T).solution
        return left.square().sum() / 0.05**2 + price * len(support)

    supports = [each for size in (1, 2, 3, 4) for each in combinations(range(16), size)]
    for signals, code in zip(pairs.y[:2], found, strict=False):
        best = min(supports, key=partial(cost, signals))
        assert code.any(0).nonzero().flatten().tolist() == list(best)


@pytest.mark.parametrize("prox", [GroupSparsity(2), GroupSparsity(3, dim=-2)])
@pytest.mark.parametrize("matrices", [(), (3,)])
def test_for_least_squares_the_model_gives_each_moves_exact_saving(prox, matrices):
    A, x = randn(*matrices, 20, 24), planted((3, 24), [2, 3, 8, 9, 14, 15])
    layout = Layout(LeastSquares(A, randn(3, 20), 1.0), prox, A)
    (part,) = layout.parts(6, 10**9)
    searches, codes = part.searches, part.taken_from(layout.flat(x))
    fit = refitted(searches, searches.energies(codes) > 0, codes)
    model = Model(searches, fit)
    for savings, groups in (model.drops(), model.additions(), model.swaps(), *model.compound()):
        best, place = savings.max(1)
        moved = fit.support ^ marks(groups[range(len(place)), place], fit.support)
        assert_close(refitted(searches, moved, fit.x).saves(fit, searches), best)


def regression(rows=400, features=30):
    return randn(rows, features), planted((features,), [3, 11, 20]) * torch.tensor(-1.0) ** (
        torch.arange(features)
    )


def test_logistic_regression_is_that_of_scikit_learn_on_the_true_features():
    A, x = regression()
    y = (torch.rand(400) < (A @ x).sigmoid()).double()
    found = refine(Logistic(A, y), warn=True).x
    peer = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10).fit(A[:, x != 0], y)
    assert torch.equal(found != 0, x != 0)
    assert_close(found[x != 0], torch.tensor(peer.coef_[0]), atol=1e-5, rtol=0)


def test_classes_that_can_be_told_apart_have_no_best_code():
    A = randn(60, 5)
    with pytest.warns(ConvergenceWarning, match="the loss has no minimum"):
        found = refine(Logistic(A, A[:, 1] > 0), warn=True)
    assert found.ended_as(Reason.OUT_OF_STEPS) and found.x.isfinite().all()


def test_poisson_regression_is_that_of_scikit_learn():
    A, x = regression()
    y = torch.poisson((A @ x / 3).exp())
    found = refine(SmoothLoss(A, y, lambda eta, y: eta.exp() - y * eta, 20.0)).x
    peer = PoissonRegressor(alpha=0, fit_intercept=False, tol=1e-10).fit(A[:, x != 0], y)
    assert_close(found[x != 0], torch.tensor(peer.coef_), atol=1e-5, rtol=0)
    assert torch.equal(found != 0, x != 0)


@pytest.mark.parametrize("refined", [False, True])
def test_under_hubers_loss_right_codes_are_trusted_and_dense_ones_are_not(refined):
    A, x = randn(60, 100) / 8, torch.cat([planted((4, 100), [3, 40, 77]), randn(1, 100)])
    y = x @ A.T + 0.01 * randn(5, 60)
    y[:, ::20] += 5
    rows = 4 if refined else 5
    problem = SmoothLoss(
        A, y[:rows], partial(functional.huber_loss, delta=0.03, reduction="sum"), 1
    )
    found = solve(problem, IISTALayer(self_tuning=True), max_iter=300, warn=False, refine=refined)
    assert (found.x[:4] - x[:4]).norm() < 0.03 * x[:4].norm()
    assert found.ended_as(Reason.CONVERGED).tolist() == [True, True, True, True, False][:rows]


PROBLEMS = {
    "least squares": (LeastSquares, None),
    "groups": (LeastSquares, GroupSparsity(2)),
    "log cosh": (partial(SmoothLoss, loss=lambda p, y: (p - y).cosh().log(), curvature=1), None),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    "dtype", [torch.float64, pytest.param(torch.cdouble, marks=pytest.mark.slow)]
)
def test_gradients_are_those_of_the_refit(name, dtype):
    (kind, prox), A = PROBLEMS[name], torch.randn(14, 10, dtype=dtype)
    if name == "log cosh" and dtype.is_complex:
        kind = partial(SmoothLoss, loss=lambda p, y: (1 + squared(p, y)).sqrt(), curvature=1)
    y = planted((10,), [2, 3], dtype) @ A.T + 0.05 * torch.randn(14, dtype=dtype)
    inputs = A.requires_grad_(), y.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda A, y: refine(kind(A, y), 30, prox=prox).x, inputs, fast_mode=True, atol=1e-4
    )


def test_a_networks_codes_can_be_refined_and_the_layer_may_be_any():
    A, x = peaks(), planted((3, 60), [10, 13, 30])
    y = x @ A.T
    with torch.no_grad():
        rough = UnrolledNet(A, IISTALayer(self_tuning=True), 3)(y)
    for layer in (FISTALayer(), IISTALayer(prox=GroupSparsity(3, dim=-2))):
        found = solve(LeastSquares(A, y), layer, max_iter=1, start=rough, refine=True, history=True)
        assert_close(found.x, x)
        assert torch.equal(found.history[-1], found.x) and (found.iterations == 1).all()


def test_operators_are_searched_as_their_matrices_are():
    filters = Convolution(
        peaks(9, 1.5)[4].expand(2, 1, 9) * torch.linspace(-1, 2, 18).view(2, 1, 9)
    )
    x = planted((3, 2, 30), [8, 11, 20])
    masks = torch.rand(3, 1, 30) < 0.9
    holes = SimpleNamespace(A=masks.mul, A_adjoint=masks.mul)
    for A, y in ((filters, filters(x)), (Composed(holes, filters), masks * filters(x))):
        found = refine(LeastSquares(A, y), 30, prox=GroupSparsity(2, dim=-2))
        assert_close(found.x, x)
        assert found.searched.all()


@pytest.mark.parametrize("options", [{}, {"prox": GroupSparsity(2)}, {"nonnegative": True}])
def test_an_operator_that_is_too_large_is_refitted_and_pruned(options, monkeypatch):
    monkeypatch.setattr(ways, "_SEARCHED", (10, 100))
    monkeypatch.setattr(ways, "_MOST_ENCODED", 10)
    A, x = randn(40, 60), planted((3, 60), [2, 3, 40, 41])
    y = (x @ A.T + 0.05 * randn(3, 40)).requires_grad_()
    functions = MatrixFree(lambda x: x @ A.T, lambda y: y @ A, 60, dtype=A.dtype)
    with_extras = x + 0.1 * planted((3, 60), [10, 11, 22, 23])
    layer = FISTALayer(lam=0.05, **options)
    found = solve(LeastSquares(functions, y), layer, max_iter=1, start=with_extras, refine=True)
    assert not found.searched.any()
    assert_close(found.x, expected := on_support(A, y, x))
    assert_close(*(torch.autograd.grad(each.sum(), y) for each in (found.x, expected)))


def test_a_dense_code_is_reported():
    A = randn(24, 48)
    with pytest.warns(ConvergenceWarning, match=r"dense fit.*more measurements"):
        found = refine(LeastSquares(A, randn(2, 24), 1e-3), 20, warn=True, prox=GroupSparsity(2))
    assert found.ended_as(Reason.DENSE_FIT).all() and (found.x.count_nonzero(1) <= 22).all()


@pytest.mark.parametrize("prox", [None, GroupSparsity(2)])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_scales_zeros_repeats_and_empty_batches(prox, scale):
    A, x = torch.randn(20, 12) * torch.logspace(-3, 3, 12), planted((2, 12), [0, 1], torch.float32)
    A[:, 4:6], A[:, 6:8], x[1] = 0, A[:, 8:10], 0
    problem = LeastSquares(A, scale * x @ A.T)
    assert_close(refine(problem, 30, prox=prox, warn=True).x / scale, x, atol=1e-4, rtol=0)
    assert refine(LeastSquares(A, problem.y[:0]), prox=prox).x.shape == (0, 12)


@pytest.mark.parametrize("form", ["matrix", "too many atoms to compare", "physics"])
def test_a_code_that_one_swap_improves_is_in_doubt(form, monkeypatch):
    A, x = peaks(width=4), planted((2, 60), [10, 30])
    beside = x.clone()
    beside[1, 30:32] = x[1, 30:32].flip(0)
    monkeypatch.setattr(likeness, "_is_too_large", lambda _: form.startswith("too many"))
    physics = Composed(SimpleNamespace(A=torch.clone, A_adjoint=torch.clone), A)
    problem = LeastSquares(physics if form == "physics" else A, x @ A.T + 0.01 * randn(2, 60))
    stuck = IISTALayer(self_tuning=True, whiten=False, rho=30.0, kappa=1e3)
    with pytest.warns(ConvergenceWarning, match=r"1 of 2 signals are in doubt.*refine=True"):
        found = solve(problem, stuck, start=on_support(A, problem.y, beside))
    assert found.reason.tolist() == [Reason.CONVERGED, Reason.IN_DOUBT]


def test_no_swap_is_tried_and_no_physics_is_read_where_atoms_are_unlike(monkeypatch):
    monkeypatch.setattr(doubts, "Model", None)
    monkeypatch.setattr(likeness, "_is_too_large", lambda _: True)
    A, x, calls = randn(300, 400), planted((2, 400), [3, 70]), []
    physics = SimpleNamespace(A=lambda x: calls.append(x) or x @ A.T, A_adjoint=lambda y: y @ A)
    for each in (A, Composed(physics, torch.eye(400).double())):
        found = solve(LeastSquares(each, x @ A.T), IISTALayer(self_tuning=True), backend="torch")
        assert_close(found.x, x)
    assert len(calls) < 400


def test_a_refined_code_with_a_distant_rival_is_in_doubt():
    A = randn(30, 20)
    A[:, 1] = A[:, 0] + 1e-3 * randn(30)
    y = torch.stack([A[:, 5], A[:, 0]]) + 0.05 * randn(2, 30)
    with pytest.warns(ConvergenceWarning, match=r"1 of 2 signals are in doubt.*nearly as well"):
        found = refine(LeastSquares(A, y), warn=True)
    assert found.reason.tolist() == [Reason.CONVERGED, Reason.IN_DOUBT]
    with pytest.warns(ConvergenceWarning, match="nearly as well"):  # a layer that never warns so
        solve(LeastSquares(A, y), GradientDescentLayer(), max_iter=2, refine=True)


def test_what_cannot_be_refined_is_refused():
    class Own(LeastSquares):
        def loss_gradient(self, prediction):
            return (prediction - self.y).tanh()

    A, y = randn(5, 8), randn(5)
    with pytest.raises(ValueError, match=r"not AtMost.*sparse_encode"):
        refine(LeastSquares(A, y), prox=AtMost(2))
    with pytest.raises(ValueError, match="give Own a loss_values"):
        refine(Own(A, y))


@pytest.mark.parametrize("is_refined", [False, True])
def test_a_loss_that_refuses_doubles_under_another_default_device(is_refined):
    def in_singles(prediction, y):
        assert prediction.dtype == torch.float32
        return (prediction - y) ** 2 / 2

    A, x = torch.randn(40, 20), planted((2, 20), [0, 5], torch.float32)
    A[:, 1] += 2 * A[:, 0]
    problem, layer = SmoothLoss(A, x @ A.T, in_singles, 1.0), IISTALayer(self_tuning=True)
    with torch.device("meta"):
        found = solve(problem, layer, refine=is_refined)
    assert_close(found.x, x, atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("refined", [False, True])
def test_it_runs_inside_compiled_code(refined):
    A, layer = peaks(), IISTALayer(self_tuning=True)
    y = planted((2, 60), [10, 13, 30]) @ A.T + 0.01 * randn(2, 60)

    def run(y):
        found = solve(LeastSquares(A, y), layer, max_iter=50, warn=False, refine=refined)
        return found.x, found.reason

    torch.compiler.reset()
    assert_close(torch.compile(run, backend="eager")(y), run(y))
