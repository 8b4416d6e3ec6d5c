import csv
import io
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import yaml
from PIL import Image

from torch_iista import load
from torch_iista.lightning import Synthetic, UnrolledModule
from torch_iista.lightning.recipes import RECIPES

pytestmark = pytest.mark.slow
TRAIN = "train --config tiny.yaml --out run"
CONFIGS = sorted(Path(__file__).parents[2].glob("configs/*.yaml"))


def methods():
    return json.loads(Path("run/metrics.json").read_text())["methods"]


def decibels(estimate, truth):
    return 10 * np.log10(((estimate - truth) ** 2).sum() / (truth**2).sum())


def test_every_network_that_has_a_name_gets_into_the_report(cli):
    networks = f"--model.networks [{','.join(RECIPES)}] --model.nonzeros.budget 2.5"
    assert cli(f"{TRAIN} {networks} --model.depth 2 --trainer.max_steps 2")[0] == 0
    assert methods().keys() >= RECIPES.keys()


def test_a_run_reports_what_its_saved_models_do(cli, caplog, monkeypatch):
    monkeypatch.setenv("JSONARGPARSE_DEPRECATION_WARNINGS", "all")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        status, out, err = cli(TRAIN)
    assert (status, [str(each.message) for each in caught], caplog.messages) == (0, [], [])
    assert [line.split(":")[0] for line in err.splitlines()] == ["step 5", "step 10"]

    settings = yaml.safe_load(Path("run/config.yaml").read_text())["data"]
    y, x = Synthetic(**settings).test
    for name in ("iista", "adaptive"):
        expected = decibels(load(f"run/{name}.safetensors")(y).detach().numpy(), x.numpy())
        assert methods()[name]["nmse_db"] == pytest.approx(expected, abs=1e-3)
        assert methods()[name]["nmse_db_by_layer"][-1] == pytest.approx(expected, abs=1e-3)
    page = Path("run/report.html").read_text("utf-8")
    assert len(methods()) == 16
    assert all(row["nonzeros"] > 0 for row in methods().values())
    assert all(name in out and name in page for name in methods())
    assert page.count('src="data:image/png') == page.count("src=") == 6
    with Path("run/logs/version_0/metrics.csv").open() as log:
        assert {"val/baseline_nmse_db", "train/iista_loss"} < set(next(csv.reader(log)))


