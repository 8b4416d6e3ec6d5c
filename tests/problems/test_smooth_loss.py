from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch.nn import functional

from torch_iista import (
    AdaptiveIISTALayer,
    IISTALayer,
    ISTALayer,
    LeastSquares,
    Logistic,
    SmoothLoss,
    UnrolledNet,
    solve,
)

CROSS_ENTROPY = partial(functional.binary_cross_entropy_with_logits, reduction="none")


@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("layer", [IISTALayer(), AdaptiveIISTALayer(rho=1.0)], ids=type)
def test_it_equals_the_built_in_loss_in_every_mode(mode, layer):
    A = torch.randn(12, 6)
    own = UnrolledNet(A, layer, 3, problem=partial(SmoothLoss, loss=CROSS_ENTROPY, curvature=0.25))
    with mode():
        y = torch.rand(2, 3, 12).round()
        x, expected = own(y), UnrolledNet(A, layer, 3, problem=Logistic)(y)
    assert expected.any()
    torch.testing.assert_close(x, expected)


def test_complex_gradient_has_the_convention_of_least_squares():
    A, y, x = (torch.randn(shape, dtype=torch.complex64) for shape in [(4, 6), (2, 4), (2, 6)])
    problem = SmoothLoss(A, y, lambda p, y: (p - y).abs().square() / 2, 1.0)
    torch.testing.assert_close(problem.gradient(x), LeastSquares(A, y).gradient(x))


def test_a_mean_is_over_one_signal_and_not_the_batch():
    A, y, layer = torch.randn(8, 3).double(), torch.randn(5, 8).double(), ISTALayer(learn=False)
    x = solve(SmoothLoss(A, y, functional.mse_loss, 2 / 8), layer, rtol=1e-9).x
    torch.testing.assert_close(x, solve(LeastSquares(A, y), layer).x)
    assert solve(SmoothLoss(A, y[:0], functional.mse_loss, 2 / 8), layer).x.shape == (0, 3)


@pytest.mark.parametrize("driver", ["unrolled", "solve"])
def test_gradients_reach_what_the_loss_closes_over(driver):
    A, y, layer = torch.randn(8, 2).double(), torch.randn(8).double(), ISTALayer(0.1, learn=False)

    def codes(width):
        problem = partial(SmoothLoss, loss=lambda p, y: (p - y).hypot(width), curvature=1.0)
        if driver == "solve":
            return solve(problem(A, y), layer, rtol=1e-10).x
        return UnrolledNet(A, layer, 3, problem=problem)(y)

    width = torch.tensor(1.5).double().requires_grad_()
    assert torch.autograd.gradcheck(codes, width, eps=1e-4, fast_mode=True)


@pytest.mark.parametrize("curvature", [0, -1, torch.inf, torch.nan])
def test_curvature_must_be_a_bound(curvature):
    with pytest.raises(ValueError, match="curvature"):
        SmoothLoss(torch.eye(2), torch.ones(2), CROSS_ENTROPY, curvature)


def test_export_is_refused():
    problem = partial(SmoothLoss, loss=CROSS_ENTROPY, curvature=0.25)
    net = UnrolledNet(torch.eye(2), ISTALayer(), 1, problem=problem)
    with pytest.raises(RuntimeError, match="cannot be exported"):
        torch.export.export(net, (torch.ones(2),), strict=False)
