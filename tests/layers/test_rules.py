"""A user's form of `IISTALayer`, and the pass that is prepared once for a stack."""

import copy
import gc
import pickle
import weakref
from collections import Counter
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_iista import (
    AdaptiveIISTALayer,
    GroupSparsity,
    IISTALayer,
    ISTALayer,
    LeastSquares,
    Relative,
    UnrolledNet,
    VAMPLayer,
    load,
    save,
    solve,
)
from torch_iista.evaluation.forms import Form
from torch_iista.layers import Gain, Interval
from torch_iista.layers.rules import SelfTuning, TwoSided

randn = partial(torch.randn, dtype=torch.float64)


class Gated(SelfTuning):
    """Its floor is higher by a gain and by a weight for each coefficient."""

    title, options = "gated", ("atoms",)
    lift = Gain(Interval(0.0))

    def __init__(self, atoms):
        super().__init__()
        self.atoms, self.weight = atoms, nn.Parameter(torch.ones(atoms))

    def defaults(self, given, has_groups):
        return super().defaults(given, has_groups) | {"lift": 1.0}

    def floor(self, loss, x, g, length, gains):
        return super().floor(loss, x, g, length, gains) * gains["lift"] * self.weight


def jolted(net):
    with torch.no_grad():
        for each in net.layers.parameters():
            each += 0.2 * torch.randn_like(each)
    return net


def test_a_form_runs_its_own_rule_in_both_drivers_and_gets_no_kernel():
    A, y = randn(40, 80), randn(3, 80).pow(5) @ torch.eye(80).double()[:, :40]
    own = IISTALayer(rule=Gated(80), lift=0.5)
    same = IISTALayer(self_tuning=True, rho=Relative(0.5), kappa=Relative(0.5))
    assert_close(UnrolledNet(A, own, 6)(y), UnrolledNet(A, same, 6)(y))
    go = partial(solve, LeastSquares(A, y), max_iter=9, warn=False)
    assert_close(go(own).x, go(same).x)
    with pytest.raises(ValueError, match="needs a layer with a fused kernel"):
        go(own, backend="fused")
    assert IISTALayer(rule=type("Renamed", (TwoSided,), {})()).fused_kernel is None


def test_its_gains_and_weights_learn_and_are_stored(tmp_path):
    net, y = jolted(UnrolledNet(randn(8, 12), IISTALayer(rule=Gated(12)), 3)), randn(5, 8)
    net(y).square().sum().backward()
    assert net.steps[1].raw_lift.grad != 0
    assert net.steps[1].update_rule.weight.grad.any()
    save(net, tmp_path / "net")
    for other in (load(tmp_path / "net"), pickle.loads(pickle.dumps(net))):
        assert_close(other(y), net(y))
    file = (tmp_path / "net").read_bytes().replace(b"gated", b"other")
    (tmp_path / "net").write_bytes(file)
    with pytest.raises(ValueError, match="'other': first import the file"):
        load(tmp_path / "net")


@torch.no_grad()
def test_a_report_knows_it_by_its_title_and_keeps_its_weights_when_a_gain_is_put_back():
    net, y = UnrolledNet(randn(8, 12), IISTALayer(rule=Gated(12)), 3), randn(5, 8)
    net.steps[1].update_rule.weight.data /= 2
    form, expected = Form.of(net), net(y)
    assert (form.rule, form.name) == ("gated and whitened", None)
    net.steps[1].raw_lift.data += 1
    form.put_back(net, "lift")
    assert_close(net(y), expected)


def test_mistakes_with_a_form_are_named():
    for arguments, error, message in [
        ({"rule": Gated(3), "lfit": 1.0}, TypeError, "unexpected argument 'lfit'"),
        ({"rule": Gated(3), "mu": 0.1}, ValueError, "belong to the two-sided form"),
        ({"rule": Gated(3), "self_tuning": True}, ValueError, "leave out self_tuning"),
        ({"rule": Gated}, TypeError, "an instance of a Rule"),
        ({"rule": "unheard of"}, ValueError, "no rule has the title"),
    ]:
        with pytest.raises(error, match=message):
            IISTALayer(**arguments)
    with pytest.raises(TypeError, match=r"options must list \['width'\]"):
        type("Wide", (TwoSided,), {"__init__": lambda self, width: None})
    with pytest.raises(ValueError, match="has the title 'two-sided'"):
        type("Twin", (TwoSided,), {"title": "two-sided"})
    assert type(IISTALayer(rule="two-sided").update_rule) is TwoSided


