"""A = ΦD, held to the dense matrix that it stands for."""

import copy
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_iista as ti
from torch_iista import Composed, Convolution, IISTALayer, LeastSquares, UnrolledNet

randn = partial(torch.randn, dtype=torch.float64)
SELF_TUNING = partial(IISTALayer, self_tuning=True)


class Weighted(nn.Module):
    """A physics that multiplies each pixel by a weight, and counts its products."""

    def __init__(self, weights):
        super().__init__()
        self.weights, self.products = weights, 0

    def A(self, x):
        self.products += 1
        return self.weights * x

    def A_adjoint(self, y):
        return self.weights * y

    def prox_l2(self, z, y, gamma):
        return (gamma * self.weights * y + z) / (gamma * self.weights**2 + 1)


def without_inverse(physics):
    return SimpleNamespace(A=physics.A, A_adjoint=physics.A_adjoint)


def dense(function, shape):
    basis = torch.eye(torch.Size(shape).numel(), dtype=torch.float64)
    return function(basis.view(-1, *shape)).flatten(1).T


def cosines(side=4):
    places = torch.arange(side, dtype=torch.float64)
    rows = functional.normalize(torch.cos(torch.pi / side * places[:, None] * (places + 0.5)))
    return Convolution(torch.einsum("ai,bj->abij", rows, rows).reshape(-1, 1, side, side), side)


def sensing_of_pictures(kind):
    """Φ for pictures (1, 4, 6), and its products."""
    if kind == "matrix":
        matrix = randn(10, 24)
        return matrix, lambda u: u.flatten(1) @ matrix.T
    if kind == "blur":
        blur = Convolution(randn(1, 1, 3, 3))
        return blur, blur
    if kind == "functions":
        cut = ti.MatrixFree(
            lambda u: u[..., :5],
            lambda y: functional.pad(y, (0, 1)),
            (1, 4, 6),
            dtype=torch.float64,
        )
        return cut, cut
    physics = Weighted(randn(1, 4, 6))
    return physics, physics.A


@pytest.mark.parametrize("dictionary", ["matrix", "filters"])
@pytest.mark.parametrize("kind", ["matrix", "blur", "functions", "physics"])
def test_a_network_takes_the_steps_of_the_dense_product(kind, dictionary):
    Phi, measure = sensing_of_pictures(kind)
    filters = Convolution(randn(5, 1, 3, 3), 2, size=(4, 6))
    atoms = dense(filters, (5, 2, 3))
    D, A = filters if dictionary == "filters" else atoms, dense(measure, (1, 4, 6)) @ atoms
    y, layer = measure(randn(3, 1, 4, 6)), IISTALayer(tau=1e-4, lambda0=0.5, learn=False)
    expected = UnrolledNet(A, layer, 4, backend="torch")(y.flatten(1))
    own, lent = UnrolledNet(D, layer, 4, sensing=Phi), UnrolledNet(D, layer, 4)
    for x in (own(y), lent(y, sensing=Phi), copy.deepcopy(own).frozen()(y)):
        torch.testing.assert_close(x.flatten(1), expected)
    torch.testing.assert_close(own.decode(x).flatten(1), expected @ atoms.T)
    bound = LeastSquares(Composed(Phi, D), y).smoothness
    assert (bound >= torch.linalg.matrix_norm(A, 2) ** 2).all()


@pytest.mark.parametrize("kind", ["mask", "spread", "one large"])
def test_the_norm_of_each_signal_is_close_and_from_above(kind):
    weights = torch.rand(2, 1, 64, 64, dtype=torch.float64)
    if kind == "mask":
        weights = (weights < 0.3).double()
    weights[:, 0, 5, 7] = 1.5 if kind == "one large" else 1
    physics = Weighted(weights * torch.tensor([1e-3, 20.0]).view(2, 1, 1, 1))
    A = LeastSquares(Composed(physics, cosines()), randn(2, 1, 64, 64)).operator
    ratio = A.squared_norm.flatten() / physics.weights.amax((1, 2, 3)) ** 2
    assert ((ratio >= 1) & (ratio < 1.15)).all()
    assert physics.products <= (4 if kind == "mask" else 12)


