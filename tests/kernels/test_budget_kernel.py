"""The budget layer's kernels against its rule in PyTorch."""

import copy

import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_iista import BudgetIISTALayer, SparseAutoencoder, UnrolledNet


def pair(model):
    """The model on both paths, with gains that differ from layer to layer."""
    with torch.no_grad():
        for weight in model.parameters():
            weight += 0.3 * torch.randn_like(weight)
    models = model, copy.deepcopy(model)
    for each, backend in zip(models, ("torch", "fused"), strict=True):
        getattr(each, "net", each).backend = backend
    return models


def outcome(model, y, **options):
    y = y.clone().requires_grad_()
    out = model(y, **options)
    weights = torch.randn(out.shape, generator=torch.Generator().manual_seed(0))
    gradients = torch.autograd.grad((weights * out).sum(), [y, *model.parameters()])
    return out, out != 0, gradients, list(model.buffers())


def assert_same(found, expected):
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=2e-3)


@given(
    m=st.sampled_from([7, 64, 130]),
    n=st.sampled_from([9, 70]),
    depth=st.integers(1, 4),
    flags=st.tuples(*[st.booleans()] * 6),
    loudness=st.sampled_from([1.0, 30.0]),
    cap=st.sampled_from([None, 1.5]),
)
def test_codes_gradients_and_thresholds(m, n, depth, flags, loudness, cap):
    torch.manual_seed(m + n + depth)
    per_signal, nonnegative, refit, tied, all_layers, trains = flags
    layer = BudgetIISTALayer(3, per_signal, nonnegative, refit=refit, overshoot=1.5, cap=cap)
    nets = pair(UnrolledNet(torch.randn(m, n), layer, depth, tied, learn_dictionary=True))
    for scale in (1.0, loudness):  # without a threshold, and then with one if it trains
        y = scale * torch.randn(2, 4, m)
        y[0, 0] = 0
        plain, fused = (outcome(net.train(trains), y, all_layers=all_layers) for net in nets)
        assert plain[0].any()
        size = max(each.abs().max() for each in plain[2])
        assert_same(fused[:2], plain[:2])
        assert_same([each / size for each in fused[2]], [each / size for each in plain[2]])
        assert_same(fused[3], plain[3])


def test_atoms_of_any_length_and_many_signals():
    A, y = torch.randn(12, 40) * torch.logspace(-2, 2, 40), torch.randn(600, 12)
    A[:, 3] = 0
    plain, fused = pair(UnrolledNet(A, BudgetIISTALayer(4, refit=True), 3))
    with torch.no_grad():
        for signals in (y, y.flip(1), y[:0], y[0]):
            assert_same(fused(signals) * A.norm(dim=0), plain(signals) * A.norm(dim=0))


def test_the_autoencoders_reconstruction():
    plain, fused = pair(SparseAutoencoder(10, 30, 3))
    for y in torch.randn(2, 70, 10):
        assert_same(outcome(fused, y), outcome(plain, y))


def test_threads_do_not_change_a_bit():
    coder, y, found = SparseAutoencoder(10, 30, 3, per_signal=True), torch.randn(200, 10), []
    before = torch.get_num_threads()
    try:
        for threads in (1, 2):
            torch.set_num_threads(threads)
            found.append(outcome(coder, y))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*found, atol=0, rtol=0)
