"""The rivals that the controller is measured against are what their names say."""

import runpy
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

rivals = runpy.run_path(str(Path(__file__).parents[2] / "training/rivals.py"))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("coupling", [0.0, 1.0])
def test_sparse_bayes_follows_the_equations_in_the_space_of_codes(dtype, coupling):
    A, y = torch.randn(6, 9, dtype=dtype) / 6**0.5, torch.randn(6, dtype=dtype)
    size, precisions = y.abs().square().mean().sqrt(), torch.full((9,), 9 / 6)
    near = torch.eye(9) + coupling * (torch.eye(9).roll(1, 0) + torch.eye(9).roll(-1, 0))
    for _ in range(3):  # at an SNR of 10 dB, the noise has 1/11 of the power
        covariance = (11 * A.mH @ A + precisions.diag()).inverse()
        x, spread = 11 * covariance @ A.mH @ (y / size), covariance.diagonal().real
        if coupling:
            precisions = near @ (1 / (near @ (x.abs() ** 2 + spread)))
        else:
            precisions = (1 - precisions * spread) / x.abs() ** 2
    found = rivals["sparse_bayes"](A, y[None], 10, steps=3, coupling=coupling)
    assert_close(found[0], size * x, atol=1e-3, rtol=1e-3)


def test_the_cnn_scales_with_y_and_keeps_to_what_it_is_told():
    net, y = rivals["ResidualCNN"](torch.randn(6, 20), nonnegative=True).eval(), torch.randn(30, 6)
    torch.nn.init.normal_(net.last.weight)
    assert net(y).min() == 0 < net(y).max()
    assert_close(net(100 * y) / 100, net(y), atol=1e-4, rtol=1e-4)
