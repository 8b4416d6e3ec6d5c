import math

import numpy as np
import pytest
import scipy.signal
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_iista import (
    AdaptiveIISTALayer,
    Convolution,
    FISTALayer,
    IISTALayer,
    LeastSquares,
    UnrolledNet,
    solve,
)


def dense(A, y):
    """The matrix of A on signals shaped like y."""
    bound = A.bind(y)
    n = math.prod(bound.code_shape)
    return bound(torch.eye(n, dtype=y.dtype).view(n, *bound.code_shape)).flatten(1).T


@st.composite
def cases(draw):
    dims = draw(st.integers(1, 3))
    widths = [draw(st.integers(1, 5 if dims < 3 else 3)) for _ in range(dims)]
    stride = [draw(st.integers(1, width)) for width in widths]
    size = [draw(st.integers(1, 9 if dims < 3 else 4)) for _ in range(dims)]
    atoms, channels = draw(st.integers(1, 3)), draw(st.integers(1, 3))
    dtype = draw(st.sampled_from([torch.float64, torch.complex128]))
    filters = torch.randn(atoms, channels, *widths, dtype=dtype)
    return Convolution(filters, stride), torch.randn(channels, *size, dtype=dtype)


@given(cases())
def test_adjoint_is_the_conjugate_transpose(case):
    A, y = case
    torch.testing.assert_close(A.adjoint(y).flatten(), dense(A, y).mH @ y.flatten())


@given(cases())
def test_norm_is_never_under_the_true_one(case):
    A, y = case
    assert A.squared_norm >= torch.linalg.matrix_norm(dense(A, y), 2) ** 2 * (1 - 1e-12)


@pytest.mark.parametrize("stride", [1, 3])
def test_norm_is_tight_for_a_peak_at_any_frequency(stride):
    y = torch.zeros(1, 200, dtype=torch.float64)
    for frequency in torch.linspace(0.7, 0.9, 8):  # on the sampled frequencies, and between them
        A = Convolution((frequency * torch.arange(6.0)).cos().double().view(1, 1, 6), stride)
        assert 1 <= A.squared_norm / torch.linalg.matrix_norm(dense(A, y), 2) ** 2 < 1.025


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("size", "lengths"),
    [((3, 5), (7, 8)), ((3, 4, 2), (5, 6, 7)), ((32,), (70,)), ((33,), (64,)), ((41,), (3,))],
)
def test_it_is_scipys_convolution(size, lengths, dtype):
    filters, x = torch.randn(3, 2, *size, dtype=dtype), torch.randn(3, *lengths, dtype=dtype)
    expected = [
        sum(scipy.signal.convolve(x[k].numpy(), filters[k, c].numpy(), "same") for k in range(3))
        for c in range(2)
    ]
    A, y = Convolution(filters), torch.randn(2, *lengths, dtype=dtype)
    np.testing.assert_allclose(A(x), expected, atol=1e-12)
    torch.testing.assert_close((A(x) * y.conj()).sum(), (x * A.adjoint(y).conj()).sum())


def test_long_filters_have_gradients_and_take_an_empty_batch():
    filters, y = torch.randn(2, 1, 37).double().requires_grad_(), torch.randn(1, 20).double()
    there_and_back = lambda f, y=y: Convolution(f)(Convolution(f).adjoint(y))  # noqa: E731
    assert torch.autograd.gradcheck(there_and_back, filters, fast_mode=True)
    assert there_and_back(filters, torch.ones(0, 1, 20)).shape == (0, 1, 20)


def test_a_volume_is_deconvolved():
    A, x = Convolution(torch.randn(2, 3, 3, 3, 3).double()), torch.zeros(2, 6, 7, 8).double()
    x[0, 1, 2, 3], x[1, 4, 4, 6] = 1.0, -2.0
    torch.testing.assert_close(solve(LeastSquares(A, A(x)), AdaptiveIISTALayer()).x, x)


