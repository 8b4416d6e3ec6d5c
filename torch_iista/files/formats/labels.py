"""Telling a table's numbers from its title, its header and its index column."""

import re
from collections.abc import Iterable, Iterator
from itertools import takewhile

from torch_iista.files.formats.cells import Row, is_number, is_value
from torch_iista.files.options import Source, quote

# pandas leaves its index without a name, and makes one up when it reads the file back.
_INDEX_NAME = re.compile(r"(Unnamed: 0(\.\d+)?)?")


def split_header(
    rows: list[Row], source: Source, length: int | None
) -> tuple[list[str], list[Row]]:
    """The column names (none if there is no header), and the rows of numbers below them."""
    last = rows[-1]
    width = max(len(row.cells) for row in rows[-3:] if row is last or is_number(_first_cell(row)))
    start = _first_with_numbers(rows, width)
    above, rows = rows[:start], rows[start:]
    names = _names(above[-1], last, width) if above else []
    header = source.options.header
    if header and above and not names:
        raise source.error(
            f"line {above[-1].line} does not have a name for each of {width} columns. If the "
            f"header is below it, pass {source.option('skip_lines', str(above[-1].line))}. "
            f"Otherwise leave out {source.option('header', 'true')}."
        )
    # Any title can pass for a header where spaces separate, or where there is one column.
    doubtful = last.delimiter == " " or width == 1
    if header is None and rows and (doubtful or not names):
        numeric = _is_numeric_header(rows, width, source, length)
    else:
        numeric = bool(header) and not names
    if numeric:
        names, rows = _names(rows[0], last, width) or rows[0].cells, rows[1:]
    if not rows:
        raise source.error(
            f"holds no row of numbers: it ends with {quote(last.text)} on line {last.line}."
            f" If the cells were split wrongly, pass {source.option('delimiter', 'CHARACTER')}."
        )
    return names, rows


def count_index_columns(
    names: list[str], rows: list[Row], source: Source, length: int | None
) -> int:
    """How many columns on the left name the rows."""
    width = len(rows[0].cells)
    unnamed = len(list(takewhile(_INDEX_NAME.fullmatch, names)))
    if source.options.index is not None:
        return max(1, unnamed) if source.options.index else 0
    if unnamed or width < 2:
        return unnamed
    if names and _is_word(names[0]) and _counts(names[1:], 0):
        return 1
    if (names or len(rows) > 1) and all(_is_word(_first_cell(row)) for row in rows):
        return 1
    first = 0 if rows[0].cells[0] == "0" else 1
    if not _counts(map(_first_cell, rows), first):
        return 0
    if len(rows) == 1 and (first == 1 or not names or length == width):
        return 0
    if length == width - 1 != len(rows):
        return 1
    if first == 1 and not names and all(_integers(rows)):
        return 0
    raise source.error(
        f"the first column counts {first}, {first + 1}, ... from line {rows[0].line}, so it could "
        f"be an index or data. Pass {source.option('index', 'true', 'false')}."
    )


def _first_with_numbers(rows: list[Row], width: int) -> int:
    """Where the table starts, below any lines of text."""
    text = list(takewhile(lambda row: _is_text(row, width), rows))
    # "name,1.5" is a note above a header, but it is a row with empty cells below one, or where
    # every row has a name.
    headers = [i for i, row in enumerate(text) if len(row.cells) == width]
    if not headers and not _is_word(_first_cell(rows[-1])):
        return len(text)
    if not headers and len(text) < len(rows) and _numbers_columns(rows[len(text)].cells, width):
        return len(text)
    after = range(max(headers, default=0), len(text))
    return next((i for i in after if any(map(is_number, text[i].cells))), len(text))


def _is_text(row: Row, width: int) -> bool:
    """Whether ``row`` is a title or a header, above a table of ``width`` columns."""
    cells = [cell for cell in row.cells if cell]
    words, numbers = sum(map(_is_word, cells)), sum(map(is_number, cells))
    if not any(map(is_value, cells)):
        return words > 0 or len(cells) > 1
    if not numbers:  # a column may be called "-" or "Na", but one name does not make a header
        return words > 1 or (words == 1 and not _is_word(cells[0]))
    # A title may mention numbers, but it does not line up with the table.
    return _is_word(cells[0]) and len(row.cells) != width and words >= min(numbers, 2)


def _names(row: Row, data: Row, width: int) -> list[str]:
    """The cells of ``row``, if they line up with the columns of a row of ``data``."""
    cells = row.cells
    could_lack_cells = data.delimiter != " " and data.delimiter in data.text
    if len(cells) == width or (len(cells) > width and could_lack_cells):
        return cells
    # Over the index, pandas leaves a gap. R leaves nothing, but quotes the rows' names.
    if len(cells) == width - 1 and (
        (row.delimiter == " " and row.text.startswith(" ") and not data.text.startswith(" "))
        or (row.text.startswith('"') and re.fullmatch(r'"[^"]*"[^"]+', data.text))
    ):
        return ["", *cells]
    return []


def _is_numeric_header(rows: list[Row], width: int, source: Source, length: int | None) -> bool:
    """Whether the first row is the 0, 1, 2, ... that pandas writes for columns without names."""
    row, below = rows[0], rows[1:]
    cells = _names(row, rows[-1], width)
    if _numbers_columns(cells, width):
        # Among rows that all have names, a short "name,0,1" could be one of them.
        if not cells[0] or width > 3 or not _is_word(_first_cell(rows[-1])):
            return True
    elif _counts(cells, 0):
        # pandas writes every float with a point, so bare integers set its header apart.
        if width > 2 and below and not any(_integers(below)):
            return True
        if width == 1 and length in (len(rows), len(below)):
            return length == len(below)
    elif width < 3 or not _counts(cells, 1) or all(_integers(below)):
        return False
    skip = f" with {source.option('skip_lines', str(row.line - 1))}" if row.line > 1 else ""
    raise source.error(
        f"line {row.line} is {quote(row.text)}, which could be data or the columns' numbers. "
        f"Pass {source.option('header', 'false', 'true')}{skip}."
    )


def _numbers_columns(cells: list[str], width: int) -> bool:
    """Whether ``cells`` are the name of an index, or a gap, followed by 0, 1, 2, ..."""
    corner = len(list(takewhile(lambda cell: not cell or _is_word(cell), cells)))
    return len(cells) == width and corner > 0 and _counts(cells[corner:], 0)


def _is_word(cell: str) -> bool:
    """Whether ``cell`` is text, rather than a number that may be mistyped or carry a unit."""
    return bool(cell) and not is_value(cell) and not re.match(r"\W*\d", cell)


def _counts(cells: Iterable[str], first: int) -> bool:
    return cells != [] and all(cell == str(count) for count, cell in enumerate(cells, first))


def _first_cell(row: Row) -> str:
    return "".join(row.cells[:1])


def _integers(rows: list[Row]) -> Iterator[bool]:
    """For each cell of the first hundred rows, whether it is written as a bare integer."""
    return (cell.lstrip("+-").isdigit() for row in rows[:100] for cell in row.cells)
