import numpy as np
import pytest
import torch

from torch_iista import AdaptiveIISTALayer, IISTALayer, LeastSquares


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradient_and_smoothness(dtype):
    A, y = torch.randn(4, 7, dtype=dtype), torch.randn(2, 4, dtype=dtype)
    x = torch.randn(2, 7, dtype=dtype, requires_grad=True)
    ((x @ A.T - y).abs().square().sum() / 2).backward()
    problem = LeastSquares(A, y)
    torch.testing.assert_close(problem.gradient(x), x.grad)
    torch.testing.assert_close(problem.smoothness, torch.linalg.svdvals(A)[0] ** 2)


@pytest.mark.parametrize("layer", [IISTALayer(), AdaptiveIISTALayer()], ids=type)
@pytest.mark.parametrize("learned", [False, True])
def test_a_problem_is_unmoved_by_later_changes_in_place(layer, learned):
    A, y = torch.randn(4, 7, requires_grad=learned), torch.randn(2, 4)
    problem, copied = LeastSquares(A, y), LeastSquares(A.clone(), y.clone())
    state = layer(problem)
    A.data.mul_(5)
    y.add_(1)
    torch.testing.assert_close(layer(problem, state).x, layer(copied, state).x)


def test_dtypes_are_promoted_and_never_narrowed():
    assert LeastSquares(np.eye(2, dtype=int), np.ones(2, dtype=">f8")).y.dtype == torch.float64
    assert LeastSquares(torch.eye(2).half(), torch.ones(2).half()).y.dtype == torch.float32
    assert LeastSquares(torch.eye(2), torch.ones(2) * 1j).zeros().dtype == torch.complex64


@pytest.mark.parametrize(
    ("A", "y", "message"),
    [
        (torch.ones(3), torch.ones(3), "A must have shape"),
        (torch.ones(3, 5), torch.ones(3, 2), r"\(\.\.\., 3\) with signals as rows"),
        (torch.ones(2, 3, 5), torch.ones(4, 3), r"y must have shape \(2, 3\)"),
        (torch.eye(2), torch.tensor([0, torch.nan]), r"y .* NaN at index \(1,\)"),
        (torch.eye(2).log(), torch.ones(2), "A .* an infinite value"),
        (torch.eye(2), torch.ones(2, device="meta"), "y is on meta"),
    ],
)
def test_bad_input_is_named(A, y, message):
    with pytest.raises(ValueError, match=message):
        LeastSquares(A, y)


@pytest.mark.parametrize("shape", [(2, 3), (2, 3, 1)])
def test_each_signal_keeps_its_noise(shape):
    sigma = torch.arange(6.0, dtype=torch.float64, requires_grad=True)
    problem = LeastSquares(torch.eye(4), torch.ones(2, 3, 4) * 1j, noise=sigma.view(shape))
    assert (problem.noise.shape, problem.noise.dtype) == ((2, 3), torch.float32)
    assert problem.select(torch.tensor([4, 1])).noise.tolist() == [4, 1]
    assert problem.noise.requires_grad and not problem.detach().noise.requires_grad


def test_one_noise_serves_all_signals():
    assert LeastSquares(torch.eye(4), torch.ones(2, 4), noise=0).noise.tolist() == [0, 0]
    assert LeastSquares(torch.eye(4), torch.ones(4), noise=np.float32(0.5)).noise.tolist() == 0.5
    assert LeastSquares(torch.eye(4), torch.ones(4)).noise is None


@pytest.mark.parametrize(
    ("noise", "error", "message"),
    [
        (-0.1, ValueError, "noise must be finite and at least 0, not -0.1"),
        ([1, torch.nan], ValueError, "noise must be finite"),
        (torch.inf, ValueError, "noise must be finite"),
        (torch.ones(4), ValueError, r"shape \(2, 1\) with one for each signal, not \(4,\)"),
        (torch.ones(2, 4), ValueError, "one for each signal"),
        (1j, TypeError, "noise must be a real number"),
        (True, TypeError, "noise must be a real number"),
        ("low", TypeError, "noise must hold numbers"),
    ],
)
def test_bad_noise_is_named(noise, error, message):
    with pytest.raises(error, match=message):
        LeastSquares(torch.eye(4), torch.ones(2, 4), noise=noise)
