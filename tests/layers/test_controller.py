"""The learned controller: what it leaves as it was, what it may see, and that it learns."""

import copy
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_iista import (
    Controller,
    Convolution,
    GroupSparsity,
    IISTALayer,
    LeastSquares,
    Relative,
    UnrolledNet,
    load,
    save,
    solve,
)
from torch_iista.comparison import compare
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Simulated, UnrolledModule, fit

randn = partial(torch.randn, dtype=torch.float64)
crandn = partial(torch.randn, dtype=torch.complex128)
MASK = torch.arange(8) != 2
HOLES = SimpleNamespace(A=MASK.mul, A_adjoint=MASK.mul)
#: A, y, the layer's arguments and the network's.
KINDS = {
    "real": lambda: (randn(8, 12), randn(4, 8), {}, {}),
    "complex": lambda: (crandn(8, 12), crandn(4, 8), {}, {}),
    "non-negative": lambda: (randn(8, 12), randn(4, 8), {"nonnegative": True}, {}),
    "groups": lambda: (randn(8, 12), randn(4, 8), {"prox": GroupSparsity(2)}, {}),
    "recording": lambda: (Convolution(randn(3, 1, 4)), randn(4, 1, 9), {}, {}),
    "picture": lambda: (Convolution(randn(5, 1, 4, 4), 2), randn(4, 1, 8, 6), {}, {}),
    "learned": lambda: (randn(8, 12), randn(4, 8), {}, {"learn_dictionary": True}),
    "sensing": lambda: (randn(8, 12), randn(4, 8) * MASK, {}, {"sensing": HOLES}),
}
each_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)


def controlled(controller=None, **options):
    return IISTALayer(self_tuning=True, controller=controller or Controller(), **options)


def awake(net):
    """With a controller that changes the gains, as after training."""
    nn.init.normal_(net.steps[0].controller.correct.weight, std=0.3)
    return net


@each_kind
def test_untrained_it_gives_the_analytic_rules_codes(kind):
    A, y, sparsity, options = kind()
    layers = controlled(**sparsity), IISTALayer(self_tuning=True, **sparsity)
    assert_close(*(UnrolledNet(A, layer, 5, **options)(y) for layer in layers))


@each_kind
def test_codes_have_zeros_scale_with_y_and_ignore_the_rest_of_the_batch(kind):
    A, y, sparsity, options = kind()
    net = UnrolledNet(A, controlled(**sparsity), 5, **options)
    before, x = net(y), awake(net)(y)
    assert not torch.allclose(x, before)
    assert (x == 0).any()
    factor = 1e-9j if y.is_complex() else 1e-9
    assert_close(net(factor * y) / factor, x)
    assert_close(net(y[1:2]), x[1:2])
    with torch.no_grad():
        assert_close(net(y), x)
    y = torch.cat([y, 0 * y[:1]]).requires_grad_()
    gradients = torch.autograd.grad(net(y).abs().sum(), [y, *net.parameters()])
    assert all(each.isfinite().all() for each in gradients)


@each_kind
@pytest.mark.parametrize("is_warm", [False, True])
def test_a_pass_with_checkpoints_is_its_layers_one_by_one(kind, is_warm):
    A, y, sparsity, options = kind()
    net = awake(UnrolledNet(A, controlled(**sparsity), 5, checkpoint=True, **options))
    start = net(y, depth=2).detach() if is_warm else None
    problem = net.example_problem(y)
    state = net.steps[0].start(problem, start) if is_warm else None
    for layer in net.steps:
        state = layer(problem, state)
    found, expected = (
        (
            x,
            *torch.autograd.grad(
                x.abs().square().sum(), [*net.parameters()], materialize_grads=True
            ),
        )
        for x in (net(y, start=start), state.x)
    )
    assert_close(found, expected)


