"""Telling a table's rows of numbers from the title, header and units above them."""

import re
from itertools import pairwise, takewhile
from typing import NamedTuple

from torch_iista.files.options import Source, quote
from torch_iista.files.tables.cells import Row, bare_integers
from torch_iista.files.tables.notation import (
    counts,
    is_date,
    is_missing,
    is_number,
    is_text,
    is_word,
    parse_number,
)


class Table(NamedTuple):
    """The column names (none without a header), the rows of values, and the last line above."""

    names: list[str]
    rows: list[Row]
    top: int


def split_header(rows: list[Row], source: Source, length: int | None) -> Table:
    """Find where the values start among ``rows``, none of which is blank."""
    last = rows[-1]
    width = _width(rows)
    start = _skip_units(rows, _first_with_numbers(rows, width), width, source)
    above, below = rows[:start], rows[start:]
    names = _header(above, last, width)
    header = source.options.header
    if header and above and not names:
        raise source.error(
            f"line {above[-1].line} does not have a name for each of {width} columns. If the "
            f"header is below it, pass {source.option('skip_lines', str(above[-1].line))}. "
            f"Otherwise leave out {source.option('header', 'true')}."
        )
    # Any title can pass for a header where spaces separate, or where there is one column.
    doubtful = last.delimiter == " " or width == 1
    if header is None and below and (doubtful or not names):
        numeric = _is_numeric_header(below, width, source, length)
    else:
        numeric = bool(header and below) and not names
    if numeric:
        names = _names(below[0], last, width) or below[0].cells
        start = _skip_units(rows, start + 1, width, source, under_header=True)
    if start == len(rows):
        raise source.error(
            f"holds no row of numbers: it ends with {quote(last.text)} on line {last.line}."
            f" If the cells were split wrongly, pass {source.option('delimiter', 'CHARACTER')}."
        )
    return Table(names, rows[start:], rows[start - 1].line if start else 0)


def _width(rows: list[Row]) -> int:
    """How many columns the last rows fill, where a title is least likely to be among them."""
    last = rows[-1]
    ends = [last, *(row for row in rows[-3:] if is_number(row.cell(0)))]
    # The last cells of a row may be empty, so look further at rows with as many delimiters.
    ends += [row for row in rows[-50:] if row.size == last.size and any(map(is_number, row.cells))]
    return max(1, *(len(row.cells) for row in ends))


def _first_with_numbers(rows: list[Row], width: int) -> int:
    """Where the first row of the table that has a number is, below any lines of text."""
    text = list(takewhile(lambda row: _could_be_title(row, width), rows))
    # "name,1.5" is a note above a header, but it is a row with empty cells below one, or where
    # every row has a name.
    headers = [
        i
        for i, row in enumerate(text)
        if len(row.cells) >= width and not any(map(is_number, row.cells)) and _is_mostly_text(row)
    ]
    if not headers and not is_word(rows[-1].cell(0)):
        return len(text)
    if not headers and len(text) < len(rows) and _corner(rows[len(text)].cells, width):
        return len(text)
    after = range(max(headers, default=0), len(text))
    return next((i for i in after if any(map(is_number, text[i].cells))), len(text))


def _could_be_title(row: Row, width: int) -> bool:
    """Whether ``row`` could stand above a table of ``width`` columns, as a title or a header."""
    cells = [cell for cell in row.cells if cell]
    words, numbers = sum(map(is_word, cells)), sum(map(is_number, cells))
    if not numbers:
        return len(cells) > 1 or any(is_word(cell) or is_missing(cell) for cell in cells)
    # A title may mention numbers, but it does not line up with the table.
    return is_word(cells[0]) and len(row.cells) != width and words >= min(numbers, 2)


def _is_mostly_text(row: Row) -> bool:
    return 2 * sum(map(is_text, row.cells)) >= len(row.cells)


def _skip_units(
    rows: list[Row], start: int, width: int, source: Source, under_header: bool = False
) -> int:
    """Move ``start`` down past rows of units, and back up over rows whose values are missing."""
    sample = rows[start:][-20:]
    numeric = {j for row in sample for j, cell in enumerate(row.cells) if is_number(cell)}
    if not numeric:
        return start

    def values(row: Row) -> list[str]:
        return [cell for j, cell in enumerate(row.cells) if j in numeric and cell]

    floor = start if under_header else 0
    if start or under_header:
        while start < len(rows) - 1 and _has_no_measurement(values(rows[start])):
            start += 1
    # Below the last line that has text over a column of numbers, each line is a row or units.
    top = next(
        (i for i in range(start, floor, -1) if any(map(is_text, values(rows[i - 1])))), floor
    )
    under_header = under_header or bool(_header(rows[:top], rows[-1], width))
    for i, row in enumerate(rows[top:start], top):
        marks = set(values(row))
        if any(map(is_number, marks)):  # a note, such as "Samples,2"
            continue
        dashes = bool(marks) and not "".join(marks).strip("-")
        if not row.cells or (marks and not (dashes and under_header)):
            return i
        if source.missing and row.size >= width:
            if not dashes and (under_header or source.options.header is False):
                return i
            as_row = ("skip_lines", str(row.line - 1)) if dashes else ("header", "false")
            raise source.error(
                f"line {row.line} is {quote(row.text)}, which could be a heading or a row of "
                f"missing values. Pass {source.option('skip_lines', str(row.line))} to skip it, "
                f"or {source.option(*as_row)} to keep it."
            )
    return start


