"""Tables of numbers in CSV, TSV and space-separated text."""

import math
import re
from contextlib import suppress

import numpy as np

from torch_iista.files.options import Source
from torch_iista.files.tables.cells import Row, read_rows
from torch_iista.files.tables.columns import value_columns
from torch_iista.files.tables.decimal_mark import (
    check_lone_commas,
    check_split_thousands,
    decimal_mark,
)
from torch_iista.files.tables.header import Table, split_header
from torch_iista.files.tables.notation import is_missing, parse_number

_SUMMARY = re.compile(r"((grand )?total|sum|summe|gesamt|mean|average)s?:?", re.IGNORECASE)


def read_text(source: Source, length: int | None) -> np.ndarray:
    """Read a table. ``length``, that of a signal, can settle whether numbers are labels."""
    lines = read_rows(source)
    table = split_header([row for row in lines if not row.blank], source, length)
    rows = table.rows
    check_lone_commas(rows, source)
    if table.top and not table.names:
        check_split_thousands(next(row for row in lines if row.line == table.top), rows[0], source)
    width = max(len(table.names), *(row.size for row in rows[:2]))
    columns = value_columns(table, width, source, length)
    labels = sorted({*range(width)} - {*columns})
    decimal = decimal_mark(rows, columns, source)
    if source.missing and not any(all(row.cell(j) for row in rows) for j in labels):
        rows = _with_blank_rows(table, lines, len(columns), source, length)
    source.check_header((len(rows), len(columns)), np.float64)
    values = np.full((len(rows), len(columns)), np.nan)
    for i, row in enumerate(rows):
        if not row.blank:
            numbers = _parse_row(row, columns, width, decimal, source)
            values = values.astype(np.result_type(values, numbers), copy=False)
            values[i] = numbers
    while any(map(_SUMMARY.fullmatch, rows[-1].pick(labels))) and _ends_in_summary(values):
        source.warn(f"line {rows[-1].line} sums up the rows above it, and was left out.")
        rows, values = rows[:-1], values[:-1]
    return values


def _with_blank_rows(
    table: Table, lines: list[Row], width: int, source: Source, length: int | None
) -> list[Row]:
    """The table's rows, and among them the blank lines that are rows of missing values."""
    layout = source.options.layout
    in_columns = layout == "columns" or (layout == "auto" and width != length)
    if in_columns and len(table.rows) == length:
        return table.rows
    # A row of empty cells keeps its delimiters, so a line without any is one only in one column.
    least = min(2, table.rows[0].size)
    rows = [row for row in lines if row.line > table.top and (not row.blank or row.size >= least)]
    # Over a single column, a title looks the same as a header.
    under_title = table.top and (not table.names or (least == 1 and len(rows) != length))
    if under_title and rows[0].blank:
        raise source.error(
            f"line {rows[0].line} could be a gap below the title or a row of missing values. Pass "
            f"{source.option('skip_lines', str(table.rows[0].line - 1))} to skip it, or "
            f"{source.option('skip_lines', str(table.top))} to keep it."
        )
    while in_columns and length is not None and len(rows) > length and rows[-1].blank:
        rows.pop()
    return rows


def _parse_row(
    row: Row, columns: list[int], width: int, decimal: str, source: Source
) -> np.ndarray:
    too_long = row.size > width and len(row.cells) > width
    # Where cells may be empty, a row that lacks some does not show which they are.
    if too_long or (source.missing and row.size <= columns[-1]):
        raise source.error(
            f"line {row.line} has {row.size} cells, but the table has {width} columns. If they "
            f"were split wrongly, pass {source.option('delimiter', 'CHARACTER')}."
        )
    cells = row.pick(columns)
    if "_" not in (joined := "\0".join(cells)) and (decimal == "." or "." not in joined):
        with suppress(ValueError):
            values = np.array(joined.replace(decimal, ".").split("\0"), dtype=np.float64)
            if np.isfinite(values).all():
                return values
    numbers = [
        math.nan if source.missing and is_missing(cell) else parse_number(cell, decimal)
        for cell in cells
    ]
    if None not in numbers:
        return np.array(numbers)
    column = columns[numbers.index(None)]
    cell = row.cell(column)
    other, its_name = (",", "comma") if decimal == "." else (".", "point")
    if parse_number(cell, other) is not None:
        raise source.error(
            f"{row.describe(column)}, but the table's decimal mark is {decimal!r}. "
            f"Correct it, or pass {source.option('decimal', its_name)}."
        )
    raise source.error(
        f"{row.describe(column)}, but each of the {len(cells)} values in a row must be a finite "
        f"number. Correct it or, if it is a label, pass {source.option('header', 'true')}, "
        f"{source.option('index', 'true')}, {source.option('skip_lines', 'COUNT')} or "
        f"{source.option('skip_columns', str(row.margin + column + 1))}."
    )


def _ends_in_summary(values: np.ndarray) -> bool:
    """Whether the last row is the sum or the mean of those above, to a spreadsheet's rounding."""
    last = values[-1]
    # A row of means may follow one of totals, so the row above is left out in a second try.
    for above in filter(len, (values[:-1], values[:-2])):
        total, size = np.nansum(above, 0), np.nansum(abs(above), 0)
        for divisor in (1, np.maximum(1, np.isfinite(above).sum(0))):
            if not (abs(last * divisor - total) > 0.01 * size).any():
                return True
    return False
