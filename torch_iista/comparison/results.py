"""What the cells of a comparison found, and its summary over the seeds."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

from torch_iista.comparison.cell import Cell, key_of
from torch_iista.comparison.plan import Plan
from torch_iista.comparison.settings import Setting, Value, in_words
from torch_iista.evaluation.sheets import Record, result_records, status_of

Row = dict[str, Any]


@dataclass(frozen=True)
class Sample:
    """The row of each method, at one seed and one setting."""

    seed: int
    setting: Setting
    rows: dict[str, Row]
    facts: dict[str, str]
    notes: list[str]


@dataclass(frozen=True)
class Spread:
    """A median and a range over the seeds. A seed that diverged counts as the worst, +∞."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Iterable[float]) -> "Spread":
        ranked = sorted(math.inf if math.isnan(value) else value for value in values)
        return cls(median(ranked), ranked[0], ranked[-1])


@dataclass(frozen=True)
class Results:
    """What `compare` found.

    Attributes:
        axes: the values of each swept option.
        samples: the results at each seed and setting.
        missing: the cells that have not finished.
        train_once: whether the sweep changed only the test signals.
    """

    axes: dict[str, list[Value]]
    samples: list[Sample]
    missing: list[str]
    train_once: bool = False

    @classmethod
    def gather(
        cls, plan: Plan, cells: Sequence[Cell], folder: Path, own: Iterable[str]
    ) -> "Results":
        samples, missing, names = [], [], {key_of(name): name for name in own}
        for cell in cells:
            found = cell.result(folder)
            missing += [] if found else [str(cell)]
            for setting, test in found["tests"].items() if found else ():
                rows = {
                    _renamed(name, names): _judged(test["rows"][name], names)
                    for name in test["rows"]
                }
                samples.append(Sample(cell.seed, setting, rows, test["facts"], test["notes"]))
        axes = {key: [Value.of(key, each) for each in plan.sweep[key]] for key in plan.sweep}
        return cls(axes, samples, missing, plan.train_once)

    def records(
        self, kind: Callable[[Mapping[str, Row], Record], Iterable[Record]] = result_records
    ) -> Iterator[Record]:
        """The rows of results.csv as dictionaries, which `pandas.DataFrame` takes."""
        for sample in self.samples:
            labels = {"seed": sample.seed} | {each.key: each.plain for each in sample.setting}
            yield from kind(sample.rows, labels)

    def table(self, ranges: bool = True) -> list[list[str]]:
        """The NMSE in dB as text, under a header. Each setting has a column, each method a row."""
        header = ["method", *(in_words(each) or "NMSE (dB)" for each in self.settings)]
        return [header] + [
            [
                method,
                *(
                    " ".join(self.entry(method, each)[: 1 + ranges]).strip()
                    for each in self.settings
                ),
            ]
            for method in self.methods
        ]

    @property
    def settings(self) -> list[Setting]:
        return list(product(*self.axes.values()))

    @property
    def seeds(self) -> list[int]:
        return sorted({sample.seed for sample in self.samples})

    @property
    def methods(self) -> list[str]:
        """In the order of the runs' reports, even if not every run has them all."""
        order: list[str] = []
        for names in dict.fromkeys(tuple(sample.rows) for sample in self.samples):
            place = 0
            for name in names:
                if name not in order:
                    order.insert(place, name)
                place = order.index(name) + 1
        return order

    def at(self, setting: Setting, method: str) -> list[Sample]:
        """One sample for each seed that has this method."""
        return [each for each in self.samples if each.setting == setting and method in each.rows]

    def rows(self, method: str, setting: Setting) -> list[Row]:
        return [each.rows[method] for each in self.at(setting, method)]

    def spread(self, method: str, setting: Setting, metric: str = "nmse_db") -> Spread | None:
        values = [row[metric] for row in self.rows(method, setting) if metric in row]
        return Spread.of(values) if values else None

    def entry(self, method: str, setting: Setting) -> tuple[str, str]:
        """The median and the range as text. ‡ marks a solver that left signals unfinished."""
        rows, spread = self.rows(method, setting), self.spread(method, setting)
        if spread is None:
            return "", ""
        mark = "‡" * any(row.get("converged", 1) < 1 for row in rows)
        is_single = len(rows) == 1 or spread.low == math.inf
        extent = "" if is_single else f"({decibels(spread.low)} to {decibels(spread.high)})"
        return decibels(spread.median) + mark, extent


def decibels(value: float) -> str:
    if not value < math.inf:
        return "diverged"
    return f"{round(value, 1) + 0.0:.1f}".replace("inf", "∞").replace("-", "−")


def _renamed(name: str, names: Mapping[str, str]) -> str:
    """A row's name, with the name that the user gave to a network in place of its key."""
    key, comma, rest = name.partition(",")
    return names.get(key, key) + comma + rest


def _judged(row: Row, names: Mapping[str, str]) -> Row:
    """A row that diverged loses its numbers, so that they cannot pass for a result."""
    if "untrained" in row:
        row = row | {"untrained": _renamed(row["untrained"], names)}
    if status_of(row) == "ok":
        return row
    kept = {key: row[key] for key in ("untrained", "parameters") if key in row}
    return kept | {"nmse_db": math.nan, "setting": row.get("failure") or row["setting"]}
