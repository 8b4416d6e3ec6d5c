"""Telling a table's numbers from its title, its header and its index column."""

import re
from collections.abc import Iterable

from torch_iista.files.formats.cells import Row, is_value
from torch_iista.files.options import Source, quote

_INDEX_NAMES = ("", "Unnamed: 0", "index")


def split_header(
    rows: list[Row], source: Source, length: int | None
) -> tuple[list[str], list[Row]]:
    """The column names (none if there is no header), and the rows of numbers below them."""
    if source.options.header is False:
        return [], rows
    width = max(len(row.cells) for row in rows[-2:] if row is rows[-1] or not _is_text(row, 0))
    start = next((i for i, row in enumerate(rows) if not _is_text(row, width)), len(rows))
    if start == len(rows):
        raise source.error(
            f"holds no row of numbers: line {rows[-1].line} is {quote(rows[-1].text)}. "
            f"If the cells were split wrongly, pass {source.option('delimiter', 'CHARACTER')}."
        )
    above = rows[start - 1].cells if start else []
    if len(above) >= width:
        return above, rows[start:]
    if source.options.header or _is_numeric_header(rows[start:], source, length):
        if start + 1 == len(rows):
            raise source.error(f"has a header on line {rows[start].line} but nothing below it.")
        return rows[start].cells, rows[start + 1 :]
    # R leaves out the name of the index column, and quotes the row names.
    if len(above) == width - 1 > 0 and re.match(r'"[^"]*"[^"]+$', rows[start].text):
        return ["", *above], rows[start:]
    return [], rows[start:]


def has_index(names: list[str], rows: list[Row], source: Source, length: int | None) -> bool:
    """Whether the first column names the rows."""
    if source.options.index is not None:
        return source.options.index
    width = len(rows[0].cells)
    if width < 2:
        return False
    if names and (names[0] in _INDEX_NAMES or (_is_word(names[0]) and _counts(names[1:], 0))):
        return True
    if len(rows) > 1 or names:
        if all(_is_word("".join(row.cells[:1])) for row in rows):
            return True
    for first in (0, 1):
        if len(rows) < 2 + first or not _counts(("".join(row.cells[:1]) for row in rows), first):
            continue
        if length == width - 1 != len(rows):
            return True
        if first == 0 or names or not all(_integers(rows, skip=1)):
            raise source.error(
                f"the first column counts {first}, {first + 1}, ... from line {rows[0].line}, so it "
                f"could be an index or data. Pass {source.option('index', 'true', 'false')}."
            )
    return False


def _is_text(row: Row, width: int) -> bool:
    """Whether ``row`` is a title or a header, above a table of ``width`` columns."""
    cells = [cell for cell in row.cells if cell]
    words, values = sum(map(_is_word, cells)), sum(map(is_value, cells))
    if not values:
        return words > 0 or len(cells) > 1
    # A title may mention numbers, but it does not line up with the table.
    return _is_word(cells[0]) and len(row.cells) != width and (words >= values or words > 1)


def _is_numeric_header(rows: list[Row], source: Source, length: int | None) -> bool:
    """Whether the first row is the 0, 1, 2, ... that pandas writes for columns without names."""
    cells, below = rows[0].cells, rows[1:]
    if cells and (not cells[0] or _is_word(cells[0])) and _counts(cells[1:], 0) and below:
        # The corner is over the index. If that holds words, this may be a row like the others.
        if not cells[0] or not _is_word("".join(below[0].cells[:1])) or len(cells) > 3:
            return True
    if _counts(cells, 0):
        # pandas writes every float with a point, so bare integers set the header apart.
        if len(cells) > 2 and below and not any(_integers(below)):
            return True
        if len(cells) == 1 and length in (len(rows), len(below)):
            return length == len(below)
    elif not (len(cells) > 2 and _counts(cells, 1) and not all(_integers(below))):
        return False
    raise source.error(
        f"line {rows[0].line} is {quote(rows[0].text)}, which could be column numbers or data. "
        f"Pass {source.option('header', 'true', 'false')}."
    )


def _is_word(cell: str) -> bool:
    """Whether ``cell`` is text, rather than a number that may be mistyped or carry a unit."""
    return bool(cell) and not is_value(cell) and not re.match(r"\W*\d", cell)


def _counts(cells: Iterable[str], first: int) -> bool:
    return cells != [] and all(cell == str(count) for count, cell in enumerate(cells, first))


def _integers(rows: list[Row], skip: int = 0) -> Iterable[bool]:
    """For each cell of the first rows, whether it is written as a bare integer."""
    return (cell.lstrip("+-").isdigit() for row in rows[:100] for cell in row.cells[skip:])
