"""Tables of numbers in CSV, TSV and space-separated text."""

import cmath
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from torch_iista.files.formats.cells import Row, read_rows
from torch_iista.files.formats.labels import count_index_columns, split_header
from torch_iista.files.options import Source, quote

_MARKS = {"point": ".", "comma": ","}
_ONE_OR_TWO_NUMBERS = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(?![\d{mark}])") for mark in ".,"
}


def read_text(source: Source, length: int | None) -> np.ndarray:
    """Read a table. ``length``, that of a signal, can settle whether numbers are labels."""
    names, rows = split_header(read_rows(source), source, length)
    _check_lone_commas(rows, source)
    skip = count_index_columns(names, rows, source, length)
    width = max(len(names), *(len(row.cells) for row in rows[:2]))
    if skip >= width:
        raise source.error(f"has no column but its index. Pass {source.option('index', 'false')}.")
    decimal = _MARKS[source.options.decimal or _decimal(rows, skip, source)]
    source.check_header((len(rows), width - skip), np.float64)
    table = np.empty((len(rows), width - skip))
    for i, row in enumerate(rows):
        values = _parse_row(row, skip, width, decimal, source)
        table = table.astype(np.result_type(table, values), copy=False)
        table[i] = values
    return table


def _check_lone_commas(rows: list[Row], source: Source) -> None:
    if source.options.delimiter or source.options.decimal:
        return
    if all(_ONE_OR_TWO_NUMBERS.fullmatch(row.text) for row in rows):
        for row in rows:
            if "," in row.text:
                raise source.error(
                    f"line {row.line} is {quote(row.text)}, which could be one number or two. Pass "
                    f"{source.option('decimal', 'comma')} or {source.option('delimiter', 'comma')}."
                )


def _decimal(rows: list[Row], skip: int, source: Source) -> str:
    def cells_with(mark: str) -> Iterator[tuple[Row, int, str]]:
        for row in rows:
            if mark in row.text and (mark != row.delimiter or '"' in row.text):
                cells = enumerate(row.cells[skip:], skip + 1)
                yield from ((row, column, cell) for column, cell in cells if mark in cell)

    comma, point = next(cells_with(","), None), next(cells_with("."), None)
    settle = f"Pass {source.option('decimal', 'point', 'comma')}."
    if comma and point:
        raise source.error(
            f"{_place(*comma)} and {_place(*point)}: either mark could be the decimal. {settle}"
        )
    # Semicolons are the habit of countries where a point groups thousands.
    suspect = comma or (point if rows[0].delimiter == ";" else None)
    mark = "," if comma else "."
    if suspect and all(_GROUPED[mark].fullmatch(cell) for *_, cell in cells_with(mark)):
        raise source.error(f"{_place(*suspect)}, where {mark!r} could group thousands. {settle}")
    return "comma" if comma else "point"


def _parse_row(row: Row, skip: int, width: int, decimal: str, source: Source) -> np.ndarray:
    cells = row.cells
    if len(cells) > width:
        raise source.error(
            f"line {row.line} has {len(cells)} cells, but the rows above it have {width}. If they "
            f"were split wrongly, pass {source.option('delimiter', 'CHARACTER')}."
        )
    cells = (cells + [""] * (width - len(cells)))[skip:]
    if "_" not in (joined := "\n".join(cells)) and (decimal == "." or "." not in joined):
        with suppress(ValueError):
            values = np.array(joined.replace(decimal, ".").split("\n"), dtype=np.float64)
            if np.isfinite(values).all():
                return values
    numbers = [_parse_cell(cell, decimal) for cell in cells]
    if None not in numbers:
        return np.array(numbers)
    column = numbers.index(None)
    place = _place(row, skip + column + 1, cells[column])
    raise source.error(
        f"{place}, but each of the {len(cells)} values in a row must be a finite number. Correct "
        f"it or, if it is a label, pass {source.option('header', 'true')}, "
        f"{source.option('index', 'true')} or {source.option('skip_lines', 'COUNT')}."
    )


def _parse_cell(cell: str, decimal: str) -> complex | None:
    """A finite number as Python, MATLAB, Fortran or a spreadsheet writes it, or else None."""
    group = "," if decimal == "." else "."
    if grouped := _GROUPED[group].match(cell):
        cell = grouped[0].replace(group, "") + cell[grouped.end() :]
    if group in cell or "_" in cell:
        return None
    cell = cell.lower().replace(decimal, ".").replace("d", "e").replace("+-", "-")
    try:
        number = complex(cell.replace("i", "j")) if re.search(r"[\d.][ij]", cell) else float(cell)
    except ValueError:
        return None
    return number if cmath.isfinite(number) else None


def _place(row: Row, column: int, cell: str) -> str:
    return f"line {row.line}, column {row.margin + column} is {quote(cell) if cell else 'empty'}"
