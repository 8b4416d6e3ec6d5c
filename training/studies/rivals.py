"""Trains LISTA, LISTA-CP, LISTA-CPSS and ALISTA at 16 layers, noiseless and at SNR 40.

Run `python training/studies/rivals.py`. It rewrites the table in docs/rivals.md.

Adam minimises the logarithm of the NMSE, at a rate that peaks at 0.04. These choices depart from
the usual recipes, but none changes what a network can represent:

- W starts as ALISTA's matrix, since a short run cannot learn to even out A's singular values.
- θ starts lower at each depth, since training stalls if all thresholds start equal.
- Each matrix is stored as a scaled difference from its start, so that one learning rate suits both
  gains and matrices.
- LISTA has the gain `boost`, and support selection is smoothed. The layers' docstrings say why.

Without noise, only the networks with support selection grow layer by layer. In trials at 125 x 250,
a higher rate served LISTA-CP better, and growing cost LISTA 5 dB.
"""

import time
from typing import Any

import torch
from pages import decibels, publish

from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Synthetic, UnrolledModule, fit

STEPS, BATCH = 1200, 96
NAMES = {"alista": "ALISTA", "lista_cpss": "LISTA-CPSS", "lista_cp": "LISTA-CP", "lista": "LISTA"}

# All chosen on validation signals. Without noise, the few densest signals decide the NMSE, so
# training draws slightly denser ones than the test does.
NOISELESS_TRAIN_DENSITY = 0.11
SMOOTH = {"smoothing": 0.1}
SELECTING = {
    "layer_args": {"decay": 0.68, "percent": 1.5, "max_percent": 12.0} | SMOOTH,
    "progressive": 0.6,
    "learning_rate": 0.06,
}
NOISELESS: dict[str, dict[str, Any]] = {
    "alista": SELECTING,
    "lista_cpss": SELECTING,
    "lista_cp": {"learning_rate": 0.08},
}
NOISY: dict[str, dict[str, Any]] = {
    "alista": {"layer_args": SMOOTH},
    "lista_cpss": {"layer_args": SMOOTH},
}


def row(name: str, snr_db: float | None) -> list[str]:
    data = Synthetic(
        snr_db=snr_db,
        train_density=None if snr_db else NOISELESS_TRAIN_DENSITY,
        batch_size=BATCH,
        validation_size=4_000,
        test_size=10_000,
    )
    recipe = (NOISY if snr_db else NOISELESS).get(name, {})
    options: dict[str, Any] = {option: {name: value} for option, value in recipe.items()}
    model = UnrolledModule([name], **options)
    start = time.process_time()
    net = fit(model, data, STEPS)[name]
    minutes = (time.process_time() - start) / 60

    with torch.no_grad():
        estimate, truth = net(data.test.y), data.test.target
    thousands = torch.tensor(list(map(nmse_db, estimate.split(1000), truth.split(1000))))
    median, best, worst = (decibels(thousands.quantile(q).item()) for q in (0.5, 0, 1))
    return [
        NAMES[name],
        f"SNR {snr_db}" if snr_db else "no noise",
        decibels(nmse_db(estimate, truth)),
        f"{median} ({best} to {worst})",
        f"{sum(parameter.numel() for parameter in net.parameters()):,}",
        f"{minutes:.1f}",
    ]


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    header = ["network", "noise", "NMSE, dB", "in sets of 1,000", "parameters", "CPU minutes"]
    rows = [row(name, snr_db) for snr_db in (None, 40) for name in NAMES]
    publish("rivals.md", "rivals", header, rows)
