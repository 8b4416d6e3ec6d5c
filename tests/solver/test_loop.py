from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

import torch_iista
from torch_iista import (
    AdaptiveIISTALayer,
    ConvergenceWarning,
    FISTALayer,
    IISTALayer,
    ISTALayer,
    LeastSquares,
)
from torch_iista.support.stopping import Reason

solve = partial(torch_iista.solve, backend="torch")
each_layer = pytest.mark.parametrize(
    "layer", [IISTALayer(), AdaptiveIISTALayer(), FISTALayer()], ids=type
)


@pytest.fixture
def data():
    A, x = torch.randn(40, 50).double() / 40**0.5, torch.zeros(4, 50).double()
    x[0, :1], x[1, 5:7], x[2, 10:13] = 1.0, 200.0, 0.01
    return A, x @ A.T, x


@pytest.mark.parametrize("kind", [ISTALayer, FISTALayer])
def test_the_lasso_is_scikit_learns(kind, data):
    A, y = data[0], data[1][0] + 0.05 * torch.randn(40)
    lasso = Lasso(0.1 / len(y), fit_intercept=False, tol=1e-14).fit(A.numpy(), y.numpy())
    torch.testing.assert_close(solve(LeastSquares(A, y), kind(0.1)).x, torch.tensor(lasso.coef_))


@pytest.mark.parametrize("layer", [IISTALayer(alpha=0.02), AdaptiveIISTALayer()], ids=type)
@pytest.mark.parametrize(
    ("dtype", "scale", "error"),
    [(torch.float32, 1e-20, 1e-4), (torch.float32, 1e20, 1e-4), (torch.float64, 1.0, 1e-9)],
)
def test_default_tolerance_suits_the_dtype_and_the_scale(layer, dtype, scale, error, data):
    A, y, x = data
    found = solve(LeastSquares(A.to(dtype), scale * y.to(dtype)), layer).x.double() / scale
    assert ((found - x).norm(dim=1) <= error * x.norm(dim=1)).all()


@each_layer
def test_a_signal_does_not_depend_on_its_batch(layer, data):
    A, y, _ = data
    together = solve(LeastSquares(A, y.view(2, 2, 40)), layer, rtol=1e-4)
    assert together.converged.shape == together.iterations.shape == (2, 2)
    assert len(together.iterations.unique()) > 1
    for b in range(4):
        alone = solve(LeastSquares(A, y[b]), layer, rtol=1e-4)
        assert alone.iterations == together.iterations.flatten()[b]
        torch.testing.assert_close(alone.x, together.x.view(4, 50)[b])


@each_layer
def test_going_on_from_a_state_is_the_same_run(layer, data):
    problem = LeastSquares(data[0], data[1][:3])
    whole, first = solve(problem, layer, rtol=1e-4), solve(problem, layer, max_iter=5, warn=False)
    kept = first.x.clone()
    rest = solve(problem, layer, rtol=1e-4, start=first.state)
    assert torch.equal(rest.iterations + 5, whole.iterations)
    torch.testing.assert_close(rest.x, whole.x)
    assert torch.equal(first.x, kept)


@each_layer
def test_starting_at_the_answer_saves_iterations(layer, data):
    problem = LeastSquares(*data[:2])
    cold = solve(problem, layer, rtol=1e-5)
    warm = solve(problem, layer, rtol=1e-3, start=cold.x.numpy())
    assert warm.iterations.sum() < cold.iterations.sum() / 4


def test_history_holds_each_step_and_repeats_the_last(data):
    problem, layer = LeastSquares(*data[:2]), FISTALayer()
    solution = solve(problem, layer, rtol=1e-3, history=True)
    assert solution.history.shape == (solution.iterations.max(), 4, 50)
    torch.testing.assert_close(solution.history[1], layer(problem, layer(problem)).x)
    for b, steps in enumerate(solution.iterations):
        assert (solution.history[steps - 1 :, b] == solution.x[b]).all()
    sums = solve(problem, layer, rtol=1e-3, history=lambda x: x.sum(-1)).history
    torch.testing.assert_close(sums, solution.history.sum(-1))


