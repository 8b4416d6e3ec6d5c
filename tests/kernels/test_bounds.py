"""No kernel checks bounds, so NaN in an array's padding must not lead one outside it."""

import numba
import numpy as np
import torch

from torch_iista import AdaptiveIISTALayer, UnrolledNet
from torch_iista.kernels.products import aligned_rows, sparse_product, to_panels
from torch_iista.kernels.stack.adaptive_backward import Scratch


def test_an_overflowed_loss_writes_only_inside_the_scratch(monkeypatch):
    allocate, untouched = Scratch.allocate, 7777
    memory, lengths = np.full(1000, untouched, np.uint32), []

    def watched(*arguments):
        scratch = allocate(*arguments)
        lengths.append(len(scratch.support))
        return scratch._replace(support=memory[: lengths[0]])

    monkeypatch.setattr(Scratch, "allocate", watched)
    net = UnrolledNet(torch.randn(40, 70), AdaptiveIISTALayer(rho=1.0), depth=4, backend="fused")
    (torch.inf * net(torch.randn(3, 40))).sum().backward()
    assert (memory[lengths[0] :] == untouched).all()
    assert net.layers[0].raw_mu.grad.isnan()  # loss scaling looks for this


def test_a_sparse_product_reads_no_row_for_the_padding():
    @numba.njit
    def product(x, support, panels, out):
        sparse_product(x, support, panels, out)

    matrix = np.arange(12.0).reshape(3, 4)
    x, out = aligned_rows(2, 4, matrix.dtype)
    x[1], x[3:] = 2.0, np.nan
    product(x, np.flatnonzero(x).astype(np.uint32), to_panels(matrix), out)
    assert np.array_equal(out[:4], 2 * matrix[1])