def test_whitening_is_the_damped_inverse_of_the_sensing():
    physics, D, y = Weighted(randn(1, 4, 4)), cosines(2), randn(1, 1, 4, 4)
    whitening = LeastSquares(Composed(physics, D), y).whitened.whitening
    Phi, gamma = physics.weights.flatten().diag(), torch.tensor(0.3)
    powers, A = Phi.diag() ** 2, Phi @ dense(D, (4, 2, 2))
    damping = 0.3 * powers.square().sum() / powers.sum()
    G = A.T @ (A / (powers + damping)[:, None])
    gamma = gamma * whitening.atoms / whitening.rank
    columns = [whitening.gradient(x, 0 * y, gamma) for x in torch.eye(16).view(16, 1, 4, 2, 2)]
    found = torch.cat(columns).flatten(1)
    torch.testing.assert_close(found, G / G.diag().mean(), atol=0.02, rtol=0.02)
    assert whitening.norm(gamma) >= torch.linalg.matrix_norm(found, 2)


@pytest.mark.parametrize("layer", [SELF_TUNING, partial(IISTALayer, two_sided=True, whiten=True)])
def test_whitening_finds_codes_behind_uneven_weights(layer):
    D, x = cosines(), randn(3, 16, 4, 4) * (torch.rand(3, 16, 4, 4) < 0.05)
    physics = Weighted(10 ** -torch.rand(3, 1, 16, 16, dtype=torch.float64))
    y = physics.A(D(x))
    error = (UnrolledNet(D, layer(), 30)(y, sensing=physics) - x).norm() / x.norm()
    plain = UnrolledNet(D, layer(whiten=False), 30)(y, sensing=without_inverse(physics))
    assert error < 0.01
    assert error < 0.2 * (plain - x).norm() / x.norm()


def test_solve_fills_holes_and_gives_their_gradient():
    D, x = cosines(8), randn(3, 64, 1, 1) * (torch.rand(3, 64, 1, 1) < 0.05)
    physics = Weighted((torch.rand(3, 1, 8, 8) < 0.7).double())
    size = torch.ones((), dtype=torch.float64, requires_grad=True)
    found = ti.solve(LeastSquares(Composed(physics, D), size * physics.A(D(x))), SELF_TUNING())
    torch.testing.assert_close(found.x, x, atol=1e-5, rtol=0)
    torch.testing.assert_close(torch.autograd.grad(found.x.sum(), size)[0], x.sum())


