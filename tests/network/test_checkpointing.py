import pytest
import torch
from torch.profiler import profile

from torch_iista import AdaptiveIISTALayer, Convolution, IISTALayer, LISTALayer, UnrolledNet


def peak_bytes(net, y):
    """The most memory in use at once over forward and backward, as the allocator reports it."""
    with profile(profile_memory=True) as profiler:
        net(y).sum().backward()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return torch.tensor(changes).cumsum(0).max().item()


@pytest.mark.parametrize("layer", [IISTALayer(), AdaptiveIISTALayer()], ids=type)
def test_depth_64_needs_a_quarter_of_the_memory(layer):
    A, y = torch.randn(16, 32), torch.randn(256, 16)
    plain, checkpointed = (
        peak_bytes(UnrolledNet(A, layer, 64, checkpoint=on, backend="torch"), y)
        for on in (False, True)
    )
    assert plain > 4 * checkpointed


@pytest.mark.parametrize(
    ("layer", "convolution", "depth"),
    [
        (AdaptiveIISTALayer(), False, 10),
        (AdaptiveIISTALayer(), True, 5),
        (IISTALayer(), False, 1),
        (IISTALayer(), True, 7),
        (LISTALayer(), False, 4),
    ],
)
@pytest.mark.parametrize("all_layers", [False, True])
def test_gradients_are_equal(layer, convolution, depth, all_layers):
    A = Convolution(torch.randn(3, 2, 3)) if convolution else torch.randn(6, 9)
    y, results = torch.randn(2, 6, requires_grad=True), []
    for on in (False, True):
        net = UnrolledNet(A, layer, depth, learn_dictionary=True, checkpoint=on, backend="torch")
        loss = net(y, all_layers=all_layers).square().sum()
        results.append([loss, *torch.autograd.grad(loss, [y, *net.parameters()])])
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_lent_weights_are_those_of_the_recomputation():
    A, y, results = torch.randn(6, 9), torch.randn(2, 6), []
    for on in (False, True):
        net = UnrolledNet(A, AdaptiveIISTALayer(), 5, checkpoint=on, backend="torch")
        lent = {name: weight - 0.3 for name, weight in net.named_parameters()}
        loss = torch.func.functional_call(net, lent, y).square().sum()
        results.append([*torch.autograd.grad(loss, [*lent.values()])])
    torch.testing.assert_close(*results)


def test_func_grad_still_works():
    net, y = UnrolledNet(torch.randn(6, 9), IISTALayer(), 4, checkpoint=True), torch.randn(6)
    found = torch.func.grad(lambda y: net(y).sum())(y)
    torch.testing.assert_close(found, torch.autograd.grad(net(y.requires_grad_()).sum(), y)[0])