def _has_no_measurement(cells: list[str]) -> bool:
    """Whether ``cells`` have no number, but for a 1 as the unit of a pure number among others."""
    numbers = [cell for cell in cells if is_number(cell)]
    return not numbers or (set(numbers) == {"1"} and sum(map(is_word, cells)) > len(numbers))


def _header(above: list[Row], data: Row, width: int) -> list[str]:
    """The column names: the fullest of the lines that stand together right above the values."""
    block = above[-1:]
    if data.delimiter != " ":  # there, a title's words can line up with the columns by chance
        for upper, lower in reversed(list(pairwise(above))):
            if lower.line > upper.line + upper.text.count("\n") + 1:
                break
            block.insert(0, upper)
    candidates = [_names(row, data, width) for row in block]
    return max(candidates, key=lambda names: sum(map(bool, names)), default=[])


def _names(row: Row, data: Row, width: int) -> list[str]:
    """The cells of ``row``, if they line up with the columns of a row of ``data``."""
    cells = row.cells
    could_lack_cells = data.delimiter != " " and data.delimiter in data.text
    if len(cells) == width or (len(cells) > width and could_lack_cells):
        return cells
    # Over the index, pandas leaves a gap. R leaves nothing, but quotes the rows' names.
    if row.size == len(cells) == width - 1 and (
        (row.delimiter == " " and row.text.startswith(" ") and not data.text.startswith(" "))
        or (row.text.startswith('"') and re.match(r'"[^"]*"[^"]{2}', data.text))
    ):
        return ["", *cells]
    # A last column of remarks may have no name.
    unnamed = data.cells[len(cells) :]
    return cells if unnamed and row.size >= width and all(map(is_word, unnamed)) else []


def _is_numeric_header(rows: list[Row], width: int, source: Source, length: int | None) -> bool:
    """Whether the first row numbers the columns, as pandas does with 0, 1, 2, ..."""
    row, below = rows[0], rows[1:]
    cells = _names(row, rows[-1], width)
    if below and _heads_a_scale(cells):
        return True
    while cells and is_word(cells[-1]):  # over columns of labels on the right
        cells, width = cells[:-1], width - 1
    if corner := _corner(cells, width):
        name = rows[-1].cell(0)
        if source.missing and not cells[0]:  # the gap could be a missing value
            if not all(each.cell(0) for each in below):
                return False
            if len(cells) - corner == length or len(cells) - corner > 2 or _has_index(below):
                return True
        # Among rows that all have names, a short "name,0,1" could be one of them.
        elif not cells[0] or len(cells) > 3 or not is_word(name) or is_date(name):
            return True
    elif counts(cells, 0):
        # pandas writes every float with a point, so bare integers set its header apart.
        floats = bool(below) and not any(bare_integers(below, range(len(cells))))
        if (len(cells) > 2 and floats) or (source.mask and (len(cells) > 2 or floats)):
            return True
        in_columns = width == 1 or (source.mask and length != width)
        if in_columns and length in (len(rows), len(below)):
            return length == len(below)
        if source.mask:
            return False
    elif not _could_be_numbering(cells, below):
        return False
    skip = f" with {source.option('skip_lines', str(row.line - 1))}" if row.line > 1 else ""
    raise source.error(
        f"line {row.line} is {quote(row.text)}, which could be data or the columns' numbers. "
        f"Pass {source.option('header', 'false', 'true')}{skip}."
    )


def _corner(cells: list[str], width: int) -> int:
    """How many names or gaps stand before 0, 1, 2, ... in ``cells``. Zero if they do not count."""
    corner = len(list(takewhile(lambda cell: not cell or is_word(cell), cells)))
    return corner if len(cells) >= width and counts(cells[corner:], 0) else 0


def _heads_a_scale(cells: list[str]) -> bool:
    """Whether ``cells`` are like "label,400,410,420": a heading beside numbers that rise."""
    numbers = [parse_number(cell.replace(",", "."), ".") for cell in cells if is_number(cell)]
    scale = [number.real for number in numbers if number is not None]
    headed = any(re.fullmatch(r"id|label|class|name|sample|target", c.lower()) for c in cells)
    return headed and len(scale) > 2 and all(low < high for low, high in pairwise(scale))


def _could_be_numbering(cells: list[str], below: list[Row]) -> bool:
    """Whether ``cells`` are 1, 2, 3, ... over fractions, or have a gap over the rows' names."""
    if cells and not cells[0] and all(map(is_number, cells[1:])) and _has_index(below):
        return True
    if len(cells) > 1 and cells == [f"({count})" for count in range(1, len(cells) + 1)]:
        return True
    return len(cells) > 2 and counts(cells, 1) and not all(bare_integers(below, range(len(cells))))


def _has_index(rows: list[Row]) -> bool:
    first = [row.cell(0) for row in rows[:100]]
    return (len(first) > 1 and counts(first, 0)) or (bool(first) and all(map(is_word, first)))