def test_not_converging_is_reported(data):
    with pytest.warns(ConvergenceWarning, match="3 of 4 signals .* within 3 iterations"):
        solution = solve(LeastSquares(*data[:2]), IISTALayer(), max_iter=3)
    assert solution.converged.tolist() == [False, False, False, True]
    assert solution.iterations.tolist() == [3, 3, 3, 1]
    with pytest.warns(ConvergenceWarning, match="diverged"):
        solve(LeastSquares(*data[:2]), IISTALayer(tau=1e3, constrained=False))


@each_layer
def test_an_empty_batch(layer, data):
    assert solve(LeastSquares(data[0], data[1][:0]), layer).x.shape == (0, 50)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"start": torch.ones(3)}, "start must have shape"),
        ({"start": torch.ones(2) / 0}, "start must be finite"),
        ({"start": torch.ones(2) * 1j}, "start is complex"),
        ({"backend": "numba"}, "backend must be"),
        ({"problem": torch.eye(2)}, "takes a problem and a layer"),
    ],
)
def test_bad_arguments_are_named(options, message):
    arguments = {"problem": LeastSquares(torch.eye(2), torch.ones(2)), "layer": ISTALayer()}
    with pytest.raises((TypeError, ValueError), match=message):
        solve(**arguments | options)


@pytest.mark.parametrize("backend", ["fused", "torch"])
@pytest.mark.parametrize(("layer", "name"), [(IISTALayer(), "lam"), (AdaptiveIISTALayer(), "u")])
def test_every_part_of_a_starting_state_must_fit(layer, name, backend):
    problem = LeastSquares(torch.randn(4, 7), torch.randn(3, 4))
    state = replace(layer(problem), **{name: torch.ones(3, 1)})
    with pytest.raises(ValueError, match=rf"start.{name} must have shape \(3, 7\)"):
        solve(problem, layer, start=state, backend=backend)


def test_max_iter_may_come_from_numpy():
    problem = LeastSquares(torch.randn(4, 7), torch.randn(4))
    assert solve(problem, IISTALayer(), max_iter=np.int64(3), warn=False).iterations == 3


@pytest.mark.parametrize("backend", ["fused", "torch"])
def test_each_signal_says_why_it_stopped(backend):
    A, x = torch.randn(20, 40) / 20**0.5, torch.zeros(3, 40)
    x[0, 5], x[1, :15] = 1.0, 1 + torch.rand(15)
    problem, options = LeastSquares(A, x @ A.T), {"backend": backend, "warn": False}
    with pytest.warns(ConvergenceWarning, match="1 of 3 signals settled on a dense fit"):
        solution = solve(problem, IISTALayer(), backend=backend)
    assert solution.reason.tolist() == [Reason.CONVERGED, Reason.DENSE_FIT, Reason.CONVERGED]
    assert solution.converged.all()
    hurried = solve(problem, IISTALayer(), max_iter=3, **options)
    assert hurried.reason.tolist() == [Reason.OUT_OF_STEPS] * 2 + [Reason.CONVERGED]
    wild = solve(problem, IISTALayer(tau=50.0, constrained=False), **options)
    assert wild.reason.tolist() == [Reason.DIVERGED] * 2 + [Reason.CONVERGED]


@each_layer
def test_a_state_of_the_wrong_kind_is_named(layer, data):
    problem = LeastSquares(*data[:2])
    other = ISTALayer()(problem)
    with pytest.raises(TypeError, match="cannot go on from a State"):
        solve(problem, layer, start=other)
    with pytest.raises(TypeError, match="cannot go on from a Tensor"):
        layer(problem, other.x)
    assert layer(problem, layer.start(problem, other.x)).x.shape == other.x.shape


@pytest.mark.parametrize("layer", [IISTALayer(two_sided=True), AdaptiveIISTALayer()], ids=type)
def test_one_step_from_a_state_that_lacks_a_part_is_refused(layer, data):
    problem = LeastSquares(*data[:2])
    with pytest.raises(TypeError, match=r"cannot go on from a State.*layer.start\(problem, x\)"):
        layer(problem, ISTALayer()(problem))