LAYERS = {
    "paper": IISTALayer,
    "k_i for each atom": partial(IISTALayer, k_i=[0.01] * 12, whiten=True),
    "alpha for each atom": partial(IISTALayer, alpha=torch.linspace(0.1, 0.3, 12)),
    "two-sided": partial(IISTALayer, two_sided=True, whiten=True, gamma=Relative(0.1), mu=0.1),
    "self-tuning": partial(IISTALayer, self_tuning=True),
    "joint": partial(IISTALayer, self_tuning=True, prox=GroupSparsity(2, -2)),
    "adaptive": AdaptiveIISTALayer,
    "ista": ISTALayer,
    "vamp": VAMPLayer,
}
each_layer = pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)


@each_layer
@pytest.mark.parametrize("rows", [8, 20])
@pytest.mark.parametrize(("tied", "noise"), [(False, None), (False, 0.05), (True, None)])
def test_a_pass_is_its_layers_called_one_by_one(make, rows, tied, noise):
    posed = partial(LeastSquares, noise=noise)
    net = jolted(UnrolledNet(randn(rows, 12), make(), 4, tied, True, problem=posed))
    y, state, aim = randn(4, rows, requires_grad=True), None, randn(4, 12)
    for layer in net.steps:
        state = layer(posed(net.A, y), state)
    found, expected = (
        (x, *torch.autograd.grad((x * aim).sum(), [y, *net.parameters()], materialize_grads=True))
        for x in (net(y), state.x)
    )
    assert_close(found, expected)
    with torch.no_grad():
        assert_close(net(y), state.x)


@pytest.mark.parametrize("shape", [(4, 6), (6, 4)])
def test_a_damping_for_each_signal_has_two_exact_derivatives_where_singular_values_repeat(shape):
    A, y = nn.init.orthogonal_(randn(shape)).requires_grad_(), randn(2, shape[0])
    net = UnrolledNet(A.detach(), VAMPLayer(0.3, 1.0, 0.1), 2)
    assert torch.autograd.gradcheck(lambda A: net(y, dictionary=A + 0), A, fast_mode=True)
    other = randn(shape, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda A: net(y, dictionary=A), other, fast_mode=True)


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.largest = Counter(), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.counts[str(function)] += not function.is_view
        self.largest = max(self.largest, result.numel() if torch.is_tensor(result) else 0)
        return result


def operations(layer, depth, is_hooked=False, **options):
    net = UnrolledNet(randn(10, 12), layer, depth, learn_dictionary=True, **options)
    for each in net.steps * is_hooked:
        each.register_forward_hook(lambda *_: None)
    with Operations() as seen:
        net(randn(64, 10))
    return seen


@each_layer
@pytest.mark.parametrize("is_hooked", [False, True])
def test_a_deeper_network_factorises_no_more_often(make, is_hooked):
    shallow, deep = (
        {
            k: n
            for k, n in operations(make(), depth, is_hooked).counts.items()
            if "inv" in k or "eig" in k
        }
        for depth in (2, 5)
    )
    assert shallow == deep


@each_layer
def test_known_noise_makes_no_matrix_for_each_signal(make):
    assert operations(make(), 2, problem=partial(LeastSquares, noise=0.01)).largest < 64 * 10 * 10


@pytest.mark.parametrize(("name", "most"), [("paper", 20), ("self-tuning", 80)])
def test_a_further_layer_only_steps(name, most):
    shallow, deep = (operations(LAYERS[name](), depth).counts.total() for depth in (2, 3))
    assert deep - shallow <= most


EDITS = {
    "in place": lambda net: net.steps[2].raw_relative_tau.sub_(1),
    "through data": lambda net: net.steps[2].raw_relative_tau.data.sub_(1),
    "through numpy": lambda net: net.steps[2].raw_relative_tau.detach().numpy().fill(-1),
    "new data": lambda net: setattr(net.steps[2].raw_relative_tau, "data", torch.tensor(-1.0)),
    "new parameter": lambda net: net.steps[2].register_parameter(
        "raw_relative_tau", nn.Parameter(-torch.ones(()))
    ),
    "new layer": lambda net: net.layers.__setitem__(2, jolted(copy.deepcopy(net)).steps[2]),
    "option": lambda net: [setattr(each, "whiten", False) for each in net.steps],
    "prox": lambda net: [setattr(each, "prox", GroupSparsity(2)) for each in net.steps],
    "hook": lambda net: net.steps[2].register_forward_hook(lambda _, __, s: replace(s, x=s.x / 2)),
    "method": lambda net: setattr(net.steps[2], "step", lambda problem, state, gains: state),
    "method of a rule": lambda net: setattr(net.steps[2].update_rule, "floor", lambda *a: 0 * a[1]),
    "parametrization": lambda net: nn.utils.parametrize.register_parametrization(
        net.steps[2], "raw_relative_tau", nn.Sigmoid()
    ),
    "matrix": lambda net: net.dictionary.weight.data.neg_(),
}


