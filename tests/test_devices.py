"""What other devices need, tried without one: on fake tensors, and with simulated rounding."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_iista import (
    AdaptiveIISTALayer,
    ALISTALayer,
    Convolution,
    IISTALayer,
    ISTALayer,
    LeastSquares,
    Logistic,
    MatrixFree,
    SparseCoding,
    SparseCoding1d,
    UnrolledNet,
    solve,
)

NETWORKS = {
    "iista": lambda: (torch.randn(6, 10), IISTALayer(tau=0.01, learn="alpha"), {}),
    "adaptive": lambda: (torch.randn(6, 10), AdaptiveIISTALayer(), {}),
    "self_tuning": lambda: (torch.randn(6, 10), IISTALayer(self_tuning=True), {}),
    "learned": lambda: (torch.randn(6, 10), AdaptiveIISTALayer(), {"learn_dictionary": True}),
    "alista": lambda: (torch.randn(6, 10), ALISTALayer(), {}),
    "logistic": lambda: (torch.randn(6, 10), ISTALayer(), {"problem": Logistic}),
    "convolution": lambda: (Convolution(torch.randn(4, 2, 3)), AdaptiveIISTALayer(), {}),
}


class Watch(TorchDispatchMode):
    """Counts reads by the host, and refuses what Apple's MPS lacks."""

    reads, names = 0, frozenset()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.__name__
        self.names |= {name}
        self.reads += name.startswith(("_local_scalar_dense", "nonzero", "equal", "is_nonzero"))
        result = function(*args, **kwargs or {})
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor) and tensor.device.type == "mps":
                assert tensor.dtype not in (torch.float64, torch.complex128), name
                assert "eigh" not in name and "svd" not in name
        return result


class Slicing(TorchFunctionMode):
    """Indexing asks for the device's driver, even for a fake tensor."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ == "__getitem__" and args[0].device.type == "mps":
            return args[0].new_empty(torch.empty(args[0].shape)[args[1]].shape)
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("kind", NETWORKS)
def test_a_network_on_mps_reads_nothing_and_needs_no_float64(kind):
    A, layer, options = NETWORKS[kind]()
    net = UnrolledNet(A, layer, 2, **options)
    with FakeTensorMode(allow_non_fake_inputs=True), Watch() as watch, Slicing(), torch.no_grad():
        weights = {name: torch.empty(w.shape, device="mps") for name, w in net.state_dict().items()}
        y = torch.empty(3, 2, 6, device="mps")
        x = torch.func.functional_call(net, weights, y, tie_weights=False)
    assert (x.device.type, x.dtype, watch.reads) == ("mps", torch.float32, 0)


@pytest.mark.parametrize("shape", [(3, 6), (3, 6, 9)])
def test_a_block_in_training_never_waits_for_the_host(shape):
    block = SparseCoding(6, 10) if len(shape) == 2 else SparseCoding1d(6, 10, 3, stride=2)
    with Watch() as watch:
        block.to("meta")(torch.empty(shape, device="meta")).sum().backward()
    assert watch.reads == 0 and not any("eig" in name for name in watch.names)
    with FakeTensorMode(allow_non_fake_inputs=True), Watch() as watch, Slicing(), torch.no_grad():
        weights = {key: torch.empty(w.shape, device="mps") for key, w in block.state_dict().items()}
        x = torch.func.functional_call(block.eval(), weights, torch.empty(shape, device="mps"))
    assert (x.device.type, watch.reads) == ("mps", 0)


def test_off_the_cpu_solve_seldom_reads_and_gives_the_same(monkeypatch):
    A = torch.randn(30, 40)
    problem = LeastSquares(A, A.T[:9] * torch.arange(9)[:, None] + 0.1 * torch.randn(9, 30))
    options = {"backend": "torch", "max_iter": 203, "warn": False}
    layer, expected = ISTALayer(), solve(problem, ISTALayer(), history=True, **options)
    monkeypatch.setattr("torch_iista.iteration.is_on_host", lambda _: False)
    with Watch() as watch:
        found = solve(problem, layer, **options)
    assert watch.reads <= found.iterations.max() / 8 + 5
    assert_close(found.x, expected.x)
    assert (found.iterations - expected.iterations).abs().max() <= 2
    assert torch.equal(found.reason, expected.reason)
    again = solve(problem, layer, history=True, **options)
    assert len(again.history) == again.iterations.max()
    assert torch.equal(again.history[-1], again.x)


class TensorFloat32(TorchFunctionMode):
    """Rounds the factors of each float32 product to 10 bits."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in ("matmul", "__matmul__") and args[0].dtype == torch.float32:
            bits = (each.contiguous().view(torch.int32) for each in args)
            args = [((each + 0x1000) & ~0x1FFF).view(torch.float32) for each in bits]
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("layer", [AdaptiveIISTALayer(), ISTALayer(), IISTALayer()], ids=type)
def test_the_default_tolerance_is_reached_under_tf32(layer):
    A, x = torch.randn(60, 80), torch.randn(8, 80) * (torch.rand(8, 80) < 0.06)
    problem = LeastSquares(A, x @ A.T)
    expected = solve(problem, layer, backend="torch").x
    with TensorFloat32():
        assert not solve(
            problem, layer, rtol=1e-6, max_iter=200, backend="torch", warn=False
        ).converged.all()
        found = solve(problem, layer, max_iter=1000, backend="torch")
    assert (found.x - expected).norm() < 0.03 * expected.norm()


def test_a_matrix_free_follows_its_network():
    difference = MatrixFree(lambda x: x - x.roll(1, -1), lambda y: y - y.roll(-1, -1), 10)
    net, y = UnrolledNet(difference, ISTALayer(), 3), torch.randn(2, 10)
    expected, weights = net(y), net.state_dict()
    assert_close(net.double()(y.double()), expected.double(), atol=1e-3, rtol=0)
    assert difference.dtype == torch.float32
    assert net.to("meta")(y.to("meta")).is_meta
    net.to_empty(device="cpu").float().load_state_dict(weights)
    assert_close(net(y), expected)


def test_a_matrix_free_whose_tensors_stayed_behind_says_so():
    A = torch.randn(6, 10)
    net = UnrolledNet(MatrixFree(lambda x: x @ A.T, lambda y: y @ A, 10), ISTALayer(), 2).double()
    with pytest.raises(RuntimeError, match="Tensors that they close over"):
        net(torch.randn(6).double())
    A = A.double()
    assert net(torch.randn(6)).dtype == torch.float64
