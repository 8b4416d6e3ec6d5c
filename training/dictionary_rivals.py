"""Compares dictionary learners, and rewrites the tables of docs/dictionary_rivals.md.

    OMP_NUM_THREADS=1 python training/dictionary_rivals.py MINILM PHOTOGRAPHS

MINILM is the folder that training/minilm.py wrote, and PHOTOGRAPHS a folder of pictures. It needs
the extras `bench` and `saelens`. Results are kept in `--cache`, so no run is made twice. The times
are only right if nothing else runs while they are taken.
"""

import argparse
import math
from functools import partial
from pathlib import Path

import dictionary_plan as plan
import dictionary_tasks as tasks
from dictionary_runs import Run, Runs
from pages import publish

PAGE = "dictionary_rivals.md"
NOT_RUN = "not run"
#: The methods whose codes come from OMP, and so may be negative.
SIGNED = ("trainDL", "scikit-learn")
#: The heading and the format of each column.
COLUMNS = {
    "steps": ("batches", ","),
    "seconds": ("seconds", ".1f"),
    "unexplained": ("unexplained", ".4f"),
    "l0": ("L0", ".1f"),
    "dead": ("dead", ".1%"),
    "found": ("atoms found", ".1%"),
    "f1": ("F1", ".2f"),
}


#: The settings that the tables show. The others are the same in all runs, and the page gives them.
SHOWN = {"lr": "", "lambda1": "λ = ", "alpha": "λ = "}


class Tables:
    def __init__(self, runs: Runs) -> None:
        self.runs = runs

    def publish(
        self, name: str, comparison: plan.Comparison, columns: str, coding: str = ""
    ) -> None:
        """A row for each method: its best run on validation signals, scored on test ones."""

        def error(run: Run) -> float:
            scores = self.runs.scores(run, "validation", coding)
            return scores["unexplained"] if scores else math.inf

        rows = []
        for method, tried in comparison.items():
            if len(tried) > 1:
                tried = [run for run in tried if error(run) < math.inf] or tried[:1]
            best = min(tried, key=error) if len(tried) > 1 else tried[0]
            cells = self.cells(best, columns, coding)
            label = method + " ±" * (method in SIGNED and not coding)
            rows.append([label, *cells, "" if NOT_RUN in cells else choice(best, tried)])
        publish(PAGE, name, ["method", *headings(columns), "tried"], rows)

    def cells(self, run: Run, columns: str, coding: str = "") -> list[str]:
        names, scores = columns.split(), self.runs.scores(run, "test", coding)
        if scores is None:
            return [NOT_RUN] + [""] * (len(names) - 1)
        values = scores | {"steps": run.steps}
        if "seconds" in names:
            values["seconds"] = self.runs.seconds(run)
        return [format(values[name], COLUMNS[name][1]) for name in names]


def headings(columns: str) -> list[str]:
    return [COLUMNS[name][0] for name in columns.split()]


def choice(best: Run, tried: list[Run]) -> str:
    """The learning rates or the values of λ that were tried, with the chosen one in bold."""

    def describe(run: Run) -> str:
        shown = [f"{SHOWN[name]}{value:g}" for name, value in run.settings.items() if name in SHOWN]
        return shown[0] if shown else "OMP" if run.method == "trainDL" else "defaults"

    is_choice = len(tried) > 1
    return ", ".join(
        f"**{describe(r)}**" if is_choice and r == best else describe(r) for r in tried
    )


def main(minilm: Path, photographs: Path, cache: Path, cached_only: bool) -> None:
    makers = {
        "planted": tasks.planted,
        "block3": partial(tasks.language_model, minilm),
        "patches": partial(tasks.patches, photographs),
    }
    tables = Tables(Runs(cache, makers))
    tables.runs.cached_only = cached_only

    columns = "steps seconds unexplained l0 dead"
    tables.publish("minilm", plan.MINILM, columns)
    tables.publish("minilm short", plan.MINILM_SHORT, columns)
    tables.publish("minilm 16", plan.MINILM_16, "steps unexplained l0 dead")
    tables.publish("minilm 64", plan.MINILM_64, "steps unexplained l0 dead")

    columns = "steps seconds unexplained l0"
    rows = [[name, *tables.cells(run, columns, how)] for name, run, how in plan.MINILM_OURS]
    publish(PAGE, "ours", ["ours", *headings(columns)], rows)

    columns = "steps seconds unexplained l0 found f1"
    tables.publish("planted", plan.PLANTED, columns)
    tables.publish("planted short", plan.PLANTED_SHORT, columns)

    tables.publish("patches", plan.PATCHES, "steps unexplained", "omp")
    tables.publish("patches short", plan.PATCHES_SHORT, "steps seconds unexplained", "omp")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minilm", type=Path)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("--cache", type=Path, default=Path("runs/dictionaries"))
    parser.add_argument("--cached-only", action="store_true", help='mark the rest as "not run"')
    main(**vars(parser.parse_args()))
