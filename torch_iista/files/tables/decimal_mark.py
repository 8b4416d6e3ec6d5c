"""Whether a table's decimal mark is the point or the comma, and what its commas mean."""

import re
from collections.abc import Iterator

from torch_iista.files.options import Source, quote
from torch_iista.files.tables.cells import Row
from torch_iista.files.tables.notation import is_text, parse_number

_ONE_OR_TWO_NUMBERS = re.compile(r"\s*[-+]?\d+(,\d+([eE][-+]?\d+)?)?\s*")
_TWO_POINTS = re.compile(r"\.\d{3}\.\d")
_BARE_GROUP = re.compile(r"(?<=\d),\d{3}(?!\d)")
_SMALL_INTEGER = re.compile(r"[-(]?[1-9]\d{0,2}\)?")


def check_lone_commas(rows: list[Row], source: Source) -> None:
    """Refuse a file of lines such as "1,5", each of which is one number or two."""
    if source.options.delimiter or source.options.decimal or source.mask:
        return
    if all(_ONE_OR_TWO_NUMBERS.fullmatch(row.text) or not row.cells for row in rows):
        for row in rows:
            if "," in row.text:
                raise source.error(
                    f"line {row.line} is {quote(row.text)}, which could be one number or two. Pass "
                    f"{source.option('decimal', 'comma')} or {source.option('delimiter', 'comma')}."
                )


def check_split_thousands(heading: Row, first: Row, source: Source) -> None:
    """Refuse a table that is wider than its ``heading`` because 1,234 was read as two cells."""
    if source.options.delimiter or first.delimiter != "," or ", " in heading.text:
        return
    is_header = heading.size > 1 and all(map(is_text, heading.pick(range(heading.size))))
    groups = len(_BARE_GROUP.findall(re.sub(r'"[^"]*"', "", first.text)))
    if is_header and 0 < len(first.cells) - heading.size <= groups:
        raise source.error(
            f"line {first.line} has more cells than line {heading.line} has names, so its commas "
            "could group thousands. If they do, save the numbers in quotes or without grouping. "
            f"Otherwise pass {source.option('delimiter', 'comma')}."
        )


def decimal_mark(rows: list[Row], columns: list[int], source: Source) -> str:
    """The mark, "." or ",", that the options give or that the numbers in ``columns`` show."""
    if source.options.decimal:
        return "." if source.options.decimal == "point" else ","
    # Semicolons are the habit of countries where a point groups thousands.
    if rows[0].delimiter != ";" and not any(map(_may_not_use_points, rows)):
        return "."
    either = []
    for row, column, cell in _cells(rows, columns):
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and ("," in cell or row.delimiter == ";"):
                either.append((row, column, cell))
    if not either:
        return "."
    # In a column that writes 35 without decimals, 1,200 would be 1,2 if it were a fraction.
    whole = {column for _, column, cell in _cells(rows, columns) if _SMALL_INTEGER.fullmatch(cell)}
    for _, column, cell in either:
        if column in whole and cell.rstrip(")-").endswith("0"):
            return "." if "," in cell else ","
    row, column, cell = either[0]
    raise source.error(
        f"{row.describe(column)}, where {',' if ',' in cell else '.'!r} could be the decimal mark "
        f"or group thousands. Pass {source.option('decimal', 'point', 'comma')}."
    )


def _may_not_use_points(row: Row) -> bool:
    comma_in_cell = "," in row.text and (row.delimiter != "," or '"' in row.text)
    return comma_in_cell or bool(_TWO_POINTS.search(row.text))


def _cells(rows: list[Row], columns: list[int]) -> Iterator[tuple[Row, int, str]]:
    for row in rows:
        yield from ((row, j, cell) for j, cell in zip(columns, row.pick(columns), strict=True))