@pytest.mark.parametrize(
    ("options", "order", "follows"),
    [
        ({"reach": 0}, torch.randperm(12, generator=torch.Generator().manual_seed(0)), True),
        ({"circular": True}, torch.arange(12).roll(5), True),
        ({"circular": True, "reach": 13}, torch.arange(12).roll(5), True),
        ({}, torch.arange(12).roll(5), False),
    ],
)
def test_which_orders_of_the_atoms_it_cannot_tell_apart(options, order, follows):
    A, y = randn(8, 12), randn(4, 8)
    net = awake(UnrolledNet(A, controlled(Controller(**options)), 5))
    assert torch.allclose(net(y, dictionary=A[:, order]), net(y)[:, order]) == follows


def test_all_layers_share_it_however_the_network_is_copied(tmp_path):
    A, y = torch.randn(8, 12), torch.randn(2, 3, 8)
    net = awake(UnrolledNet(A, controlled(Controller(4, 1, True)), 3))
    save(net, tmp_path / "net")
    for other in (net, copy.deepcopy(net), load(tmp_path / "net")):
        assert len({layer.controller for layer in other.steps}) == 1
        assert_close(other(y), net(y))
    assert net(y, dictionary=torch.randn(8, 30)).shape == (2, 3, 30)
    assert net(y[:0]).shape == (0, 3, 12)
    assert_close(net(y.double()).float(), net(y), atol=1e-3, rtol=0)


@pytest.mark.slow
def test_it_compiles_in_one_graph_and_exports():
    net, y = awake(UnrolledNet(torch.randn(8, 12), controlled(), 2)), torch.randn(4, 8)
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(y), net(y))
    assert_close(torch.export.export(net, (y,)).module()(y), net(y))


class Halving(nn.Module):
    width, corrections = 1, (0, -0.5, 0, 0, 0)

    def forward(self, seen, memory):
        return seen.new_tensor(self.corrections).expand(*seen.shape[:-1], 5), memory


def test_a_users_controller_multiplies_the_gains_and_is_not_put_in_a_file(tmp_path):
    A, y = randn(8, 12), randn(4, 8)
    net = UnrolledNet(A, controlled(Halving()), 5)
    assert_close(net(y), UnrolledNet(A, IISTALayer(self_tuning=True, rho=Relative(0.5)), 5)(y))
    with pytest.raises(TypeError, match="controller, a Halving, is code"):
        save(net, tmp_path / "net")
    net.steps[0].controller.forward = lambda seen, memory: seen
    with pytest.raises(ValueError, match=r"Halving, must return .* \(4, 12, 5\) and \(4, 12, 1\)"):
        net(y)


@pytest.mark.parametrize(("correction", "share"), [(-2.0, 0.0), (-0.75, 0.25), (3.0, 1.0)])
def test_the_fifth_correction_can_shrink_the_code_but_not_enlarge_it(correction, share):
    A, y, controller = randn(8, 12), randn(4, 8), Halving()
    controller.corrections = [0, 0, 0, 0, correction]
    layers = controlled(controller), IISTALayer(self_tuning=True)
    found, analytic = (UnrolledNet(A, layer, 1)(y) for layer in layers)
    assert_close(found, share * analytic)


def test_the_entries_of_a_group_are_zero_together():
    net = awake(UnrolledNet(randn(8, 12), controlled(prox=GroupSparsity(3)), 5))
    nn.init.normal_(net.steps[0].controller.correct.weight, std=3.0)
    used = net(randn(50, 8)).view(50, 4, 3) != 0
    assert used.any()
    assert used.all(2).equal(used.any(2))


@pytest.mark.parametrize("circular", [False, True])
def test_the_controller_follows_its_equations(circular):
    controller = Controller(3, 1, circular).double()
    nn.init.normal_(controller.correct.weight)
    seen, memory = 5 * randn(2, 7, 6), randn(2, 7, 3)
    known = memory + controller.sense(seen)
    z = controller.overall(memory.mean(1, keepdim=True)).repeat(1, 7, 1)
    for at, tap in np.ndindex(7, 3):
        if circular or 0 <= at + tap - 1 < 7:
            z[:, at] += known[:, (at + tap - 1) % 7] @ controller.nearby.weight[..., tap].T
    new = (0.7 * memory + controller.update(z.relu())).clamp(-2, 2)
    assert_close(controller(seen, memory), (controller.correct(new), new))


