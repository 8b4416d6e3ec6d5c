"""Trains, scores and times the dictionary methods, and keeps each result in a folder."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from dictionary_methods import METHODS, Method, omp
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

    def fit(self, run: Run) -> dict:
        torch.manual_seed(0)
        return self.method(run).fit(self.task(run.task).signals["train"], run.steps)

    def weights(self, run: Run) -> dict:
        path = self.folder / f"{run}.pt"
        if not path.exists():
            torch.save(self.fit(run), path)
        return torch.load(path)

    def scores(self, run: Run, part: str) -> dict[str, float]:
        path = self.folder / f"{run},{part}.json"
        if not path.exists():
            start = time.process_time()
            path.write_text(json.dumps(self._score(run, self.weights(run), part)))
            print(run, part, path.read_text(), f"({time.process_time() - start:.0f} s)", flush=True)
        return json.loads(path.read_text())

    @torch.no_grad()
    def _score(self, run: Run, weights: dict, part: str) -> dict[str, float]:
        task, method = self.task(run.task), self.method(run)
        y, dictionary = task.signals[part], method.dictionary(weights)
        if run.task == "patches":
            encode = omp(dictionary, L=run.nonzeros)
        else:
            encode = method.encoder(weights, task.signals["validation"])
        codes, y_hat = map(torch.cat, zip(*map(encode, y.split(1024)), strict=True))
        return scores(task, part, dictionary, codes, y_hat)
