import pickle

import pytest
import torch
from torch.testing import assert_close

from torch_iista import AdaptiveIISTALayer, FISTALayer, IISTALayer, Logistic, UnrolledNet


@pytest.mark.parametrize(
    "layer", [AdaptiveIISTALayer(rho=1.0), IISTALayer(), FISTALayer()], ids=type
)
@torch.no_grad()
def test_it_keeps_the_codes_that_the_network_gave(layer):
    net, y = UnrolledNet(torch.randn(20, 30), layer, 4), torch.randn(3, 40)[:, ::2]
    inputs = [y, y[0], y[:1], y[:0], y[None, :1], y[0].double(), y[0].numpy()]
    frozen, expected = net.frozen(), [net(each) for each in inputs]
    for weight in net.state_dict().values():
        weight.mul_(0.5)
    assert_close([frozen(each) for each in inputs], expected, atol=0, rtol=0)
    assert torch.equal(pickle.loads(pickle.dumps(frozen))(y[0]), expected[1])


def test_it_keeps_another_loss_and_passes_gradients_to_y():
    A, y = torch.randn(20, 30), torch.rand(20, requires_grad=True)
    for options in ({}, {"problem": Logistic}):
        net = UnrolledNet(A, AdaptiveIISTALayer(rho=1.0), 3, **options)
        assert_close(*(torch.autograd.grad(each(y).sum(), y) for each in (net, net.frozen())))


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_bad_input_is_still_named(bad, nonnegative):
    frozen = UnrolledNet(torch.randn(20, 30), AdaptiveIISTALayer(nonnegative=nonnegative)).frozen()
    with pytest.raises(ValueError, match=r"y must be finite.* \(4,\)"):
        frozen(torch.ones(20).index_fill(0, torch.tensor(4), bad))
    with pytest.raises(ValueError, match=r"y must have shape \(\.\.\., 20\)"):
        frozen(torch.ones(20, 1))


@torch.no_grad()
def test_it_keeps_what_a_subclass_or_a_hook_does():
    class Rectified(UnrolledNet):
        def forward(self, y):
            return super().forward(y).relu()

    A, y, layer = torch.randn(20, 30), torch.randn(20), AdaptiveIISTALayer(rho=1.0)
    hooked = UnrolledNet(A, layer)
    expected = hooked(y).relu()
    hooked.register_forward_hook(lambda net, inputs, x: x.relu())
    assert_close([net.frozen()(y) for net in (hooked, Rectified(A, layer))], [expected] * 2)
