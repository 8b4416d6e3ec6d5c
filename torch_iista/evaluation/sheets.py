"""A report's rows and gains as CSV in long form, for a spreadsheet, pandas or R."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torch_iista.evaluation.scoring import NMSE, SIMULATED, scores_of
from torch_iista.files.atomic import atomic_path
from torch_iista.files.options import printable

Record = dict[str, Any]
#: A spreadsheet runs a cell that starts like this as a formula.
_FORMULA = re.compile(r"\s*[=+\-@]")
#: A row's results are columns in this order, wherever some row has them.
_RESULTS = (
    *("nmse_db", "median_nmse_db", "start_nmse_db", "psnr_db", "explained_variance", "recovered"),
    *("precision", "recall", "nonzeros", "dead_atoms", "iterations", "converged"),
    *("parameters", "microseconds", "worst_nmse_db", "matching_layers"),
)
DIVERGED, NO_BETTER = "diverged", "no better than zero"
#: What a row or a record holds beside its scores.
_TAKEN = (
    *("name", "title", "method", "seed", "layer", "status", "setting", "failure", "loss", "gains"),
    *("scores", "untrained", "iterations", "converged", "parameters", "microseconds"),
)


def require_metric_names(names: Iterable[str]) -> None:
    for name in names:
        if not isinstance(name, str) or not name or name in _TAKEN or name.startswith(SIMULATED):
            raise ValueError(f"the name {name!r} is empty or taken: give that metric another")


def result_records(rows: Mapping[str, Record], labels: Record) -> Iterator[Record]:
    """A record for each method. `labels` are further columns, such as the seed."""
    for method, row in rows.items():
        monitor, *others = scores_of(row)
        own = [monitor, *(f"{part}_{monitor}" for part in ("median", "worst", "start")), *others]
        results = {key: row.get(key) for key in (*_RESULTS, *own)}
        status = {"status": status_of(row), "setting": row["setting"]}
        yield {"method": method, **labels, **results, **status}


def gain_records(rows: Mapping[str, Record], labels: Record) -> Iterator[Record]:
    """A record for each method, gain and layer."""
    for method, row in rows.items():
        for name, gain in row.get("gains", {}).items():
            how = {"learned": gain["learned"], "tied": gain["tied"], "earned": gain.get("earned")}
            for layer, value in enumerate(gain["values"], 1):
                place = {"gain": name, "layer": layer}
                yield {"method": method, **labels, **place, "value": value, **how}


def layer_records(rows: Mapping[str, Record], labels: Record) -> Iterator[Record]:
    """A record for each method and layer."""
    for method, row in rows.items():
        curves = {name: curve for name in scores_of(row) if (curve := row.get(f"{name}_by_layer"))}
        for layer, scores in enumerate(zip(*curves.values(), strict=True), 1):
            by_name = dict(zip(curves, scores, strict=True))
            yield {"method": method, **labels, "layer": layer, **by_name}


def status_of(row: Record) -> str:
    monitor = scores_of(row)[0]
    score = row.get(monitor, -math.inf)
    if row.get("failure") or not score < math.inf:
        return DIVERGED
    zeros = row.get("score_of_zeros", 0.0 if monitor == NMSE else math.inf)
    return NO_BETTER if zeros <= score and zeros < math.inf else "ok"


def write_csv(path: Path, records: Iterable[Record]) -> None:
    """Leaves out the columns that are empty in every record."""
    rows = list(records)
    keys = dict.fromkeys(key for row in rows for key in row)
    header = [key for key in keys if any(row.get(key) is not None for row in rows)] or ["method"]
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows([_cell(row.get(key)) for key in header] for row in rows)


def _cell(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return "'" * bool(_FORMULA.match(value)) + printable(value)
