"""What the cells of a comparison found, and its summary over the seeds."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path

from torch_iista.comparison.cell import Cell
from torch_iista.comparison.plan import Plan
from torch_iista.comparison.settings import Setting, Value, in_words
from torch_iista.evaluation.scoring import NMSE, Row, Spread, in_figures, scores_of, title_of_score
from torch_iista.evaluation.sheets import DIVERGED, Record, result_records, status_of
from torch_iista.evaluation.verdict import PARTS
from torch_iista.jobs.networks import key_of


@dataclass(frozen=True)
class Sample:
    """The row of each method, at one seed and one setting."""

    seed: int
    setting: Setting
    rows: dict[str, Row]
    facts: dict[str, str]
    notes: list[str]
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class Results:
    """What `compare` found.

    Attributes:
        axes: the values of each swept option.
        samples: the results at each seed and setting.
        missing: the cells that have not finished.
        test_keys: the swept options that changed only the test signals.
    """

    axes: dict[str, list[Value]]
    samples: list[Sample]
    missing: list[str]
    test_keys: Sequence[str] = ()

    @classmethod
    def gather(
        cls, plan: Plan, cells: Sequence[Cell], folder: Path, own: Iterable[str]
    ) -> "Results":
        samples, missing, names = [], [], {key_of(name): name for name in own}
        for cell in cells:
            found = cell.result(folder)
            missing += [] if found else [str(cell)]
            for setting, test in found["tests"].items() if found else ():
                rows = _with_names({key: _judged(row) for key, row in test["rows"].items()}, names)
                told = test["facts"], test["notes"], test.get("remarks", ())
                samples.append(Sample(cell.seed, setting, rows, *told))
        axes = {key: [Value.of(key, each) for each in plan.sweep[key]] for key in plan.sweep}
        return cls(axes, samples, missing, plan.test_keys)

    def records(
        self, kind: Callable[[Mapping[str, Row], Record], Iterable[Record]] = result_records
    ) -> Iterator[Record]:
        """The rows of results.csv as dictionaries, which `pandas.DataFrame` takes."""
        for sample in self.samples:
            labels = {"seed": sample.seed} | {each.key: each.plain for each in sample.setting}
            yield from kind(sample.rows, labels)

    def table(self, ranges: bool = True, metric: str | None = None) -> list[list[str]]:
        """A score as text, under a header. Each setting has a column, and each method a row.

        By default it is the monitored score, which is usually the NMSE in dB.
        """
        metric = metric or self.scores[0]
        header = ["method", *(in_words(each) or title_of_score(metric) for each in self.settings)]
        rows = [header]
        for method, title in self.titles.items():
            entries = [self.entry(method, each, metric)[: 1 + ranges] for each in self.settings]
            rows.append([title, *(" ".join(entry).strip() for entry in entries)])
        return rows

    @cached_property
    def scores(self) -> list[str]:
        """The names of the NMSE and of the user's metrics, with the monitored one first."""
        rows = (row for each in self.samples for row in each.rows.values())
        return list(dict.fromkeys(name for row in rows for name in scores_of(row))) or [NMSE]

    @property
    def settings(self) -> list[Setting]:
        return list(product(*self.axes.values()))

    def trained_at(self, setting: Setting) -> Setting:
        return tuple(each for each in setting if each.key not in self.test_keys)

    @property
    def seeds(self) -> list[int]:
        return sorted({sample.seed for sample in self.samples})

    @cached_property
    def titles(self) -> dict[str, str]:
        """What a paper would call each method. It keeps its name if that would be ambiguous."""
        found = {}
        for name in self.methods:
            rows = [each.rows[name] for each in self.samples if name in each.rows]
            titles = {row.get("title", name) for row in rows}
            found[name] = titles.pop() if len(titles) == 1 else name
        counts = Counter(found.values())
        return {name: title if counts[title] == 1 else name for name, title in found.items()}

    @cached_property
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
        return [each for each in self._by_setting.get(setting, []) if method in each.rows]

    @cached_property
    def _by_setting(self) -> dict[Setting, list[Sample]]:
        found: dict[Setting, list[Sample]] = {}
        for sample in self.samples:
            found.setdefault(sample.setting, []).append(sample)
        return found

    def rows(self, method: str, setting: Setting) -> list[Row]:
        return [each.rows[method] for each in self.at(setting, method)]

    def spread(self, method: str, setting: Setting, metric: str = "nmse_db") -> Spread | None:
        values = [row[metric] for row in self.rows(method, setting) if metric in row]
        return Spread.of(values) if values else None

    def entry(self, method: str, setting: Setting, metric: str = "nmse_db") -> tuple[str, str]:
        """The median and the range as text. ‡ marks a solver that left signals unfinished."""
        rows, spread = self.rows(method, setting), self.spread(method, setting, metric)
        if spread is None:
            return "", ""
        mark = "‡" * any(row.get("converged", 1) < 1 for row in rows)
        ends = spread.low, spread.high
        is_single = len(rows) == 1 or spread.low == math.inf
        extent = "" if is_single else "({} to {})".format(*(in_figures(at, metric) for at in ends))
        return in_figures(spread.median, metric) + mark, extent


def decibels(value: float) -> str:
    return in_figures(value, NMSE)


def _with_names(rows: dict[str, Row], names: Mapping[str, str]) -> dict[str, Row]:
    """The rows, with the names that the user gave to networks in place of their keys."""

    def renamed(name: str) -> str:
        key, comma, rest = name.partition(",")
        return names.get(key, key) + comma + rest

    for name, row in rows.items():
        if "untrained" in row:
            row["untrained"] = renamed(row["untrained"])
        if name in names:
            row["title"] = names[name]
    return {renamed(name): row for name, row in rows.items()}


def _judged(row: Row) -> Row:
    """A row that diverged loses its numbers, so that they cannot pass for a result."""
    if status_of(row) != DIVERGED:
        return row
    kept = {key: row[key] for key in ("untrained", "title", "parameters", "scores") if key in row}
    lost = {part + name: math.nan for name in scores_of(row) for part in PARTS}
    return kept | lost | {"setting": row.get("failure") or row["setting"]}
