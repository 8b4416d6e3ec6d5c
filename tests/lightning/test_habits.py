"""What people are used to doing with any LightningModule."""

from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.plugins.precision import MixedPrecision
from PIL import Image

from torch_iista import FISTALayer, SparseCoding, UnrolledNet, load
from torch_iista.comparison import compare
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.layers import Relative
from torch_iista.lightning import Images, Pairs, Signals, Synthetic, UnrolledModule, fit
from torch_iista.lightning.trainer import DEFAULTS

pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec")


def tiny(**options):
    sizes = {"m": 20, "n": 30, "batch_size": 16, "validation_size": 64, "test_size": 64}
    return Synthetic(**sizes | {"steps_per_epoch": 3} | options)


def trainer(steps, **options):
    silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(**DEFAULTS | silent | {"max_steps": steps} | options)


def error(net, data):
    return nmse_db(net(data.validation.y), data.validation.target)


def test_a_second_fit_improves_on_the_first_although_its_data_are_harder():
    model, noisy = UnrolledModule(["adaptive"], depth=4, progressive=0.5), tiny(snr_db=5)
    net = fit(model, tiny(), 12)["adaptive"]
    first_best, before = min(model.keeper.scores["adaptive"]), error(net, noisy)
    fit(model, noisy, 12)
    assert model.keeper.scores["adaptive"][0] == pytest.approx(before, abs=1e-3)
    assert first_best < error(net, noisy) < before - 0.1


def test_a_second_fit_does_not_grow_over_trained_layers():
    model = UnrolledModule(["adaptive"], depth=3, progressive=0.5)
    first = error(fit(model, tiny(), 12)["adaptive"], tiny())
    model.hparams["learning_rate"] = 1e-9
    fit(model, tiny(), 6)
    assert model.keeper.scores["adaptive"] == pytest.approx([first] * 3, abs=1e-3)


def test_a_second_fit_says_when_the_matrix_is_another():
    model = UnrolledModule(["iista"], depth=2)
    model.build(tiny())
    with pytest.warns(UserWarning, match="keeps the matrix"):
        model.build(tiny(seed=1))


def test_validate_measures_the_present_weights_on_the_given_data():
    model, noisy, same = UnrolledModule(["adaptive"], depth=3), tiny(snr_db=5), trainer(6)
    same.fit(model, datamodule=tiny())
    history = list(model.keeper.scores["adaptive"])
    for each in (same, trainer(1)):
        [scores] = each.validate(model, datamodule=noisy, verbose=False)
        expected = error(model.nets["adaptive"], noisy)
        assert scores["val/adaptive_nmse_db"] == pytest.approx(expected, abs=1e-3)
    assert model.keeper.scores["adaptive"] == history


def experiment(name, folder):
    y, x = tiny(signal="nonnegative", m=6, n=9, density=0.3, test_size=100).test
    np.save(folder / "y.npy", y)
    np.save(folder / "x.npy", x)
    for index, picture in enumerate(torch.randint(256, (3, 8, 8), dtype=torch.uint8)):
        Image.fromarray(picture.numpy()).save(folder / f"{index}.png")
    return {
        "synthetic": lambda: tiny(signal="nonnegative"),
        "pairs": lambda: Pairs(str(folder / "y.npy"), codes=str(folder / "x.npy")),
        "signals": lambda: Signals(str(folder / "y.npy")),
        "images": lambda: Images(str(folder), patch=3, rate=0.5),
    }[name]()


@pytest.mark.parametrize("name", ["synthetic", "pairs", "signals", "images"])
def test_a_checkpoint_loads_without_the_data_and_without_running_code(name, tmp_path):
    data, fitter = experiment(name, tmp_path), trainer(2)
    model = UnrolledModule(
        ("iista", "lista"),
        depth=np.int64(2),
        learning_rate=np.float64(0.01),
        layer_args={"iista": {"tau": Relative(0.9)}},
    )
    fitter.fit(model, datamodule=data)
    fitter.save_checkpoint(tmp_path / "a.ckpt")
    again = UnrolledModule.load_from_checkpoint(tmp_path / "a.ckpt", weights_only=True)
    for key, net in model.nets.items():
        assert torch.equal(again.nets[key](-data.test.y), net(-data.test.y))
    assert dict(again.named_parameters()).keys() == dict(model.named_parameters()).keys()
    assert again.keeper.scores == model.keeper.scores


