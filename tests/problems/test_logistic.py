import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_iista import AdaptiveIISTALayer, FISTALayer, IISTALayer, Logistic, solve


@pytest.fixture
def data():
    A = torch.randn(200, 10).double()
    return A, (2 * A[:, 0] - 2 * A[:, 3]).sigmoid().bernoulli()


def loss_gradient(A, y, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(binary_cross_entropy_with_logits(A @ x, y, reduction="sum"), x)[0]


def test_gradient_is_that_of_cross_entropy_for_either_kind_of_label(data):
    (A, y), x = data, torch.randn(10).double()
    for labels in (y, 2 * y - 1, y.bool().numpy()):
        torch.testing.assert_close(Logistic(A, labels).gradient(x), loss_gradient(A, y, x))


def test_fista_meets_the_optimality_conditions(data):
    x = solve(Logistic(*data), FISTALayer(lam=8.0, learn=False), rtol=1e-10).x
    g = loss_gradient(*data, x)
    assert 2 <= x.count_nonzero() < 10
    torch.testing.assert_close(g[x != 0], -8 * x[x != 0].sign())
    assert (g[x == 0].abs() <= 8).all()


def test_iista_reaches_the_unbiased_fit(data):
    x = solve(Logistic(*data), IISTALayer(learn=False)).x
    assert loss_gradient(*data, x).norm() < 1e-8


def test_adaptive_layer_selects_the_true_features(data):
    x = solve(Logistic(*data), AdaptiveIISTALayer(learn=False)).x
    assert sorted(x.abs().topk(2).indices.tolist()) == [0, 3]
    assert x.count_nonzero() < 5


@pytest.mark.parametrize("y", [[0, 1, 2], [-1, 0, 1], [0, 1, 1j]])
def test_other_labels_are_refused(y):
    with pytest.raises(ValueError, match=r"labels|real"):
        Logistic(torch.eye(3), torch.tensor(y))
