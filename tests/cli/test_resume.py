"""Nothing is lost to a kill, a full disk or a second run, and two processes train as one."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from torch_iista.cli.train import resume_command
from torch_iista.lightning import UnrolledModule

pytestmark = pytest.mark.slow

TRAIN = "train --config tiny.yaml --model.progressive 0.7"
pytestmark = pytest.mark.usefixtures("plain_report")

#: Dies by SIGKILL with half of its second checkpoint written.
KILLED = """
import os, signal, sys, torch
from torch_iista.cli import main

def save(checkpoint, path, save=torch.save):
    save(checkpoint, path)
    if checkpoint["global_step"] == 10:
        os.truncate(path, os.path.getsize(path) // 2)
        os.kill(os.getpid(), signal.SIGKILL)

torch.save = save
main(sys.argv[1:])
"""
WITNESS = """
import torch
from lightning.pytorch import Callback

class Witness(Callback):
    batches = []

    def on_train_batch_start(self, trainer, model, batch, index):
        self.batches.append(batch.y)

    def on_train_end(self, trainer, model):
        torch.save((self.batches, model.nets.state_dict()), f"rank{trainer.global_rank}.pt")
"""


def result(folder):
    weights = {
        (path.name, key): tensor.tolist()
        for path in Path(folder).glob("*.safetensors")
        for key, tensor in load_file(path).items()
    }
    metrics = json.loads(Path(folder, "metrics.json").read_text())
    return weights, metrics["training"], [row["nmse_db"] for row in metrics["methods"].values()]


def at_step(monkeypatch, step, action):
    def hook(model, batch, index):
        if model.global_step == step:
            action()

    monkeypatch.setattr(UnrolledModule, "on_train_batch_start", hook)


@pytest.fixture
def interrupted(cli, monkeypatch):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch:
        at_step(patch, 7, lambda: signal.raise_signal(signal.SIGINT))
        outcome = cli(TRAIN, "--out", "my run")
    signal.signal(signal.SIGINT, handler)
    return outcome


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_killed_and_interrupted_runs_resume_to_the_unbroken_result(cli, interrupted):
    assert cli(f"{TRAIN} --out unbroken")[0] == 0
    command = [sys.executable, "-c", KILLED, *TRAIN.split(), "--out", "killed"]
    assert subprocess.run(command, timeout=600).returncode == -signal.SIGKILL
    assert len(list(Path("killed/checkpoints").iterdir())) == 2
    assert interrupted[0] == 130
    assert "torch-iista train --out 'my run' --resume" in interrupted[2]

    expected = result("unbroken")
    for folder in ("killed", "my run"):
        status, _, err = cli("train --resume --out", folder)
        assert (status, [line[:7] for line in err.splitlines()]) == (0, ["step 10"])
        assert result(folder) == expected
    assert os.listdir("killed/checkpoints") == ["last.ckpt"]  # noqa: PTH208

    Path("killed/metrics.json").unlink()  # as if killed after training, before the report
    assert cli(f"{TRAIN} --resume --out killed")[0] == 0
    assert result("killed") == expected


def test_an_earlier_run_is_replaced_only_when_asked(cli, interrupted):
    before = Path("my run/checkpoints/last.ckpt").read_bytes()
    assert "--overwrite" in cli(TRAIN, "--out", "my run")[2]
    assert "data.m 16, not 9" in cli("train --resume --data.m 9 --out", "my run")[2]
    regrouped = cli("train --resume --trainer.accumulate_grad_batches 2 --out", "my run")
    assert "accumulate_grad_batches 1, not 2" in regrouped[2]
    assert "depth must be" in cli(TRAIN, "--model.depth=0", "--overwrite", "--out", "my run")[2]
    assert Path("my run/checkpoints/last.ckpt").read_bytes() == before
    assert cli(TRAIN, "--overwrite", "--trainer.max_steps=1", "--out", "my run")[0] == 0
    assert result("my run")[1]["steps"] == [0, 1]


def test_a_checkpoint_that_does_not_fit_is_refused(cli, interrupted):
    path = Path("my run/checkpoints/last.ckpt")
    whole, checkpoint = path.read_bytes(), torch.load(path, weights_only=True)
    for content, cause in [
        (checkpoint | {"torch_iista_format": 2}, "upgrade torch-iista"),
        (checkpoint | {"Synthetic": {"fingerprint": torch.ones(4).double()}}, "data have changed"),
        (checkpoint | {"code": Path("any object")}, "is damaged"),
    ]:
        torch.save(content, path)
        assert cause in cli("train --resume --out", "my run")[2]
    path.write_bytes(whole[:-100])
    assert "is damaged" in cli("train --resume --out", "my run")[2]


def test_a_run_saved_in_format_1_resumes(cli):
    shutil.copytree(Path(__file__).with_name("format_1_run"), "run")
    assert cli("train --resume --out run")[0] == 0
    training = result("run")[1]
    assert training["steps"] == [0, 5, 10]
    unbroken = [-1.6703, -2.0786, -2.1956]  # from the release that wrote the checkpoint
    assert training["validation_db"]["iista"] == pytest.approx(unbroken, abs=1e-3)


def test_a_full_disk_keeps_the_last_checkpoint(cli, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    at_step(monkeypatch, 7, lambda: monkeypatch.setattr(os, "fsync", full))
    status, _, err = cli(f"{TRAIN} --out run")
    assert status == 1
    assert "last.ckpt: No space left" in err
    assert "--resume" in err
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["global_step"] == 5


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
@pytest.mark.slow
def test_two_processes(cli):
    Path("witness.py").write_text(WITNESS)
    flags = (
        "--out run --trainer.devices 2 --trainer.strategy ddp --trainer.callbacks+=witness.Witness"
    )
    done = subprocess.run(
        [sys.executable, "-m", "torch_iista", *TRAIN.split(), *flags.split()],
        env=os.environ | {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    (first, weights), (second, others) = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    assert len({batch.sum().item() for batch in first + second}) == 2 * 12
    assert all(torch.equal(weights[key], others[key]) for key in weights)
    assert done.stdout.count("Report: ") == 1
    assert "Warning" not in done.stderr
    validation = result("run")[1]["validation_db"]["iista"]
    assert validation[-1] < validation[0]


def test_a_run_with_early_stopping_resumes(cli, monkeypatch):
    def fail():
        raise OSError("the disk is gone")

    line = f"{TRAIN} --trainer.max_steps 40 --model.networks [iista] --out run --resume"
    stopping = "monitor: val/iista_nmse_db, patience: 2, min_delta: 100"
    flag = f"--trainer.callbacks=[{{class_path: EarlyStopping, init_args: {{{stopping}}}}}]"
    with monkeypatch.context() as patch:
        at_step(patch, 7, fail)
        assert cli(line, flag)[0] == 1
    assert cli(line)[0] == 0
    assert result("run")[1]["steps"] == [0, 5, 10, 15]


@pytest.mark.parametrize(
    ("platform", "out", "quoted"),
    [
        ("win32", r"C:\runs\a", r"C:\runs\a"),
        ("win32", r"runs\Ann's run", '"runs\\Ann\'s run"'),
        ("win32", "R&D", '"R&D"'),
        ("linux", "R&D", "'R&D'"),
        ("linux", "-a", "./-a"),
    ],
)
def test_the_resume_command_is_quoted_for_the_shell(monkeypatch, platform, out, quoted):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        command = resume_command(out)
    assert command == f"torch-iista train --out {quoted} --resume"
