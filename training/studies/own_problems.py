"""The configs of configs/simulated at three seeds, for docs/training.md and docs/gains.md.

    python training/studies/own_problems.py FOLDER

FOLDER is test_dataset from github.com/sreyas-mohan/DeepFreq, or a part of it.
"""

import runpy
import sys
from pathlib import Path

import numpy as np
import torch
from comparisons import ROOT, RUNS, run
from pages import publish

from torch_iista.comparison.worth import verdicts

SNRS = (0, 10, 20, 30)
TASKS = ("runs", "emitters", "seismic")


def structured() -> None:
    found = [run(task, f"simulated/{task}", options={"model.ablate_gains": True}) for task in TASKS]
    names = {
        "self-tuning, untrained": "self_tuning, untrained",
        "self-tuning, trained": "self_tuning",
        **{name: name for name in ("VAMP", "FISTA", "FISTA, converged", "NNLS", "oracle")},
    }
    rows = [[label] for label in names]
    for task, results in zip(TASKS, found, strict=True):
        print(task, *verdicts(results))
        for row, name in zip(rows, names.values(), strict=True):
            scores = (results.entry(name, (), each)[0] for each in ("nmse_db", "median_nmse_db"))
            row.append(" / ".join(filter(None, scores)))
    publish("gains.md", "structured", ["method", *TASKS], rows)


def lines(folder: Path) -> None:
    example, f = runpy.run_path(str(ROOT / "training/lines.py")), np.load(folder / "f.npy")
    signals = [[1, 1j] @ np.load(folder / f"{snr}.0dB.npy") for snr in SNRS]
    RUNS.mkdir(parents=True, exist_ok=True)
    np.save(RUNS / "f.npy", f)
    for snr, y in zip(SNRS, signals, strict=True):
        np.save(RUNS / f"y{snr}.npy", y)
    tests = [[RUNS / f"y{snr}.npy", RUNS / "f.npy"] for snr in SNRS]
    results = run("lines", "simulated/lines", sweep={"data.test": tests}, train_once=True)
    names = {
        "self-tuning, trained": "self_tuning",
        "self-tuning, untrained": "self_tuning, untrained",
        "FISTA, 20 steps": "FISTA",
        "FISTA, converged": "FISTA, converged",
        "periodogram": "periodogram",
    }
    rows = []
    for label, name in names.items():
        spreads = (results.spread(name, at, "missed") for at in results.settings)
        rows.append([label, *(f"{each.median:.1f}" for each in spreads if each)])
    print("the seeds:", *(results.entry("self_tuning", at, "missed") for at in results.settings))
    target = torch.tensor(f)
    spectra = (example["music"](torch.tensor(y), (target > -1).sum(1)) for y in signals)
    told = [f"{example['missed'](each, target):.1f}" for each in spectra]
    rows.append(["MUSIC, told the number of lines", *told])
    publish("training.md", "lines", ["per cent missed", *(f"SNR {snr} dB" for snr in SNRS)], rows)


if __name__ == "__main__":
    lines(Path(sys.argv[1]))
    structured()
