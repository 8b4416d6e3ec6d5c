"""learn_dictionary, from each kind of source and on awkward data."""

import contextlib
import itertools
import sys
import tracemalloc

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins import Precision
from torch.nn.functional import normalize
from torch.utils.data import DataLoader, TensorDataset

from torch_iista import ConvergenceWarning
from torch_iista.autoencoder.starts import redundant
from torch_iista.lightning import DictionaryModule, learn_dictionary, signal_data
from torch_iista.lightning.data import unlabelled

_random = torch.Generator().manual_seed(0)
ATOMS = normalize(torch.randn(16, 24, generator=_random), dim=0)
_CODES = torch.rand(2, 2000, 24, generator=_random)
Y = ((_CODES[0] < 2 / 24) * (0.7 + _CODES[1])) @ ATOMS.T + 0.01 * torch.randn(
    2000, 16, generator=_random
)


def learn(signals, steps=10, **options):
    return learn_dictionary(signals, 24, 2, steps=steps, batch_size=64, depth=2, **options)


@torch.no_grad()
def unexplained(coder, y):
    return float((coder(y) - y).square().sum() / (y - y.mean(0)).square().sum())


@pytest.fixture
def small_pool(monkeypatch):
    monkeypatch.setattr(unlabelled, "_POOL_SIGNALS", 300)


def test_it_finds_planted_atoms():
    coder = learn_dictionary(Y[:1500], 24, 2, steps=250, batch_size=128)
    assert not coder.training
    assert (ATOMS.T @ coder.atoms).amax(1).min() > 0.95
    assert unexplained(coder, Y[1500:]) < 0.03
    assert coder.encode(Y[:1500]).count_nonzero() / 1500 == pytest.approx(2, rel=0.01)


def test_a_good_start_keeps_its_atoms_in_their_places():
    coder = learn(Y, start=(1e30 * ATOMS).numpy())
    assert (ATOMS * coder.atoms).sum(0).min() > 0.95


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e3, 1e4), (1, 1e9), (1e100, 0)])
def test_units_do_not_matter(scale, offset):
    y = Y.double() * scale + offset
    assert unexplained(learn(y), y) == pytest.approx(unexplained(learn(Y), Y), rel=0.05)


def test_every_source_of_the_same_rows_gives_the_same_coder(tmp_path):
    np.save(path := tmp_path / "signals.npy", Y.numpy())
    expected, state = learn(Y).state_dict(), torch.get_rng_state()
    for source in (
        path,
        np.load(path, mmap_mode="r"),
        Y.view(20, 100, 16),
        Y.tolist(),
        (batch.numpy() for batch in Y.split(77)),
    ):
        torch.testing.assert_close(learn(source).state_dict(), expected, atol=1e-3, rtol=1e-3)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.allclose(learn(Y, seed=1).atoms, learn(Y).atoms)


@pytest.mark.usefixtures("small_pool")
def test_inference_mode_around_the_call_or_in_a_generator():
    def batches():
        with torch.inference_mode():
            yield from Y.split(100)

    with torch.inference_mode():
        coder = learn(Y.clone(), 2)
    assert torch.equal(coder.atoms, learn(Y, 2).atoms)
    with contextlib.closing(batches()) as source, pytest.raises(ValueError, match="inference_mode"):
        learn(source)


def test_an_epoch_visits_every_row():
    data = signal_data(torch.arange(60.0)[:, None], batch_size=6)
    assert torch.cat([data.batch(step) for step in range(10)]).unique().tolist() == [*range(60)]


def test_a_large_file_is_not_read_into_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(unlabelled, "_CHUNK", 2**16)
    rows = np.lib.format.open_memmap(tmp_path / "large.npy", "w+", np.float16, (500_000, 16))
    rows.reshape(-1, *Y.shape)[:] = Y.numpy()
    learn(Y)  # imports take memory too
    tracemalloc.start()
    coder = learn(tmp_path / "large.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes / 2
    assert unexplained(coder, Y) < 0.4


@pytest.mark.usefixtures("small_pool")
def test_streams():
    loader = DataLoader(TensorDataset(Y[:500], torch.zeros(500)), 50)
    for source in (loader, itertools.cycle(Y.split(30))):
        assert unexplained(learn(source), Y) < 0.4
    with pytest.warns(UserWarning, match="ran out at step"):
        assert unexplained(learn(iter(Y[:500].split(50))), Y) < 0.4


@pytest.mark.usefixtures("small_pool")
def test_a_stream_gives_each_signal_once_though_it_reuses_its_memory():
    def batches():
        memory = torch.empty(50, 1)
        for first in itertools.count(0, 50):
            yield memory.copy_(torch.arange(first, first + 50)[:, None])

    data = signal_data(batches(), batch_size=32)
    seen = torch.cat([*map(data.batch, range(20)), data.pool])
    assert seen.flatten().sort().values.tolist() == [*range(len(seen))]


class Interrupt(Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 103:
            raise InterruptedError


@pytest.mark.usefixtures("small_pool")
@pytest.mark.parametrize("source", [lambda: Y, lambda: itertools.cycle(Y.split(30))])
def test_a_resumed_run_equals_an_unbroken_one(source, tmp_path):
    path, expected = tmp_path / "run.ckpt", learn(source(), 110).state_dict()
    with pytest.raises(InterruptedError):
        learn(source(), 110, checkpoint=path, callbacks=[Interrupt()])
    for _ in range(2):  # the second time, it has finished already
        found = learn(source(), 110, checkpoint=path).state_dict()
        torch.testing.assert_close(found, expected, atol=0, rtol=0)
    assert DictionaryModule.load_from_checkpoint(path).history["steps"][:2] == [0, 100]


def test_a_checkpoint_of_other_settings_is_refused(tmp_path):
    learn(Y, 1, checkpoint=tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match="trained with nonnegative=True, not False"):
        learn(Y, 1, checkpoint=tmp_path / "run.ckpt", nonnegative=False)


def test_a_checkpoint_keeps_the_callers_plugins(tmp_path):
    class Counting(Precision):
        steps = 0

        def pre_backward(self, *arguments):
            self.steps += 1
            return super().pre_backward(*arguments)

    learn(Y, 3, checkpoint=tmp_path / "run.ckpt", plugins=(plugin := Counting()))
    assert plugin.steps == 3


class RanksAgree(Callback):
    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        assert not torch.equal(*module.all_gather(batch))
        for tensor in module.coder.net.layers.buffers():
            assert tensor > 0
            assert torch.equal(*module.all_gather(tensor))

    def teardown(self, trainer, module, stage):
        assert all(torch.equal(*module.all_gather(each)) for each in module.state_dict().values())


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_ranks_agree_under_ddp(monkeypatch):
    monkeypatch.setattr("torch_iista.autoencoder.objectives._REVIVAL_STEPS", 2)
    monkeypatch.setattr("torch_iista.autoencoder.objectives._REVIVAL_USES", 1)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    try:
        learn(Y, 1)  # compiles the kernels once for both ranks
        coder = learn(Y, devices=2, strategy="ddp_fork", callbacks=[RanksAgree()])
    finally:
        torch.set_num_threads(threads)
    assert coder.encode(Y).count_nonzero() / len(Y) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda y: y.half(),
        lambda y: y[:40],
        lambda y: y[:200].repeat(10, 1),
        lambda y: torch.cat([y, 1e12 * torch.randn(8, 16)]),
    ],
    ids=["float16", "few", "repeated", "outliers"],
)
def test_awkward_data(spoil):
    y = Y.index_fill(1, torch.tensor([0, 5]), 7.0)
    coder = learn(spoil(y), 30)
    assert unexplained(coder, y[:40]) < 0.25
    assert coder.encode(y[:40]).count_nonzero() / 40 == pytest.approx(2, rel=0.3)