def test_a_checkpoint_of_the_first_release_loads():
    path = Path(__file__).parents[1] / "cli/format_1_run/checkpoints/last.ckpt"
    with pytest.warns(UserWarning, match="non-negative"):
        model = UnrolledModule.load_from_checkpoint(path, weights_only=True)
    data = Synthetic(m=6, n=8, density=0.2, snr_db=30, validation_size=8)
    assert error(model.nets["iista"], data) == pytest.approx(-2.0786, abs=1e-3)


@pytest.mark.slow
def test_a_run_keeps_a_block_as_a_model_file_and_in_its_checkpoint(tmp_path):
    options = {
        "data": {"m": 8, "n": 14, "validation_size": 8, "test_size": 8, "baselines": []},
        "model": {"networks": [], "depth": 2},
        "trainer.max_steps": 2,
    }
    compare(tmp_path, options=options, nets={"mine": lambda: SparseCoding(8, 14, 2)}, seeds=1)
    run, y = tmp_path / "cells/seed0", torch.randn(3, 8)
    block = UnrolledModule.load_from_checkpoint(run / "checkpoints/last.ckpt").nets["mine"]
    assert type(block) is SparseCoding and block(y).any()
    torch.testing.assert_close(load(run / "mine.safetensors")(y), block(y))


def test_a_layer_of_ones_own_is_passed_to_load_from_checkpoint(tmp_path):
    class Mine(FISTALayer):
        pass

    def nets():
        return {"mine": UnrolledNet(data.A, Mine(), depth=2)}

    data, fitter, path = tiny(), trainer(3), tmp_path / "a.ckpt"
    model = UnrolledModule(["iista"], depth=2, nets=nets())
    fitter.fit(model, datamodule=data)
    fitter.save_checkpoint(path)
    with pytest.raises(ValueError, match=r"nets=\{'mine'"):
        UnrolledModule.load_from_checkpoint(path)
    again = UnrolledModule.load_from_checkpoint(path, nets=nets())
    assert error(again.nets["mine"], data) == error(model.nets["mine"], data)
    assert error(again.nets["mine"], data) < error(nets()["mine"], data)


@pytest.mark.parametrize("limit", [{"max_steps": 30}, {"max_steps": -1, "max_epochs": 10}])
@pytest.mark.parametrize("at_epoch_end", [True, False])
def test_early_stopping_ends_a_resumed_run_where_it_ended_the_unbroken_one(
    tmp_path, limit, at_epoch_end
):
    def run(checkpoint=None):
        stop = EarlyStopping("val/iista_nmse_db", 100, 2, check_on_train_epoch_end=at_epoch_end)
        save = ModelCheckpoint(tmp_path, "{step}", save_top_k=-1)
        model = UnrolledModule(["iista"], depth=2)
        fitter = trainer(0, callbacks=[stop, save], enable_checkpointing=True, **limit)
        fitter.fit(model, datamodule=tiny(), ckpt_path=checkpoint)
        return fitter.global_step, model.keeper.scores

    unbroken = run()
    assert unbroken[0] == 9
    with pytest.warns(UserWarning, match="exists and is not empty"):
        for step in (3, 9):
            assert run(tmp_path / f"step={step}.ckpt") == unbroken


def trained(data=None, **options):
    model = UnrolledModule(["iista"], depth=2, clip=0.5)
    return fit(model, data or tiny(), 4, **options)["iista"].state_dict()


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_true_half_precision_rounds_nothing(precision):
    with pytest.warns(UserWarning, match="uses 32-true"):
        found = trained(precision=precision)
    torch.testing.assert_close(found, trained(), rtol=0, atol=0)


def test_mixed_precision_does_not_round_a_learned_dictionary(tmp_path):
    data = experiment("signals", tmp_path)
    torch.testing.assert_close(trained(data, precision="bf16-mixed"), trained(data))


def scaled(scale):
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))


def test_gradients_are_clipped_after_the_loss_scale_is_undone():
    torch.testing.assert_close(trained(plugins=scaled(2.0**40)), trained())


def test_an_overflow_of_the_loss_scale_skips_a_step_and_is_no_divergence():
    class OverflowOnce(Callback):
        def on_after_backward(self, trainer, model):
            if trainer.global_step == 1:
                next(model.parameters()).grad.fill_(torch.inf)

    plugin = scaled(1024.0)
    found = trained(plugins=plugin, callbacks=OverflowOnce())
    assert plugin.scaler.get_scale() == 512
    assert all(tensor.isfinite().all() for tensor in found.values())


def test_a_fit_without_an_end_is_refused():
    with pytest.raises(ValueError, match="needs an end"):
        fit(UnrolledModule(["iista"], depth=2), tiny(), -1, max_epochs=-1)
