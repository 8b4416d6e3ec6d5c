"""A layer, a problem, an operator and a prox written as an outsider would, by public names only."""

from dataclasses import dataclass
from functools import partial

import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import nn
from torch.testing import assert_close

from torch_iista import (
    AdaptiveIISTALayer,
    ALISTALayer,
    Convolution,
    FISTALayer,
    IISTALayer,
    ISTALayer,
    LeastSquares,
    MatrixFree,
    UnrolledNet,
    solve,
)
from torch_iista.backends import Kernel
from torch_iista.layers import Layer, State
from torch_iista.layers.gains import Gain, Interval
from torch_iista.lightning import Synthetic, UnrolledModule, fit
from torch_iista.operators import Matrix, Operator, as_operator
from torch_iista.problems import Problem
from torch_iista.prox import Prox, SoftThreshold

M, N = 12, 8


class Damped(Layer):
    """Proximal gradient that takes only a part of each step."""

    lam = Gain(Interval(0.0))
    patience = Gain(Interval(1.0))

    def __init__(self, lam=0.05, patience=1.2, learn=True, *, nonnegative=False, prox=None):
        super().__init__(learn, nonnegative, prox, lam=lam, patience=patience)

    def start(self, problem, x):
        return State(x, torch.zeros_like(x))

    def step(self, problem, state, gains):
        tau = 1 / problem.smoothness
        x = self.prox.shrink(state.x - tau * problem.gradient(state.x), tau * gains["lam"])
        return State(state.x + (x - state.x) / gains["patience"], state.lam)


class Weighted(Problem):
    """½·Σ w·(Ax − y)², with weights for each signal."""

    per_signal = ("weights",)

    def __init__(self, A, y, weights):
        super().__init__(A, y)
        self.weights = weights

    def loss_gradient(self, prediction):
        return self.weights * (prediction - self.y)


class Factored(Operator, nn.Module):
    """A = left·right, which it never forms. It leaves its norms to be measured."""

    code_shape, requires_grad = (N,), True
    dtype = property(lambda self: self.left.dtype)

    def __init__(self):
        super().__init__()
        self.left = nn.Parameter(torch.linalg.qr(torch.randn(M, N).double()).Q)
        self.register_buffer("right", torch.eye(N).double() + 0.1 * torch.randn(N, N).double())

    def __call__(self, x):
        return x @ self.right.T @ self.left.T

    def adjoint(self, y):
        return y @ self.left @ self.right

    def bind(self, y):
        return self

    def select(self, rows):
        return self


@dataclass(frozen=True)
class Elastic(Prox):
    def shrink(self, z, threshold):
        return z.sign() * (z.abs() - threshold).relu() / (1 + threshold)


@pytest.fixture
def own():
    y = torch.randn(2, 3, M).double() * torch.logspace(-2, 1, 6).view(2, 3, 1)
    return Factored(), y, 0.5 + 0.5 * torch.rand_like(y), Damped(prox=Elastic())


def elastic_net(A, y, weights, lam):
    """By scikit-learn, one signal at a time."""
    from sklearn.linear_model import ElasticNet

    model = ElasticNet(2 * lam / M, l1_ratio=0.5, fit_intercept=False, tol=1e-14)
    pairs = zip(y.reshape(-1, M), weights.reshape(-1, M).sqrt(), strict=True)
    codes = [torch.tensor(model.fit(w[:, None] * A, w * one).coef_) for one, w in pairs]
    return torch.stack(codes).view(*y.shape[:-1], N)


def test_both_drivers_reach_the_elastic_net(own):
    A, y, weights, layer = own
    expected = elastic_net((A.left @ A.right).detach(), y, weights, 0.05)
    net = UnrolledNet(A, layer, 150, tied=True, problem=partial(Weighted, weights=weights))
    with torch.no_grad():
        solution = solve(Weighted(A, y, weights), layer)
        assert_close(net(y), expected, atol=1e-5, rtol=1e-5)
    assert_close(solution.x, expected)
    assert len(solution.iterations.unique()) > 2  # so signals were dropped on the way


