"""The tables of docs/controller.md, and the README's table and picture.

    python training/studies/controller.py FOLDER

FOLDER is test_dataset from github.com/sreyas-mohan/DeepFreq, or a part of it. The networks are kept
in runs/studies/controller, so a script that is run again goes on where it stopped.
"""

import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from controller_tasks import LINES, RIVALS, SIMULATORS, TASKS, data_of, plan_of, trained
from pages import IMAGES, decibels, publish, show
from torch import Tensor

from torch_iista import sparse_encode
from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.metrics import each_nmse_db, nmse_db
from torch_iista.evaluation.rivals import Rival
from torch_iista.evaluation.scoring import Scoring
from torch_iista.evaluation.thresholds import code_and_thresholds

SEEDS, TUNING_SIZE = (0, 1, 2), 256
SNRS = {"runs": 30, "emitters": 25, "seismic": 25}
NETWORKS = {
    "untrained": "self-tuning, untrained",
    "gains": "its gains trained",
    "controller": "**with a controller**",
    "no integral": "the same with k_i = 0",
    "CNN": "a residual CNN",
}
UNFAMILIAR: dict[str, dict[str, Any]] = {
    "as trained": {},
    "SNR 15": {"snr_db": 15},
    "SNR 45": {"snr_db": 45},
    "8 runs of 2 or 3": {"number": 8, "lengths": (2, 3)},
    "1 run of 20 to 24": {"number": 1, "lengths": (20, 24)},
    "12 lone entries": {"number": 12, "lengths": (1, 1)},
}
Pair = tuple[Tensor, Tensor]
_trained, _data = cache(trained), cache(data_of)


def network(task: str, method: str, seed: int) -> Method:
    net = _trained(task, method, seed)[0]
    run = partial(_in_parts, net) if method == "CNN" else net
    return Method(method, "", lambda y: Estimate(run(y)))


def _in_parts(function: Callable[..., Tensor], y: Tensor, **options: Any) -> Tensor:
    """Parts that fit the cache, as a network takes them. That is quicker than a whole batch."""
    return torch.cat([function(part, **options) for part in y.split(64)])


def solvers(task: str, snr_db: float, validation: Pair, scoring: Scoring) -> dict[str, Method]:
    """The methods that need no training. Each is told the noise that suits it best."""
    A, nonnegative = _data(task, 0).A, _data(task, 0).nonnegative

    def encode(y: Tensor, snr_db: float | None) -> Tensor:
        power = y.abs().square().mean(-1, keepdim=True)
        noise = None if snr_db is None else (power / (1 + 10 ** (snr_db / 10))).sqrt()
        return sparse_encode(A, y, noise=noise, nonnegative=nonnegative)

    def bayes(y: Tensor, **options: Any) -> Tensor:
        x = _in_parts(partial(RIVALS["sparse_bayes"], A), y, **options)
        return x.relu() if nonnegative else x

    told = [snr_db + change for change in range(-30, 19, 6)]
    rivals = {
        "`sparse_encode`": {"function": encode, "snr_db": [None, *told]},
        # With less noise than that, its factorisation fails in float32.
        "sparse Bayesian learning": {"function": bayes, "snr_db": told[:-2]},
    }
    if task == "runs":
        coupled = {"snr_db": snr_db - 3, "steps": 100, "coupling": 1, "shape": [0.5, 0.6, 0.75]}
        rivals["the same, pattern-coupled"] = {"function": bayes} | coupled
    y, target = (part[:TUNING_SIZE] for part in validation)
    tuned = {name: Rival.of(name, each).tuned(y, target, scoring) for name, each in rivals.items()}
    print(task, snr_db, {name: each.setting for name, each in tuned.items()}, flush=True)
    return tuned


@cache
def methods_of(task: str, snr_db: int) -> dict[str, list[Method]]:
    """Every method at each seed. The solvers are the same at all."""
    validation, scoring = _data(task, 0).validation, Scoring()
    if task == "lines":
        validation = _draw(LINES["simulate"], TUNING_SIZE, 100, snr=(snr_db, snr_db))
        scoring = Scoring({"missed": LINES["missed"]}, "missed")
    tuned = solvers(task, snr_db, validation, scoring)
    networks = {NETWORKS[each]: [network(task, each, s) for s in SEEDS] for each in NETWORKS}
    return networks | {name: [solver] * len(SEEDS) for name, solver in tuned.items()}


def structured() -> None:
    errors: dict[str, list[str]] = {}
    for column, (task, snr_db) in enumerate(SNRS.items()):
        for name, each in methods_of(task, snr_db).items():
            found = []
            for method, seed in zip(each, SEEDS, strict=True):
                y, x = _data(task, seed).test
                estimate = method.run(y).x
                found.append((nmse_db(estimate, x), each_nmse_db(estimate, x).median().item()))
            print(task, name, "at each seed:", [decibels(one[0]) for one in found], flush=True)
            cell = " / ".join(decibels(median(scores)) for scores in zip(*found, strict=True))
            errors.setdefault(name, [""] * len(SNRS))[column] = cell
    publish("controller.md", "errors", ["NMSE / median signal", *SNRS], _rows(errors))
    headline(errors)


