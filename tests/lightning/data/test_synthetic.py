import math

import numpy as np
import pytest
import torch

from torch_iista.lightning import Synthetic


def snr_db(data, batch):
    clean = batch.target @ data.A.T
    return 10 * (clean.var(-1) / (batch.y - clean).square().mean(-1)).log10()


def test_the_defaults_are_the_benchmark():
    data = Synthetic()
    y, x = data.test
    assert (data.A.shape, x.shape) == ((250, 500), (1000, 500))
    torch.testing.assert_close(data.A.norm(dim=0), torch.ones(500))
    assert torch.equal(y, x @ data.A.T)
    counts = x.count_nonzero(-1).float()
    assert (counts.mean(), counts.var()) == (pytest.approx(50, abs=1), pytest.approx(45, abs=6))
    assert x[x != 0].std() == pytest.approx(1, abs=0.02)


def test_training_may_differ_from_the_test():
    sizes = {"n": 300, "batch_size": 400, "test_size": 400, "validation_size": 1}
    data = Synthetic(snr_db=20, train_snr_db=(30, 60), train_density=(0.2, 0.4), **sizes)
    assert snr_db(data, data.test).mean() == pytest.approx(20, abs=0.1)
    quartiles = snr_db(data, data.batch(0)).quantile(torch.tensor([0.25, 0.75]))
    assert quartiles.tolist() == pytest.approx([37.5, 52.5], abs=2)
    assert (data.batch(0).target != 0).float().mean() == pytest.approx(0.3, abs=0.01)
    clean = Synthetic(snr_db=20, train_snr_db=math.inf, **sizes)
    assert snr_db(clean, clean.batch(0)).min() == math.inf


def test_signal_models():
    x = Synthetic(m=5, n=200, signal="paper", density=0.05).test.target
    assert set(x.count_nonzero(-1).tolist()) == {10}
    assert 1 <= x[x != 0].abs().min() < x.abs().max() <= 2
    assert x.sign().sum().abs() < 300
    assert Synthetic(m=5, n=20, signal="nonnegative").test.target.min() == 0


def test_condition():
    A = Synthetic(m=50, n=400, condition=50).A
    assert torch.linalg.cond(A) == pytest.approx(50, rel=0.2)


def test_streams_are_repeatable_and_apart():
    sizes = {
        "m": 10,
        "n": 20,
        "density": 0.5,
        "batch_size": 4,
        "validation_size": 4,
        "test_size": 4,
    }
    data, again, other = Synthetic(**sizes), Synthetic(**sizes), Synthetic(**sizes, seed=1)
    assert torch.equal(data.batch(3, 1).y, again.batch(3, 1).y)
    batches = [each.batch(*at) for each in (data, other) for at in ((0, 0), (1, 0), (0, 1))]
    rows = torch.cat([batch.target for batch in (*batches, data.validation, data.test)])
    assert len(rows.unique(dim=0)) == len(rows)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"density": 1.5}, "density"),
        ({"train_density": (0.2, 0.1)}, "train_density"),
        ({"snr_db": math.nan}, "snr_db"),
        ({"snr_db": (10, math.inf)}, "snr_db"),
        ({"condition": 0.5}, "condition"),
        ({"m": 0}, "m must"),
        ({"seed": -1}, "seed"),
        ({"matrix": "A.npy", "n": 9}, "omit them"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        Synthetic(**options)


@pytest.mark.parametrize(("entry", "cause"), [(1j, "complex"), (0, "zeros"), (1e30, "rescale")])
def test_matrices_that_cannot_be_trained_on(tmp_path, entry, cause):
    np.save(tmp_path / "A.npy", np.full((3, 4), entry))
    with pytest.raises(ValueError, match=cause):
        Synthetic(matrix=str(tmp_path / "A.npy"))