def test_implicit_and_checkpointed_gradients_are_those_of_a_deep_network(own):
    A, y, weights, layer = own
    inputs = [A.left, y.requires_grad_(), weights.requires_grad_()]
    problem = partial(Weighted, weights=weights)
    plain, lean, implicit = (
        torch.autograd.grad(x.square().sum(), inputs)
        for x in (
            UnrolledNet(A, layer, 120, tied=True, problem=problem)(y),
            UnrolledNet(A, layer, 120, tied=True, problem=problem, checkpoint=True)(y),
            solve(problem(A, y), layer).x,
        )
    )
    assert_close(lean, plain)
    assert_close(implicit, plain, atol=1e-3, rtol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_lightning_trains_them_all_together(own):
    A, y, weights, layer = own
    target = y @ (A.left @ A.right).detach().pinverse().T

    class Module(LightningModule):
        def __init__(self):
            super().__init__()
            problem = partial(Weighted, weights=weights)
            self.net = UnrolledNet(A, layer, 4, problem=problem, checkpoint=True)

        def training_step(self, batch):
            return (self.net(batch) - target).square().mean()

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.02)

    module, left = Module(), A.left.clone()
    before = module.training_step(y)
    Trainer(accelerator="cpu", barebones=True, max_epochs=1).fit(module, iter([y] * 25))
    assert module.training_step(y) < before / 3
    assert not torch.equal(A.left, left)


def test_our_module_grows_a_network_on_its_own_loss():
    data = Synthetic(m=10, n=16, validation_size=16, test_size=16)
    calls = []

    class Noted(LeastSquares):
        def loss_gradient(self, prediction):
            calls.append(torch.is_grad_enabled())
            return super().loss_gradient(prediction)

    model = UnrolledModule([], depth=3, progressive=0.9)
    model.nets["own"] = UnrolledNet(data.A, Damped(), 3, problem=Noted)
    fit(model, data, steps=2)
    assert sum(calls) == 1 + 2  # the layers in use at each step


class Counting(ISTALayer):
    """Its threshold rises with a running count, which a recomputation must not see moved."""

    def __init__(self):
        super().__init__(lam=0.05)
        self.register_buffer("seen", torch.ones(()))

    def step(self, problem, state, gains):
        return super().step(problem, state, gains | {"lam": gains["lam"] * self.seen.clone()})

    def observe(self, problem, state):
        return state.x.new_ones(())

    def adapt(self, observed):
        self.seen += observed


@pytest.mark.parametrize("tied", [False, True])
def test_training_state_moves_once_a_batch_and_only_in_training(tied):
    A, y, results = torch.randn(M, N), torch.randn(4, M), []
    for checkpoint in (False, True):
        net = UnrolledNet(A, Counting(), 5, tied, checkpoint=checkpoint)
        results.append(torch.autograd.grad(net(y).square().sum(), list(net.parameters())))
        net.eval()(y)
        assert [layer.seen.item() for layer in net.steps] == [2] * 5
    assert_close(*results)


def test_a_layer_may_bring_a_kernel_that_its_heirs_lose_by_overriding():
    class Direct(Kernel):
        def lacks(self, problem, steps):
            return None if problem.is_least_squares else "least squares"

        def unroll(self, problem, steps, all_layers):
            return problem.zeros() + 7

    class Quick(Damped):
        fused_kernel = Direct()

    class Changed(Quick):
        def start(self, problem, x):
            return super().start(problem, x)

    A, y = torch.randn(M, N), torch.randn(M)
    assert (UnrolledNet(A, Quick(), 2)(y) == 7).all()
    assert torch.equal(UnrolledNet(A, Changed(), 2)(y), UnrolledNet(A, Damped(), 2)(y))
    with pytest.raises(ValueError, match="needs least squares"):
        UnrolledNet(A, Quick(), 2, problem=partial(Weighted, weights=y), backend="fused")(y)


@pytest.fixture
def planted():
    A, x = torch.randn(40, 60) / 40**0.5, torch.zeros(8, 60)
    x[:, [3, 40, 57]] = (1 + torch.rand(8, 3)) * torch.logspace(-1, 1, 8)[:, None]
    x[:4, 3] = 0
    return A, x


class Offset(LeastSquares):
    def loss_gradient(self, prediction):
        return prediction + 0.5 - self.y


@pytest.mark.parametrize("how", ["subclass", "assigned"])
def test_least_squares_with_another_gradient_is_solved_as_that(planted, how):
    A, x = planted
    problem = (Offset if how == "subclass" else LeastSquares)(A, x @ A.T + 0.5)
    if how == "assigned":
        problem.loss_gradient = lambda prediction: prediction - x @ A.T
    assert_close(solve(problem, AdaptiveIISTALayer()).x, x, atol=1e-3, rtol=0)
    with pytest.raises(TypeError, match=f"ALISTALayer needs .* not {type(problem).__name__}"):
        solve(problem, ALISTALayer())
    with pytest.raises(ValueError, match=f"fused.* not this {type(problem).__name__}"):
        solve(problem, IISTALayer(), backend="fused")


