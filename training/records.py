"""The adaptive network's records: `python training/records.py` rewrites docs/results.md."""

import statistics
import time

from pages import decibels, publish
from recipes import score, trained, unseen

from torch_iista.evaluation.metrics import nmse_db, oracle
from torch_iista.lightning.data.base import Batch

SEEDS = range(3)
#: The config, the SNR that it is tested at, and the NMSE that we aim for.
RECORDS = [
    ("noiseless", None, -110),
    ("noiseless", 40, -40),
    ("snr40", 40, -45.3),
    ("snr20", 20, -23.3),
    ("n1000", 40, -45),
    ("n2000", 40, -40),
    ("condition50", None, -95),
    ("condition50_snr40", 40, -41.5),
    ("robust", None, -90),
    ("robust", 40, -45),
    ("robust", 20, -22.8),
]


def record(config: str, snr_db: float | None, aim: float) -> list[str]:
    runs = [trained(config, seed) for seed in SEEDS]
    scores = [score(net, unseen(data, snr_db)) for net, data in runs]
    long_run = [score(net, unseen(data, snr_db, count=20_000)) for net, data in runs]
    floors = []
    for _, data in runs:
        y, x = unseen(data, snr_db)
        floors.append(nmse_db(oracle(data.A, y, x), x))
    return [
        config,
        f"SNR {snr_db}" if snr_db else "noiseless",
        f"**{decibels(statistics.median(scores))}**",
        f"{decibels(min(scores))} to {decibels(max(scores))}",
        decibels(aim),
        decibels(statistics.median(long_run)),
        decibels(statistics.median(floors)),
    ]


def stress(config: str) -> list[str]:
    """The worst seed on input unlike the training data. Returning zeros would score 0 dB."""
    columns = []
    for net, data in (trained(config, seed) for seed in SEEDS):
        (m, n), (y, x) = data.A.shape, unseen(data, 40)
        batches = [
            unseen(data, 40),
            Batch(y * 1e-6, x * 1e-6),
            Batch(y * 1e6, x * 1e6),
            unseen(data, 0),
            unseen(data, None, density=m / 2 / n),
            unseen(data, None, density=1.0),
        ]
        columns.append([score(net, batch) for batch in batches])
    return [config, *[decibels(max(each)) for each in zip(*columns, strict=True)]]


def main() -> None:
    configs, rows = dict.fromkeys(config for config, _, _ in RECORDS), []
    for each in RECORDS:
        start = time.process_time()
        rows.append(record(*each))
        print(*rows[-1], f"({(time.process_time() - start) / len(SEEDS):.0f} s a seed)", flush=True)
    header = ["config", "tested", "median", "spread", "aim", "on 20,000 signals", "oracle"]
    publish("results.md", "records", header, rows)
    header = ["config", "SNR 40", "× 1e-6", "× 1e6", "SNR 0", "m/2 entries", "no zeros"]
    publish("results.md", "stress", header, [stress(config) for config in configs])


if __name__ == "__main__":
    main()
