"""The adaptive network beside VAMP and the Lasso. Rewrites three tables in docs/results.md."""

import math
from functools import partial
from typing import Any

from pages import decibels, publish
from recipes import Coder, baselines_for, score, settings_of, train, trained, unseen

from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.evaluation.refit import refit
from torch_iista.lightning import Synthetic
from torch_iista.lightning.data.base import Batch

COUNT, DEPTH = 10_000, 16
#: The benchmark's three noise levels, and the config that is trained for each.
BENCHMARK = {"noiseless": None, "snr40": 40, "snr20": 20}
#: Other draws and harder problems: the config, and its seed.
OTHERS = [
    ("noiseless", 1),
    ("noiseless", 2),
    ("n1000", 0),
    ("n2000", 0),
    ("n2000", 1),
    ("condition50", 0),
    ("condition50_snr40", 0),
]


def noise_name(snr_db: float | None) -> str:
    return f"SNR {snr_db}" if snr_db else "no noise"


def as_coder(method: Method) -> Coder:
    return lambda y: method.run(y).x


def both_vamps(data: Synthetic, snr_db: float | None) -> dict[str, Coder]:
    vamp = partial(baselines_for(data, snr_db).vamp, DEPTH)
    return {"VAMP, published": as_coder(vamp([False])), "VAMP, measured": as_coder(vamp([True]))}


def learned_vamp(config: str, snr_db: float | None) -> Coder:
    """It starts from the true prior and noise, and sees the same kind of signals as the network."""
    start = {"density": 0.1, "scale": 1.0, "noise": 0.0, "learn": ["density", "scale", "damping"]}
    if snr_db:
        start |= {"noise": math.sqrt(50 / 250) * 10 ** (-snr_db / 20), "learn": True}
    model = {"networks": ["vamp"], "layer_args": {"vamp": start}, "learning_rate": 0.01}
    data = settings_of(config)["data"] | {"batch_size": 64, "steps_per_epoch": 300}
    return train({"model": model, "data": data, "trainer": {"max_steps": 300}})[0]


def scores(coders: dict[str, Coder], data: Synthetic, snr_db: float | None) -> dict[str, str]:
    """Every method and the oracle, on the same signals."""
    y, x = batch = unseen(data, snr_db, count=COUNT)
    errors = {name: score(coder, batch) for name, coder in coders.items()}
    errors["oracle"] = nmse_db(refit(data.A, y, x != 0), x)
    return {name: decibels(error) for name, error in errors.items()}


def benchmark() -> None:
    columns = []
    for config, snr_db in BENCHMARK.items():
        net, data = trained(config)
        coders: dict[str, Any] = {
            "adaptive network, trained for the column": net,
            "adaptive network, `robust`": trained("robust")[0],
            **both_vamps(data, snr_db),
            "VAMP, learned": learned_vamp(config, snr_db),
            "Lasso, refitted": as_coder(baselines_for(data, snr_db).refitted_lasso()),
        }
        columns.append(scores(coders, data, snr_db))
    rows = [[name, *[column[name] for column in columns]] for name in columns[0]]
    publish("results.md", "benchmark", ["method", *map(noise_name, BENCHMARK.values())], rows)


def others() -> None:
    rows = []
    for config, seed in OTHERS:
        net, data = trained(config, seed)
        snr_db = settings_of(config)["data"].get("snr_db")
        found = scores({"adaptive network": net, **both_vamps(data, snr_db)}, data, snr_db)
        rows.append([f"`{config}`", noise_name(snr_db), str(seed), *found.values()])
    publish("results.md", "others", ["config", "noise", "seed", *found], rows)


def stress() -> None:
    """Input unlike the training data. Returning zeros would score 0 dB."""
    rows = []
    for config in dict.fromkeys([*BENCHMARK, *dict(OTHERS), "robust"]):
        net, data = trained(config)
        (m, n), (y, x) = data.A.shape, unseen(data, 40)
        batches = [
            Batch(y, x),
            Batch(y * 1e-6, x * 1e-6),
            Batch(y * 1e6, x * 1e6),
            unseen(data, 0),
            unseen(data, None, density=m / 2 / n),
            unseen(data, None, density=1.0),
        ]
        rows.append([f"`{config}`", *[decibels(score(net, batch)) for batch in batches]])
    header = ["config", "SNR 40", "× 1e-6", "× 1e6", "SNR 0", "m/2 entries", "no zeros"]
    publish("results.md", "stress", header, rows)


if __name__ == "__main__":
    benchmark()
    others()
    stress()