def test_a_subclass_that_overrides_nothing_keeps_the_kernels(planted):
    class Named(LeastSquares): ...

    class Tuned(AdaptiveIISTALayer): ...

    A, x = planted
    found = solve(Named(A, x @ A.T), Tuned(), backend="fused").x
    assert torch.equal(found, solve(LeastSquares(A, x @ A.T), AdaptiveIISTALayer()).x)


@pytest.mark.parametrize("override", ["noise_level", "shrink"])
def test_an_overridden_part_of_the_rule_is_run(planted, override):
    class Deaf(AdaptiveIISTALayer):
        def noise_level(self, problem, g):
            return 100 * super().noise_level(problem, g)

    class Harsh(SoftThreshold):
        def shrink(self, z, threshold):
            return super().shrink(z, 100 * threshold)

    A, x = planted
    layer = Deaf() if override == "noise_level" else AdaptiveIISTALayer(prox=Harsh())
    assert not UnrolledNet(A, layer)(x @ A.T).any()


def test_another_step_has_the_implicit_gradient_of_that_step():
    class Held(IISTALayer):
        def step(self, problem, state, gains):
            stepped = super().step(problem, state, gains)
            return type(state)(stepped.x, torch.full_like(state.lam, 0.5), stepped.gradient)

        movement = Layer.movement

    y = torch.tensor([2.0, 0.2, -3.0], requires_grad=True)
    solve(LeastSquares(torch.eye(3), y), Held(lambda0=0.5)).x.sum().backward()
    assert y.grad.tolist() == [1, 0, 1]  # that of the soft threshold


class Tripled(Matrix):
    def __call__(self, x):
        return 3 * super().__call__(x)

    def adjoint(self, y):
        return 3 * super().adjoint(y)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_matrix_with_other_products_gets_other_norms(planted, dtype):
    A, x = planted
    problem = LeastSquares(Tripled(A), (3 * x @ A.T).to(dtype))
    assert 1 <= problem.smoothness / torch.linalg.matrix_norm(3 * A, 2) ** 2 < 1.021
    assert_close(solve(problem, AdaptiveIISTALayer(), rtol=1e-6).x.float(), x, atol=1e-3, rtol=0)


def test_a_network_does_not_rebuild_a_convolution_with_other_products():
    class Negated(Convolution):
        def __call__(self, x, size=None):
            return -super().__call__(x, size)

        def adjoint(self, y):
            return -super().adjoint(y)

    A, y = Negated(torch.ones(1, 1, 1)), torch.randn(2, 1, 5)
    assert_close(UnrolledNet(A, ISTALayer(0.0, learn=False), 8)(y), -y)
    with pytest.raises(ValueError, match="Negated has no atoms to learn"):
        UnrolledNet(A, ISTALayer(), learn_dictionary=True)


def test_an_operator_that_offers_its_matrix_is_preconditioned_and_fused():
    class Formed(Factored):
        def as_matrix(self):
            return as_operator((self.left @ self.right).detach())

    A, y = Formed().requires_grad_(False), torch.randn(3, M).double()
    ours = UnrolledNet(A.left @ A.right, AdaptiveIISTALayer(rho=0.5), 3, backend="torch")
    for backend in ("torch", "fused"):
        assert_close(UnrolledNet(A, AdaptiveIISTALayer(rho=0.5), 3, backend=backend)(y), ours(y))


@pytest.mark.parametrize("batch", [4, 8])
def test_each_signal_keeps_its_mask(planted, batch):
    A, x = planted[0], planted[1][-batch:]
    mask = (torch.rand(batch, 40) < 0.8) * torch.logspace(-2, 2, batch)[:, None]
    masked = MatrixFree(lambda x: mask * (x @ A.T), lambda y: (mask * y) @ A, 60)
    exact = torch.linalg.matrix_norm(mask[..., None] * A, 2)[:, None] ** 2
    assert_close(masked.squared_norm, exact / 0.98, rtol=1e-3, atol=0)
    solution = solve(LeastSquares(masked, masked(x)), AdaptiveIISTALayer())
    assert_close(solution.x, x, atol=1e-3, rtol=0)
    assert len(solution.iterations.unique()) > 1
    with pytest.raises(ValueError, match=rf"shape \({batch}, 40\)"):
        LeastSquares(masked, torch.ones(3, 40))


