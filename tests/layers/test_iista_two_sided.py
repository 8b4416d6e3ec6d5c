"""The two-sided form of `IISTALayer`, and whitening."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from torch.testing import assert_close

from torch_iista import (
    AtMost,
    ConvergenceWarning,
    Convolution,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    Logistic,
    MatrixFree,
    Relative,
    UnrolledNet,
    load,
    save,
    solve,
)
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.evaluation.paper.settings import Instances
from torch_iista.lightning import Synthetic
from torch_iista.lightning.recipes import RECIPES

integral = partial(IISTALayer, two_sided=True, whiten=True)
each_backend = pytest.mark.parametrize("backend", ["torch", "fused"])


def sparse_codes(count, n, nonzeros, dtype=torch.float64):
    sizes = (1 + torch.rand(count, n)) * torch.randn(count, n, dtype=dtype).sgn()
    return sizes * (torch.rand(count, n).argsort(1) < nonzeros)


@given(st.integers(0, 1000), st.booleans(), st.booleans(), st.booleans())
def test_steps_follow_the_equations(seed, whiten, is_complex, is_extended):
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    A, y, (k_i, alpha, leak, mu) = draw(6, 9), draw(3, 6), rng.uniform(0.1, 0.6, 4)
    A /= np.linalg.norm(A, axis=0)
    W = np.linalg.solve(A @ A.conj().T + 0.2 * np.eye(6), A) if whiten else A
    tau = 1.5 / np.linalg.norm(W.conj().T @ A, 2)
    options = {"whiten": True, "gamma": 0.2} if whiten else {}
    options |= {"leak": leak, "mu": mu} if is_extended else {}
    layer = IISTALayer(k_i, alpha, Relative(1.5), two_sided=True, **options)

    x = previous = v = np.zeros((3, 9))
    lam, state = np.abs(y @ W.conj()).max(1, keepdims=True) / 2, None
    for _ in range(6):
        g = (x @ A.T - y) @ W.conj()
        z = x - tau * (g + v) + (mu * (x - previous) if is_extended else 0)
        previous, x = x, z / np.abs(z) * np.maximum(np.abs(z) - tau * lam, 0)
        lam, v = (1 - alpha) * lam, (1 - (leak if is_extended else alpha)) * v + k_i * g
        state = layer(LeastSquares(A, y), state)
        np.testing.assert_allclose(state.x.detach(), x, atol=1e-8)


def test_it_is_the_papers_rule_on_both_signs_of_each_atom():
    A, y = torch.randn(6, 9).double(), torch.randn(3, 6).double()
    gains = {"k_i": 0.01, "alpha": 0.05, "tau": 0.01}
    signed = UnrolledNet(A, IISTALayer(**gains, two_sided=True), 8)(y)
    halves = UnrolledNet(torch.cat([A, -A], 1), IISTALayer(**gains, nonnegative=True), 8)(y)
    assert signed.min() < 0 < signed.max()
    assert_close(signed, halves[:, :9] - halves[:, 9:])


def test_whitening_alone_is_the_papers_rule_on_whitened_data():
    A, y = torch.randn(6, 9).double(), torch.randn(3, 6).double()
    U, s, Vh = torch.linalg.svd(A / A.norm(dim=0), full_matrices=False)
    expected = UnrolledNet(Vh, IISTALayer(0.04), 8)(y @ U / s) / A.norm(dim=0)
    assert_close(UnrolledNet(A, IISTALayer(0.04, whiten=True, gamma=1e-12), 8)(y), expected)


def test_analytic_gains_need_no_training_on_the_benchmark():
    data = Synthetic(validation_size=1, test_size=300)
    y, x = data.test
    assert nmse_db(UnrolledNet(data.A, integral(learn=False))(y), x) < -38
    found = solve(LeastSquares(data.A, y), integral(), warn=False).x
    assert ((found - x).norm(dim=1) < 1e-3 * x.norm(dim=1)).float().mean() >= 0.99


@pytest.mark.parametrize(("m", "most"), [(210, 30), (150, 60)])
def test_the_papers_problems_take_few_steps_and_have_no_bias(m, most):
    instances = Instances.draw(m, 10, torch.Generator().manual_seed(0))
    solution = solve(instances.problem, integral(), tol=1e-10)
    assert solution.iterations.double().mean() <= most
    assert_close(solution.x, instances.x, atol=1e-8, rtol=0)


@each_backend
@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize(("of_A", "of_y"), [(1e-6, 1e6), (1e6, 1e-6), (1e6, 1e6), (1e-6, 1e-6)])
def test_no_scale_changes_the_codes(backend, whiten, of_A, of_y):
    A, layer = torch.randn(20, 40), IISTALayer(two_sided=True, whiten=whiten)
    y = sparse_codes(5, 40, 3, A.dtype) @ A.T
    scaled = UnrolledNet(of_A * A, layer, backend=backend)(of_y * y) * (of_A / of_y)
    assert_close(scaled, UnrolledNet(A, layer, backend=backend)(y), atol=1e-4, rtol=0)


@pytest.mark.parametrize("gamma", [None, 0.0])
@pytest.mark.parametrize("path", ["torch", "fused", "learned"])
def test_whitening_takes_any_rank_and_column_norms(path, gamma):
    norms = torch.logspace(-3, 3, 60)
    A = torch.randn(50, 35) @ torch.randn(35, 60) * norms
    x = sparse_codes(8, 60, 3, A.dtype) / norms
    A[:, 5] = x[:, 5] = 0
    y, layer = x @ A.T, integral(gamma=gamma, learn=False)
    A.requires_grad_(path == "learned")
    found = UnrolledNet(A, layer, 40, backend=path.replace("learned", "torch"))(y)
    assert nmse_db(found * norms, x * norms) < -50


def test_noise_outside_the_span_of_dependent_atoms_does_not_stop_convergence():
    left, y = torch.randn(60, 10), torch.randn(4, 60)
    A = left @ torch.randn(10, 30)
    with pytest.warns(ConvergenceWarning, match="4 of 4 signals settled on a dense fit"):
        solution = solve(LeastSquares(A, y), integral(), max_iter=500, backend="torch")
    assert solution.converged.all()
    assert_close(solution.x @ A.T, y @ left @ left.pinverse(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("prox", [GroupSparsity(3), AtMost(4)])
def test_whitening_compares_entries_whatever_their_atoms_norms(two_sided, prox):
    A, y, norms = torch.randn(12, 18).double(), torch.randn(3, 12).double(), 100 ** torch.rand(18)
    layer = IISTALayer(two_sided=two_sided, whiten=True, prox=prox)
    assert_close(UnrolledNet(A * norms, layer)(y) * norms, UnrolledNet(A, layer)(y))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_columns_of_zeros_do_not_change_the_analytic_gains(scale):
    A, y, layer = torch.randn(12, 18), torch.randn(3, 12), IISTALayer(two_sided=True)
    padded = UnrolledNet(scale * torch.cat([A, 0 * A], 1), layer, 4, backend="torch")(scale * y)
    assert_close(padded[:, :18], UnrolledNet(A, layer, 4, backend="torch")(y))


@each_backend
@pytest.mark.parametrize("whiten", [False, True])
def test_a_matrix_of_zeros_gives_zero_codes(backend, whiten):
    A, y, layer = torch.zeros(4, 6), torch.ones(2, 4), IISTALayer(two_sided=True, whiten=whiten)
    net = UnrolledNet(A, layer, backend=backend)
    net(y).sum().backward()
    assert not net(y).any() and not any(each.grad.any() for each in net.parameters())
    assert not solve(LeastSquares(A, y), layer, backend=backend).x.any()


@pytest.mark.parametrize("kind", ["complex", "groups", "at most", "functions", "convolution"])
def test_the_two_sided_form_recovers_codes_of_every_kind(kind):
    A = torch.randn(40, 60, dtype=torch.complex128 if kind == "complex" else torch.float64)
    x, matrix = sparse_codes(4, 60, 4, A.dtype), A
    prox = {"groups": GroupSparsity(3), "at most": AtMost(10)}.get(kind)
    if kind == "groups":
        x = (torch.randn(4, 20, 3) * (sparse_codes(4, 20, 2) != 0)[..., None]).flatten(1).double()
    if kind == "functions":
        A = MatrixFree(lambda x: x @ matrix.T, lambda y: y @ matrix, (60,), dtype=A.dtype)
    if kind == "convolution":
        A, x = Convolution(torch.randn(3, 2, 7).double()), x.view(4, 3, 20)
    y = A(x) if callable(A) else x @ A.T
    found = solve(LeastSquares(A, y), IISTALayer(two_sided=True, prox=prox)).x
    assert_close(found, x, atol=1e-8, rtol=0)


def test_the_two_sided_form_minimises_another_loss():
    problem = Logistic(torch.randn(60, 4).double(), (torch.rand(60) < 0.5).double())
    assert problem.gradient(solve(problem, IISTALayer(two_sided=True)).x).abs().max() < 1e-8


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_whitened_solution_and_its_gradients_are_the_whitened_losss(nonnegative):
    A, y = torch.randn(7, 4).double() * torch.logspace(-1, 1, 4), torch.randn(7).double()

    def codes(A, y):
        layer = integral(gamma=0.3, nonnegative=nonnegative)
        return solve(LeastSquares(A, y), layer, warn=not nonnegative).x  # not the plain loss's best

    unit = A / A.norm(dim=0)
    root = torch.linalg.cholesky((unit @ unit.T + 0.3 * torch.eye(7)).inverse()).T
    expected = nnls(root @ A, root @ y)[0] if nonnegative else np.linalg.lstsq(A, y)[0]
    assert expected.any() and expected.all() != nonnegative
    np.testing.assert_allclose(codes(A, y), expected, atol=1e-6)
    assert torch.autograd.gradcheck(codes, (A.requires_grad_(), y.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize(
    ("layer", "noise", "message"),
    [(integral(k_i=1.2), 0.0, "k_i=1.2 is unstable"), (integral(), 0.05, "dense fit")],
)
def test_solve_warns(layer, noise, message):
    A = torch.randn(20, 40)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        solve(LeastSquares(A, A[:, 3] + noise * torch.randn(20)), layer, max_iter=500)
    assert message in str(caught[0].message)


@pytest.mark.parametrize("options", [{}, {"gamma": Relative(0.1), "leak": 0.2, "mu": 0.1}])
def test_every_gain_has_a_gradient_and_is_saved(options, tmp_path):
    net, y = UnrolledNet(torch.randn(6, 10), integral(**options), 3), torch.randn(4, 6)
    net(y).square().sum().backward()
    assert all(each.grad is not None for each in net.parameters())  # as DDP needs
    torch.optim.Adam(net.parameters(), 0.3).step()
    assert len(net.gains()["gamma"].unique()) == 1
    save(net, tmp_path / "net.safetensors")
    assert torch.equal(load(tmp_path / "net.safetensors")(y), net(y))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"whiten": True, "gamma": -0.1}, "gamma must lie in"),
        ({"gamma": 0.1}, "needs whiten=True"),
        ({"mu": 0.1}, "two_sided=True"),
        ({"alpha": Relative(1.0)}, "no natural scale"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        IISTALayer(**options)


def test_whitening_refuses_another_loss_and_an_operator_without_a_matrix():
    logistic = Logistic(torch.randn(5, 3), torch.ones(5))
    free = LeastSquares(MatrixFree(torch.neg, torch.neg, 8), torch.randn(1, 8))
    for problem, name in ((logistic, "Logistic"), (free, "MatrixFree")):
        with pytest.raises(ValueError, match=f"whiten=True needs least squares.*{name}"):
            solve(problem, integral())


@pytest.mark.parametrize("arguments", [{"mu": 0.1}, {"whiten": False, "gamma": None}])
def test_the_network_without_an_integral_learns_all_else_that_its_rival_does(arguments):
    without, rival = (RECIPES[name].layer(arguments) for name in ("integral_no_ki", "integral"))
    assert without.k_i == 0
    assert set(without.learned) == set(rival.learned) - {"k_i"}
