import pytest
import torch

from torch_iista import (
    AdaptiveIISTALayer,
    AtMost,
    Convolution,
    FISTALayer,
    GroupSparsity,
    IISTALayer,
    ISTALayer,
    LeastSquares,
    Logistic,
    solve,
)


def sparse_problem(m=20, n=30, noise=0.05, dtype=torch.float64):
    A, x = torch.randn(m, n, dtype=dtype) / m**0.5, torch.zeros(2, n, dtype=dtype)
    x[0, :2], x[1, 2:4] = 2.0, 1.0
    return A, x @ A.T + noise * torch.randn(2, m, dtype=dtype), x


def check_by_finite_differences(codes, *inputs):
    """Compares the derivative in one random direction."""
    x = codes(*[tensor.requires_grad_() for tensor in inputs])
    weights, moves = torch.randn_like(x), [1e-6 * torch.randn_like(tensor) for tensor in inputs]
    gradients = torch.autograd.grad(x, inputs, weights)
    with torch.no_grad():
        change = (codes(*map(torch.add, inputs, moves)) - codes(*map(torch.sub, inputs, moves))) / 2
    measured = (weights.conj() * change).real.sum()
    predicted = sum((g.conj() * move).real.sum() for g, move in zip(gradients, moves, strict=True))
    assert measured.abs() > 1e-9
    torch.testing.assert_close(predicted, measured, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("layer", "options"),
    [
        (ISTALayer(lam=0.1), {}),
        (ISTALayer(prox=GroupSparsity(2)), {}),
        (ISTALayer(lam=0.01, prox=AtMost(2)), {}),
        (AdaptiveIISTALayer(rho=0.5, prox=AtMost(2)), {}),
        (ISTALayer(), {"dtype": torch.complex128}),
        (FISTALayer(), {}),
        (FISTALayer(momentum=0.0, nonnegative=True), {}),
        (AdaptiveIISTALayer(), {}),
        (AdaptiveIISTALayer(k_i=0.005), {}),  # thresholds on the support stay above 0
        (IISTALayer(self_tuning=True), {}),
        (IISTALayer(self_tuning=True, kappa=0.01), {"dtype": torch.complex128}),
        (IISTALayer(alpha=0.3), {"n": 6}),
        (IISTALayer(alpha=0.3), {"n": 6, "noise": 0.0}),  # the zeros move with y too
        (IISTALayer(alpha=0.3, nonnegative=True), {"n": 10}),
    ],
)
def test_gradients_in_A_and_y(layer, options):
    A, y, _ = sparse_problem(**options)
    check_by_finite_differences(
        lambda A, y: solve(LeastSquares(A, y), layer, backend="torch", warn=False).x, A, y
    )


@pytest.mark.parametrize(
    ("problem", "A", "y"),
    [
        (Logistic, (20, 4), (2, 20)),
        (LeastSquares, (2, 9, 4), (2, 9)),
        (lambda filters, y: LeastSquares(Convolution(filters, 2), y), (2, 3, 3, 3), (3, 4, 5)),
    ],
    ids=["logistic", "one a signal", "convolution"],
)
def test_gradients_of_other_problems(problem, A, y):
    A, y = torch.randn(A).double(), torch.rand(y).double()
    check_by_finite_differences(lambda A, y: solve(problem(A, y), ISTALayer()).x, A, y)


def test_gains_get_a_gradient_on_request():
    (A, y, _), layer = sparse_problem(), ISTALayer(lam=0.1, learn="lam")
    assert not solve(LeastSquares(A, y), layer).x.requires_grad
    x = solve(LeastSquares(A, y[0]), layer, differentiable=True).x
    x.sum().backward()
    active = A[:, x != 0]
    slope = -torch.linalg.solve(active.T @ active, x[x != 0].sign()).sum()
    torch.testing.assert_close(layer.raw_lam.grad, 0.1 * slope)  # λ = exp(raw)


@pytest.mark.parametrize("layer", [IISTALayer(), AdaptiveIISTALayer()], ids=type)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exact_recovery_has_the_gradient_of_its_support_and_says_so(layer, dtype):
    A, y, truth = sparse_problem(m=40, n=50, noise=0.0, dtype=dtype)
    x = solve(LeastSquares(A, y.requires_grad_()), layer, backend="torch").x
    with pytest.warns(UserWarning, match="holds the support fixed"):
        x.sum().backward()
    expected = torch.stack([A[:, row != 0].pinverse().sum(0) for row in truth])
    torch.testing.assert_close(y.grad, expected, rtol=0, atol=1e-4)


def test_memory_does_not_grow_with_the_iterations():
    def saved(rtol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes), print):
            solution = solve(LeastSquares(A, y), ISTALayer(), rtol=rtol)
        return sum(sizes), solution.iterations.max()

    A, y, _ = sparse_problem()
    A.requires_grad_(), y.requires_grad_()
    (little, few), (much, many) = saved(1e-2), saved(1e-12)
    assert many > 5 * few
    assert much == little > 0


def test_an_unconverged_signal_has_no_gradient_unless_the_loss_leaves_it_out():
    A, y = torch.eye(2).double(), torch.tensor([[3.0, 0.0], [0.0, 3.0]]).double().requires_grad_()
    A[1, 1] = 0.1
    solution = solve(LeastSquares(A, y), ISTALayer(lam=0.1), max_iter=5, warn=False)
    with pytest.raises(RuntimeError, match="1 signals did not converge"):
        solution.x.sum().backward(retain_graph=True)
    solution.x[solution.converged].sum().backward()
    assert y.grad.tolist() == [[1, 0], [0, 0]]


def test_a_solution_that_is_not_unique_has_no_gradient():
    A, y, _ = sparse_problem(m=5)
    with pytest.raises(RuntimeError, match="dense exact fits"):
        solve(
            LeastSquares(A, y.requires_grad_()), IISTALayer(alpha=0.5), backend="torch", warn=False
        ).x.sum().backward()
    solve(LeastSquares(A, y), FISTALayer()).x.sum().backward()  # as that error advises
    # A few large entries, and many that only together are more than negligible.
    A, _, x = sparse_problem(dtype=torch.float32)
    start = x + 1e-3 * torch.randn_like(x).sign()
    exact = LeastSquares(A, (start @ A.T).requires_grad_())
    with pytest.raises(RuntimeError, match="dense exact fits"):
        solve(exact, IISTALayer(), start=start, backend="torch", warn=False).x[0].sum().backward()
    twins = LeastSquares(torch.ones(1, 2), torch.ones(1, requires_grad=True))
    with pytest.raises(RuntimeError, match="not unique"):
        solve(twins, ISTALayer()).x[0].backward()


def test_other_kinds_of_derivative_are_refused():
    A, y, _ = sparse_problem()

    def loss(y):
        return solve(LeastSquares(A, y), ISTALayer(), rtol=1e-3).x.sum()

    with pytest.raises(RuntimeError, match="use UnrolledNet"):
        torch.func.grad(loss)(y)
    with pytest.raises(RuntimeError, match="no second derivatives"):
        torch.autograd.grad(loss(y.requires_grad_()), y, create_graph=True)
