import math

import pytest
import torch
from lightning.pytorch import Callback

from torch_iista import BudgetIISTALayer, ConvergenceWarning, FISTALayer, LeastSquares, UnrolledNet
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Synthetic, TrainingFailed, UnrolledModule, fit
from torch_iista.lightning.keeper import has_collapsed
from torch_iista.lightning.losses import log_nmse, mean_log_nmse, mean_norm
from torch_iista.lightning.recipes import RECIPES
from torch_iista.lightning.schedule import depth_at, grown, rate_factor
from torch_iista.operators import Operator


def tiny(**options):
    sizes = {"m": 20, "n": 30, "batch_size": 16, "validation_size": 64, "test_size": 64}
    return Synthetic(**sizes | {"steps_per_epoch": 5} | options)


def built(*names, data=None, **options):
    model = UnrolledModule(names, **{"depth": 3} | options)
    model.build(data or tiny())
    return model


def test_every_network_learns_and_nothing_is_printed_or_written(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, model = tiny(), built(*RECIPES, progressive={"alista": 0.5})
    before = {name: nmse_db(net(data.test.y), data.test.target) for name, net in model.nets.items()}
    for name, net in fit(model, data, 30).items():
        gain = 0 if name == "vamp" else 0.5  # VAMP starts from the prior that these codes have
        assert nmse_db(net(data.test.y), data.test.target) < before[name] - gain, name
    assert capsys.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_networks_train_as_they_would_alone():
    alone = fit(built("iista", learning_rate=0.01), tiny(), 8)["iista"]
    together = fit(built("adaptive", "iista", learning_rate={"iista": 0.01}), tiny(), 8)["iista"]
    torch.testing.assert_close(together.state_dict(), alone.state_dict(), rtol=0, atol=0)


def test_training_is_adam_on_each_steps_batch():
    data, net = tiny(), built("iista").nets["iista"]
    optimizer = torch.optim.Adam(net.parameters(), betas=(0.9, 0.95))
    for step in range(7):
        y, x = data.batch(step)
        optimizer.param_groups[0]["lr"] = 0.04 * (1 + math.cos(math.pi * step / 7)) / 2
        optimizer.zero_grad()
        (10 * ((net(y) - x).square().sum() / x.square().sum()).log10()).backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
    trained = fit(built("iista", warmup=0.0), data, 7)["iista"]
    torch.testing.assert_close(trained.state_dict(), net.state_dict(), rtol=1e-4, atol=1e-5)


def test_options_reach_the_layers():
    arguments = {"iista": {"tau": {"relative": 1.5}, "learn": ["alpha"]}}
    data = tiny(signal="nonnegative")
    nets = built("iista", "adaptive", data=data, layer_args=arguments, tied={"iista": True}).nets
    assert [name for name, _ in nets.iista.named_parameters()] == ["layers.0.raw_alpha"]
    beta = torch.linalg.matrix_norm(data.A, 2) ** 2
    torch.testing.assert_close(nets.iista.gains()["tau"], (1.5 / beta).expand(3))
    assert nets.adaptive.tied == ("gamma",)
    assert nets.adaptive(-data.test.y).min() == 0


def test_nonzeros_limits_the_codes_of_each_network():
    data, loose = tiny(), {"adaptive": {"rho": 0.01, "nonnegative": True}}
    limits = {"adaptive": 2, "budget": 3, "lista": 4}
    for name, net in built(*limits, data=data, layer_args=loose, nonzeros=limits).nets.items():
        codes = net.eval()(data.test.y)
        assert codes.count_nonzero(dim=1).max() == limits[name]
        assert (codes.min() == 0) == (name == "adaptive")


def test_a_network_with_a_layer_problem_and_operator_of_ones_own():
    class MyLayer(FISTALayer):
        pass

    class MyProblem(LeastSquares):
        def loss_gradient(self, prediction):
            return (prediction - self.y).clamp(-1, 1)

    class MyOperator(Operator, torch.nn.Module):
        dtype, code_shape, requires_grad = torch.float32, (30,), True
        squared_norm = property(lambda self: (self.volume * torch.linalg.norm(data.A, 2)) ** 2)

        def __init__(self):
            super().__init__()
            self.volume = torch.nn.Parameter(torch.tensor(2.0))

        def __call__(self, x):
            return self.volume * x @ data.A.T

        def adjoint(self, y):
            return self.volume * y @ data.A

        def bind(self, y):
            return self

    data, model = tiny(), UnrolledModule([], dictionary_learning_rate=0.1)
    model.nets["mine"] = UnrolledNet(MyOperator(), MyLayer(), depth=2, problem=MyProblem)
    [volume] = fit(model, data, 5)["mine"].dictionary.parameters()
    assert model.keeper.scores["mine"][1] < model.keeper.scores["mine"][0]
    assert volume < 1.9


def thresholds(net):
    return [layer.threshold.item() for layer in net.steps]


def test_validation_moves_no_threshold_and_the_best_ones_are_noted():
    class Witness(Callback):
        def on_train_batch_end(self, trainer, model, *_):
            seen[trainer.global_step] = thresholds(net)

        def on_validation_end(self, trainer, model):
            assert thresholds(net) == seen[trainer.global_step]
            if trainer.global_step == 10:  # spoil it a little, so that the last is not the best
                net.steps[-1].threshold *= 4

    data, seen = tiny(), {}
    net = UnrolledNet(data.A, BudgetIISTALayer(4), depth=3, backend="torch")
    model = UnrolledModule([], nets={"budget": net})
    fit(model, data, 11, callbacks=Witness())
    best = model.keeper.best_step("budget")
    assert 0 < best < 11
    kept = model.keeper.best["budget"]
    assert [float(kept[f"layers.{n}.threshold"]) for n in range(3)] == seen[best] != seen[11]


@pytest.mark.parametrize("options", [{}, {"train_density": 0.2}])
def test_a_budget_network_ends_at_its_set_point(options):
    data = tiny(**options)
    net = fit(built("budget", data=data, nonzeros=2), data, 10)["budget"]
    y = torch.cat([data.batch(step).y for step in range(100, 300)])
    assert net(y).count_nonzero() / len(y) == pytest.approx(2, rel=0.04)
    assert min(thresholds(net)) > 0


def test_a_set_point_out_of_reach_is_reported():
    data = tiny(signal="nonnegative")
    with pytest.warns(ConvergenceWarning, match="not the 28 asked for"):
        fit(built("budget", data=data, nonzeros=28), data, 5)


@pytest.mark.parametrize(("names", "nonzeros"), [(["adaptive"], {"mine": 3}), ([], 3)])
def test_nonzeros_is_refused_for_a_network_of_ones_own(names, nonzeros):
    with pytest.raises(ValueError, match=r"your own networks \['mine'\]"):
        built(*names, nonzeros=nonzeros, nets={"mine": UnrolledNet(tiny().A, FISTALayer(), 3)})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"networks": ["omp"]}, "distinct names"),
        ({"networks": []}, "nothing to train"),
        ({"learning_rate": -1.0}, "positive"),
        ({"learning_rate": {"adaptve": 0.1}}, "adaptve"),
        ({"layer_args": {"iista": {"rho": 1}}}, "rho"),
        ({"progressive": 1.0}, "progressive"),
        ({"nonzeros": 0}, "nonzeros"),
        (
            {"networks": ["budget"], "nonzeros": 2, "layer_args": {"budget": {"nonzeros": 5}}},
            "5 in",
        ),
        ({"tied": ["gamma"]}, "gamma"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        UnrolledModule(**options).build(tiny())


@pytest.mark.parametrize("name", ["adaptive", "lista"])
@pytest.mark.parametrize("rate", [1e2, 1e30])
def test_failure_leaves_the_best_weights(name, rate):
    data, model = tiny(), built(name, learning_rate=rate)
    before = model.nets[name](data.test.y)
    with pytest.raises(TrainingFailed, match=f"{name} network (collapsed|diverged)"):
        fit(model, data, 20)
    assert torch.equal(model.nets[name](data.test.y), before)


@pytest.mark.parametrize(
    ("scores", "collapsed"),
    [
        ([-20, -100, -35], False),
        ([-22, -23, -19], False),
        ([2, 1], False),
        ([-20, -100, -10], True),
        ([-4, 0], True),
    ],
)
def test_collapse_is_told_from_a_bad_epoch(scores, collapsed):
    assert has_collapsed(scores) == collapsed


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_losses_at_any_scale(scale):
    x = scale * torch.tensor([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
    estimate = x * torch.tensor([1.1, 1.001])
    assert log_nmse(estimate, x).item() == pytest.approx(-23.01, abs=0.01)
    assert mean_log_nmse(estimate, x).item() == pytest.approx(-40, abs=0.01)
    assert mean_norm(estimate, x).item() == pytest.approx(20 * math.log10(0.101 / 2), abs=0.01)


@pytest.mark.parametrize("loss", [log_nmse, mean_log_nmse, mean_norm])
@pytest.mark.parametrize("x", [torch.eye(2), torch.zeros(2, 2)])
def test_losses_have_a_gradient_at_exact_recovery(loss, x):
    estimate = x.clone().requires_grad_()
    loss(estimate, x).backward()
    assert not estimate.grad.any()


def test_schedules():
    factors = [rate_factor(100, 0.1, 0.5, step) for step in (0, 9, 50, 75, 100)]
    assert factors == pytest.approx([0.1, 1, 1, 0.5, 0])
    assert [depth_at(step, 6, 4) for step in range(8)] == [1, 1, 2, 2, 3, 3, 4, 4]


def test_a_growing_network_copies_its_last_layer():
    y, net = tiny().test.y, built("alista").nets["alista"]
    untouched = net.gains()["gamma"][0]
    net.layers[0].raw_relative_gamma.data -= math.log(2)
    x = grown(net, y, step=2, growth=4)
    torch.testing.assert_close(net.gains()["gamma"] / untouched, torch.tensor([0.5, 0.5, 1.0]))
    torch.testing.assert_close(x, net(y, all_layers=True)[1])
