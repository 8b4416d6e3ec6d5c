"""A report's rows and gains as CSV in long form, for a spreadsheet, pandas or R."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from torch_iista.files.atomic import atomic_path
from torch_iista.files.options import printable

Record = dict[str, Any]
#: A spreadsheet runs a cell that starts like this as a formula.
_FORMULA = re.compile(r"\s*[=+\-@]")
#: A row's results are columns in this order, wherever some row has them.
_RESULTS = (
    *("nmse_db", "median_nmse_db", "start_nmse_db", "psnr_db", "explained_variance", "recovered"),
    *("precision", "recall", "nonzeros", "dead_atoms", "iterations", "converged"),
    *("parameters", "microseconds"),
)


def result_records(rows: Mapping[str, Record], labels: Record) -> Iterator[Record]:
    """A record for each method. `labels` are further columns, such as the seed."""
    for method, row in rows.items():
        results = {key: row.get(key) for key in _RESULTS}
        status = {"status": status_of(row), "setting": row["setting"]}
        yield {"method": method, **labels, **results, **status}


def gain_records(rows: Mapping[str, Record], labels: Record) -> Iterator[Record]:
    """A record for each method, gain and layer."""
    for method, row in rows.items():
        for name, gain in row.get("gains", {}).items():
            how = {"learned": gain["learned"], "tied": gain["tied"]}
            for layer, value in enumerate(gain["values"], 1):
                place = {"gain": name, "layer": layer}
                yield {"method": method, **labels, **place, "value": value, **how}


def layer_records(rows: Mapping[str, Record], labels: Record) -> Iterator[Record]:
    """A record for each method and layer."""
    for method, row in rows.items():
        for layer, error in enumerate(row.get("nmse_db_by_layer", []), 1):
            yield {"method": method, **labels, "layer": layer, "nmse_db": error}


def status_of(row: Record) -> str:
    has_diverged = row.get("failure") or not row.get("nmse_db", 0.0) < math.inf
    return "diverged" if has_diverged else "ok"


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