def test_a_large_batch_runs_in_blocks_unless_a_hook_watches(monkeypatch):
    monkeypatch.setattr("torch_iista.layers.rules.controlled._BLOCK_OF_MEMORY", 1)
    net, y, sizes = awake(UnrolledNet(randn(8, 12), controlled(), 2)), randn(200, 8), []
    expected = net(y)
    with torch.no_grad():
        assert_close(net(y), expected)
        net.steps[0].controller.register_forward_pre_hook(lambda _, x: sizes.append(len(x[0])))
        net(y)
    assert sizes == [200, 200]


def test_layer_args_take_an_untrained_controller_and_refuse_what_a_checkpoint_would_lose():
    def module(controller):
        return UnrolledModule(["controlled"], layer_args={"controlled": {"controller": controller}})

    stored = module(ours := Controller(4, 0)).hparams["layer_args"]["controlled"]
    assert stored == {"controller": {"width": 4, "reach": 0, "circular": False}}
    nn.init.ones_(ours.correct.weight)
    for other in (ours, Halving()):
        with pytest.raises(ValueError, match="pass that in nets"):
            module(other)


def test_it_gets_its_own_weights_back_after_a_call_with_others():
    A, y = randn(8, 12), randn(4, 8)
    net, other = (nn.Sequential(awake(UnrolledNet(A, controlled(), 3))) for _ in range(2))
    before = net(y)
    assert_close(torch.func.functional_call(net, dict(other.named_parameters()), y), other(y))
    assert_close(net(y), before)


class Restless(nn.Module):
    """It writes over its memory, and updates buffers that its output depends on."""

    width = 5

    def __init__(self):
        super().__init__()
        self.norm, self.sense = nn.BatchNorm1d(6), nn.utils.spectral_norm(nn.Linear(6, 5))

    def forward(self, seen, memory):
        memory += self.sense(self.norm(seen.mT).mT)
        return memory.tanh() / 4, memory


def test_checkpoints_change_nothing_for_a_controller_that_works_in_place():
    A, y, layer, results = randn(8, 12), randn(4, 8), controlled(Restless()), []
    for checkpoint in (False, True):
        net = UnrolledNet(A, layer, 5, checkpoint=checkpoint)
        gradients = torch.autograd.grad(net(y).square().sum(), [*net.parameters()])
        results.append((gradients, net.state_dict()))
    assert_close(*results)


def test_a_users_controller_may_be_lazy_or_hold_only_buffers_in_another_dtype():
    class Linear(nn.Module):
        width = np.int64(1)

        def __init__(self):
            super().__init__()
            self.map = nn.LazyLinear(5, bias=False)

        def forward(self, seen, memory):
            return self.map(seen), memory

    net, y = UnrolledNet(torch.randn(8, 12), controlled(Linear()), 2), randn(4, 8)
    expected, linear = net(y), net.steps[0].controller.map
    linear.weight = nn.Buffer(linear._parameters.pop("weight").detach())
    assert_close(net(y), expected)


def test_in_half_precision_it_takes_the_mean_of_a_long_code():
    controller, given = Controller(2), (torch.randn(1, 40_000, 6), torch.full((1, 40_000, 2), 2.0))
    expected, found = controller(*given), controller.half()(*(each.half() for each in given))
    assert_close(found, expected, atol=0.02, rtol=0, check_dtype=False)


def test_loading_draws_no_weights_and_takes_a_layer_that_was_made_by_its_rule(tmp_path):
    layer, y = IISTALayer(rule={"title": "controlled", "controller": {}}), randn(4, 8)
    save(net := awake(UnrolledNet(randn(8, 12), layer, 2)), tmp_path / "net")
    before = torch.get_rng_state()
    assert_close(load(tmp_path / "net")(y), net(y))
    assert torch.get_rng_state().equal(before)
    net.steps[0].controller.reach = 10**12
    save(net, tmp_path / "net")
    with pytest.raises(ValueError, match=r"nearby\.weight' the header asks for"):
        load(tmp_path / "net")


