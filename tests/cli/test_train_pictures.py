"""`torch-iista train --experiment pictures`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torch_iista as ti
from torch_iista.deepinv import SparseReconstructor
from torch_iista.lightning.picture_module import PictureModule

pytestmark = [
    pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="needs PyTorch 2.9"),
    pytest.mark.usefixtures("plain_report"),
    pytest.mark.slow,
]
CONFIG = Path(__file__).parents[2] / "configs" / "pictures.yaml"
SHORT = "train --data.crop 24 --data.steps_per_epoch 10 --trainer.max_steps 20"
SMALL = f"{SHORT} --experiment pictures --data.count 4 --model.depth 2 --model.width 8"


def scores(run):
    rows = json.loads(Path(run, "metrics.json").read_text())["methods"]
    return rows["before"]["psnr_db"], rows["trained"]["psnr_db"]


def checkerboards(folder, mode="L"):
    """They differ only by a shift, so the one that is held out is like the others."""
    Path(folder).mkdir()
    for shift in range(5):
        board = 255 * ((np.indices((40, 40)) + shift) // 5).sum(0) % 510
        Image.fromarray(board.astype(np.uint8)).convert(mode).save(f"{folder}/{shift}.png")


def test_it_learns_and_a_broken_run_resumes_exactly(cli, monkeypatch):
    assert cli(f"{SMALL} --out whole")[0] == 0
    before, trained = scores("whole")
    assert trained > before + 0.1

    def interrupt(self, batch, index):
        if self.global_step == 13:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(PictureModule, "on_train_batch_start", interrupt)
        assert cli(f"{SMALL} --out broken")[0] == 130
    assert cli("train --out broken --resume")[0] == 0
    whole, resumed = (ti.load(f"{run}/reconstructor.safetensors") for run in ("whole", "broken"))
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)


def test_the_config_of_the_weights_fine_tunes_them_on_a_folder(cli):
    checkerboards("boards")
    line = f"{SHORT} --trainer.max_steps 50 --data.folder boards --out run --config"
    assert cli(line, str(CONFIG))[0] == 0
    before, trained = scores("run")
    assert trained > before + 0.1
    tuned, shipped = ti.load("run/reconstructor.safetensors"), SparseReconstructor(pretrained=True)
    assert 0 < (tuned.filters - shipped.filters).norm() < 0.05 * shipped.filters.norm()


@pytest.mark.parametrize(("steps", "validated"), [(7, [0, 7]), (13, [0, 10, 13])])
def test_the_steps_after_the_last_whole_epoch_count(cli, steps, validated):
    assert cli(f"{SMALL} --trainer.max_steps {steps} --out run")[0] == 0
    assert json.loads(Path("run/metrics.json").read_text())["training"]["steps"] == validated
    before, trained = scores("run")
    assert trained > before


def test_a_stored_model_goes_on_training_with_its_own_channels(cli):
    ti.save(SparseReconstructor(3, depth=1), "old.safetensors")
    line = f"{SHORT} --experiment pictures --data.count 2 --model.start old.safetensors --out run"
    assert "set data.channels to [3]" in cli(line)[2]
    assert cli(f"{line} --data.channels [3]")[0] == 0
    assert not ti.load("run/reconstructor.safetensors").shared


def test_a_run_that_diverges_keeps_its_best_weights(cli):
    status, _, errors = cli(f"{SMALL} --model.learning_rate 1000 --out run")
    assert status == 1
    assert "lower learning rate" in errors
    assert ti.load("run/reconstructor.safetensors")(torch.rand(1, 1, 9, 9)).isfinite().all()


def test_compare_says_that_it_does_not_take_pictures(cli):
    assert "use train" in cli(f"{SMALL.replace('train ', 'compare ')} --out run")[2]


def test_the_model_that_a_run_starts_from_is_one_of_its_inputs(cli):
    assert cli(f"{SMALL} --out first")[0] == 0
    start = "first/reconstructor.safetensors"
    line = f"{SHORT} --experiment pictures --data.count 2 --model.start {start}"
    assert "which it reads" in cli(f"{line} --out first --overwrite")[2]
    assert cli(f"{line} --out second")[0] == 0
    ti.save(PictureModule.load_from_checkpoint("second/checkpoints/last.ckpt").net, start)
    assert "has changed" in cli("train --out second --resume")[2]
