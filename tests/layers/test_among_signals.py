"""A pass that keeps the two-sided integral among the signals, against the layers one by one."""

from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from torch_iista import (
    Convolution,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    Logistic,
    MatrixFree,
    UnrolledNet,
)
from torch_iista.layers.rules import TwoSided
from torch_iista.layers.rules.among_signals import SignalState


class WithRidge(LeastSquares):
    def gradient(self, x):
        return super().gradient(x) + 0.1 * x


class FromElsewhere(LeastSquares):
    def zeros(self):
        return super().zeros() + 0.1


class Halved(TwoSided):
    def step(self, loss, state, gains):
        return super().step(loss, state, gains | {"k_i": gains["k_i"] / 2})


def randn(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype)


def case(A=None, y=None, layer=None, net=None, call=None, is_among_signals=True):
    A, y = randn(6, 10) if A is None else A, randn(3, 6) if y is None else y
    options = {"learn_dictionary": not isinstance(A, MatrixFree), "backend": "torch"} | (net or {})
    made = UnrolledNet(A, IISTALayer(**{"rule": TwoSided()} | (layer or {})), 5, **options)
    return made, y, call or {}, is_among_signals


def masked():
    mask = torch.rand(2, 1, 7, 6) < 0.7
    holes = SimpleNamespace(A=mask.mul, A_adjoint=mask.mul)
    return case(Convolution(randn(4, 1, 3, 3)), mask * randn(2, 1, 7, 6), call={"sensing": holes})


def matrix_free():
    A = randn(6, 12)
    flat = MatrixFree(
        lambda x: x.flatten(-2) @ A.T,
        lambda y: (y @ A).unflatten(-1, (3, 4)),
        (3, 4),
        dtype=A.dtype,
    )
    return case(flat)


CASES = {
    "plain": case,
    "tied": lambda: case(net={"tied": True}),
    "tied step": lambda: case(net={"tied": "tau"}),
    "checkpoint": lambda: case(net={"checkpoint": True}),
    "leak and momentum": lambda: case(layer={"leak": 0.1, "mu": 0.2, "nonnegative": True}),
    "absolute gains": lambda: case(layer={"tau": 0.02, "k_i": 0.2, "alpha": 0.3, "lambda0": 1.0}),
    "groups": lambda: case(layer={"prox": GroupSparsity(2)}),
    "whitened": lambda: case(layer={"whiten": True}),
    "whitened, tall and fixed": lambda: case(
        randn(6, 4), layer={"whiten": True}, net={"learn_dictionary": False}
    ),
    "complex": lambda: case(randn(6, 10, dtype=torch.cdouble)),
    "real codes": lambda: case(randn(6, 10, dtype=torch.cdouble), layer={"nonnegative": True}),
    "logistic": lambda: case(y=(randn(3, 6) > 0).double(), net={"problem": Logistic}),
    "own origin": lambda: case(net={"problem": FromElsewhere}),
    "start": lambda: case(call={"start": randn(3, 10)}),
    "start, absolute λ": lambda: case(layer={"lambda0": 1.0}, call={"start": randn(3, 10)}),
    "a matrix each": lambda: case(call={"dictionary": randn(3, 6, 10)}),
    "one signal": lambda: case(y=randn(6)),
    "filters": lambda: case(Convolution(randn(4, 2, 4, 3)), randn(2, 2, 7, 6)),
    "strided, whitened": lambda: case(
        Convolution(randn(6, 1, 4, 4), 2), randn(2, 1, 7, 6), {"whiten": True}
    ),
    "flat measurements": lambda: case(
        Convolution(randn(3, 1, 3, 3)), randn(2, 7), call={"sensing": randn(2, 7, 16)}
    ),
    "masks": masked,
    "functions": matrix_free,
    "thresholds each": lambda: case(layer={"alpha": torch.rand(10) / 2 + 0.1, "leak": 0.2}),
    "k_i each": lambda: case(layer={"k_i": torch.rand(10) / 4}, is_among_signals=False),
    "τ each": lambda: case(layer={"tau": torch.rand(10) / 50}, is_among_signals=False),
    "own gradient": lambda: case(net={"problem": WithRidge}, is_among_signals=False),
    "own step": lambda: case(layer={"rule": Halved()}, is_among_signals=False),
}


@pytest.mark.parametrize("name", CASES)
def test_codes_and_gradients_are_those_of_the_rule(name):
    net, y, call, is_among_signals = CASES[name]()
    with torch.no_grad():
        for gain in net.layers.parameters():
            gain += 0.1 * torch.randn_like(gain)
    inputs = [*net.layers.parameters(), y.requires_grad_()]
    inputs += [*net.dictionary.parameters()] * ("dictionary" not in call)
    problem = net._problem_for(y, call.get("dictionary"), call.get("sensing"))
    first = net.steps[0].course(problem, net.steps, None).first_state
    assert isinstance(first, SignalState) == is_among_signals

    def outcome():
        codes = net(y, all_layers=True, **call)
        return codes, torch.autograd.grad(codes.abs().square().sum(), inputs)

    found = outcome()
    with torch.no_grad():
        assert_close(net(y, **call), found[0][-1])
    net.layers[0].register_forward_hook(lambda *_: None)  # so each layer takes its public step
    assert found[0][-1].count_nonzero() > 0
    assert_close(found, outcome(), rtol=1e-8, atol=1e-10)


def test_its_codes_may_be_changed_in_place():
    net, y, *_ = case(layer={"nonnegative": True})
    expected = torch.autograd.grad((2 * net(y)).sum(), [*net.parameters()])
    assert_close(torch.autograd.grad(net(y).mul_(2).sum(), [*net.parameters()]), expected)


def test_a_self_tuning_pass_starts_where_the_problem_says_too():
    net = UnrolledNet(randn(6, 10), IISTALayer(self_tuning=True), 4, problem=FromElsewhere)
    y = randn(3, 6)
    assert_close(net(y), net(y, start=torch.full((3, 10), 0.1, dtype=y.dtype)))
