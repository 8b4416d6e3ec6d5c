"""What makes a convolutional network quick leaves its codes and gradients as they are."""

from functools import partial

import pytest
import torch
from torch.nn import functional

from torch_iista import Convolution, IISTALayer, LeastSquares, UnrolledNet
from torch_iista.prox import SoftThreshold
from torch_iista.support import quick_gradients

randn = partial(torch.randn, dtype=torch.float64)


@pytest.mark.parametrize(("side", "stride"), [(8, 4), (7, 3), (4, 2)])
def test_strided_products_are_pytorchs_in_either_layout(side, stride):
    filters, y = randn(5, 2, side, side), randn(3, 2, 24, 36)
    shape = {"stride": stride, "padding": (side - stride) // 2}
    x = functional.conv2d(y, filters, **shape)
    for A in (Convolution(filters, stride), Convolution(filters, stride).for_steps()):
        torch.testing.assert_close(A.adjoint(y), x)
        torch.testing.assert_close(A(x), functional.conv_transpose2d(x, filters, **shape))
    assert Convolution(filters, stride).adjoint(y).is_contiguous()


def viewed(x):
    return x.view(-1).view(x.shape)


class ViewingLayer(IISTALayer):
    def step(self, problem, state, gains):
        viewed(state.x)
        return super().step(problem, state, gains)


class ViewingLoss(LeastSquares):
    def gradient(self, x):
        return super().gradient(viewed(x))


class ViewingProx(SoftThreshold):
    def shrink(self, z, threshold):
        return super().shrink(viewed(z), threshold)


def test_at_stride_1_a_users_code_gets_contiguous_codes():
    A, y = Convolution(randn(5, 1, 3, 3)), randn(2, 1, 7, 6)
    plain, hooked = (UnrolledNet(A, IISTALayer(), 3) for _ in range(2))
    hooked.layers[1].register_forward_hook(lambda *call: viewed(call[-1].x) is None or None)
    assert not plain._problem_for(y).zeros().is_contiguous()
    for net in (
        hooked,
        UnrolledNet(A, ViewingLayer(), 3),
        UnrolledNet(A, IISTALayer(), 3, problem=ViewingLoss),
        UnrolledNet(A, IISTALayer(prox=ViewingProx()), 3),
    ):
        torch.testing.assert_close(net(y), plain(y))


@pytest.mark.parametrize("stride", [1, 2])
def test_an_example_problem_has_contiguous_codes(stride):
    net = UnrolledNet(Convolution(randn(5, 1, 4, 4), stride), IISTALayer())
    problem = net.example_problem(randn(2, 1, 8, 6))
    assert problem.zeros().is_contiguous() and problem.gradient(problem.zeros()).is_contiguous()


@pytest.mark.parametrize(
    "options",
    [{}, {"two_sided": True}, {"self_tuning": True}, {"self_tuning": True, "whiten": False}],
    ids=str,
)
def test_a_network_is_its_layers_one_after_another(options, monkeypatch):
    filters = Convolution(randn(16, 1, 4, 4), 2)
    net = UnrolledNet(filters, IISTALayer(**options), 3, learn_dictionary=True)
    y, target = randn(2, 1, 33, 32, requires_grad=True), randn(2, 16, 17, 16)
    gradients = partial(torch.autograd.grad, inputs=[y, *net.parameters()], materialize_grads=True)
    x = net(y)
    assert x.is_contiguous()
    found = x, *gradients((x * target).sum())

    monkeypatch.setattr(quick_gradients, "_FEWEST_ENTRIES", float("inf"))
    problem, state = LeastSquares(net.A, y), None
    for layer in net.steps:
        state = layer(problem, state)
    torch.testing.assert_close(found, (state.x, *gradients((state.x * target).sum())))


def test_the_quick_gradients_are_right_to_second_order(monkeypatch):
    monkeypatch.setattr(quick_gradients, "_FEWEST_ENTRIES", 0)

    def function(z, threshold):
        z = quick_gradients.plus_multiple(z.square(), threshold[0], z)
        return quick_gradients.energy(quick_gradients.soft_threshold(z, threshold.abs()), (-1,))

    inputs = randn(3, 5, requires_grad=True), randn(3, 1, requires_grad=True)
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, inputs)


def test_the_bound_is_the_same_for_filters_that_are_learned():
    for filters in (randn(3, 2, 5, 4), torch.randn(2, 1, 6, dtype=torch.complex128)):
        learned = Convolution(filters.clone().requires_grad_(), 2)
        torch.testing.assert_close(learned.squared_norm, Convolution(filters, 2).squared_norm)
