"""Real codes under a complex map."""

from functools import partial

import pytest
import torch
from scipy.optimize import nnls
from torch.testing import assert_close

from torch_iista import (
    AdaptiveIISTALayer,
    Convolution,
    FISTALayer,
    GradientDescentLayer,
    IISTALayer,
    LeastSquares,
    LISTALayer,
    MatrixFree,
    SmoothLoss,
    UnrolledNet,
    solve,
    sparse_encode,
)

TWO_SIDED = partial(IISTALayer, two_sided=True)


@pytest.fixture
def fourier():
    """Rows of a Fourier matrix, and non-negative spikes."""
    A = torch.fft.fft(torch.eye(64).double(), norm="ortho")[1 + torch.randperm(31)[:16]]
    x = (1 + torch.rand(3, 64).double()) * (torch.rand(3, 64).argsort() < 3)
    return A, x, x.to(A) @ A.T


def on_real_codes(A):
    return MatrixFree(
        lambda x: x.to(A) @ A.T, lambda y: (y @ A.conj()).real, A.shape[1], dtype=torch.float64
    )


def on_complex_codes(A):
    return MatrixFree(lambda x: x @ A.T, lambda y: y @ A.conj(), A.shape[1], dtype=A.dtype)


def test_unit_atoms_keep_complex_measurements(fourier):
    A, _, y = fourier
    assert_close(LeastSquares(on_real_codes(A).normalized, y).y, y)


each_map = pytest.mark.parametrize("form", [torch.clone, on_real_codes, on_complex_codes])


@each_map
@pytest.mark.parametrize("layer", [TWO_SIDED, AdaptiveIISTALayer])
def test_spikes_of_either_sign_are_recovered(layer, form, fourier):
    A, x, y = fourier
    assert_close(solve(LeastSquares(form(A), -y, real=True), layer(), rtol=1e-9).x, -x)


@each_map
def test_nonnegative_codes_are_real_in_every_driver(form, fourier):
    A, x, y = fourier
    layer = AdaptiveIISTALayer(nonnegative=True)
    assert_close(solve(LeastSquares(form(A), y), layer, rtol=1e-9).x, x)
    assert_close(sparse_encode(form(A), y, nonnegative=True), x)
    net = UnrolledNet(form(A), layer, 60, tied=True)
    for codes in (net(y), net.frozen()(y[:1]), net(y[:0])):
        assert_close(codes, x[: len(codes)], atol=1e-3, rtol=0)
    assert not layer(LeastSquares(form(A), y)).x.is_complex()


@each_map
@pytest.mark.parametrize("is_least_squares", [True, False])
def test_the_fit_is_scipys_of_the_real_and_imaginary_parts(form, is_least_squares):
    A, y = torch.randn(12, 5, dtype=torch.cdouble), torch.randn(12, dtype=torch.cdouble)
    own = partial(SmoothLoss, loss=lambda p, y: (p - y).abs().square() / 2, curvature=1.0)
    problem = (LeastSquares if is_least_squares else own)(form(A), y)
    found = solve(problem, GradientDescentLayer(nonnegative=True), rtol=1e-9).x
    expected = nnls(torch.cat([A.real, A.imag]), torch.cat([y.real, y.imag]))[0]
    assert_close(found, torch.from_numpy(expected))


def test_gradients_reach_a_complex_matrix_and_its_signals():
    def codes(A, y):
        return solve(LeastSquares(A, y, real=True), FISTALayer(0.5), rtol=1e-10).x

    A, y = torch.randn(6, 3, dtype=torch.cdouble), torch.randn(6, dtype=torch.cdouble)
    assert torch.autograd.gradcheck(codes, (A.requires_grad_(), y.requires_grad_()), fast_mode=True)


def test_complex_filters_and_learned_weights_take_nonnegative_codes(fourier):
    A, x = Convolution(torch.randn(1, 2, 5, dtype=torch.cfloat)), torch.eye(40)[20].view(1, 1, 40)
    problem = LeastSquares(A, A(x.cfloat()))
    assert_close(solve(problem, AdaptiveIISTALayer(nonnegative=True)).x, x, atol=1e-4, rtol=0)
    assert (UnrolledNet(fourier[0], LISTALayer(nonnegative=True), 2)(fourier[2]) >= 0).all()


def test_the_noise_is_that_of_a_complex_measurement():
    A, mask = torch.randn(400, 8, dtype=torch.cdouble), torch.rand(400) < 0.9
    y = A[:, 3] + 0.1 * torch.randn(400, dtype=A.dtype)
    found = sparse_encode(on_real_codes(A), y.where(mask, torch.nan), mask=mask, details=True)
    assert found.x.nonzero().tolist() == [[3]]
    assert found.noise == pytest.approx(0.1, rel=0.1)
    problem = LeastSquares(A, y, noise=0.1, real=True)
    assert (problem.operator(found.x) - problem.y).std() == pytest.approx(
        problem.noise.item(), rel=0.1
    )


def test_the_adjoint_of_real_codes_must_be_real():
    with pytest.raises(ValueError, match="return its real part for real codes"):
        MatrixFree(torch.fft.fft, partial(torch.fft.ifft, norm="forward"), 8)
    with pytest.raises(ValueError, match="not the adjoint"):
        MatrixFree(torch.fft.fft, lambda y: torch.fft.ifft(y).real, 8)
