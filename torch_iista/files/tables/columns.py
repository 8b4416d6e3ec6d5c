"""Telling a table's columns of values from its labels, its index and its empty columns."""

import re
from itertools import takewhile

from torch_iista.files.options import Source, quote
from torch_iista.files.tables.cells import Row, bare_integers
from torch_iista.files.tables.header import Table
from torch_iista.files.tables.notation import counts, is_date, is_number, is_word

# pandas leaves its index without a name, and makes one up when it reads the file back.
_INDEX_NAME = re.compile(r"(Unnamed: 0(\.\d+)?)?")
_LABEL_NAME = re.compile(r"(.*[ _])?(id|label|class|category|target|name)s?", re.IGNORECASE)
_WRAPPED_NUMBER = re.compile(r"\D{1,4}\d+[.,]\d|[\w.]+\(-?\d")  # USD 1.50, or tensor(0.5)
_WHOLE = re.compile(r"[-+]?\d+([.,]0)?")


def value_columns(table: Table, width: int, source: Source, length: int | None) -> list[int]:
    """Which of a table's ``width`` columns hold values, counting from 0.

    ``length`` is that of a signal, if it is known. It settles whether a doubtful column counts.
    """
    names = table.names + [""] * (width - len(table.names))
    rows = table.rows
    dropped = {*_skipped(names, rows[0].margin, source), *range(_index_width(table, source))}
    columns = [j for j in range(width) if j not in dropped]
    numberless = _numberless(rows, columns)
    across = None if source.options.layout == "columns" else length
    labels = {j for j, cells in numberless.items() if _are_labels(cells, j)}
    labels -= {0} if source.options.index is False else set()
    # In a lone row, a word is as likely a mistake as a label.
    if table.names or len(rows) > 1 or len(columns) - len(labels) == across:
        columns = [j for j in columns if j not in labels]

    empty = [j for j in columns if numberless.get(j) == set() and j < rows[0].size]
    padding = _padding(columns, empty, names, across, source)
    columns = [j for j in columns if j not in padding]
    classes = [] if len(columns) == across else _classes(columns, names, rows, source)
    columns = [j for j in columns if j not in classes]
    if columns[:1] == [0] and _is_counting_index(table, columns, source, length):
        columns = columns[1:]

    if not columns:
        raise source.error(f"has no column but its index. Pass {source.option('index', 'false')}.")
    if len(columns) != across:  # nothing confirms the choice
        for j in padding:
            if names[j]:
                source.warn(f"column {quote(names[j])} is empty, and was left out.")
        for j in classes:
            source.warn(
                f"column {quote(names[j])} was taken for labels, and left out. "
                f"If it is data, pass {source.option('index', 'false')}."
            )
    return columns


def _skipped(names: list[str], margin: int, source: Source) -> list[int]:
    """The columns that the option ``skip_columns`` names or numbers."""
    given, skipped = source.options.skip_columns, []
    for item in [] if given is None else map(str.strip, str(given).split(",")):
        if item.isdecimal() and 1 <= int(item) <= margin + len(names):
            skipped.append(int(item) - 1 - margin)
        elif item and item in names:
            skipped += [j for j, name in enumerate(names) if name == item]
        else:
            raise source.error(
                f"has no column {quote(item)}. Pass {source.option('skip_columns', 'COLUMNS')} "
                f"with names from the header, or numbers from 1 to {margin + len(names)}."
            )
    return skipped


def _index_width(table: Table, source: Source) -> int:
    """How many columns on the left are an index, according to the options or the header."""
    names = table.names
    unnamed = len(list(takewhile(_INDEX_NAME.fullmatch, names)))
    if source.options.index is not None:
        return max(1, unnamed) if source.options.index else 0
    numbered = list(takewhile(is_number, names[1:]))
    return unnamed or int(bool(names) and is_word(names[0]) and counts(numbered, 0))


def _numberless(rows: list[Row], columns: list[int]) -> dict[int, set[str]]:
    """The distinct cells, other than empty ones, of each column that has no number in it."""
    found: dict[int, set[str]] = {j: set() for j in columns}
    for row in rows:
        if not found:
            break
        cells = row.cells
        for j in [j for j in found if j < len(cells) and cells[j]]:
            if is_number(cells[j]):
                del found[j]
            else:
                found[j].add(cells[j])
    return found


def _are_labels(cells: set[str], column: int) -> bool:
    words = [cell for cell in cells if is_word(cell)]
    if column == 0 or any(map(is_date, words)):
        return bool(words)
    # A label has a letter, so that the sign in "1 + 2i" is not dropped as one.
    return any(re.search(r"[^\W\d]", word) and not _WRAPPED_NUMBER.match(word) for word in words)


def _padding(
    columns: list[int], empty: list[int], names: list[str], length: int | None, source: Source
) -> list[int]:
    """Which of the ``empty`` columns only lay the table out. The others lack their values."""
    if len(columns) - len(empty) == length:
        return empty
    if not source.missing:
        # A column that has a number for a name, or that a signal needs, is refused further on.
        needed = len(columns) == length
        return [j for j in empty if not names[j] or not (needed or is_number(names[j]))]
    if len(columns) == length:
        return []
    unnamed = [j for j in empty if any(names) and not names[j]]
    columns, empty = ([j for j in each if j not in unnamed] for each in (columns, empty))
    if length is None or not len(columns) - len(empty) < length < len(columns):
        return unnamed
    if empty == columns[-len(empty) :]:
        return unnamed + columns[length:]
    raise source.error(
        f"columns {', '.join(str(j + 1) for j in empty)} are empty. For signals of {length} "
        f"values, {len(columns) - length} of them must be padding, but any could be. "
        f"Name the padding with {source.option('skip_columns', 'COLUMNS')}."
    )


def _classes(columns: list[int], names: list[str], rows: list[Row], source: Source) -> list[int]:
    """The columns with a name such as "label" or "id" whose numbers are all whole."""
    named = [j for j in columns if _LABEL_NAME.fullmatch(names[j])]
    if source.options.index is False or 2 * len(named) > len(columns):
        return []
    return [
        j
        for j in named
        if all(_WHOLE.fullmatch(cell) for row in rows if is_number(cell := row.cell(j)))
    ]


def _is_counting_index(
    table: Table, columns: list[int], source: Source, length: int | None
) -> bool:
    """Whether the first column is 0, 1, 2, ... or 1, 2, 3, ... because it numbers the rows."""
    names, rows, _ = table
    width, first = len(columns), 0 if rows[0].cell(0) == "0" else 1
    if source.options.index is not None or width < 2:
        return False
    if not all(row.cell(0) == str(count) for count, row in enumerate(rows, first)):
        return False
    if len(rows) == 1 and (first == 1 or not names or length == width):
        return False
    if source.mask and first + len(rows) > 2:  # a mask holds no 2
        return True
    if length == width - 1 != len(rows):
        return True
    if source.mask or (first == 1 and not names and all(bare_integers(rows, columns))):
        return False
    raise source.error(
        f"the first column counts {first}, {first + 1}, ... from line {rows[0].line}, so it could "
        f"be an index or data. Pass {source.option('index', 'true', 'false')}."
    )
