"""Signals that are too large for one G, under a convolution, against their planted events."""

import pytest
import torch
from torch.testing import assert_close

from torch_iista import ConvergenceWarning, Convolution, Outcome, sparse_encode
from torch_iista.encoder.tiled import tiles

NOISE = 0.003


def planted(size, filters=2, width=9, stride=1, events=20, count=1, dtype=torch.float32):
    """Events anywhere, so that some overlap and some lie at the border."""
    shapes = torch.randn(filters, 2, *[width] * len(size), dtype=dtype)
    A = Convolution(shapes / shapes[0].norm(), stride)
    x = torch.zeros_like(A.adjoint(torch.zeros(count, 2, *size)))
    for row in x.flatten(1):
        row[torch.randperm(len(row))[:events]] = (1 + torch.rand(events)).to(dtype)
    y = A(x, size)
    return A, x, y + NOISE * torch.randn_like(y)


@pytest.mark.parametrize("told", [{}, {"nonzeros": 20}, {"noise": NOISE, "nonnegative": True}])
def test_recordings(told):
    A, x, y = planted([700], count=2)
    found = sparse_encode(A, y, details=True, **told)
    assert_close(found.x, x, atol=0.03, rtol=0)
    assert_close(found.residual, (A(found.x) - y).norm(dim=(1, 2)))
    assert_close(found.noise, torch.full((2,), NOISE), atol=0, rtol=0.1)


@pytest.mark.parametrize(
    "kind",
    [
        {"size": [37, 21], "width": 4},
        {"size": [14, 9, 8], "width": 3, "events": 8},
        {"size": [1601], "stride": 3},
        {"size": [50, 33], "stride": (3, 2), "filters": 12, "width": 5},
        {"size": [600], "dtype": torch.complex64},
    ],
)
def test_pictures_volumes_strides_and_complex_filters(kind):
    A, x, y = planted(**kind)
    assert_close(sparse_encode(A, y, noise=2 * NOISE, thorough=False), x, atol=0.05, rtol=0)


def test_spikes_that_touch_across_the_edges_of_tiles():
    t = torch.arange(-12, 13) / 2.5
    A, x = Convolution(((1 - t**2) * (-(t**2) / 2).exp())[None, None]), torch.zeros(1, 1100)
    x[0, 63::64], x[0, 65::64] = 1.0, 0.7
    found = sparse_encode(A, A(x), nonzeros=34, details=True)
    assert_close(found.x, x, atol=1e-4, rtol=0)
    assert found.reason == Outcome.EXACT


def test_a_count_for_each_signal_keeps_its_strongest_events():
    A, x = planted([600], filters=2)[0].normalized, torch.zeros(3, 2, 600)
    x[:, 0, 15::30] = 1 + torch.randperm(20) / 20
    found = sparse_encode(A, A(x), nonzeros=[[13], [1], [20]], thorough=False)
    assert_close(found, x * (x > torch.tensor([1.32, 1.92, 0])[:, None, None]))


def test_gaps_and_gradients():
    A, x, y = planted([600], dtype=torch.float64)
    seen = torch.rand(y.shape) < 0.8
    y = y.where(seen, torch.nan).requires_grad_()
    found = sparse_encode(A, y, mask=seen, noise=2 * NOISE, thorough=False)
    assert_close(found, x, atol=0.05, rtol=0)
    # On a fixed support the code is linear in y, so y·∇ gives the code back.
    (gradient,) = torch.autograd.grad(found.sum(), y)
    assert_close((gradient * y).nansum(), found.sum())


def test_silence_and_noise_have_no_events():
    A, _, y = planted([600], events=0, count=2)
    y[0] = 0
    with pytest.warns(ConvergenceWarning, match="1 of 2 signals .* too noisy"):
        assert not sparse_encode(A, y).any()


def test_a_tile_that_is_too_small_is_reported(monkeypatch):
    monkeypatch.setattr(tiles, "_MOST", 2)
    A, _, y = planted([600])
    with pytest.warns(ConvergenceWarning, match="more atoms than a shortlist holds"):
        sparse_encode(A, y, noise=NOISE, thorough=False)