def test_a_subclass_of_the_module_may_take_modules_as_its_own_arguments():
    class WithHead(UnrolledModule):
        def __init__(self, head, **options):
            super().__init__(**options)

    assert WithHead(nn.Linear(2, 3)).hparams["head"].out_features == 3


@pytest.mark.parametrize("make", [randn, crandn])
def test_each_filter_is_a_code_of_its_own_also_if_complex_data_have_real_codes(make):
    net, shapes = UnrolledNet(Convolution(make(3, 1, 4)), controlled(nonnegative=True), 1), []
    net.steps[0].controller.register_forward_pre_hook(
        lambda _, given: shapes.append(given[0].shape)
    )
    x = net(make(2, 1, 9))
    assert shapes == [(2 * 3, x.shape[-1], 6)]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="pass self_tuning=True"):
        IISTALayer(controller=Controller())
    with pytest.raises(TypeError, match="whose `width`"):
        controlled(nn.Linear(2, 2))
    with pytest.raises(ValueError, match="reach must be a whole number of at least 0"):
        Controller(reach=-1)
    with pytest.raises(AttributeError, match="keeps the controller that it was made with"):
        controlled().controller = Controller()
    problem, forgetful = LeastSquares(randn(8, 12), randn(8)), Halving()
    with pytest.raises(TypeError, match="cannot go on from a SelfTuningState"):
        controlled()(problem, IISTALayer(self_tuning=True)(problem))
    forgetful.forward = lambda seen, memory: (seen[..., :5], None)
    with pytest.raises(ValueError, match="must return its corrections and its memory"):
        controlled(forgetful)(problem)
    with pytest.raises(ValueError, match="solve cannot take a layer with a controller"):
        solve(problem, controlled())


@pytest.mark.slow
def test_with_the_defaults_of_fit_it_learns_that_codes_come_in_runs_and_then_runs_deeper():
    A = nn.functional.normalize(torch.randn(20, 48), dim=0)

    def simulate(count, random):
        x = ((np.arange(48) - random.integers(48, size=(count, 1))) % 48 < 10) * 1.0
        x *= random.normal(size=x.shape)
        return x @ A.numpy().T + 0.01 * random.normal(size=(count, 20)), x

    data = Simulated(A, simulate, batch_size=32)
    wrapped = nn.Sequential(UnrolledNet(A, controlled(gamma=Relative(0.1)), 8), nn.Identity())
    module = UnrolledModule(["self_tuning", "controlled"], 8, tied=True, nets={"wrapped": wrapped})
    nets = fit(module, data, steps=150)
    y, x = data.test
    error = nmse_db(nets["controlled"](y), x)
    assert error < nmse_db(nets["self_tuning"](y), x) - 5
    assert nmse_db(nets["wrapped"](y), x) < nmse_db(nets["self_tuning"](y), x) - 5
    with torch.no_grad():
        assert nmse_db(nets["controlled"](y[:200], depth=200), x[:200]) < error + 3


@pytest.mark.slow
def test_the_recipe_is_seeded_and_is_reported_beside_the_untrained_rule(tmp_path):
    options = {
        "data": {"m": 8, "n": 12, "validation_size": 8, "test_size": 8, "baselines": []},
        "model": {"networks": ["controlled"], "depth": 2, "ablate_gains": True},
        "model.layer_args": {"controlled": {"controller": {"width": 3, "circular": True}}},
        "trainer.max_steps": 3,
    }
    first, second = (
        {row["method"]: row for row in compare(tmp_path / each, options=options, seeds=1).records()}
        for each in "ab"
    )
    assert first["controlled"]["nmse_db"] == second["controlled"]["nmse_db"]
    assert "a learned controller" in first["controlled"]["setting"]
    assert "controller" not in first["self_tuning, untrained"]["setting"]
    held = load(next(tmp_path.glob("a/**/controlled.safetensors"))).steps[1].controller
    assert (held.width, held.circular, bool(held.correct.weight.any())) == (3, True, True)