def test_a_run_without_step_logs_into_an_ascii_pipe(cli, plain_report, monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdout", pipe)
        assert cli(f"{TRAIN} --trainer.max_steps 2 --trainer.log_every_n_steps 0")[0] == 0
    assert b"Report: run" in pipe.buffer.getvalue()


def test_own_matrix_and_test_codes_with_awkward_names(cli, plain_report):
    random = np.random.default_rng(0)
    A, name = random.standard_normal((10, 14)), "<b>[red]&.mat"
    codes = np.eye(14)[:, :5]
    scipy.io.savemat(name, {"A": A, "other": np.ones((3, 3))})
    np.save("codes.npy", codes)
    line = "train --out run --trainer.max_steps 2 --model.depth 2 --data.validation_size 8"
    line += f" --data.matrix {name} --data.test_codes codes.npy"
    status, _, err = cli(line)
    assert status == 1
    assert name in err
    assert "--data.matrix_read.variable" in err

    with pytest.warns(UserWarning, match="pass --data.density 0.071"):  # 1 of 14 entries
        assert cli(line, "--data.matrix_read.variable", "A")[0] == 0
    found = load("run/adaptive.safetensors")(codes.T @ A.T).detach().numpy()
    assert methods()["adaptive"]["nmse_db"] == pytest.approx(decibels(found, codes.T), abs=0.01)
    page = Path("run/report.html").read_text("utf-8")
    assert "&lt;b&gt;[red]&amp;.mat" in page
    assert "<b>" not in page


@pytest.mark.parametrize(
    ("flags", "best"),
    [
        ("--experiment pairs --data.measurements y.csv --data.codes x.npy", "oracle"),
        ("--experiment signals --data.signals y.csv --data.snr_db 40", "linear"),
    ],
)
def test_own_data(cli, plain_report, flags, best):
    y, x = Synthetic(m=8, n=12, density=0.2, test_size=200).test
    np.savetxt("y.csv", y, delimiter=",")
    np.save("x.npy", x)
    assert cli(f"train --out run --trainer.max_steps 3 --model.depth 2 {flags}")[0] == 0
    assert methods()[best]["nmse_db"] < -35 < methods()["adaptive"]["nmse_db"] < 0


def test_a_folder_of_pictures(cli):
    Path("pictures").mkdir()
    ramp = np.add.outer(np.arange(18), np.arange(21)).astype(np.uint8)
    for index in range(1, 4):
        Image.fromarray(ramp * index).save(f"pictures/$\\x{index}$<i>写.PNG")
    line = "train --out run --experiment images --data.folder pictures --data.patch 4"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cli(line + " --trainer.max_steps 2 --model.depth 2 --model.networks [iista]")[0] == 0
    # All patches of a ramp lie in a plane, which four measurements determine.
    assert methods()["linear"]["psnr_db"] > 80 > methods()["Lasso in the DCT"]["psnr_db"] > 20
    assert "<i>" not in Path("run/report.html").read_text("utf-8")
    assert load("run/iista.safetensors").dictionary.sensing.shape == (4, 16)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--data.snr 40", "--data.snr"),
        (
            "--data.folder pictures",
            "data.folder needs --experiment images or dictionary or pictures, not",
        ),
        ("--model.atoms 4", "model.atoms needs --experiment dictionary, not synthetic"),
        ("--experiment pairs", "data.m needs --experiment synthetic, not pairs"),
        ("--model.depth many", "model.depth"),
        ("--model.depth 0", "depth must be"),
        ("--model.depth 1000000", "TORCH_IISTA_MAX_DEPTH"),
        ("--data.n 100000000000", "TORCH_IISTA_MAX_BYTES"),
        ("--config absent.yaml", "absent.yaml: No such file"),
        ("--data.matrix absent.npy --data.m null --data.n null", "absent.npy: No such file"),
        ("--experiment sounds", "experiment must be one of"),
        ("--trainer.max_steps 0", "max_steps"),
        ("--trainer.max_steps -1", "max_steps"),
        ("--trainer.devices 0", "devices"),
        ("--trainer.gradient_clip_val 1", "gradient_clip_val"),
        ("--out tiny.yaml/run", "Cannot write to the folder"),
    ],
)
def test_bad_options_are_named_before_anything_is_written(cli, flags, cause):
    status, out, err = cli(f"{TRAIN} {flags}")
    assert status != 0
    assert cause in err
    assert len(err.splitlines()) < 10
    assert not out
    assert not Path("run").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_configs_as_editors_save_them(cli, encoding):
    text = "model:\r\n  learning_rate: 1e-3\r\n  layer_args: {iista: {k_i: 2e-4}}\r\n"
    Path("own.yaml").write_bytes(f"{text}data:\r\n  matrix: café.npy\r\n".encode(encoding))
    status, out, _ = cli("train -c tiny.yaml -c own.yaml --data.m 7 --print_config")
    model, data = (yaml.safe_load(out)[key] for key in ("model", "data"))
    assert (status, model["learning_rate"], model["depth"]) == (0, 0.001, 3)
    assert model["layer_args"] == {"iista": {"k_i": 0.0002}}
    assert (data["matrix"], data["m"], data["n"]) == ("café.npy", 7, 24)


