from math import inf

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_iista import (
    AdaptiveIISTALayer,
    FISTALayer,
    IISTALayer,
    LeastSquares,
    Logistic,
    Relative,
    UnrolledNet,
    solve,
)
from torch_iista.layers.gains import Interval

NAMES = ["k_i", "alpha", "tau", "lambda0"]


@given(
    st.sets(st.sampled_from(NAMES)),
    st.sets(st.sampled_from(NAMES)),
    st.sampled_from([1.0, 30.0, 1e12]),
    st.booleans(),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_no_update_takes_a_gain_out_of_range(learn, vectors, jump, absolute_tau, dtype):
    problem = LeastSquares(torch.randn(4, 6, dtype=dtype), torch.randn(4, dtype=dtype))
    values = {"k_i": 0.02, "alpha": 0.1, "tau": 0.01, "lambda0": 1.0}
    values |= {name: values[name] * torch.linspace(0.5, 1.5, 6) for name in vectors}
    if not absolute_tau:
        values["tau"] = Relative(values["tau"])
    layer = IISTALayer(**values, learn=learn).to(dtype)
    before = layer.gains(problem)
    assert len(list(layer.parameters())) == len(learn)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter.add_(jump * torch.randn_like(parameter))

    gains = layer.gains(problem)
    assert ((gains["tau"] > 0) & (gains["tau"] * problem.smoothness < 2)).all()
    assert ((gains["k_i"].abs() < gains["alpha"]) & (gains["alpha"] < 1)).all()
    assert ((layer.lambda0 > 0) & layer.lambda0.isfinite()).all()
    for name in set(gains) - learn:
        assert torch.equal(gains[name], before[name])


def test_values_can_be_read_and_are_printed():
    layer = IISTALayer(k_i=0.01, alpha=[0.2, 0.4], tau=Relative(1.5))
    assert layer.k_i.item() == pytest.approx(0.01)
    assert layer.alpha.tolist() == pytest.approx([0.2, 0.4])
    assert layer.tau.factor.item() == pytest.approx(1.5)
    assert "tau=1.5/β, alpha=[0.2 … 0.4], k_i=0.01" in repr(layer)
    with pytest.raises(AttributeError, match="cannot be assigned"):
        layer.alpha = 0.3


def test_leaving_the_stable_region_is_an_explicit_choice():
    problem = LeastSquares(torch.eye(2), torch.ones(2))
    with pytest.raises(ValueError, match="would diverge"):
        IISTALayer(tau=3.0, learn=False)(problem)
    free = IISTALayer(k_i=0.5, alpha=0.1, tau=3.0, constrained=False).gains(problem)
    assert [free["k_i"].item(), free["tau"].item()] == pytest.approx([0.5, 3.0])


@pytest.mark.parametrize(
    ("rule", "arguments", "cause"),
    [
        (IISTALayer, {"alpha": 1.0}, "alpha must lie in"),
        (IISTALayer, {"alpha": float("nan")}, "alpha must lie in"),
        (IISTALayer, {"k_i": 0.1}, "k_i"),
        (IISTALayer, {"k_i": 0.1, "learn": False}, "under alpha"),
        (IISTALayer, {"tau": -1.0}, "tau must lie in"),
        (IISTALayer, {"tau": Relative(2.0)}, "tau must lie in"),
        (IISTALayer, {"learn": ["ki"]}, "learn names"),
        (IISTALayer, {"alpha": Relative(0.1)}, "cannot be Relative"),
        (AdaptiveIISTALayer, {"k_i": 0.0}, "to be learned"),
        (AdaptiveIISTALayer, {"gamma": [0.1, 0.2]}, "one number"),
    ],
)
def test_bad_gains_are_named(rule, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        rule(**arguments)


def test_gains_for_each_coefficient_must_fit_the_codes():
    net = UnrolledNet(torch.randn(3, 5), IISTALayer(alpha=[0.1] * 4))
    with pytest.raises(ValueError, match=r"alpha has shape \(4,\), but codes have shape \(5,\)"):
        net(torch.randn(3))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize(
    "ends", [(0, inf), (1, inf), (-3, inf), (-inf, 0), (-inf, 2), (0, 1), (-1, 1), (8, 9)]
)
def test_a_learned_gain_stays_inside_open_ends(ends, dtype):
    interval = Interval(*map(float, ends))
    values = interval.constrain(torch.tensor([-1e4, -30, -1, 0, 1, 30, 1e4], dtype=dtype))
    assert ((ends[0] < values) & (values < ends[1])).all()
    assert (values.diff() >= 0).all()
    raw = torch.tensor([-2.0, 0.5], dtype=torch.float64)
    torch.testing.assert_close(interval.unconstrain(interval.constrain(raw)), raw)


@pytest.mark.parametrize("wrap", [lambda lam: lam, Relative, lambda lam: [lam, lam]])
def test_a_gain_that_would_lose_its_gradient_says_so(wrap):
    with pytest.warns(UserWarning, match=r"lam requires a gradient.*parameters\(\)"):
        FISTALayer(wrap(torch.tensor(0.5, requires_grad=True)))


@pytest.mark.filterwarnings("error")
def test_the_advice_for_such_a_gain_gives_its_gradient():
    X, lam = torch.randn(30, 5).double(), torch.tensor(1.5, requires_grad=True)
    problem, layer = Logistic(X, X[:, 0] > 0), FISTALayer(lam.detach())
    solve(problem, layer, rtol=1e-9, differentiable=True).x.sum().backward()
    high, low = (solve(problem, FISTALayer(1.5 + d), rtol=1e-9).x.sum() for d in (1e-3, -1e-3))
    by_logarithm = 1.5 * (high - low) / 2e-3
    torch.testing.assert_close(layer.raw_lam.grad, by_logarithm, rtol=1e-3, atol=0)
