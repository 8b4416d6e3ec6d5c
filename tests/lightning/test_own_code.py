"""A user's loss, metrics and modules in `UnrolledModule`."""

import math
import sys

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch import nn

from torch_iista import IISTALayer, UnrolledNet
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Simulated, Synthetic, TrainingFailed, UnrolledModule, fit
from torch_iista.lightning.checkpoints import AtomicCheckpoints, SaveEachEpoch

SIZES = {"batch_size": 8, "validation_size": 32, "test_size": 32, "steps_per_epoch": 3}


def tiny():
    return Synthetic(m=10, n=14, **SIZES)


def l1(estimate, target):
    return (estimate - target).abs().mean()


class Wrapper(nn.Module):
    def __init__(self, A):
        super().__init__()
        self.net, self.head = UnrolledNet(A, IISTALayer(), 2), nn.Linear(14, 14)

    def forward(self, y):
        return self.head(nn.functional.dropout(self.net(y), 0.2, self.training))


def test_training_is_adam_on_the_users_loss_with_a_rate_for_gains_and_one_for_weights():
    data = tiny()
    trained, by_hand = (Wrapper(data.A) for _ in range(2))
    by_hand.load_state_dict(trained.state_dict())
    for net in (trained, by_hand):
        net.forward = lambda y, net=net: net.head(net.net(y))
    groups = [{"params": part.parameters()} for part in (by_hand.net, by_hand.head)]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.95))
    for step in range(5):
        for group, peak in zip(optimizer.param_groups, (0.04, 0.01), strict=True):
            group["lr"] = peak * (1 + math.cos(math.pi * step / 5)) / 2
        optimizer.zero_grad()
        l1(by_hand(data.batch(step).y), data.batch(step).target).backward()
        nn.utils.clip_grad_norm_(by_hand.parameters(), 1.0)
        optimizer.step()
    options = {"loss": nn.L1Loss(), "warmup": 0.0, "weight_learning_rate": 0.01}
    fit(UnrolledModule([], nets={"mine": trained}, **options), data, 5)
    torch.testing.assert_close(trained.state_dict(), by_hand.state_dict(), rtol=1e-4, atol=1e-5)


def test_the_monitor_chooses_the_weights_and_every_metric_is_logged():
    def contrary(estimate, target):
        return -nmse_db(estimate, target)

    data, metrics = (
        tiny(),
        {"contrary": contrary, "each": lambda e, t: np.sum(abs(e - t), axis=1)},
    )
    for monitor, step in ((None, 9), ("contrary", 0)):
        model = UnrolledModule(["iista"], depth=2, metrics=metrics, monitor=monitor)
        net = fit(model, data, 9)["iista"]
        assert model.keeper.best_step("iista") == step
    logged = model.trainer.validate(model, data, verbose=False)[0]
    error = net(data.validation.y) - data.validation.target
    assert logged["val/iista_each"] == pytest.approx(error.abs().sum(1).mean().item())
    assert logged["val/iista_nmse_db"] == pytest.approx(-logged["val/iista_contrary"])


def test_lazy_and_complex_modules_learn_targets_that_are_no_codes():
    def classes(count, random):
        y = random.normal(size=(count, 4)) + 1j * random.normal(size=(count, 4))
        return y, y.real.argmax(1)

    class Head(nn.Module):
        def __init__(self):
            super().__init__()
            self.mix, self.out = nn.Linear(4, 8, dtype=torch.cfloat), nn.LazyLinear(4)

        def forward(self, y):
            return self.out(self.mix(y).real)

    data = Simulated(None, classes, **SIZES | {"batch_size": 64, "steps_per_epoch": 20})
    options = {"loss": nn.CrossEntropyLoss(), "learning_rate": {"head": 0.1}, "all_layers": True}
    net = fit(UnrolledModule([], nets={"head": Head()}, **options), data, 40)["head"]
    assert (net(data.test.y).argmax(1) == data.test.target).float().mean() > 0.85