@pytest.mark.parametrize("wrap", [lambda physics: physics, without_inverse])
def test_gradients_reach_the_filters_the_data_and_the_sensing(wrap):
    net, target = UnrolledNet(cosines(2), SELF_TUNING(), 2), randn(2, 4, 2, 2)
    # The layers' units follow the peak of y, but take no gradient from it.
    inputs = randn(4, 1, 2, 2), randn(2, 1, 4, 4), 1 + torch.rand(2, 1, 4, 4, dtype=torch.float64)

    def loss(filters, y, weights):
        return (net(y, dictionary=filters, sensing=wrap(Weighted(weights))) * target).sum()

    inputs = [each.requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(loss, inputs, fast_mode=True, atol=1e-4)


def test_a_module_as_sensing_is_trained_with_the_network():
    physics = Weighted(nn.Parameter(torch.ones(1, 8, 8)))
    net = UnrolledNet(cosines(), SELF_TUNING(), 2, learn_dictionary=True, sensing=physics).double()
    net(randn(2, 1, 8, 8)).square().sum().backward()
    assert any(each is physics.weights for each in net.parameters())
    assert physics.weights.grad.isfinite().all()
    assert physics.weights.grad.any()
    assert net.dictionary.weight.grad.any()


@pytest.mark.parametrize("kind", ["matrix", "physics"])
def test_a_sensing_that_changes_in_place_is_seen_and_signals_do_not_mix(kind):
    numbers = randn(3, 6, 8) if kind == "matrix" else randn(3, 8)
    make, y = (lambda each: each) if kind == "matrix" else Weighted, randn(numbers.shape[:2])
    net, Phi = UnrolledNet(randn(8, 12), SELF_TUNING(), 3), make(numbers)
    with torch.no_grad():
        net(y, sensing=Phi)
        numbers.data[1:] *= 5 * torch.rand(8)
        alone = [net(y[[row]], sensing=make(numbers[[row]])) for row in range(3)]
        torch.testing.assert_close(net(y, sensing=Phi), torch.cat(alone))


def test_real_pictures_may_give_complex_measurements():
    D, x = cosines(8), randn(2, 64, 1, 1) * (torch.rand(2, 64, 1, 1) < 0.05)
    mask = torch.rand(8, 8) < 0.6
    mask[0, 0] = True  # the flat atom has no other frequency
    fourier = SimpleNamespace(
        A=lambda u: mask * torch.fft.fft2(u, norm="ortho"),
        A_adjoint=lambda y: torch.fft.ifft2(mask * y, norm="ortho").real,
    )
    found = UnrolledNet(D, SELF_TUNING(), 40)(fourier.A(D(x)), sensing=fourier)
    torch.testing.assert_close(found, x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["matrix", "blur", "physics"])
def test_a_sensing_of_numbers_is_saved(kind, tmp_path):
    (Phi, measure), path = sensing_of_pictures(kind), tmp_path / "net.safetensors"
    D, y = Convolution(randn(5, 1, 3, 3), 2, size=(4, 6)), measure(randn(3, 1, 4, 6))
    net = UnrolledNet(D, SELF_TUNING(), 2, learn_dictionary=True, sensing=Phi)
    if kind == "physics":
        with pytest.raises(TypeError, match="give that with each call"):
            ti.save(net, path)
    else:
        ti.save(net, path)
        torch.testing.assert_close(ti.load(path)(y), net(y))


def changed(**methods):
    physics = Weighted(torch.rand(1, 8, 8, dtype=torch.float64))
    own = {name: getattr(physics, name) for name in ("A", "A_adjoint", "prox_l2")}
    return SimpleNamespace(**own | methods)


@pytest.mark.parametrize(
    ("sensing", "message"),
    [
        (changed(A_adjoint=lambda y: y), "not the adjoint"),
        (changed(A=lambda u: u.roll(1, -1), A_adjoint=lambda y: y.roll(1, -1)), "not the adjoint"),
        (changed(A=torch.square), "not the adjoint of a linear A"),
        (changed(A_adjoint=None), "has no A_adjoint"),
        (changed(A=lambda u: u[..., :4]), "A must give the shape of y"),
        (changed(A=lambda u: u / 0), "NaN or infinite"),
        (changed(A_adjoint=lambda y: y.numpy()), "must return a tensor"),
        (changed(A_adjoint=lambda y: y.repeat(1, 3, 1, 1)), "the dictionary does not give"),
        (changed(prox_l2=lambda z, y, gamma: y), "prox_l2.* does not minimise"),
        (Weighted(torch.ones(1, 5, 5)), "its A_adjoint failed"),
        (torch.ones(7, 64), "sensing does not fit y"),
        (torch.ones(8, 60), "lengths as size"),
        (torch.ones(8), "non-empty matrix"),
    ],
)
def test_a_wrong_sensing_is_named(sensing, message):
    with pytest.raises((TypeError, ValueError), match=message):
        UnrolledNet(cosines(), SELF_TUNING(), 2)(randn(2, 1, 8, 8), sensing=sensing)
