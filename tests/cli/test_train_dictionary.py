import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from sklearn.decomposition import PCA

from torch_iista import load
from torch_iista.lightning import Collection, DictionaryModule

pytestmark = pytest.mark.slow
TRAIN = "train --experiment dictionary --model.atoms 12 --model.nonzeros 2 --model.depth 2"
TRAIN += " --data.batch_size 64 --data.steps_per_epoch 10 --trainer.max_steps 20"
FILE = f"{TRAIN} --data.signals y.npy"


@pytest.fixture
def signals(cli):
    """Two of ten planted atoms in each, far from the origin."""
    random = np.random.default_rng(0)
    codes = random.uniform(1, 2, (500, 10)) * (random.random((500, 10)).argsort() < 2)
    np.save("y.npy", y := 100 + 7 * codes @ random.standard_normal((10, 9)))
    return y


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def explained(estimate, truth):
    return 1 - ((estimate - truth) ** 2).sum() / (len(truth) * truth.var(0).sum())


def test_the_aim_reaches_the_coder_and_the_report(cli, signals):
    assert "aim must be" in cli(f"{FILE} --model.aim atoms --out run")[2]
    assert cli(f"{FILE} --model.aim features --out run")[0] == 0
    assert load("run/coder.safetensors").aim == "features"
    assert "a mean of at most 2" in Path("run/report.html").read_text("utf-8")


def test_the_report_says_what_the_saved_coder_does(cli, signals):
    status, out, err = cli(f"{FILE} --out run")
    assert (status, err.count("validation L0")) == (0, 2)
    coder, data, rows = (
        load("run/coder.safetensors"),
        Collection("y.npy"),
        metrics("run")["methods"],
    )
    train, test = data.sample(1000).numpy(), data.test.numpy()
    with torch.no_grad():
        codes, fired = coder.encode(test), (coder.encode(train) != 0).numpy()
        expected = explained(coder.decode(codes).numpy(), test)
    assert rows["coder"]["explained_variance"] == pytest.approx(expected, abs=1e-4)
    assert rows["coder"]["nonzeros"] == pytest.approx(np.count_nonzero(codes) / len(test))
    assert rows["coder"]["firing_rates"] == pytest.approx(fired.mean(0))
    assert rows["coder"]["dead_atoms"] == (~fired.any(0)).sum()

    pca = PCA(2).fit(train)
    linear = explained(pca.inverse_transform(pca.transform(test)), test)
    assert rows["PCA"]["explained_variance"] == pytest.approx(linear, abs=1e-4)
    assert expected > linear
    assert metrics("run")["training"]["steps"] == [0, 10, 20]
    assert "L0" in out
    assert Path("run/report.html").read_text("utf-8").count("<img") == 3


def test_a_resumed_run_ends_as_the_unbroken_one(cli, signals, plain_report, monkeypatch):
    def fail(model, batch, index):
        if model.global_step == 13:
            raise OSError("the disk is gone")

    def result(folder):
        return Path(folder, "coder.safetensors").read_bytes(), metrics(folder)["training"]

    assert cli(f"{FILE} --out unbroken")[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr(DictionaryModule, "on_train_batch_start", fail)
        assert cli(f"{FILE} --out run")[0] == 1
    for _ in ("from step 10", "from the end"):
        assert cli("train --resume --out run")[0] == 0
        assert result("run") == result("unbroken")


def test_each_row_of_a_mapped_file_has_one_use(tmp_path):
    np.save(tmp_path / "y.npy", np.arange(100.0)[:, None] * np.ones(3))
    data = Collection(str(tmp_path / "y.npy"), batch_size=20)
    epoch = [data.batch(step) for step in range(4)]
    assert sorted(torch.cat([*epoch, data.validation, data.test])[:, 0]) == list(range(100))
    assert not data.train.rows.rows.flags.owndata


def test_pictures_are_split_whole_and_their_patches_lose_their_means(tmp_path):
    for slope in (1, 2, 3):
        ramp = np.tile(slope * np.arange(12, dtype=np.uint8), (12, 1))
        Image.fromarray(ramp).save(tmp_path / f"{slope}.png")
    data = Collection(str(tmp_path), patch=3)
    parts = (data.batch(0), data.validation, data.test)
    slopes = [(255 * part.amax(1)).round().unique().tolist() for part in parts]
    assert sorted(slopes) == [[1], [2], [3]]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "needs --data.signals"),
        ("--data.signals y.npy --data.atoms 9", "data.atoms is called model.atoms"),
        ("--data.signals y.npy --model.nonzeros 13", "nonzeros must lie"),
        ("--data.signals y.npy --data.patch 4", "a signal needs 16"),
        ("--data.signals few.npy", "has 5 signals"),
        ("--data.signals constant.npy", "constant"),
        ("--data.signals nan.npy", "row 1, column 1"),
    ],
)
def test_bad_input_is_named_before_anything_is_written(cli, signals, flags, cause):
    for name, rows in {
        "few": signals[:5],
        "constant": 0 * signals,
        "nan": np.nan * signals,
    }.items():
        np.save(name, rows)
    status, _, err = cli(f"{TRAIN} --out run {flags}")
    assert status != 0
    assert cause in err
    assert not Path("run").exists()