@torch.no_grad()
@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_no_edit_between_two_calls_goes_unseen(edit, backend):
    A = torch.randn(32, 64)
    net, y = UnrolledNet(A, IISTALayer(self_tuning=True), 4, backend=backend), A[:, :4].sum(1)
    before, state = net(y), None
    edit(net)
    for layer in net.steps:
        state = layer(LeastSquares(net.A, y), state)
    assert_close(net(y), state.x, atol=1e-4, rtol=0)
    assert (state.x - before).abs().max() > 1e-3


@each_layer
@pytest.mark.parametrize("all_layers", [False, True])
def test_a_large_batch_gives_the_same_codes_in_blocks(make, all_layers, monkeypatch):
    monkeypatch.setattr("torch_iista.network.loop._InBlocks._count", lambda *_: 3)
    net, y = UnrolledNet(randn(8, 12), make(), 3, backend="torch"), randn(5, 4, 8)
    expected = net(y, all_layers=all_layers)
    with torch.no_grad():
        assert_close(net(y, all_layers=all_layers), expected)


@torch.no_grad()
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_what_is_remembered_is_not_copied_and_keeps_no_model_alive(backend):
    net, y = UnrolledNet(randn(32, 64), IISTALayer(), 4, backend=backend), randn(32)
    x = net(y)
    assert_close(pickle.loads(pickle.dumps(net))(y), x)
    net.steps[0].register_forward_hook(lambda *_, model=net: None)
    alive = weakref.ref(net)
    del net
    gc.collect()
    assert alive() is None


@torch.no_grad()
def test_gains_may_move_to_shared_memory_between_two_calls():
    n = 2**23 + 8  # enough for the allocator to unmap a gain's old memory
    layer = IISTALayer(lambda0=torch.ones(n), learn=False)
    net, y = UnrolledNet(torch.randn(1, n), layer, 1), torch.ones(1)
    x = net(y)
    assert torch.equal(net.share_memory()(y), x)


def test_a_tied_subclass_gets_new_gains_at_each_depth():
    class Halved(IISTALayer):
        def step(self, problem, state, gains):
            gains["tau"] = gains["tau"] / 2
            return super().step(problem, state, gains)

    A, y = randn(8, 12), randn(3, 8)
    assert_close(UnrolledNet(A, Halved(), 4, True)(y), UnrolledNet(A, Halved(), 4)(y))


class Stepped(TwoSided):
    """It has a weight in `prepare`, and a gain that only sets the first state."""

    v0 = Gain(Interval(-1.0, 1.0), initial=True)

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(0.5))

    def defaults(self, given, has_groups):
        return super().defaults(given, has_groups) | {"v0": 0.1}

    def prepare(self, layer, problem, stored):
        loss, gains = super().prepare(layer, problem, stored)
        return loss, gains | {"tau": gains["tau"] * self.weight}

    def start(self, loss, gains):
        return replace(super().start(loss, gains), v=loss.origin + gains["v0"])


class Level(SelfTuning):
    """Its floor is a weight, which nothing may write over."""

    pull = Gain(Interval(0.0, 1.0))

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(12) / 5)

    def defaults(self, given, has_groups):
        return super().defaults(given, has_groups) | {"pull": 0.01}

    def floor(self, loss, x, g, length, gains):
        return self.weight


@torch.no_grad()
@pytest.mark.parametrize("rule", [Stepped, Level])
def test_each_layer_of_a_form_uses_its_own_weights_and_leaves_them_alone(rule):
    net, y, state = jolted(UnrolledNet(randn(8, 12), IISTALayer(rule=rule()), 4)), randn(8), None
    weights = copy.deepcopy(net.state_dict())
    for layer in net.steps:
        state = layer(LeastSquares(net.A, y), state)
    assert_close(net(y), state.x)
    assert_close(net.state_dict(), weights)


def test_a_gain_without_a_default_is_refused_before_a_file_is_written_that_cannot_load():
    rule = type("Bare", (TwoSided,), {"k_d": Gain(Interval())})
    with pytest.raises(TypeError, match="defaults must give a value for k_d"):
        IISTALayer(rule=rule(), k_d=0.1)


def test_the_form_follows_an_assignment_to_its_flag():
    A, y, gains = randn(8, 12), randn(3, 8), {"k_i": 0.1, "alpha": 0.3, "tau": Relative(1.0)}
    layer = IISTALayer(**gains, learn=False)
    layer.two_sided = True
    expected = UnrolledNet(A, IISTALayer(**gains, two_sided=True), 4)(y)
    assert_close(UnrolledNet(A, layer, 4)(y), expected)


@pytest.mark.slow
def test_a_model_that_holds_one_network_twice_exports():
    net, y = UnrolledNet(torch.randn(6, 6), IISTALayer(self_tuning=True), 2), torch.randn(3, 6)
    model = nn.Sequential(net, net)
    assert_close(torch.export.export(model, (y,)).module()(y), model(y))
