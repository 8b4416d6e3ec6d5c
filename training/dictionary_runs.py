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
    """Does each piece of work once. Delete its file in `folder` to have it done again."""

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

    def scores(self, run: Run, part: str, by_omp: bool = False) -> dict[str, float]:
        """The scores on one part of the task, with the method's own encoder or with OMP."""
        path = self.folder / f"{run},{part}{',omp' * by_omp}.json"
        if not path.exists():
            start = time.process_time()
            path.write_text(json.dumps(self._score(run, self.weights(run), part, by_omp)))
            print(path.stem, path.read_text(), f"({time.process_time() - start:.0f} s)", flush=True)
        return json.loads(path.read_text())

    @torch.no_grad()
    def _score(self, run: Run, weights: Weights, part: str, by_omp: bool) -> dict[str, float]:
        task, method = self.task(run.task), self.method(run)
        sample = None if task.per_signal else task.signals["validation"]
        encode = (method.omp_encoder if by_omp else method.encoder)(weights, sample)
        results = [encode(y) for y in task.signals[part].split(1024)]
        codes, y_hat = map(torch.cat, zip(*results, strict=True))
        return scores(task, part, method.dictionary(weights), codes, y_hat)

    def time(self, run: Run, fewer: int, more: int) -> tuple[float, float]:
        """The seconds that a run takes whatever its length, and those for each step."""
        self.fit(replace(run, steps=1))  # loads the data, and compiles what needs it
        seconds = []
        for steps in (fewer, more):
            start = time.perf_counter()
            self.fit(replace(run, steps=steps))
            seconds.append(time.perf_counter() - start)
        each = (seconds[1] - seconds[0]) / (more - fewer)
        return seconds[0] - fewer * each, each