def test_a_guessed_encoding_is_told_and_spoils_no_other_line(cli):
    Path("own.yaml").write_bytes("# é\n".encode("cp1252") + "data: {matrix: é.npy}".encode())
    _, out, err = cli("train -c own.yaml --print_config")
    assert (yaml.safe_load(out)["data"]["matrix"], err) == ("é.npy", "")
    Path("own.yaml").write_bytes("data: {matrix: é.npy}".encode("gbk"))
    assert "not in UTF-8" in cli("train -c own.yaml --print_config")[2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("data: {snr: 40}", "snr"),
        ("modle: {depth: 4}", "modle"),
        ("data: {m: 4}\ndata: {n: 8}", "'data' is repeated"),
        ("data: [1", "not valid YAML"),
        ("seed:\xa01\ndata: {m: 4}", "Line 1 has a no-break space"),
        ("data: {1: 2, a b: 3}", "own.yaml"),
        ("- 1", "must hold options"),
        ("seed: !!python/object/apply:os.getpid []", "not valid YAML"),
    ],
)
def test_bad_configs(cli, text, cause):
    Path("own.yaml").write_text(text, "utf-8")
    status, _, err = cli("train --config own.yaml --print_config")
    assert status != 0
    assert cause in err
    assert "own.yaml" in err


def test_empty_sections_keep_their_defaults(cli):
    Path("own.yaml").write_text("model:\n#  depth: 3\ndata:\ntrainer:\n")
    assert cli("train --print_config -c own.yaml") == cli("train --print_config")


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_a_printed_config_reads_back_the_same(cli, path):
    status, printed, _ = cli("train --print_config --config", str(path))
    Path("printed.yaml").write_text(printed)
    assert status == 0
    assert cli("train --print_config --config printed.yaml")[1] == printed


def test_complex_blocks_are_reported_against_group_fista_and_the_oracle(cli):
    command = f"{TRAIN} --data.signal paper --data.complex true --data.group_size 4"
    assert cli(command)[0] == 0
    errors = {name: row["nmse_db"] for name, row in methods().items()}
    assert errors["oracle"] < errors["group Lasso, converged"] < errors["group FISTA"] < 0
    # At an SNR of 30 dB, with 4 of 16 dimensions fitted.
    assert errors["oracle"] == pytest.approx(-30 - 10 * np.log10(12 / 4), abs=2)


def test_too_high_a_learning_rate_stops_and_keeps_the_best_model(cli):
    status, _, err = cli(f"{TRAIN} --model.learning_rate 1e3 --model.networks [adaptive]")
    assert status == 1
    assert "lower learning rate" in err
    assert "adaptive at step 0" in err
    assert torch.allclose(load("run/adaptive.safetensors").gains()["tau"], torch.tensor(0.8))


@pytest.mark.parametrize(
    ("flags", "steps"),
    [
        ("", 1500),
        ("--trainer.max_epochs 30", -1),
        ("--config epochs.yaml", -1),
        ("--config epochs.yaml --trainer.max_steps 1500", 1500),
    ],
)
def test_the_default_max_steps_gives_way_to_max_epochs(cli, flags, steps):
    Path("epochs.yaml").write_text("trainer: {max_epochs: 30}")
    assert yaml.safe_load(cli(f"train --print_config {flags}")[1])["trainer"]["max_steps"] == steps


def test_a_run_says_when_max_steps_cuts_max_epochs_short(cli, plain_report):
    _, _, err = cli(f"{TRAIN} --trainer.max_steps 2 --trainer.max_epochs 3")
    assert "at step 2, before trainer.max_epochs" in err


def test_a_solver_that_ran_out_of_steps_is_not_called_converged(cli, plain_report, monkeypatch):
    monkeypatch.setattr("torch_iista.evaluation.baselines._IISTA_MAX_ITER", 3)
    _, out, _ = cli(f"{TRAIN} --data.signal paper --data.baselines [converged,lasso]")
    for text in (out, Path("run/report.html").read_text("utf-8")):
        assert "classical, converged" not in text
        assert "classical, not converged" in text
        assert "Lasso, converged" in text


def test_training_and_support_selection_follow_the_density():
    data = Synthetic(
        **yaml.safe_load((CONFIGS[0].parent / "integral.yaml").read_text())["data"], density=0.05
    )
    drawn = torch.cat([data.batch(step).target for step in range(8)])
    assert drawn.count_nonzero() / drawn.numel() == pytest.approx(0.055, rel=0.03)
    model = UnrolledModule(["alista"], depth=1)
    model.build(data)
    assert model.nets["alista"].steps[0].max_percent == 6.5
