import pytest
import torch

from torch_iista import AdaptiveIISTALayer, IISTALayer, LeastSquares, MatrixFree, UnrolledNet, solve


def functions_of(A, **options):
    return MatrixFree(
        lambda x: x @ A.T, lambda y: y @ A.conj(), A.shape[1], dtype=A.dtype, **options
    )


def diagonal(values):
    return MatrixFree(values.mul, values.mul, len(values), dtype=values.dtype)


@pytest.mark.parametrize(
    "values",
    [
        torch.tensor([1.0] + [0.95] * 20_000),  # an estimate rests at 0.95 for many steps
        torch.tensor([1.0] + [0.999] * 5000),
        torch.cat([torch.ones(1), torch.linspace(0, 0.985, 20_000)]),
        torch.linspace(0, 1, 5000).double(),
        torch.logspace(-9, 0, 50),
        torch.tensor([1.0, 1.0, 0.0]),
        torch.ones(1),
    ],
)
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_norm_is_a_close_upper_bound(values, scale):
    assert 1 <= diagonal(scale * values).squared_norm / scale**2 < 1.021


def test_a_zero_map_gives_zero_codes():
    net = UnrolledNet(diagonal(torch.zeros(4)), AdaptiveIISTALayer(), 2)
    assert not net(torch.ones(2, 4)).any()


def test_the_callers_random_stream_is_left_alone():
    before = torch.get_rng_state()
    diagonal(torch.ones(5))
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_it_acts_as_its_matrix(dtype):
    A, y = torch.randn(6, 9, dtype=dtype), torch.randn(2, 3, 6, dtype=dtype)
    free = functions_of(A, squared_norm=torch.linalg.matrix_norm(A, 2).item() ** 2)
    nets = [UnrolledNet(each, IISTALayer(), 5, backend="torch") for each in (A, free)]
    torch.testing.assert_close(nets[1](y), nets[0](y))
    torch.testing.assert_close(nets[1].decode(nets[1](y)), nets[0](y) @ A.T)


@pytest.mark.parametrize("layer", [IISTALayer(learn=False), AdaptiveIISTALayer(learn=False)])
def test_a_complex_image_is_recovered_from_a_third_of_its_spectrum(layer):
    mask, x = torch.rand(16, 16) < 1 / 3, torch.zeros(2, 16, 16, dtype=torch.complex128)
    x[:, [1, 5, 9, 14], [3, 12, 7, 0]] = torch.randn(2, 4, dtype=x.dtype)
    A = MatrixFree(
        lambda x: mask * torch.fft.fft2(x, norm="ortho"),
        lambda y: torch.fft.ifft2(mask * y, norm="ortho"),
        (16, 16),
        dtype=x.dtype,
    )
    torch.testing.assert_close(solve(LeastSquares(A, A(x)), layer).x, x)
    assert UnrolledNet(A, layer, 2)(x[:0]).shape == (0, 16, 16)


def test_norm_follows_a_tensor_that_the_functions_close_over():
    values = torch.nn.Parameter(torch.ones(4))
    net = UnrolledNet(diagonal(values), IISTALayer(), 3)
    net(torch.randn(4)).sum().backward()
    assert values.grad.any()
    values.data.mul_(10)
    assert 100 <= LeastSquares(net.A, torch.ones(4)).smoothness < 102.1


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (torch.fft.fft, torch.fft.ifft, "not the adjoint"),
        (lambda x: x, lambda y: 1.01 * y, "not the adjoint"),
        (lambda x: 1j * x, lambda y: 1j * y, "not the adjoint"),
        (lambda x: x + 1, lambda y: y - 1, "not the adjoint"),
        (lambda x: x[:, :5], lambda y: y, "adjoint must return"),
        (lambda x: x.real, lambda y: y, "keep the batch dimension and the dtype"),
        (lambda x: x / 0, lambda y: y, "NaN or infinite"),
    ],
)
def test_a_wrong_pair_is_refused(forward, adjoint, message):
    with pytest.raises(ValueError, match=message):
        MatrixFree(forward, adjoint, 1000, dtype=torch.complex64)


def test_bad_input_is_named():
    A = torch.randn(6, 9)
    with pytest.raises(ValueError, match="is no bound"):
        functions_of(A, squared_norm=0.1)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 6\)"):
        LeastSquares(functions_of(A), torch.ones(9))
    with pytest.raises(ValueError, match=r"y is torch\.float64"):
        LeastSquares(functions_of(A), torch.ones(6).double())
