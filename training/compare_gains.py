"""The comparison of docs/gains.md, on a partial DCT: `python training/compare_gains.py FOLDER`."""

import sys
from pathlib import Path

import numpy as np
import scipy.fft

from torch_iista.comparison import Results, compare

CONFIG = Path(__file__).parents[1] / "configs" / "self_tuning.yaml"


def on_partial_dct(out: Path) -> Results:
    rows = np.random.default_rng(0).permutation(512)[:128]
    out.mkdir(parents=True, exist_ok=True)
    np.save(out / "A.npy", scipy.fft.dct(np.eye(512), norm="ortho", axis=0)[rows])
    options = {"data.matrix": out / "A.npy", "data.density": 0.05}
    return compare(out, CONFIG, options, seeds=3, sweep={"data.snr_db": [20, 30, 40]}, resume=True)


if __name__ == "__main__":
    folder = Path(sys.argv[1] if sys.argv[1:] else "runs/dct")
    for row in on_partial_dct(folder).table():
        print(*(f"{cell:26}" for cell in row))
    print(f"Report: {folder / 'report.html'}")
