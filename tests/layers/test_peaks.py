"""`BudgetIISTALayer(peaks=True)`, given the true filters."""

import pytest
import torch
from torch.nn.functional import normalize

from torch_iista import BudgetIISTALayer, Convolution, LeastSquares, UnrolledNet


def smooth_filters(*size, dtype=torch.float32):
    """Two filters on two channels, each much like its own neighbours."""
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, n) for n in size], indexing="ij"))
    waves = [[(pace * grid.sum(0) + phase).cos() for phase in (0, 2)] for pace in (2, 5)]
    filters = torch.stack([torch.stack(each) for each in waves]) * (-3 * grid.square().sum(0)).exp()
    filters = filters * torch.exp(1j * grid[0]) if dtype.is_complex else filters
    return normalize(filters.flatten(1)).view(filters.shape)


def finder(A, events, **options):
    options = {"refit": True, "peaks": True, "tau": 1.0, "shrink": 0.0, "learn": False} | options
    return UnrolledNet(A, BudgetIISTALayer(events, per_signal=True, **options), depth=2)


@pytest.mark.parametrize("gamma", [None, 0.4])
@pytest.mark.parametrize(
    ("size", "stride", "dtype"),
    [
        ((33,), 1, torch.float32),
        ((20,), 2, torch.float32),
        ((15,), 1, torch.complex64),
        ((9, 8), 1, torch.float32),
        ((5, 5, 5), 1, torch.float32),
    ],
)
def test_separate_events_are_found_however_unequal(size, stride, dtype, gamma):
    A = Convolution(smooth_filters(*size, dtype=dtype), stride)
    x = torch.zeros(2, *[5 * n // stride for n in size], dtype=dtype)
    for event, height in enumerate([5.0, -1.0, 2.0, 0.5], 1):
        x[(event % 2, *[event * n // stride for n in size])] = height
    torch.testing.assert_close(finder(A, 4, gamma=gamma)(A(x)), x, atol=0.02, rtol=0)
    assert not finder(A, 4, peaks=False)(A(x))[x != 0].all()


def test_whitening_tells_overlapping_events_apart():
    A, x = Convolution(smooth_filters(31)), torch.zeros(24, 2, 90)
    x[:, 0, 30] = 1
    x[range(24), 1, range(31, 55)] = 1
    plain, whitened = (finder(A, 2, gamma=gamma)(A(x))[x != 0] for gamma in (None, 0.1))
    assert whitened.view(24, 2).all(1).sum() > 2 * plain.view(24, 2).all(1).sum()


def test_gradients_reach_the_filters_and_the_signal():
    filters, y = smooth_filters(5).double().requires_grad_(), torch.randn(2, 20).double()
    net = finder(Convolution(filters.detach()), 3, gamma=0.4)
    inputs = filters, y.requires_grad_()
    assert torch.autograd.gradcheck(lambda f, y: net(y, dictionary=f), inputs, fast_mode=True)


def test_bad_input_is_named():
    layer = BudgetIISTALayer(2, peaks=True)
    with pytest.raises(TypeError, match="needs a Convolution, not a Matrix"):
        UnrolledNet(torch.eye(40), layer)
    with pytest.raises(TypeError, match="needs a Convolution"):
        layer(LeastSquares(torch.eye(4), torch.ones(4)))
    for options in ({"gamma": 0.4}, {"peaks": True, "gamma": 0.0}):
        with pytest.raises(ValueError, match="gamma needs peaks=True and must be positive"):
            BudgetIISTALayer(2, **options)
