"""Compares dictionary learners, rewrites two tables of docs/dictionary_rivals.md, and prints more.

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

    def row(self, tried: list[Run], columns: str, coding: str = "") -> list[str]:
        """The best run on validation signals, scored on test ones."""
        best = self.best(tried, coding)
        values = self.runs.scores(best, "test", coding) | {"steps": best.steps}
        if (best.task, best.method, best.steps) not in plan.UNTIMED:
            values["seconds"] = self.runs.seconds(best)
        cells = [
            format(values[column], COLUMNS[column][1]) if column in values else ""
            for column in columns.split()
        ]
        label = best.method + " ±" * (best.method in SIGNED and not coding)
        return [label, *cells, setting(best)]

    def publish(
        self, name: str, comparison: plan.Comparison, columns: str, coding: str = ""
    ) -> None:
        rows = [self.row(tried, columns, coding) for tried in comparison]
        publish(PAGE, name, ["method", *headings(columns), "setting"], rows)

    def publish_encoders(self) -> None:
        """A row for each dictionary and encoder: its error and its time."""
        rows = []
        for label, row, coding in plan.ENCODERS:
            (tried,) = plan.comparison("block3", MAIN_L0, row)
            best = self.best(tried, coding)
            scores, seconds = (
                self.runs.scores(best, "few", coding),
                self.runs.encoding_seconds(best, coding),
            )
            rows.append(
                [label, f"{scores['unexplained']:.4f}", f"{scores['l0']:.1f}", f"{seconds:.3f}"]
            )
        publish(PAGE, "encoders", ["", "unexplained", "L0", "seconds"], rows)


def headings(columns: str) -> list[str]:
    return [COLUMNS[name][0] for name in columns.split()]


def setting(run: Run) -> str:
    """The run's learning rate, or its value of λ."""
    shown = [f"{SHOWN[name]}{value:g}" for name, value in run.settings.items() if name in SHOWN]
    return shown[0] if shown else "OMP" if run.method == "trainDL" else "defaults"


def main(minilm: Path, photographs: Path, cache: Path) -> None:
    makers: dict[str, Callable[[], tasks.Task]] = {
        "planted": tasks.planted,
        "block3": partial(tasks.language_model, minilm),
        "patches": partial(tasks.patches, photographs),
    }
    tables = Tables(Runs(cache, makers))
    tables.publish(f"minilm {MAIN_L0}", plan.MINILM, "steps seconds unexplained l0 dead")
    tables.publish_encoders()
    tables.publish("planted", plan.PLANTED, "steps seconds unexplained l0 found f1")
    tables.publish("patches", plan.PATCHES, "steps seconds unexplained", "omp")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minilm", type=Path)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("--cache", type=Path, default=Path("runs/dictionaries"))
    main(**vars(parser.parse_args()))
