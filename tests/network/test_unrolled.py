import pytest
import torch
from torch import nn

from torch_iista import (
    AdaptiveIISTALayer,
    Convolution,
    FISTALayer,
    IISTALayer,
    LeastSquares,
    Logistic,
    UnrolledNet,
)

each_layer = pytest.mark.parametrize("layer", [IISTALayer(), AdaptiveIISTALayer(rho=1.0)], ids=type)


def network(A, layer, depth=3, **options):
    return UnrolledNet(A, layer, depth, backend="torch", **options)


@each_layer
def test_it_is_its_layer_repeated(layer):
    A, y, state, iterates = torch.randn(6, 10).double(), torch.randn(4, 6).double(), None, []
    for _ in range(3):
        state = layer(LeastSquares(A, y), state)
        iterates.append(state.x)
    net = network(A, layer)
    assert state.x.any()
    torch.testing.assert_close(net(y), state.x)
    torch.testing.assert_close(net(y, all_layers=True), torch.stack(iterates))


@each_layer
@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (0,), (2, 0)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
def test_any_batch_shape_and_dtype(layer, batch, dtype):
    net, y = network(torch.randn(6, 10, dtype=dtype), layer), torch.randn(*batch, 6, dtype=dtype)
    x = net(y)
    assert (x.shape, x.dtype) == ((*batch, 10), dtype)
    for signal, code in zip(y.view(-1, 6), x.reshape(-1, 10), strict=True):
        torch.testing.assert_close(net(signal), code)
    x.real.sum().backward()


@pytest.mark.parametrize(("tied", "count"), [(False, 13), (True, 4), (("tau", "alpha"), 7)])
def test_tied_gains_are_one_parameter(tied, count):
    layer = IISTALayer()
    net = network(torch.randn(6, 10), layer, 4, tied=tied)
    assert len(list(net.parameters())) == count
    net(torch.randn(8, 6)).square().sum().backward()
    torch.optim.SGD(net.parameters(), 0.1).step()
    assert (len(net.gains()["tau"].unique()) == 1) == bool(tied)
    assert repr(layer) == repr(IISTALayer())


@each_layer
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_reach_y_the_dictionary_and_the_gains(layer, dtype):
    sensing, y = torch.randn(4, 5, dtype=dtype), torch.randn(2, 4, dtype=dtype, requires_grad=True)
    net = network(torch.randn(5, 8, dtype=dtype), layer, learn_dictionary=True, sensing=sensing)
    names, weights = zip(*net.named_parameters(), strict=True)

    def codes(y, *weights):
        return torch.func.functional_call(net, dict(zip(names, weights, strict=True)), y)

    assert torch.autograd.gradcheck(codes, (y, *weights), fast_mode=True)


@pytest.mark.parametrize("layer", [IISTALayer(lambda0=1e-30), AdaptiveIISTALayer(tau=1.0, mu=0.0)])
@pytest.mark.parametrize("height", [0.0, 3.0])
def test_gradients_are_finite_at_zero_and_at_exact_recovery(layer, height):
    # The identity also repeats its singular values, where an SVD has no derivative.
    net, y = network(torch.eye(16), layer, 12, learn_dictionary=True), height * torch.eye(16)[3]
    x = net(y.requires_grad_())
    torch.testing.assert_close(x, y, atol=0.02, rtol=0)
    gradients = torch.autograd.grad(x.sum(), [y, *net.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("layer", [IISTALayer(), AdaptiveIISTALayer(tau=0.3), FISTALayer()])
@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize(
    ("A", "problem"),
    [
        (torch.randn(5, 7), LeastSquares),
        (torch.randn(5, 7), Logistic),
        (Convolution(torch.randn(3, 2, 3)), LeastSquares),
    ],
)
def test_every_parameter_gets_a_gradient_as_ddp_demands(layer, depth, A, problem):
    net = network(A, layer, depth, problem=problem, learn_dictionary=True)
    net(torch.rand(2, 5)).sum().backward()
    assert [name for name, weight in net.named_parameters() if weight.grad is None] == []


def test_a_learned_dictionary_keeps_unit_atoms_and_the_step_follows_it():
    D, sensing = 3 * torch.randn(8, 12), torch.randn(5, 8)
    original, net = (
        D.clone(),
        network(D, IISTALayer(learn=False), sensing=sensing, learn_dictionary=True),
    )
    before = net.A.detach()
    net.decode(net(torch.randn(9, 5))).square().sum().backward()
    torch.optim.Adam(net.parameters(), 1.0).step()
    assert not torch.allclose(net.A, before)
    torch.testing.assert_close(net.atoms.norm(dim=0), torch.ones(12))
    torch.testing.assert_close(net.A, sensing @ net.atoms)
    torch.testing.assert_close(net.gains()["tau"][0], torch.linalg.matrix_norm(net.A, 2) ** -2)
    torch.testing.assert_close(net.decode(torch.eye(12)), net.atoms.T)
    assert torch.equal(D, original)


@each_layer
def test_dictionaries_from_another_network_keep_their_gradient(layer):
    maker, y = nn.Linear(6, 60), torch.randn(3, 6)
    net, D = network(torch.randn(6, 10), layer), maker(y).view(3, 6, 10)
    together = net.decode(net(y, dictionary=D), dictionary=D)
    each = torch.stack([D[b] @ network(D[b], layer)(y[b]) for b in range(3)])
    torch.testing.assert_close(together, each)
    gradients = [
        torch.autograd.grad(s.sum(), maker.weight, retain_graph=True) for s in (together, each)
    ]
    assert gradients[0][0].any()
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-3)


def test_a_parameter_stays_shared_with_its_owner():
    weight = nn.Parameter(torch.randn(6, 10))
    assert any(each is weight for each in network(weight, IISTALayer()).parameters())


def test_divergence_is_reported():
    net = network(torch.randn(6, 10), IISTALayer(tau=1e6, constrained=False), 12)
    with pytest.raises(FloatingPointError, match="diverged"):
        net(torch.randn(6))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": "D.mat"}, "A must hold numbers"),
        ({"A": [[1.0], [1.0, 2.0]]}, "A must have rows of equal length"),
        ({"A": torch.ones(2, 3, 4)}, "dictionary=A"),
        ({"A": torch.eye(3) / 0}, "A must be finite"),
        ({"layer": IISTALayer}, "must be a layer"),
        ({"depth": 0}, "depth must be"),
        ({"tied": "beta"}, "the gains are"),
        ({"sensing": torch.ones(2, 5)}, "needs 5 rows"),
        ({"backend": "cuda"}, "backend must be"),
        ({"problem": "logistic"}, "problem must be"),
        ({"checkpoint": True, "backend": "fused"}, "runs in PyTorch"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        UnrolledNet(**{"A": torch.eye(3), "layer": IISTALayer()} | options)


def test_a_data_frame_with_nullable_columns_is_read_unless_it_has_gaps():
    import pandas as pd

    net, y = UnrolledNet(torch.eye(2), IISTALayer(), 2), torch.tensor([[1.0, 2.5]]).double()
    frame = pd.DataFrame(y.numpy()).convert_dtypes()
    assert torch.equal(net(frame), net(y))
    frame.iloc[0, 0] = pd.NA
    with pytest.raises(TypeError, match="y must hold numbers"):
        net(frame)
