"""Training in one call, inside a process or a cluster job that has other things to do."""

import signal

import pytest
import torch
from lightning.pytorch import Callback

from torch_iista.lightning import Synthetic, UnrolledModule, fit, learn_dictionary


def dictionary(**trainer):
    y = torch.randn(300, 8, generator=torch.Generator().manual_seed(0))
    return learn_dictionary(y, 12, 2, steps=3, depth=2, **trainer)


def network(**trainer):
    data = Synthetic(m=10, n=20, validation_size=8, test_size=8)
    return fit(UnrolledModule(["lista"], depth=2), data, steps=3, **trainer)["lista"]


each_trainer = pytest.mark.parametrize("train", [dictionary, network])


@each_trainer
@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit])
def test_ctrl_c_reaches_the_caller_and_works_again(train, stop):
    class Stop(Callback):
        def on_train_batch_start(self, *_):
            raise stop

    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(BaseException) as caught:
        train(callbacks=[Stop()])
    assert caught.type is stop
    assert signal.getsignal(signal.SIGINT) is handler


@each_trainer
def test_gradients_are_clipped_in_mixed_precision(train):
    lengths = []

    class Measure(Callback):
        def on_before_zero_grad(self, trainer, module, optimizer):
            gradients = [each.grad for each in module.parameters() if each.grad is not None]
            lengths.append(float(torch.nn.utils.get_total_norm(gradients)))

    train(precision="bf16-mixed", gradient_clip_val=1e-4, callbacks=[Measure()])
    assert 0 < max(lengths) < 1.01e-4


@each_trainer
@pytest.mark.parametrize("tasks", ["1", "4"])
def test_a_slurm_job_and_its_stray_checkpoint_change_nothing(train, tasks, monkeypatch, tmp_path):
    expected = train().state_dict()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another run's")
    job = {"NTASKS": tasks, "JOB_NAME": "study", "PROCID": str(int(tasks) - 1)}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    torch.manual_seed(0)
    torch.testing.assert_close(train().state_dict(), expected)


def test_a_checkpoint_that_does_not_fit_in_memory_is_not_called_damaged(monkeypatch, tmp_path):
    dictionary(checkpoint=tmp_path / "run.ckpt")
    monkeypatch.setattr(torch, "load", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    with pytest.raises(MemoryError, match=r"not enough memory to read .*run\.ckpt"):
        dictionary(checkpoint=tmp_path / "run.ckpt")
