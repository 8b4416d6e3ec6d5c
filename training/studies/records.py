"""Our networks beside VAMP, the Lasso and the LISTA family, for docs/results.md."""

import math

import numpy as np
from comparisons import RUNS, cells, medians, run
from pages import publish, show

from torch_iista import UnrolledNet, VAMPLayer
from torch_iista.comparison import Results
from torch_iista.lightning import Synthetic

SELF_TUNING = {
    "the paper's solver": "classical I-ISTA",
    "self-tuning, untrained": "self_tuning, untrained",
    "self-tuning, tied": "self_tuning_tied",
    "self-tuning, k_i = 0": "self_tuning_no_ki",
    "self-tuning": "self_tuning",
}
ADAPTIVE_AND_VAMP = ("adaptive", "VAMP, published", "VAMP")
LISTA = {"ALISTA": "alista", "LISTA-CPSS": "lista_cpss", "LISTA-CP": "lista_cp", "LISTA": "lista"}


def self_tuning() -> Results:
    return run("self_tuning", "self_tuning", "comparisons/noise")


def informed_vamp(data: Synthetic, depth: int) -> UnrolledNet:
    """It starts from the benchmark's true prior and noise."""
    noise = math.sqrt(50 / 250) * 10 ** (-np.mean(data.snr_db or math.inf) / 20)
    learn = ["density", "scale", "damping", *["noise"] * bool(noise)]
    return UnrolledNet(data.A, VAMPLayer(0.1, 1.0, noise, learn=learn), depth)


def learned_vamp() -> Results:
    options = {
        "model": {"networks": [], "learning_rate": 0.01},
        "data": {"test_size": 10_000, "steps_per_epoch": 300, "baselines": []},
        "trainer.max_steps": 300,
    }
    # Without noise, it trains on the adaptive network's denser signals.
    data = [{"train_density_ratio": [1.1, 1.25]}, {"snr_db": 40}, {"snr_db": 20}]
    return run(
        "vamp", options=options, seeds=1, sweep={"data": data}, nets={"informed": informed_vamp}
    )


def benchmark() -> None:
    ours, adaptive = self_tuning(), run("adaptive", "comparisons/adaptive")
    lista = run("lista", "comparisons/lista")
    rows = [
        *([row, *cells(ours, name)] for row, name in SELF_TUNING.items()),
        ["adaptive", *cells(adaptive, "adaptive")],
        *([name, *cells(adaptive, name)] for name in ("VAMP, published", "VAMP")),
        ["VAMP, trained", *cells(learned_vamp(), "informed")],
        *([row, *cells(lista, name), ""] for row, name in LISTA.items()),
        *([name, *cells(adaptive, name)] for name in ("Lasso, refitted", "oracle")),
    ]
    publish("results.md", "benchmark", ["method", "no noise", "SNR 40", "SNR 20"], rows)


def harder() -> None:
    results = run("adaptive_harder", "comparisons/adaptive_harder")
    rows = [[name, *medians(results, name)] for name in (*ADAPTIVE_AND_VAMP, "oracle")]
    columns = ["n = 1,000, SNR 40", "n = 2,000, SNR 40", "condition 50", "condition 50, SNR 40"]
    publish("results.md", "harder", ["method", *columns], rows)


def coherent() -> None:
    """Each column is a Ricker wavelet, one sample further on than the column before."""
    lag = (np.arange(200)[:, None] - np.arange(200)) / 2
    A = (1 - lag**2) * np.exp(-(lag**2) / 2)
    RUNS.mkdir(parents=True, exist_ok=True)
    np.save(path := RUNS / "ricker.npy", A / np.linalg.norm(A, axis=0))
    options = {
        "model": {"networks": ["adaptive"], "tied": False, "tune_gamma": True},
        "data": {"matrix": path, "density": 0.04, "snr_db": 30},
        "data.baselines": ["vamp", "vamp_published"],
        "trainer.max_steps": 600,
    }
    results, rows = run("coherent", options=options), []
    for name in ADAPTIVE_AND_VAMP:
        recovered = results.spread(name, (), "recovered")
        rows.append([name, *cells(results, name), f"{recovered.median:.0%}" if recovered else ""])
    show(["method", "NMSE, dB", "signals within 10%"], rows)


if __name__ == "__main__":
    benchmark()
    harder()
    coherent()