def test_lasso_matches_that_of_the_dense_matrix():
    A, y = Convolution(torch.randn(2, 2, 4).double(), 2), torch.randn(3, 2, 11).double()
    layer = FISTALayer(lam=0.5, learn=False)
    x = solve(LeastSquares(A, y), layer).x
    expected = solve(LeastSquares(dense(A, y[0]), y.flatten(1)), layer).x
    torch.testing.assert_close(x.flatten(1), expected)


def test_adaptive_layer_deconvolves_spikes():
    A, x = Convolution(torch.randn(2, 2, 9).double()), torch.zeros(2, 80).double()
    x[0, 10], x[1, 35], x[0, 60] = 1.0, -2.0, 0.5
    solution = solve(LeastSquares(A, A(x)), AdaptiveIISTALayer(learn=False))
    torch.testing.assert_close(solution.x, x)


@pytest.mark.parametrize("shape", [(3, 1, 1), (2, 3, 8, 8), (2, 1, 3, 7, 10), (0, 3, 5, 5)])
def test_one_network_takes_any_size_and_decodes_to_it(shape):
    net = UnrolledNet(Convolution(torch.randn(4, 3, 4, 4), 2), AdaptiveIISTALayer(), 2)
    x = net(torch.randn(shape))
    *batch, _, height, width = shape
    assert x.shape == (*batch, 4, math.ceil(height / 2), math.ceil(width / 2))
    assert net.decode(x, shape).shape == shape
    torch.testing.assert_close(net.decode(x)[..., :height, :width], net.decode(x, shape))


@pytest.mark.parametrize("layer", [IISTALayer(), AdaptiveIISTALayer()], ids=type)
def test_gradient_reaches_the_filters_through_the_step_size(layer):
    filters, y = torch.randn(2, 1, 3, 3).double().requires_grad_(), torch.randn(1, 4, 5).double()
    net = UnrolledNet(Convolution(filters.detach(), 2), layer, 2)
    assert torch.autograd.gradcheck(lambda f: net(y, dictionary=f), filters, fast_mode=True)


def test_learned_filters_keep_unit_norm():
    A = Convolution(5 * torch.randn(4, 2, 3))
    net = UnrolledNet(A, IISTALayer(), 3, learn_dictionary=True)
    before = net.atoms.detach()
    net(torch.randn(6, 2, 12)).square().sum().backward()
    torch.optim.Adam(net.parameters(), 1.0).step()
    assert not torch.allclose(net.atoms, before)
    torch.testing.assert_close(net.atoms.flatten(1).norm(dim=1), torch.ones(4))


def test_each_problem_keeps_the_filters_of_its_time():
    filters, y = torch.randn(2, 1, 3), torch.randn(1, 8)
    A, expected = Convolution(filters), LeastSquares(Convolution(filters.clone()), y)
    old = LeastSquares(A, y)
    filters.data.mul_(3)
    torch.testing.assert_close(LeastSquares(A, y).smoothness, 9 * expected.smoothness)
    torch.testing.assert_close(IISTALayer()(old).x, IISTALayer()(expected).x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: Convolution(torch.ones(3, 3)), "filters must have shape"),
        (lambda A: Convolution(A.filters[None, None]), "one, two or three dimensions"),
        (lambda A: Convolution(A.filters[None]).adjoint(A.filters[0]), "4, depth, height, width"),
        (lambda A: Convolution(A.filters * torch.nan), "filters must be finite"),
        (lambda A: Convolution(A.filters, 0), "stride must be"),
        (lambda A: Convolution(A.filters, 4), "stride must be"),
        (lambda A: Convolution(A.filters, (1, 1, 1)), "stride must be"),
        (lambda A: LeastSquares(A, torch.ones(8, 8)), r"\(\.\.\., 2, height, width\)"),
        (lambda A: LeastSquares(A, torch.ones(8, 8, 2)), r"not \(8, 8, 2\)"),
        (lambda A: A(torch.ones(4, 5, 5), (9, 9)), "cannot make"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(Convolution(torch.ones(4, 2, 3, 3)))