def test_functions_that_cannot_broadcast_are_told_the_batch():
    A, y = torch.randn(3, M, N), torch.randn(3, M)
    pair = (lambda x: A.bmm(x[..., None])[..., 0], lambda y: y[:, None].bmm(A)[:, 0])
    with pytest.raises(RuntimeError, match="give it as `signals`"):
        MatrixFree(*pair, N)
    free, dense = (LeastSquares(each, y) for each in (MatrixFree(*pair, N, signals=3), A))
    assert_close(solve(free, FISTALayer(1.0)).x, solve(dense, FISTALayer(1.0)).x, atol=1e-3, rtol=0)


def test_data_that_were_never_declared_stay_with_their_signals(own):
    A, y, weights, layer = own

    class Closure(Problem):
        def loss_gradient(self, prediction):
            return weights * (prediction - self.y)

    with torch.no_grad():
        assert_close(solve(Closure(A, y), layer).x, solve(Weighted(A, y, weights), layer).x)


@pytest.mark.parametrize("layer", [AdaptiveIISTALayer(), IISTALayer(), ALISTALayer()], ids=type)
def test_each_signals_matrix_is_factorised_once(layer, monkeypatch):
    A, factorised = torch.randn(2, 8, M, N), []
    y = A[..., 0] * (torch.arange(16).view(2, 8, 1) % 4)
    for name in ("eigvalsh", "svd", "pinv"):
        original = getattr(torch.linalg, name)

        def counted(matrices, *args, original=original, **kwargs):
            factorised.append(matrices.shape[:-2].numel())
            return original(matrices, *args, **kwargs)

        monkeypatch.setattr(torch.linalg, name, counted)
    together = solve(LeastSquares(A, y), layer, max_iter=60, warn=False)
    assert factorised == [16]
    alone = solve(LeastSquares(A[1, 2], y[1, 2]), layer, max_iter=60, warn=False, backend="torch")
    assert_close(together.x[1, 2], alone.x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", [IISTALayer, AdaptiveIISTALayer])
def test_a_step_that_only_watches_keeps_its_implicit_gradient(planted, kind):
    class Watched(kind):
        def step(self, problem, state, gains):
            return super().step(problem, state, gains)

    A, x = (each.double() for each in planted)
    y = (A @ x[-1]).requires_grad_()
    with pytest.warns(UserWarning, match="not smooth"):
        solve(LeastSquares(A, y), Watched()).x.sum().backward()
    assert_close(y.grad, A[:, x[-1] != 0].pinverse().sum(0))


@torch.no_grad()
def test_the_kernels_see_a_parametrization_and_another_interval(planted):
    class Forward(AdaptiveIISTALayer):
        mu = Gain(Interval(0.0, 1.0))

    A, x = planted
    problem, options = LeastSquares(A, x @ A.T), {"max_iter": 4, "warn": False}
    for layer in (AdaptiveIISTALayer(mu=0.0), Forward(mu=0.5)):  # both store a 0
        found, expected = (solve(problem, layer, backend=b, **options).x for b in ("auto", "torch"))
        assert_close(found, expected, atol=1e-3, rtol=0)
    net = UnrolledNet(A, AdaptiveIISTALayer(), 3, tied=True)
    nn.utils.parametrize.register_parametrization(net.layers[0], "raw_mu", nn.Tanh())
    before = net(problem.y)
    net.layers[0].parametrizations.raw_mu.original.neg_()
    assert not torch.allclose(net(problem.y), before)


def test_known_column_norms_give_the_step_of_the_normalized_map():
    class Stretched(Factored):
        atom_norms = property(lambda self: self.right.diag())

    A = Stretched()
    A.right = torch.logspace(0, 2, N).double().diag()
    assert 1 <= A.normalized.squared_norm < 1.021


def test_an_operators_lent_weights_survive_checkpointing(own):
    A, y, _, layer = own
    lent = {"dictionary.functions.left": (2 * A.left).detach().requires_grad_()}
    nets = [UnrolledNet(A, layer, 5, checkpoint=each) for each in (False, True)]
    losses = (torch.func.functional_call(net, lent, y).square().sum() for net in nets)
    assert_close(*(torch.autograd.grad(loss, list(lent.values())) for loss in losses))


def test_measured_norms_serve_under_vmap_and_on_meta(own):
    A, y, _, layer = own
    net = UnrolledNet(A, layer, 2)
    with pytest.raises(RuntimeError, match="run it once beforehand"):
        torch.func.vmap(net)(y)
    expected = net(y)
    assert_close(torch.func.vmap(net)(y), expected)
    assert net.to("meta")(y.to("meta")).shape == expected.shape
