"""The examples' simulators draw what they say, and each config can be trained."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import find_peaks

from torch_iista.jobs.inputs import inputs_of
from torch_iista.jobs.options import Options, Source

ROOT = Path(__file__).parents[2]
lines = runpy.run_path(str(ROOT / "training/lines.py"))


@pytest.mark.parametrize(
    ("task", "density", "snr_db"),
    [("runs", 0.166, 30), ("emitters", 0.04, 25), ("seismic", 0.05, 25)],
)
def test_a_config_has_the_density_and_the_noise_that_the_manual_gives(
    task, density, snr_db, monkeypatch
):
    monkeypatch.chdir(ROOT)
    data = Options.parse([Source.of_file(f"configs/simulated/{task}.yaml")]).data()
    y, x = data.test
    clean = x @ data.A.T
    assert (data.are_codes, data.nonnegative) == (True, task == "emitters")
    assert data.density == pytest.approx(density, rel=0.05)
    assert 10 * (clean.var(1).sum() / (y - clean).var(1).sum()).log10() == pytest.approx(
        snr_db, abs=0.2
    )


def test_the_config_of_line_spectra_runs_all_of_its_functions(monkeypatch):
    monkeypatch.chdir(ROOT)
    small = ["--data.validation_size=8", "--data.test_size=8", "--model.depth=1"]
    options = Options.parse([Source.of_file("configs/simulated/lines.yaml")], small)
    inputs = inputs_of(options, options.task(options.data()))
    assert {"the loss", "the metric missed", "the rival MUSIC"} <= inputs.keys()
    assert len((ROOT / "training/lines.py").read_text("utf-8").splitlines()) < 60


def test_lines_keep_their_distance_and_music_finds_them_without_noise():
    y, f = map(torch.tensor, lines["simulate"](100, np.random.default_rng(0), (200, 200)))
    for each in f:
        ordered = each[each > -1].sort().values
        assert ordered.diff(append=ordered[:1] + 1).min() >= 1 / 50
    torch.testing.assert_close(y.abs().square().mean(1), torch.ones(100).double())
    assert lines["missed"](lines["music"](y, (f > -1).sum(1)), f) < 1


def test_the_share_of_missed_lines_is_what_scipys_peaks_give():
    y, f = map(torch.tensor, lines["simulate"](50, np.random.default_rng(1), (5, 5)))
    spectra, shares = lines["periodogram"](y), []
    for spectrum, true in zip(spectra.numpy(), f.numpy(), strict=True):
        true, peaks = true[true > -1], find_peaks(np.r_[spectrum[-1], spectrum, spectrum[0]])[0] - 1
        found = peaks[np.argsort(-spectrum[peaks])[: len(true)]] / 200 - 0.5
        gaps = abs(np.angle(np.exp(2j * np.pi * (true[:, None] - found)))) / (2 * np.pi)
        shares.append(100 * np.mean(gaps.min(1) > 0.01))
    assert 5 < lines["missed"](spectra, f) == pytest.approx(np.mean(shares))