def test_a_run_with_dropout_resumes_exactly_and_its_checkpoint_imports_nothing(
    tmp_path, monkeypatch
):
    class Stop(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 4:
                raise KeyError

    def run(*callbacks, **options):
        torch.manual_seed(0)
        model = UnrolledModule(["iista"], 2, nets={"mine": Wrapper(tiny().A)}, loss=l1)
        torch.manual_seed(len(options))
        saving = {"plugins": AtomicCheckpoints(), "enable_checkpointing": True}
        return fit(
            model, tiny(), 9, callbacks=[SaveEachEpoch(path), *callbacks], **saving, **options
        )

    path = tmp_path / "last.ckpt"
    whole = run()["mine"].state_dict()
    with pytest.raises(KeyError):
        run(Stop())
    torch.testing.assert_close(run(ckpt_path=path)["mine"].state_dict(), whole, rtol=0, atol=0)

    loaded = UnrolledModule.load_from_checkpoint(path, nets={"mine": Wrapper(tiny().A)})
    assert loaded.nets["iista"](tiny().test.y).shape == (32, 14)
    with pytest.raises(ValueError, match="holds no code, so pass loss again"):
        fit(loaded, tiny(), 1)

    (tmp_path / "planted.py").write_text("def f(kind, options): return kind(**options)")
    monkeypatch.syspath_prepend(tmp_path)
    stored = torch.load(path)
    stored["hyper_parameters"] |= {"loss": "planted.f", "_instantiator": "planted.f"}
    torch.save(stored, path)
    with pytest.raises(ValueError, match="loss must be one of"):
        UnrolledModule.load_from_checkpoint(path)
    assert "planted" not in sys.modules


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"loss": lambda e, t: l1(e, t).item()}, ValueError, "step 0, the loss .* no gradient"),
        ({"loss": lambda e, t: (e * 1j).sum()}, ValueError, "must be real"),
        ({"loss": lambda e, t: l1(e, t) + math.nan, "monitor": "nmse_db"}, TrainingFailed, "loss"),
        ({"loss": nn.L1Loss}, ValueError, "loss must be one of"),
        ({"metrics": {"m": lambda e, t: math.nan}, "monitor": "m"}, TrainingFailed, "validation m"),
        ({"metrics": {"m": lambda e: 0}}, ValueError, "the metric m failed"),
        ({"metrics": {"seed": l1}}, ValueError, "empty or taken"),
        ({"metrics": [l1]}, TypeError, "must map names"),
        ({"monitor": "missed"}, ValueError, "monitor must be one of"),
        ({"weight_learning_rate": 0.0}, ValueError, "weight_learning_rate"),
        ({"nets": {"mine": nn.Linear(10, 1)}}, ValueError, r"shape \(1,\), but its target \(14,\)"),
        ({"nets": {"m": nn.Linear(10, 14)}, "all_layers": {"m": 1}}, ValueError, "no all_layers"),
    ],
)
def test_code_that_cannot_be_used(options, error, cause):
    with pytest.raises(error, match=cause):
        fit(UnrolledModule(["iista"], depth=2, **options), tiny(), 4)


def ricker_traces(snr_db, coloured=False):
    t = (np.arange(48)[:, None] - np.arange(48)) * np.pi * 0.1
    A = (1 - 2 * t**2) * np.exp(-(t**2)) / 3**0.5

    def simulate(count, random):
        x = random.normal(size=(count, 48)) * (random.random((count, 48)) < 0.06)
        noise = random.normal(size=x.shape) * 0.25 * 10 ** (-snr_db / 20)
        return x @ A.T + (noise @ A.T if coloured else noise), x

    return Simulated(A, simulate, validation_size=200, test_size=200)


@pytest.mark.slow
def test_training_starts_at_the_tiny_damping_that_coloured_noise_wants():
    data, model = ricker_traces(20, coloured=True), UnrolledModule(["self_tuning"])
    model.build(data)
    y, x = data.test
    usual = nmse_db(UnrolledNet(data.A, IISTALayer(self_tuning=True))(y), x)
    assert model.nets["self_tuning"].steps[0].gamma.factor < 5e-6
    assert nmse_db(model.nets["self_tuning"](y), x) < usual - 4


@pytest.mark.parametrize(("snr_db", "limit"), [(20, 0), (300, -10)])
def test_a_rival_is_damped_only_if_the_noise_needs_that(snr_db, limit):
    data, model = ricker_traces(snr_db), UnrolledModule(["alista"])
    model.build(data)
    assert nmse_db(model.nets["alista"](data.test.y), data.test.target) < limit
