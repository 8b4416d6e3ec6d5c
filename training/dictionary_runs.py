"""Trains, scores and times the dictionary methods, and keeps each result in a folder."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from dictionary_methods import METHODS, Method, Weights
from dictionary_tasks import Task, scores

#: The validation signals that choose settings and calibrate thresholds.
SAMPLE = 4096
#: The two lengths at which a method is timed. Ours restarts atoms once in 100 steps.
TIMED_STEPS = {
    "ours": (30, 160),
    "MatchingPursuit": (2, 12),
    "trainDL": (4, 16),
    "scikit-learn": (1, 2),
}


@dataclass(frozen=True)
class Run:
    task: str
    method: str
    nonzeros: int
    steps: int
    settings: dict = field(default_factory=dict)

    def __str__(self) -> str:
        settings = [f"{name}={value}" for name, value in sorted(self.settings.items())]
        return ",".join([self.task, self.method, f"k={self.nonzeros}", f"{self.steps}", *settings])


def standardised(task: Task) -> Task:
    """The task with its signals centred and scaled to a mean norm of √features."""
    train = task.signals["train"]
    mean = train.mean(0)
    scale = train.shape[1] ** 0.5 / (train[:32_000] - mean).norm(dim=1).mean()
    signals = {part: (y - mean).mul_(scale) for part, y in task.signals.items()}
    signals["validation"] = signals["validation"][:SAMPLE]
    return replace(task, signals=signals)


class Runs:
    """Does each piece of work once. Delete its file in `folder` to have it done again.

    With `cached_only` it does no new work, and scores that are not in the folder are None.
    """

    cached_only = False

    def __init__(self, folder: Path, tasks: dict[str, Callable[[], Task]]) -> None:
        self.folder, self.makers, self.tasks = folder, tasks, {}
        folder.mkdir(parents=True, exist_ok=True)

    def task(self, name: str) -> Task:
        if name not in self.tasks:
            self.tasks[name] = standardised(self.makers[name]())
        return self.tasks[name]

    def method(self, run: Run) -> Method:
        task = self.task(run.task)
        features = task.signals["train"].shape[1]
        return METHODS[run.method](
            features, task.atoms, run.nonzeros, task.nonnegative, run.settings
        )

    def fit(self, run: Run) -> Weights:
        torch.manual_seed(0)
        return self.method(run).fit(self.task(run.task).signals["train"], run.steps)

    def path(self, run: Run) -> Path:
        return self.folder / f"{run}{METHODS[run.method].suffix}"

    def weights(self, run: Run) -> Weights:
        if not self.path(run).exists():
            self.method(run).save(self.fit(run), self.path(run))
        return self.method(run).load(self.path(run))

    def scores(self, run: Run, part: str, coding: str = "") -> dict[str, float] | None:
        """The scores on one part of the task, from the method's own encoder.

        A `coding` such as "omp" names another one, here `omp_encoder`.
        """
        path = self.folder / f"{run},{part}{coding and ','}{coding}.json"
        if not path.exists():
            if self.cached_only:
                return None
            start = time.process_time()
            path.write_text(json.dumps(self._score(run, self.weights(run), part, coding)))
            print(path.stem, path.read_text(), f"({time.process_time() - start:.0f} s)", flush=True)
        return json.loads(path.read_text())

    @torch.no_grad()
    def _score(self, run: Run, weights: Weights, part: str, coding: str) -> dict[str, float]:
        task, method = self.task(run.task), self.method(run)
        sample = None if task.per_signal else task.signals["validation"]
        encode = getattr(method, f"{coding}_encoder" if coding else "encoder")(weights, sample)
        results = [encode(y) for y in task.signals[part].split(1024)]
        codes, y_hat = map(torch.cat, zip(*results, strict=True))
        return scores(task, part, method.dictionary(weights), codes, y_hat)

    def seconds(self, run: Run) -> float:
        """How long a run takes, from two shorter runs: a fixed part, and a part for each step."""
        path = self.folder / f"{run.task},{run.method},seconds.json"
        if not path.exists():
            fewer, more = TIMED_STEPS.get(run.method, (5, 45))
            if run.method != "scikit-learn":
                self._time(run, 1)  # loads the data, and compiles what needs it
            first = self._time(run, fewer)
            each = (self._time(run, more) - first) / (more - fewer)
            path.write_text(json.dumps({"fixed": first - fewer * each, "each": each}))
        timed = json.loads(path.read_text())
        return timed["fixed"] + run.steps * timed["each"]

    def _time(self, run: Run, steps: int) -> float:
        start = time.perf_counter()
        self.fit(replace(run, steps=steps))
        return time.perf_counter() - start