def times() -> None:
    rows: dict[str, list[str]] = {}
    tasks = SNRS | {"lines": 20}
    for column, (task, snr_db) in enumerate(tasks.items()):
        for name, (method, *_) in methods_of(task, snr_db).items():
            y = _data(task, 0).test.y[: None if name in NETWORKS.values() else 128]
            time = median(method.timed(y)[1] for _ in range(3))
            rows.setdefault(name, [""] * len(tasks))[column] = f"{time:,.0f}"
    publish("controller.md", "times", ["µs for a signal", *tasks], _rows(rows))


def headline(errors: dict[str, list[str]]) -> None:
    rows = {}
    for method in ("untrained", "gains", "controller"):
        found = [
            _error(network("independent", method, s), _data("independent", s).test) for s in SEEDS
        ]
        rows[NETWORKS[method]] = [
            decibels(median(found)),
            *(each.split()[0] for each in errors[NETWORKS[method]]),
        ]
    header = ["error in dB", "independent codes", "runs of neighbours", "blurred points", "echoes"]
    publish("../README.md", "learning", header, _rows(rows))
    net, untrained = (_trained("runs", method, 0)[0] for method in ("controller", "untrained"))
    y, x = (part[:64] for part in _data("runs", 0).test)
    figure = code_and_thresholds(
        "controller", net.example_problem(y), net.steps, untrained.steps[0], x
    )
    figure.savefig(IMAGES / "controller.png", dpi=120)


def unfamiliar() -> None:
    rows: dict[str, list[str]] = {}
    for changes in UNFAMILIAR.values():
        validation, test = (
            _draw(SIMULATORS["runs"], size, seed, **changes)
            for size, seed in ((TUNING_SIZE, 100), (1000, 101))
        )
        for method in ("untrained", "gains", "controller"):
            found = [_error(network("runs", method, seed), test) for seed in SEEDS]
            rows.setdefault(NETWORKS[method], []).append(decibels(median(found)))
        for name, solver in solvers(
            "runs", changes.get("snr_db", 30), validation, Scoring()
        ).items():
            rows.setdefault(name, []).append(decibels(_error(solver, test)))
    publish("controller.md", "unfamiliar", ["NMSE", *UNFAMILIAR], _rows(rows))


def lines(folder: Path) -> None:
    rows: dict[str, list[str]] = {}
    snrs, frequencies = (0, 10, 20, 30), torch.tensor(np.load(folder / "f.npy"))
    for snr in snrs:
        y = torch.tensor([1, 1j] @ np.load(folder / f"{snr}.0dB.npy"), dtype=torch.complex64)
        for name, each in methods_of("lines", snr).items():
            found = [LINES["missed"](method.run(y).x, frequencies).item() for method in set(each)]
            rows.setdefault(name, []).append(f"{median(found):.1f}")
    header = ["per cent missed", *(f"SNR {snr}" for snr in snrs)]
    publish("controller.md", "lines", header, _rows(rows))


def _draw(simulate: Callable[..., Any], count: int, seed: int, **changes: Any) -> Pair:
    y, target = map(torch.tensor, simulate(count, np.random.default_rng(seed), **changes))
    return y.to(torch.complex64 if y.is_complex() else torch.float32), target.float()


def _error(method: Method, test: Pair) -> float:
    return nmse_db(method.run(test[0]).x, test[1])


def _rows(cells: dict[str, list[str]]) -> list[list[str]]:
    return [[name, *row] for name, row in cells.items()]


def _minutes(job: tuple[str, str, int]) -> float:
    torch.set_num_threads(1)
    return trained(*job)[1]


def train_all() -> None:
    jobs = [(task, method, seed) for task in TASKS for method in NETWORKS for seed in SEEDS]
    jobs = [job for job in jobs if plan_of(*job[:2])]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        minutes = dict(zip(jobs, pool.map(_minutes, jobs), strict=True))
    longest = {
        method: [f"{max(minutes.get((task, method, s), 0) for s in SEEDS):.1f}" for task in TASKS]
        for method in NETWORKS
    }
    show(["the longest training, in minutes", *TASKS], _rows(longest))


if __name__ == "__main__":
    train_all()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # the tails of a blur would slow the rivals' factorisations
    warnings.simplefilter("ignore")  # sparse_encode doubts some codes, which are scored like all
    with torch.no_grad():
        lines(Path(sys.argv[1]))
        structured()
        unfamiliar()
        times()
