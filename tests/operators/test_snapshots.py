"""What is derived from a matrix is never stale, and never outlives its owner."""

import gc
import weakref

import pytest
import torch
from torch.testing import assert_close

from torch_iista import AdaptiveIISTALayer, ALISTALayer, ISTALayer, LeastSquares, UnrolledNet
from torch_iista.operators import snapshots


def lasso(A):
    return UnrolledNet(A, ISTALayer(learn=False), 2)


WRITES = {
    "data": lambda weight: weight.data.mul_(2),
    "numpy": lambda weight: weight.numpy().__imul__(2),
    "dlpack": lambda weight: torch.from_dlpack(weight).mul_(2),
    "storage": lambda weight: weight.untyped_storage().copy_((2 * weight).untyped_storage()),
    "swapped": lambda weight: setattr(weight, "data", 2 * weight),
    "transposed": lambda weight: weight.t_(),
    "shared": lambda weight: weight.share_memory_().data.mul_(2),
}


@pytest.mark.parametrize("write", WRITES)
def test_no_write_to_the_matrix_is_missed(write):
    net, y = lasso(torch.randn(5, 5)), torch.randn(5)
    for _ in range(2):
        before = net(y), net(y)
        WRITES[write](net.dictionary.weight)
        assert_close(net(y), lasso(net.dictionary.weight)(y))
        assert not torch.allclose(net(y), before[0])


@pytest.mark.parametrize("when", [0, 1])
@pytest.mark.parametrize("export", [torch.Tensor.numpy, torch.from_dlpack])
def test_a_view_that_is_kept_can_write_at_any_time(when, export):
    net, y = lasso(torch.randn(5, 5)), torch.randn(5)
    for _ in range(when):
        net(y)
    view = export(net.dictionary.weight)
    for _ in range(2):
        before = net(y)
        view *= 2
        assert_close(net(y), before / 2)


def test_two_networks_that_share_a_matrix_both_see_a_write():
    first, second, y = lasso(torch.randn(5, 5)), lasso(torch.randn(5, 5)), torch.randn(5)
    second.dictionary.weight = first.dictionary.weight
    before = first(y), second(y)
    first.dictionary.weight.data.mul_(2)
    assert_close([first(y), second(y)], [each / 2 for each in before])


def test_an_unchanged_matrix_is_not_even_read(monkeypatch):
    net, y = lasso(torch.randn(5, 5)), torch.randn(5)
    before = net(y)
    snapshots._snapshots[id(net.dictionary)][1][0].memory = bytearray()  # any comparison would fail
    monkeypatch.delattr(torch.linalg, "eigvalsh")
    assert torch.equal(net(y), before)


@pytest.mark.parametrize("layer", [AdaptiveIISTALayer(), ALISTALayer()], ids=type)
def test_all_that_was_derived_goes_with_the_network(layer):
    net = UnrolledNet(torch.randn(20, 30), layer, 2)
    net(torch.randn(3, 20)).sum().backward()
    matrix = net.dictionary.operator()
    held = [weakref.ref(each) for each in (matrix, matrix.A, *matrix._kept.values())]
    gc.disable()
    try:
        del net, matrix
        assert [each() is None for each in held] == [True] * 3
    finally:
        gc.enable()


def test_what_compiled_code_keeps_is_bounded_and_can_be_cleared(monkeypatch):
    monkeypatch.setattr(snapshots, "RECALLED_BYTES", 1000)
    for size in (10, 10, 10, 20):
        torch.ops.torch_iista.recall("_powers", torch.randn(size, size))
        kept = sum(copy.tensor.nbytes for _, copy, _ in snapshots._recent)
        assert kept <= 1000
        assert kept or size == 20
    A = torch.randn(4, 4)
    operator = weakref.ref(LeastSquares(A, A).operator)
    assert operator() is not None
    snapshots.clear_caches()
    assert operator() is None
