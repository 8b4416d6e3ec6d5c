import gc
import weakref

import numpy as np
import pytest
import torch

from torch_iista import (
    AdaptiveIISTALayer,
    FISTALayer,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    UnrolledNet,
    solve,
    sparse_encode,
)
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


@pytest.mark.parametrize(
    ("matrices", "signals"), [((3, 1), (3, 2)), ((2,), (3, 2)), ((2,), ()), ((3, 1), (2,))]
)
@pytest.mark.parametrize(
    "layer",
    [FISTALayer(), AdaptiveIISTALayer(), IISTALayer(two_sided=True, whiten=True)],
    ids=type,
)
def test_a_batch_of_matrices_broadcasts_as_if_it_were_copied(layer, matrices, signals):
    A, y = torch.randn(*matrices, 9, 6).double(), torch.randn(*signals, 9).double()
    batch = torch.broadcast_shapes(matrices, signals)
    shared, copied = LeastSquares(A, y), LeastSquares(A.expand(*batch, 9, 6), y.expand(*batch, 9))
    found = [solve(each, layer, max_iter=20, warn=False).x for each in (shared, copied)]
    torch.testing.assert_close(*found)
    rows, x = torch.tensor([1, 0]), torch.randn(2, 6).double()
    torch.testing.assert_close(shared.select(rows).gradient(x), copied.select(rows).gradient(x))


def test_broadcast_matrices_serve_the_search_and_a_network_and_get_their_gradient():
    A, x = torch.randn(2, 1, 12, 20).double().requires_grad_(), torch.eye(20).double()[:3]
    y = (A.detach() @ x[..., None])[..., 0]
    torch.testing.assert_close(sparse_encode(A, y), x.expand(2, 3, 20))
    net = UnrolledNet(A[0, 0].detach(), AdaptiveIISTALayer(), 3)
    slopes = [
        torch.autograd.grad(net(y, dictionary=each).square().sum(), A)[0]
        for each in (A, A.expand(2, 3, 12, 20))
    ]
    torch.testing.assert_close(*slopes)


def test_broadcast_matrices_are_not_copied():
    A, x = torch.randn(2, 1, 30, 40), torch.randn(2, 50, 40) * (torch.rand(2, 50, 40) < 0.05)
    problem = LeastSquares(A, x @ A[:, 0].mT)
    with torch.profiler.profile(profile_memory=True) as profile:
        solve(problem, AdaptiveIISTALayer(), max_iter=25, rtol=1e-2, warn=False)
    assert 0 < max(event.self_cpu_memory_usage for event in profile.events()) < 5 * A.nbytes


def test_snapshots_at_each_frequency_share_its_steering_matrix():
    angles = 2 * torch.pi * (torch.arange(60) / 60 - torch.arange(10)[:, None] / 10)
    A = torch.exp(1j * torch.tensor([4.0, 5.0, 6.0]).view(3, 1, 1, 1) * angles.cos())
    x = torch.zeros(3, 4, 60, dtype=torch.cfloat)
    x[..., [7, 29]] = torch.randn(3, 4, 2, dtype=x.dtype)
    y = (A @ x[..., None])[..., 0] + 0.05 * torch.randn(3, 4, 10)
    layer = AdaptiveIISTALayer(prox=GroupSparsity(4, dim=-2))
    found = solve(LeastSquares(A, y), layer, max_iter=100, warn=False).x
    assert set(found.abs().sum((0, 1)).topk(2).indices.tolist()) == {7, 29}