def test_a_fill_value_that_overflows_when_standardised():
    y = Y[:200] / 1000
    assert unexplained(learn(torch.cat([y, torch.full((1, 16), 1e37)]), 30), y) < 0.25


def test_signals_that_are_nearly_alike_share_the_budget():
    y = torch.randn(400, 1).exp() * (1 + 0.03 * torch.randn(400, 32).cumsum(1))
    coder = learn_dictionary(y, 64, 4, steps=100, batch_size=128)
    assert unexplained(coder, y) < 0.01


def test_the_set_point_holds_exactly_on_a_few_signals():
    y = torch.randn(10, 24, generator=torch.Generator().manual_seed(0))
    assert learn_dictionary(y, 48, 3, steps=60).encode(y).count_nonzero() == 30


def test_a_missed_set_point_gives_the_l0_that_was_reached():
    y = Y[:200] * (torch.arange(200) < 2)[:, None]
    with pytest.warns(ConvergenceWarning, match=r"mean of 0.02 non-zeros \(L0\), not the 2"):
        learn(y, bias=False, per_signal=True)


def test_a_fit_that_is_worse_than_the_mean_names_the_offset():
    y = Y + 1000
    with pytest.warns(ConvergenceWarning, match="far from 0, so subtract their mean"):
        coder = learn(y, bias=False, per_signal=True)
    assert unexplained(coder, y) > 1
    centred = y - y.mean(0)
    assert unexplained(learn(centred, bias=False), centred) < 0.5


def test_training_that_spoils_the_fit_says_so():
    with pytest.warns(ConvergenceWarning, match="training raised the unexplained share"):
        module = DictionaryModule(24, 2, depth=2, per_signal=True, learning_rate=10.0)
        trainer = Trainer(max_steps=3, barebones=True)
        trainer.fit(module, datamodule=signal_data(Y))
    assert module.history["unexplained"][-1] > 2 * module.history["unexplained"][0]


def test_twins_and_unused_atoms_are_redundant():
    weight, uses = ATOMS.clone(), torch.arange(24.0)
    weight[:, 9], weight[:, 4] = weight[:, 20] + 0.01, -weight[:, 12]
    assert redundant(weight, uses, nonnegative=True, twin_gap=0.4).tolist() == [0, 1, 9]
    assert redundant(weight, uses, nonnegative=False, twin_gap=0.4).tolist() == [0, 1, 4, 9]


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        (Y, {"nonzeros": 0}, "between 1 and atoms=24"),
        (Y, {"nonzeros": 25}, "between 1 and atoms=24"),
        (Y, {"steps": 0}, "steps must be"),
        (Y, {"start": ATOMS.T}, r"here \(16, 24\)"),
        (Y, {"start": ATOMS / 0}, "start"),
        (Y, {"start": ATOMS.index_fill(1, torch.tensor(3), 0)}, "atom 3 .* all zero"),
        (Y, {"seed": None}, "seed must be a whole number"),
        (Y.index_fill(0, torch.tensor(1999), torch.nan), {}, "row 1999 has NaN"),
        ([Y, Y / 0], {}, "row 2000 has an infinite value"),
        (Y[:0], {}, "no signals"),
        ([], {}, "no signals"),
        (Y[0], {}, "must be rows"),
        (Y[:1].repeat(9, 1), {}, "constant"),
        ([Y, Y[:, :5]], {}, "5 features, but the batches before it have 16"),
        (1j * Y, {}, "complex"),
    ],
)
def test_bad_input_is_refused_before_training(signals, options, message):
    with pytest.raises(ValueError, match=message):
        learn_dictionary(signals, **{"atoms": 24, "nonzeros": 2, "accelerator": "none"} | options)
