"""Budget layers on lists of atoms, against the same rule on dense codes."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

from torch_iista import BudgetIISTALayer, SparseAutoencoder, UnrolledNet


class Calls(TorchDispatchMode):
    """Notes each operation's name, and the shape of its first argument."""

    def __init__(self):
        super().__init__()
        self.shapes = {}

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        shape = getattr(args[0], "shape", None) if args else None
        self.shapes.setdefault(function.overloadpacket.__name__, []).append(shape)
        return function(*args, **kwargs or {})


def listed_and_dense(model):
    """The model with gains that differ by layer, and a twin whose hook keeps its codes dense."""
    with torch.no_grad():
        for weight in model.double().parameters():
            weight += 0.3 * torch.randn_like(weight)
    twin = copy.deepcopy(model)
    getattr(twin, "net", twin).layers[0].register_forward_hook(lambda *_: None)
    return model, twin


def outcome(model, y, **options):
    y = y.clone().requires_grad_()
    out = model(y, **options)
    gradients = torch.autograd.grad(out.sin().sum(), [y, *model.parameters()])
    return out, gradients, list(model.buffers())


@settings(max_examples=12)
@given(
    depth=st.integers(1, 4), n=st.sampled_from([130, 1040]), flags=st.tuples(*[st.booleans()] * 7)
)
def test_codes_gradients_and_thresholds_are_those_of_dense_codes(depth, n, flags):
    torch.manual_seed(depth)
    per_signal, nonnegative, refit, tied, all_layers, trains, checkpoint = flags
    layer = BudgetIISTALayer(3, per_signal, nonnegative, refit=refit, overshoot=1.5, cap=1.5)
    A = (torch.randn(9, n) * torch.logspace(-1, 1, n)).requires_grad_()
    options = {"backend": "torch", "checkpoint": checkpoint}
    nets = listed_and_dense(UnrolledNet(torch.nn.Parameter(A), layer, depth, tied, **options))
    for loudness in (1, 3):  # without a threshold, and then with one if it trains
        y = loudness * torch.randn(2, 4, 9).double()
        y[0, 0] = 0
        assert_close(*[outcome(net.train(trains), y, all_layers=all_layers) for net in nets])
    with Calls() as calls:
        assert nets[0](y[1, 0]).any()
    assert len(calls.shapes["mm"]) == depth


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_second_derivatives_and_vectorised_jacobians(backend):
    coder, dense = (each.float() for each in listed_and_dense(SparseAutoencoder(5, 90, 2, 2)))
    coder.net.backend, y = backend, torch.randn(6, 5)

    def derivatives(model):
        model(y)
        loss = model(signals := y.clone().requires_grad_()).sin().sum()
        inputs = [signals, *model.parameters()]
        first = torch.autograd.grad(loss, inputs, create_graph=True)
        second = torch.autograd.grad(sum(each.square().sum() for each in first), inputs)
        return first, second, torch.autograd.functional.jacobian(model.encode, y, vectorize=True)

    assert_close(derivatives(coder), derivatives(dense), atol=1e-3, rtol=1e-3)


def test_a_pass_at_the_size_of_gpt2_takes_one_product_a_layer_and_saves_under_1_gib():
    with torch.device("meta"):
        coder, y = SparseAutoencoder(768, 24576, 32), torch.empty(4096, 768, requires_grad=True)
    saved = {}

    def keep(tensor):
        saved[tensor.untyped_storage()._cdata] = tensor
        return tensor

    with FlopCounterMode(display=False) as counter, Calls() as calls:
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            loss = coder(y).square().sum()
        loss.backward()
    assert counter.get_total_flops() == 4 * 2 * 4096 * 768 * 24576
    assert sum(each.untyped_storage().nbytes() for each in saved.values()) < 2**30
    assert not calls.shapes.keys() & {"_local_scalar_dense", "nonzero"}


@pytest.mark.parametrize("how", ["trained", "loaded", "off the cpu"])
def test_off_the_cpu_only_a_layer_without_a_threshold_ranks(how):
    net, y = UnrolledNet(torch.randn(6, 20), BudgetIISTALayer(3), 2), torch.randn(8, 6)
    fresh = copy.deepcopy(net)

    def ranks():
        with Calls() as calls:
            net.to("meta")(y.to("meta"))
        return "topk" in calls.shapes

    if how == "off the cpu":
        assert ranks()
    else:
        net(y)
    if how == "loaded":
        fresh.load_state_dict(net.state_dict())
        net = fresh
    assert not ranks()


def test_lists_compile_in_one_graph_and_transforms_fall_back_to_dense_codes():
    coder, y = SparseAutoencoder(5, 40, 2, 1), torch.randn(6, 5).double()
    coder, dense = listed_and_dense(coder)
    compiled = torch.compile(coder, fullgraph=True, backend="eager")
    with torch.profiler.profile() as profiler:
        assert_close(outcome(compiled, y), outcome(dense, y))
    assert any("embedding_bag" in event.name for event in profiler.events())
    assert_close(torch.func.vmap(coder.eval())(y), dense.eval()(y))
