"""The results of a run, as a table in the terminal, as JSON and as one self-contained page."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from rich import box
from rich.table import Table
from rich.text import Text

from torch_iista.evaluation import page
from torch_iista.evaluation.methods import Estimate, Method
from torch_iista.evaluation.scoring import in_figures, scores_of, title_of_score
from torch_iista.files.atomic import write_text

#: The heading and number format of each metric that a table can show, in the order shown.
_COLUMNS = {
    "iterations": ("steps", ",.0f"),
    "psnr_db": ("PSNR dB", ".2f"),
    "nmse_db": ("NMSE dB", ".1f"),
    "median_nmse_db": ("median signal", ".1f"),
    "worst_nmse_db": ("worst twentieth", ".1f"),
    "explained_variance": ("explained variance", ".2%"),
    "precision": ("precision", ".3f"),
    "recall": ("recall", ".3f"),
    "nonzeros": ("L0", ".1f"),
    "dead_atoms": ("dead atoms", ","),
    "microseconds": ("µs/signal", ",.1f"),
}
#: The console leaves these to the verdict, so that its table fits 80 columns.
_ONLY_ON_THE_PAGE = ("median_nmse_db", "worst_nmse_db")
_L0_NOTE = "L0 is the mean number of non-zero entries in a code."


@dataclass
class Report:
    """What an experiment found on its test signals.

    Attributes:
        facts: what was run, as labelled text.
        methods: each method's metrics.
        notes: how to read the table.
        figures: by caption.
        training: the validation history, for metrics.json.
        first_table: a heading, and the methods that come first under it, in a table of their own.
            A figure with that heading as its caption stands beside them.
        verdicts: what learning was worth, and which methods failed.
        remarks: what the methods were told, and why some baselines have no row.
    """

    title: str
    facts: dict[str, str] = field(default_factory=dict)
    methods: dict[str, dict[str, Any]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)
    first_table: tuple[str, list[str]] | None = None
    verdicts: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def add(self, method: Method, estimate: Estimate, **metrics: Any) -> None:
        self.methods[method.name] = metrics | described(method, estimate)

    def table(self, names: list[str] | None = None, title: str = "") -> Table:
        """The metrics of these methods, or of all."""
        names = list(self.methods) if names is None else names
        headings, *rows = self._cells(names, _ONLY_ON_THE_PAGE)
        table = Table(headings[0], box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        table.title, table.title_justify = title or None, "left"
        table.show_edge = False  # which lets the widest table fit 80 columns
        for heading in headings[1:]:
            table.add_column(heading, justify="right")
        for row in rows:
            table.add_row(*map(Text, row))
        return table

    def parts(self) -> dict[str, list[str]]:
        """The methods of each table, by its heading."""
        if self.first_table is None:
            return {"": list(self.methods)}
        heading, names = self.first_table
        others = [each for each in self.methods if each not in names]
        return {heading: names} | ({"Other methods": others} if others else {})

    def write_json(self, path: Path) -> None:
        content = {"facts": self.facts, "methods": self.methods, "training": self.training}
        content |= {"verdicts": self.verdicts, "remarks": self.remarks}
        # JSON has no word for an infinite number.
        strict = json.loads(json.dumps(content), parse_constant=lambda _: None)
        write_text(path, json.dumps(strict, indent=2) + "\n")

    def write_html(self, path: Path) -> None:
        parts = self.parts()
        body = [page.facts(self.facts), *(page.tag("p", each) for each in self.verdicts)]
        body += [self._html_part(*part) for part in parts.items()]
        has_codes = any("nonzeros" in row for row in self.methods.values())
        body.append(page.notes([*self.remarks, *self.notes, *[_L0_NOTE] * has_codes]))
        for caption, figure in self.figures.items():
            if caption not in parts:
                body.append(page.figure(caption, _image(figure)))
        page.write(path, self.title, body)

    def _html_part(self, heading: str, names: list[str]) -> str:
        headings, *rows = self._cells(names)
        for row, name in zip(rows, names, strict=True):
            row.append(self.methods[name]["setting"])
        title = page.tag("h2", heading) if heading else ""
        figure = page.figure("", _image(self.figures[heading])) if heading in self.figures else ""
        return title + page.table([*headings, "setting"], rows, ends_in_prose=True) + figure

    def _cells(self, names: list[str], without: tuple[str, ...] = ()) -> list[list[str]]:
        rows = [self.methods[name] for name in names]
        own = {key: (title_of_score(key), "") for row in rows for key in scores_of(row)}
        # The user's metrics come first, after the steps.
        columns = (
            {"iterations": ("", "")} | {k: own[k] for k in own if k not in _COLUMNS} | _COLUMNS
        )
        keys = [key for key in columns if any(row.get(key) is not None for row in rows)]
        keys = [key for key in keys if key not in without]
        cells = [["method", *(columns[key][0] for key in keys)]]
        for name, row in zip(names, rows, strict=True):
            numbers = (_number(row.get(key), columns[key][1], key) for key in keys)
            cells.append([truthful_name(name, row.get("converged")), *numbers])
        return cells


def described(method: Method, estimate: Estimate) -> dict[str, Any]:
    """The part of a row that says how a method was set, and how it ended."""
    return {
        "iterations": estimate.iterations,
        **({} if estimate.converged is None else {"converged": estimate.converged}),
        "setting": "; ".join(filter(None, (method.setting, estimate.remark))),
    }


def truthful_name(name: str, converged: float | None) -> str:
    """A row's name, which claims convergence only for the share of the signals that reached it.

    >>> truthful_name("Lasso, converged", 0.999), truthful_name("Lasso, converged", 0.0)
    ('Lasso, 99% converged', 'Lasso, not converged')
    """
    if converged is None or converged == 1:
        return name
    share = f"{max(1, math.floor(100 * converged))}%" if converged else "not"
    return f"{name.removesuffix(', converged')}, {share} converged"


def _number(value: float | None, pattern: str, key: str) -> str:
    if value is None or math.isnan(value):
        return "" if value is None else "diverged"
    return format(value, pattern) if pattern else in_figures(value, key).replace("−", "-")


def _image(figure: Figure) -> str:
    return page.image(figure, "png")
