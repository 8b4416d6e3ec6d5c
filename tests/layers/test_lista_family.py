"""LISTA, LISTA-CP and ALISTA against their equations, written out in NumPy."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch

from torch_iista import (
    ALISTALayer,
    GroupSparsity,
    ISTALayer,
    LeastSquares,
    LISTACPLayer,
    LISTALayer,
    Relative,
    UnrolledNet,
    load,
    save,
    solve,
)
from torch_iista.layers.lista import Q_UNIT
from torch_iista.problems import Problem

RIVALS = [
    LISTALayer(),
    LISTACPLayer(analytic=False),
    LISTACPLayer(support_selection=True, percent=5.0, max_percent=20.0),
    ALISTALayer(smoothing=0.1),
]


def draw(m=25, n=50, dtype=torch.float64):
    A = torch.randn(m, n, dtype=dtype) / m**0.5
    x = torch.randn(6, n, dtype=dtype) * (torch.rand(6, n) < 0.1)
    return A, x, x @ A.T


def perturbed(net):
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += torch.randn_like(parameter) * (5 if parameter.ndim else 0.2)
    return net


def threshold(z, theta, count=0):
    x = np.sign(z) * np.maximum(abs(z) - theta, 0)
    for row, entries in zip(x, z, strict=True):
        largest = [j for j in np.argsort(-abs(entries))[:count] if abs(entries[j]) > theta]
        row[largest] = entries[largest]
    return x


@pytest.mark.parametrize("tied", [False, True])
def test_alista_follows_its_equation(tied):
    A, _, y = draw(50, 250)
    net = UnrolledNet(A, ALISTALayer(gamma=0.4, theta=0.02, decay=0.9), depth=13, tied=tied)
    W = np.linalg.solve((A @ A.T).numpy(), A.numpy())
    W /= (W * A.numpy()).sum(0)
    x = np.zeros((6, 250))
    for k, ours in enumerate(net(y, all_layers=True).detach(), start=1):
        z = x + 0.4 * (y.numpy() - x @ A.numpy().T) @ W
        x = threshold(
            z, 0.02 * (1 if tied else 0.9 ** (k - 1)), count=round(min(1.2 * k, 13) * 2.5)
        )
        np.testing.assert_allclose(ours, x, atol=1e-10)


@pytest.mark.parametrize("selection", [False, True])
@torch.no_grad()
def test_lista_cp_follows_its_equation(selection):
    A, _, y = draw()
    layer = LISTACPLayer(support_selection=selection, percent=4.0, max_percent=10.0)
    net, x = perturbed(UnrolledNet(A, layer, depth=4)), np.zeros((6, 50))
    gains, weights = net.gains(), [layer.weights(LeastSquares(A, y)) for layer in net.steps]
    for W, gamma, theta, count in zip(
        weights, gains["gamma"], gains["theta"], [2, 4, 5, 5], strict=True
    ):
        z = x + (y.numpy() - x @ A.numpy().T) @ (gamma * W).numpy().T
        x = threshold(z, theta.item(), count * selection)
    np.testing.assert_allclose(net(y), x, atol=1e-10)
    assert not torch.allclose(weights[0], weights[1])


@torch.no_grad()
def test_lista_follows_its_equation_with_one_w():
    A, _, y = draw()
    net, x = perturbed(UnrolledNet(A, LISTALayer(), depth=4)), np.zeros((6, 50))
    gains, W = net.gains(), net.steps[0].weights(LeastSquares(A, y))
    for layer, gamma, theta in zip(net.steps, gains["gamma"], gains["theta"], strict=True):
        Q = (
            (1 + layer.boost) * torch.eye(50, dtype=A.dtype)
            - gamma * W @ A
            + Q_UNIT / 50**0.5 * layer.raw_Q
        )
        x = threshold((gamma * y @ W.T).numpy() + x @ Q.numpy().T, theta.item())
    np.testing.assert_allclose(net(y), x, atol=1e-10)


@pytest.mark.parametrize("kind", [partial(LISTALayer, boost=0.0), LISTACPLayer])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_plain_start_is_ista(kind, dtype):
    A, _, y = draw(dtype=dtype)
    expected = UnrolledNet(A, ISTALayer(lam=0.4), depth=5)(y)
    layer = kind(Relative(1.0), Relative(0.4), learn=False, analytic=False)
    torch.testing.assert_close(UnrolledNet(A, layer, depth=5)(y), expected)


@pytest.mark.parametrize("layer", RIVALS)
def test_training_reaches_every_parameter_and_survives_a_file(layer, tmp_path):
    A, x, y = draw(dtype=torch.float32)
    net = perturbed(UnrolledNet(A, layer, depth=3, learn_dictionary=True))
    (net(y) - x).square().sum().backward()
    idle = [name for name, parameter in net.named_parameters() if not parameter.grad.any()]
    assert set(idle) <= {"layers.0.raw_Q", "layers.0.raw_boost"}  # they multiply x = 0
    save(net, tmp_path / "net.safetensors")
    torch.testing.assert_close(load(tmp_path / "net.safetensors")(y), net(y))


def test_alista_follows_a_changed_matrix():
    (A, _, y), (other, _, _) = draw(), draw()
    net = UnrolledNet(A, ALISTALayer(), depth=3)
    before, expected = net(y), UnrolledNet(other, ALISTALayer(), depth=3)(y)
    torch.testing.assert_close(net(y[:2], dictionary=torch.stack([A, other]))[1], expected[1])
    net.dictionary.weight.data.copy_(other)
    torch.testing.assert_close(net(y), expected)
    assert not torch.allclose(before, expected)


def test_alista_has_the_right_gradient_in_the_matrix():
    A, _, y = draw(4, 7)
    net = UnrolledNet(A, ALISTALayer(theta=0.01), depth=2)
    assert torch.autograd.gradcheck(lambda D: net(y + 1, dictionary=D), A.requires_grad_())


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_alista_takes_tall_and_singular_matrices(dtype):
    A, x, _ = draw(40, 20, dtype)
    A[:, 3] = x[:, 3] = 0
    solution = solve(LeastSquares(A, x @ A.T), ALISTALayer(theta=0.0, learn=False))
    torch.testing.assert_close(solution.x, x)


def test_solve_waits_for_the_selection_to_widen():
    y = torch.tensor([5.0, 3.0, 0.5, 0.0])
    layer = ALISTALayer(1.0, 1.0, learn=False, percent=2, max_percent=50)
    assert solve(LeastSquares(torch.eye(4), y), layer).x.tolist() == [5, 3, 0, 0]


@pytest.mark.parametrize(
    ("sparsity", "expected"),
    [({"nonnegative": True}, [0, 0, 3, 2]), ({"prox": GroupSparsity(2)}, [-9, -9, 2, 2])],
)
def test_selection_respects_the_kind_of_sparsity(sparsity, expected):
    y = torch.tensor([-9.0, -9.0, 3.0, 3.0 - 1e-4])
    layer = ALISTALayer(1.0, 1.0, learn=False, percent=25, max_percent=25, **sparsity)
    assert layer(LeastSquares(torch.eye(4), y)).x.tolist() == pytest.approx(expected, abs=1e-3)


def test_smoothing_changes_no_code_and_gives_the_gradient_of_the_expected_loss():
    # With A = I and all entries selected, those under θ are lost: the mean loss is θ³/6 on (0, 2).
    problem, slopes = LeastSquares(torch.eye(1), torch.linspace(0, 2, 2001)[:, None]), []
    for smoothing in (0.0, 0.01):
        layer = ALISTALayer(1.0, 1.0, percent=100, max_percent=100, smoothing=smoothing)
        x = layer(problem).x
        assert torch.equal(x, problem.y * (problem.y > 1))
        (x - problem.y).square().mean().backward()
        slopes.append(layer.raw_theta.grad.item())
    assert slopes == pytest.approx([0, 1 / 2], abs=0.02)


def test_learn_false_freezes_the_matrices():
    net = UnrolledNet(draw()[0], LISTALayer(learn=False), depth=2)
    assert not any(parameter.requires_grad for parameter in net.parameters())


def test_what_cannot_work_is_refused():
    class Huber(Problem):
        def loss_gradient(self, prediction):
            return (prediction - self.y).clamp(-1, 1)

    A, _, y = draw()
    with pytest.raises(ValueError, match=r"UnrolledNet\(A, LISTALayer"):
        solve(LeastSquares(A, y), LISTALayer())
    with pytest.raises(ValueError, match=r"sized for A of shape \(25, 50\)"):
        UnrolledNet(A, LISTACPLayer())(y, dictionary=A[:, :40])
    with pytest.raises(TypeError, match="needs LeastSquares with a matrix, not Huber"):
        solve(Huber(A, y), ALISTALayer())
    with pytest.raises(ValueError, match="max_percent must lie in"):
        ALISTALayer(max_percent=130)
    with pytest.raises(ValueError, match="decay must lie in"):
        LISTALayer(decay=0)


def ricker(n=64):
    t = (torch.arange(n)[:, None] - torch.arange(n)) * torch.pi * 0.1
    return (1 - 2 * t**2) * torch.exp(-(t**2))


def conditioned(m, n, condition):
    U, _, Vh = torch.linalg.svd(torch.randn(m, n), full_matrices=False)
    A = U * torch.logspace(0, -np.log10(condition), min(m, n)) @ Vh
    return A / A.norm(dim=0)


HARD = {
    "ricker": ricker,
    "double": lambda: ricker().double(),
    "blur": lambda: (-((torch.arange(0, 64, 2)[:, None] - torch.arange(64)) ** 2) / 12.5).exp(),
    "fourier": lambda: (2j * torch.pi * torch.arange(25)[:, None] * torch.arange(50) / 100).exp(),
    "tall": lambda: conditioned(64, 32, 1000),
    "unscaled": lambda: torch.randn(32, 128) * torch.logspace(0, 1.3, 128),
}


@pytest.mark.parametrize("kind", [LISTALayer, LISTACPLayer, ALISTALayer])
@pytest.mark.parametrize("matrix", HARD)
@torch.no_grad()
def test_the_start_beats_a_code_of_zero_on_hard_matrices(matrix, kind):
    A = HARD[matrix]()
    x = torch.randn(100, A.shape[1], dtype=A.dtype) * (torch.rand(100, A.shape[1]) < 0.06)
    y = x @ A.T
    y += 10 ** (-15 / 20) * y.std() * torch.randn_like(y)
    errors = (UnrolledNet(A, kind(), 32)(y, all_layers=True) - x).flatten(1).norm(dim=1)
    assert errors[3:].max() < x.norm()


@pytest.mark.parametrize("shape", [(6, 9), (9, 6)])
def test_the_damped_start_follows_its_equation_and_has_the_right_gradient(shape):
    A = conditioned(*shape, 1e4) * torch.randn(shape[1], dtype=torch.complex128).sgn()
    net, y = UnrolledNet(A, ALISTALayer(), 3), torch.randn(2, len(A), dtype=A.dtype)
    U, s, Vh = np.linalg.svd(A.numpy(), full_matrices=False)
    W = Vh.conj().T * (s / (s**2 + 0.01 * np.mean(s**2))) @ U.conj().T
    W *= shape[1] / np.trace(W @ A.numpy())
    np.testing.assert_allclose(net.steps[2].weights(LeastSquares(A, y)), W, atol=1e-10)
    steps = net.gains()["gamma"] * np.linalg.norm(W @ A.numpy(), 2)
    assert steps.tolist() == pytest.approx([0.54, 0.27, 0.18])
    assert torch.autograd.gradcheck(
        lambda D: net(y, dictionary=D), A.requires_grad_(), fast_mode=True
    )


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_sound_matrix_keeps_the_exact_w_and_stores_no_version(scale):
    A = scale * torch.nn.functional.pad(conditioned(100, 200, 50), (0, 200))
    net = UnrolledNet(A, ALISTALayer(), 2)
    W = net.steps[1].weights(net.example_problem())
    torch.testing.assert_close((W @ A).diag()[:200], torch.ones(200))
    assert not any("version" in key for key in net.state_dict())


@pytest.mark.parametrize("kind", [LISTALayer, LISTACPLayer, ALISTALayer])
@pytest.mark.parametrize("damped", [False, True])
def test_stored_weights_keep_their_w(kind, damped, tmp_path):
    A, y = ricker(16), torch.randn(3, 16)
    net = UnrolledNet(A, kind(may_damp=damped), 2)  # undamped, it is what earlier releases stored
    state = dict(net.state_dict())
    assert ("layers.1.version" in state) == damped
    save(net, tmp_path / "net.safetensors")
    others = [load(tmp_path / "net.safetensors"), pickle.loads(pickle.dumps(net))]
    for start in (A, torch.eye(16), A.to("meta")):
        others.append(UnrolledNet(start, kind(), 2))
        others[-1].load_state_dict(state, assign=True)
    for other in others:
        torch.testing.assert_close(other(y), net(y))
