"""Compares dictionary learners, for the tables and the prose of docs/dictionary_rivals.md.

    OMP_NUM_THREADS=1 python training/studies/dictionary_rivals.py MINILM PHOTOGRAPHS

MINILM is the folder that training/minilm.py wrote, and PHOTOGRAPHS a folder of pictures. It needs
the extras `bench` and `saelens`. Results are kept in `--cache`, so no run is made twice. The times
are only right if nothing else runs while they are taken.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import dictionary_plan as plan
import dictionary_tasks as tasks
from dictionary_runs import Run, Runs
from pages import publish

PAGE = "dictionary_rivals.md"
#: The methods whose codes come from OMP, and so may be negative.
SIGNED = ("trainDL", "scikit-learn")
#: The L0 of the language model's codes.
MAIN_L0 = 32
#: The heading and the format of each column.
COLUMNS = {
    "steps": ("batches", ","),
    "seconds": ("seconds", ".0f"),
    "unexplained": ("unexplained", ".4f"),
    "l0": ("L0", ".1f"),
    "dead": ("dead", ".1%"),
    "found": ("atoms found", ".1%"),
    "f1": ("F1", ".2f"),
}


#: The settings that the tables show. The others are the same in all runs.
SHOWN = {"lr": "", "lambda1": "λ = ", "alpha": "λ = "}


class Tables:
    def __init__(self, runs: Runs) -> None:
        self.runs = runs

    def best(self, tried: list[Run], coding: str = "") -> Run:
        if len(tried) == 1:
            return tried[0]
        return min(tried, key=lambda r: self.runs.scores(r, "validation", coding)["unexplained"])

    def row(self, tried: list[Run], columns: str) -> list[str]:
        """The best run on validation signals, scored on test ones."""
        best = self.best(tried)
        values = self.runs.scores(best, "test") | {"steps": best.steps}
        if (best.task, best.method, best.steps) not in plan.UNTIMED:
            values["seconds"] = self.runs.seconds(best)
        cells = [
            format(values[column], COLUMNS[column][1]) if column in values else ""
            for column in columns.split()
        ]
        label = best.method + " ±" * (best.method in SIGNED)
        return [label, *cells, setting(best)]

    def publish(self, name: str, comparison: plan.Comparison, columns: str) -> None:
        rows = [self.row(tried, columns) for tried in comparison]
        publish(PAGE, name, ["method", *headings(columns), "setting"], rows)

    def print_under_omp(self, comparison: plan.Comparison, part: str) -> None:
        """What each dictionary leaves when the same encoder finds the codes."""
        for tried in comparison:
            best = self.best(tried, "omp")
            print(f"{best}, under OMP: {self.runs.scores(best, part, 'omp')['unexplained']:.4f}")


def headings(columns: str) -> list[str]:
    return [COLUMNS[name][0] for name in columns.split()]


def setting(run: Run) -> str:
    """The run's learning rate, or its value of λ."""
    shown = [f"{SHOWN[name]}{value:g}" for name, value in run.settings.items() if name in SHOWN]
    return shown[0] if shown else "defaults"


def main(minilm: Path, photographs: Path, cache: Path) -> None:
    makers: dict[str, Callable[[], tasks.Task]] = {
        "planted": tasks.planted,
        "block3": partial(tasks.language_model, minilm),
        "patches": partial(tasks.patches, photographs),
    }
    tables = Tables(Runs(cache, makers))
    tables.publish(f"minilm {MAIN_L0}", plan.MINILM, "steps seconds unexplained l0 dead")
    tables.print_under_omp(plan.UNDER_OMP, "few")
    tables.publish("planted", plan.PLANTED, "steps seconds unexplained l0 found f1")
    tables.print_under_omp(plan.PATCHES, "test")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minilm", type=Path)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("--cache", type=Path, default=Path("runs/dictionaries"))
    main(**vars(parser.parse_args()))
