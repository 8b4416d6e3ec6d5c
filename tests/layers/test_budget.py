"""The budget layer: its rule, its controller, and its life in a network."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch

from torch_iista import (
    AtMost,
    BudgetIISTALayer,
    ConvergenceWarning,
    Convolution,
    IISTALayer,
    Logistic,
    UnrolledNet,
    calibrate,
    load,
    save,
)
from torch_iista.prox import Prox

KINDS = {
    "fixed": lambda: (torch.randn(12, 30), (12,), {}),
    "learned": lambda: (
        torch.randn(16, 30),
        (12,),
        {"learn_dictionary": True, "sensing": torch.randn(12, 16)},
    ),
    "convolution": lambda: (
        Convolution(torch.randn(4, 1, 4), 2),
        (1, 16),
        {"learn_dictionary": True},
    ),
}


def build(kind="fixed", depth=3, layer=None, **options):
    A, shape, more = KINDS[kind]()
    net = UnrolledNet(A, layer or BudgetIISTALayer(6), depth, backend="torch", **more, **options)
    return net, lambda count=64: torch.randn(count, *shape)


def counts(x):
    return x.flatten(1).count_nonzero(dim=1).float()


def thresholds(net):
    return torch.stack([layer.threshold for layer in net.steps])


@pytest.mark.parametrize("refit", [False, True])
def test_it_follows_the_equations(refit):
    D, y = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 8)))[0].T, np.arange(8.0) - 3
    D /= np.linalg.norm(D, axis=0)
    x, previous, u = np.zeros(20), np.zeros(20), np.ones(20)
    for goal in (2, 4, 5):
        z = x + 0.7 * D.T @ (y - D @ x) + 0.2 * (x - previous)
        theta = np.sort(abs(z))[-goal - 1]
        u = np.maximum(0, u - 0.3 * abs(x) / theta)
        previous, x = x, (z - np.sign(z) * 0.4 * theta * u) * (abs(z) > theta)
        x *= y @ D @ x / np.sum((D @ x) ** 2)
        if refit:
            g = D.T @ (y - D @ x) * (x != 0)
            x += min(g @ g / np.sum((D @ g) ** 2), 2) * g
    layer = BudgetIISTALayer(5, True, refit=refit, tau=0.7, mu=0.2, shrink=0.4, k_i=0.3)
    lengths = np.linspace(0.1, 9, 20)
    found = UnrolledNet(D * lengths, layer, 3, backend="torch")(y)
    np.testing.assert_allclose(found.detach().numpy() * lengths, x, atol=1e-12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("nonnegative", [False, True])
@torch.no_grad()
def test_the_controller_follows_a_change_of_scale(kind, nonnegative):
    net, signals = build(kind, layer=BudgetIISTALayer(6, nonnegative=nonnegative))
    assert counts(net(signals())).mean() == 6
    for _ in range(30):
        net(2 * signals())
    layers = net.eval()(2 * signals(500), all_layers=True)
    assert [counts(x).mean() for x in layers] == pytest.approx([2, 4, 6], rel=0.12)
    assert (layers.min() == 0) == nonnegative


@pytest.mark.parametrize("options", [{}, {"checkpoint": True}, {"tied": True}])
def test_thresholds_move_once_a_batch_and_only_in_training(options):
    net, signals = build("learned", 5, **options)
    net(signals())
    before, y = thresholds(net), 1.1 * signals()
    frozen = copy.deepcopy(net).eval()
    frozen.checkpoint = False
    for each in (net, frozen):
        (x := each(y)).square().sum().backward()
    assert torch.equal(thresholds(frozen), before)
    factor = math.exp(0.1 * (counts(x).mean() / 6 - 1))
    assert factor > 1
    torch.testing.assert_close(thresholds(net)[-1], before[-1] * factor)
    torch.testing.assert_close(*[[p.grad for p in each.parameters()] for each in (net, frozen)])


@pytest.mark.parametrize("is_fresh", [False, True])
def test_in_evaluation_a_code_does_not_depend_on_its_batch(is_fresh):
    net, signals = build()
    if not is_fresh:
        net(signals())
    y = signals(5) * torch.arange(1.0, 6)[:, None]
    x = net.eval()(y)
    torch.testing.assert_close(x, torch.stack([net(signal) for signal in y]))
    assert (counts(x) == 6).all() == is_fresh


@pytest.mark.parametrize("kind", KINDS)
def test_calibration_and_saving(kind, tmp_path):
    net, signals = build(kind, layer=BudgetIISTALayer(4.5, refit=True, overshoot=2))
    y = 1e4 * signals(100)
    calibrate(net.eval(), y)
    save(net, tmp_path / "net.safetensors")
    loaded = load(tmp_path / "net.safetensors")
    assert not (net.training or loaded.training)
    assert counts(net(y)).mean() == pytest.approx(4.5, abs=0.05)
    assert torch.equal(loaded(y), net(y))


@pytest.mark.parametrize("tied", [False, True])
def test_calibration_with_a_huge_outlier_and_with_one_threshold_for_all_depths(tied):
    net, signals = build(tied=tied)
    y = signals(200)
    calibrate(net.eval(), torch.cat([y, 1e12 * signals(1)]))
    assert counts(net(y)).mean() == pytest.approx(6, rel=0.03)


def test_calibration_warns_of_a_set_point_out_of_reach():
    net = UnrolledNet(torch.eye(8), BudgetIISTALayer(4), depth=2)
    with pytest.warns(ConvergenceWarning, match=r"mean of 1 non-zeros \(L0\), not the 4") as caught:
        calibrate(net, torch.rand(8).diag())
    assert caught[0].filename == __file__


@pytest.mark.parametrize(("limit", "most"), [(3, 3), (12, 6)])
def test_the_constraints_of_a_prox_hold_through_the_refit(limit, most):
    layer = BudgetIISTALayer(6, per_signal=True, refit=True, prox=AtMost(limit, nonnegative=True))
    x = UnrolledNet(torch.randn(30, 60), layer, depth=3)(torch.randn(50, 30))
    assert x.min() == 0
    assert x.count_nonzero(dim=1).max() == x.count_nonzero(dim=1).median() == most


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("norm", [0.2, 1, 5])
def test_a_bound_holds_and_loses_no_coefficient(refit, norm):
    @dataclass(frozen=True)
    class Bounded(Prox):
        nonnegative: bool  # a field without a default may have any name
        limit: float

        def shrink(self, z, threshold):
            return (z - threshold).clamp(0, self.limit)

    layer = BudgetIISTALayer(3, per_signal=True, refit=refit, prox=Bounded(True, 1.0))
    y = norm * torch.tensor([4.0, 0, 3, -5, 2, 0.1])
    x = UnrolledNet(norm * torch.eye(6), layer, depth=3)(y)
    torch.testing.assert_close(x, torch.tensor([1.0, 0, 1, 0, 1, 0]))


def test_a_layer_from_another_network_takes_the_goals_of_its_new_places():
    first, _ = build(layer=BudgetIISTALayer(6, per_signal=True))
    net, signals = build(layer=first.layers[0])
    assert (counts(net(signals())) == 6).all()


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("loudness", [100, 1e25])
def test_loud_signals_and_wild_gains_cannot_diverge(refit, loudness):
    A = 1 + 0.1 * torch.randn(12, 30)
    net = UnrolledNet(A, BudgetIISTALayer(6, refit=refit, tau=5, mu=0.9), 16, backend="torch")
    net(y := torch.randn(20, 12))
    residual = y - net.decode(net.eval()(loudness * y)) / loudness
    assert (residual.norm(dim=1) <= 1.0001 * y.norm(dim=1)).all()


def test_the_cap_grows_with_depth_and_leaves_the_mean_alone():
    net, signals = build(layer=BudgetIISTALayer(6, cap=2.25))
    layers = net(signals() * torch.logspace(-1, 1, 64)[:, None], all_layers=True)
    assert [(counts(x).mean(), counts(x).max()) for x in layers] == [(2, 2), (4, 6), (6, 14)]


def test_empty_and_silent_batches_leave_a_usable_threshold():
    net, signals = build(depth=1)
    for y in (signals(0), 0 * signals()):
        assert not net(y).any()
        assert not thresholds(net).any()
    assert counts(net(signals())).mean() == 6


def test_gradients_for_each_signals_own_threshold():
    net = UnrolledNet(
        torch.randn(5, 8).double(), BudgetIISTALayer(3, True, refit=True), 2, backend="torch"
    )
    assert torch.autograd.gradcheck(net, torch.randn(2, 5).double().requires_grad_())


def test_complex_data_and_another_loss():
    A, layer = torch.randn(40, 20, dtype=torch.cfloat), BudgetIISTALayer(2, True, refit=True)
    x = UnrolledNet(A, layer, 6)(2j * A[:, 3] + A[:, 7])
    torch.testing.assert_close(x[[3, 7]], torch.tensor([2j, 1]), atol=0.01, rtol=0)
    labels = (A.real[:, 5] > 0).float()
    assert UnrolledNet(A.real, layer, 4, problem=Logistic)(labels).argmax() == 5


def test_bad_arguments():
    for nonzeros in (0, 0.5, math.nan, math.inf):
        with pytest.raises(ValueError, match="nonzeros must be"):
            BudgetIISTALayer(nonzeros)
    with pytest.raises(ValueError, match="whole number"):
        BudgetIISTALayer(2.5, per_signal=True)
    net, signals = build(layer=BudgetIISTALayer(31))
    with pytest.raises(ValueError, match="only 30 entries"):
        net(signals())
    with pytest.raises(ValueError, match="not zero"):
        calibrate(net, 0 * signals())
    with pytest.raises(TypeError, match="no thresholds"):
        calibrate(build(layer=IISTALayer())[0], signals())
