import gc
import weakref

import numpy as np
import pytest
import torch

from torch_iista import AdaptiveIISTALayer, IISTALayer, LeastSquares, UnrolledNet, solve
from torch_iista.operators import as_operator


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("learned", [False, True])
def test_whitening_is_the_damped_inverse(shape, dtype, learned):
    matrix = as_operator(torch.randn(shape, dtype=dtype, requires_grad=learned)).normalized
    A, (m, n), gamma = matrix.A, shape, torch.tensor(0.3).double()
    x, y = torch.randn(n, dtype=dtype), torch.randn(m, dtype=dtype)
    W = torch.linalg.solve(A @ A.mH + gamma * torch.eye(m), A)
    W = W * n / (W.mH @ A).trace()
    whitening = matrix.whitening
    found = whitening.gradient(x, whitening.project(y), gamma)
    torch.testing.assert_close(found, W.mH @ (A @ x - y))
    torch.testing.assert_close(whitening.norm(gamma)[0], torch.linalg.matrix_norm(W.mH @ A, 2))


@pytest.mark.parametrize("A", [torch.eye(3), np.eye(3), torch.eye(3).bfloat16()], ids=type)
def test_an_operator_is_kept_until_the_values_change(A):
    first = as_operator(A)
    assert as_operator(A) is first
    (A.data if isinstance(A, torch.Tensor) else A)[2, 2] = 2
    assert (as_operator(A).squared_norm, first.squared_norm) == (4, 1)


def test_an_operator_is_freed_with_its_owner():
    A = torch.eye(3)
    net = UnrolledNet(A, AdaptiveIISTALayer(), 2, backend="torch")
    net(torch.ones(3))
    kept = [weakref.ref(as_operator(A)), weakref.ref(net.dictionary.operator())]
    del A, net
    gc.collect()
    assert [reference() for reference in kept] == [None, None]


@pytest.mark.parametrize("layer", [IISTALayer(), AdaptiveIISTALayer()], ids=type)
def test_one_dictionary_a_signal_equals_a_loop(layer):
    A, x = torch.randn(4, 16, 24).double() * torch.rand(4, 1, 1), torch.eye(24).double()[:4]
    y = (A @ x[..., None]).squeeze(-1)
    together = solve(LeastSquares(A, y), layer, rtol=1e-4, backend="torch")
    for b in range(4):
        alone = solve(LeastSquares(A[b], y[b]), layer, rtol=1e-4, backend="torch")
        torch.testing.assert_close(together.x[b], alone.x)
        assert together.iterations[b] == alone.iterations
