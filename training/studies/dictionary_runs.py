"""Trains, scores and times the dictionary methods, and keeps each result in a folder."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from dictionary_methods import METHODS, Encode, Method, SAELens, Weights
from dictionary_tasks import Task, scores

#: The validation signals that choose settings and calibrate thresholds.
SAMPLE = 4096
#: The test signals on which slow encoders are scored.
FEW = 2048
#: The signals that are encoded in one call.
AT_ONCE = 1024
#: The two lengths from which a run of SAELens is timed.
FEWER_STEPS, MORE_STEPS = 5, 45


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

    @property
    def training(self) -> "Run":
        """What the weights depend on: a dictionary trained with the Lasso serves every L0."""
        return replace(self, nonzeros=0) if self.settings.keys() & {"lambda1", "alpha"} else self


def standardised(task: Task) -> Task:
    """The task with its signals centred and scaled to a mean norm of √features."""
    train = task.signals["train"]
    mean = train.mean(0)
    scale = train.shape[1] ** 0.5 / (train[:32_000] - mean).norm(dim=1).mean()
    signals = {part: (y - mean).mul_(scale) for part, y in task.signals.items()}
    signals |= {"validation": signals["validation"][:SAMPLE], "few": signals["test"][:FEW]}
    return replace(task, signals=signals)


class Runs:
    """Does each piece of work once. Delete its file in `folder` to have it done again."""

    def __init__(self, folder: Path, tasks: dict[str, Callable[[], Task]]) -> None:
        self.folder, self.makers = folder, tasks
        self.tasks: dict[str, Task] = {}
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
        return self.folder / f"{run.training}{METHODS[run.method].suffix}"

    def weights(self, run: Run) -> Weights:
        if not self.path(run).exists():
            self.method(run).save(self.fit(run), self.path(run))
        return self.method(run).load(self.path(run))

    def scores(self, run: Run, part: str, coding: str = "") -> dict[str, float]:
        """The scores on one part of the task, from the method's own encoder.

        A `coding` such as "omp" names another one, here `omp_encoder`.
        """
        name = f"{run},{part}{coding and ','}{coding}"

        def measure() -> dict[str, float]:
            start = time.process_time()
            found = self._score(run, self.weights(run), part, coding)
            print(name, json.dumps(found), f"({time.process_time() - start:.0f} s)", flush=True)
            return found

        return self._cached(name, measure)

    @torch.no_grad()
    def _score(self, run: Run, weights: Weights, part: str, coding: str) -> dict[str, float]:
        task, encode = self.task(run.task), self._encoder(run, weights, coding)
        results = [encode(y) for y in task.signals[part].split(AT_ONCE)]
        codes, y_hat = map(torch.cat, zip(*results, strict=True))
        return scores(task, part, self.method(run).dictionary(weights), codes, y_hat)

    def _encoder(self, run: Run, weights: Weights, coding: str) -> Encode:
        task, name = self.task(run.task), f"{coding}_encoder" if coding else "encoder"
        sample = None if task.per_signal else task.signals["validation"]
        return getattr(self.method(run), name)(weights, sample)

    def seconds(self, run: Run) -> float:
        """How long a run takes.

        SAELens's steps get no cheaper as it learns, so two short runs tell how long it takes at
        least. The Lasso's do, so all other methods are timed over the whole run.
        """
        if not issubclass(METHODS[run.method], SAELens):
            return self._cached(f"{run.training},seconds", lambda: self._time(run))

        def line() -> dict[str, float]:
            first, last = (self._time(replace(run, steps=n)) for n in (FEWER_STEPS, MORE_STEPS))
            each = (last - first) / (MORE_STEPS - FEWER_STEPS)
            return {"fixed": first - FEWER_STEPS * each, "each": each}

        settings = {name: value for name, value in run.settings.items() if name != "lr"}
        timed = self._cached(f"{replace(run, steps=0, settings=settings)},seconds", line)
        return timed["fixed"] + run.steps * timed["each"]

    def _cached(self, name: str, measure: Callable[[], Any]) -> Any:
        path = self.folder / f"{name}.json"
        if not path.exists():
            path.write_text(json.dumps(measure()))
        return json.loads(path.read_text())

    def _time(self, run: Run) -> float:
        self.fit(replace(run, steps=1))  # loads the data, and compiles what needs it
        start = time.perf_counter()
        self.fit(run)
        return time.perf_counter() - start
