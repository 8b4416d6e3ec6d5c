"""From the bytes of a text file to rows of cells."""

import csv
import re
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from torch_iista.files.byte_order import marked_encoding
from torch_iista.files.limits import check_bytes
from torch_iista.files.options import Source, quote
from torch_iista.files.tables.notation import is_number, is_word

_DELIMITERS = {"semicolon": ";", "tab": "\t", "bar": "|", "comma": ",", "space": " "}
_PLAIN_SIGNS = {
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{EM DASH}": "-",
    "\N{FULLWIDTH HYPHEN-MINUS}": "-",
    "\N{FULLWIDTH FULL STOP}": ".",
    "\ufeff": "",
}
_BLANK = re.compile(r'[\s,;|"]*')
# A comment needs its space, since #N/A is a cell.
_COMMENT = re.compile(r"\s*[#%]( |$)")
_OPENS_QUOTE = re.compile(r'(^|[,;|\t])"[^"]*$')
_PADDED_LABEL = re.compile(r'(?<=[^\W\d])\x00+(?=[,;|\t"\r\n])')  # as fixed-width exports leave
_MOST_LINES_IN_A_CELL = 20


@dataclass(frozen=True, slots=True)
class Row:
    """A line and its number. It is split on demand, as cells take far more memory than lines."""

    line: int
    text: str
    delimiter: str
    margin: int = 0  # empty columns to the left of the table

    @property
    def blank(self) -> bool:
        """Whether the line has nothing but delimiters and spaces."""
        return _is_blank(self.text)

    @property
    def size(self) -> int:
        """The number of cells, empty ones included."""
        if self.delimiter == " " or '"' in self.text:
            return max(1, len(_split(self.text, self.delimiter)) - self.margin)
        return self.text.count(self.delimiter) + 1 - self.margin

    @property
    def cells(self) -> list[str]:
        """The cells up to the last that is not empty."""
        cells = _split(self.text, self.delimiter)[self.margin :]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def pick(self, columns: Iterable[int]) -> list[str]:
        """The cells in ``columns``, counting from 0. Those beyond the line's end are empty."""
        cells = self.cells
        count = len(cells)
        return [cells[j] if j < count else "" for j in columns]

    def cell(self, column: int) -> str:
        return self.pick([column])[0]

    def describe(self, column: int) -> str:
        """Where a cell is and what it holds, for a message."""
        content = quote(cell) if (cell := self.cell(column)) else "empty"
        return f"line {self.line}, column {self.margin + column + 1} is {content}"


def bare_integers(rows: list[Row], columns: Iterable[int]) -> Iterator[bool]:
    """For each filled cell of the first hundred rows, whether it is written as a bare integer."""
    return (cell.lstrip("+-").isdigit() for row in rows[:100] for cell in row.pick(columns) if cell)


def read_rows(source: Source) -> list[Row]:
    """The rows of a text file, blank ones included, without its comments."""
    text = _decode(source).rstrip("\x1a")
    for sign, plain in _PLAIN_SIGNS.items():
        text = text.replace(sign, plain)
    if source.mask:  # these numbers have no decimal mark, and cannot be taken for an index
        text = re.sub(r"(?i)\btrue\b", "1e0", re.sub(r"(?i)\bfalse\b", "0e0", text))
    lines = [
        (number, line)
        for number, line in _records(text, source.options.skip_lines)
        if not line.startswith("```") and (source.options.header or not _COMMENT.match(line))
    ]
    filled = [line for _, line in lines if not _is_blank(line)]
    if not filled:
        raise source.error("holds no numbers.")
    delimiter = _delimiter(filled[-5:], source)
    margin = min(len(line) - len(line.lstrip(delimiter)) for line in filled)
    if delimiter == " " or source.missing:  # an empty first column may be missing values
        margin = 0
    return [Row(number, line, delimiter, margin) for number, line in lines]


def _is_blank(line: str) -> bool:
    # A lone "" is how pandas writes a missing value in a table of one column.
    return bool(_BLANK.fullmatch(line)) and line != '""'


def _records(text: str, start: int) -> Iterator[tuple[int, str]]:
    """The lines after the first ``start``, numbered. A quoted cell may join several into one."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n").split("\n")
    while start < len(lines):
        end = start
        if lines[start].count('"') % 2 and _OPENS_QUOTE.search(lines[start].replace('""', "")):
            following = range(start + 1, min(start + _MOST_LINES_IN_A_CELL, len(lines)))
            end = next((i for i in following if lines[i].count('"') % 2), start)
        yield start + 1, "\n".join(lines[start : end + 1])
        start = end + 1


def _decode(source: Source) -> str:
    check_bytes(source.path.stat().st_size, str(source))
    data = source.path.read_bytes()
    encoding = source.options.encoding or _unicode_encoding(data)
    try:
        # Code pages agree on digits and punctuation. They differ only in labels, which are dropped.
        text = data.decode(encoding or "utf-8", "strict" if encoding else "replace")
    except (UnicodeError, LookupError) as error:
        raise source.error(
            f"cannot be read as {encoding} ({error}). Pass {source.option('encoding', 'NAME')}."
        ) from error
    if "\0" in text and "\0" in (text := _PADDED_LABEL.sub("", text)):
        raise source.error(
            "is not plain text. Export a workbook as CSV, give a binary file its own extension, "
            f"or pass {source.option('encoding', 'NAME')}."
        )
    return text


def _unicode_encoding(data: bytes) -> str | None:
    if marked := marked_encoding(data):
        return marked
    # Without a mark, UTF-16 shows in the zero byte that each digit has.
    tail = data[-200:]
    for zeros, digits, encoding in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if tail[zeros::2].count(0) > len(tail) / 4 > 10 * tail[digits::2].count(0):
            return encoding
    return None


def _delimiter(lines: list[str], source: Source) -> str:
    if given := source.options.delimiter:
        delimiter = _DELIMITERS.get(given, "\t" if given == r"\t" else given)
        if len(delimiter) != 1 or delimiter in '"\r\n.+-0123456789':
            raise source.error(
                f"{quote(given)} cannot be the delimiter. "
                f"Pass {source.option('delimiter', 'comma')}, semicolon, tab, space or a character."
            )
        return delimiter

    # A file with decimal commas can be separated by commas only if it quotes its numbers.
    unquoted = source.options.decimal == "comma" and '"' not in lines[-1]
    marks = [mark for mark in _DELIMITERS.values() if mark != "," or not unquoted]
    # Each line votes for the mark that leaves most of its digits in numbers.
    votes = []
    for line in reversed(lines):
        fit = {
            mark: (_digits_in_numbers(line, mark), mark in line.strip(), mark in line.strip(" "))
            for mark in marks
        }
        best = max(marks, key=fit.__getitem__)
        votes += [best] if fit[best][0] else []
    return statistics.mode(votes or [mark for mark in marks if mark in lines[-1]] or marks)


def _digits_in_numbers(line: str, delimiter: str) -> int:
    cells = _split(line, delimiter)
    numbers = [cell for cell in cells if is_number(cell)]
    if delimiter == "," and '"' not in line:  # "1,5 100,5" is two numbers, and not 1, 5100 and 5
        numbers = [cell for cell in numbers if " " not in cell]
    if delimiter == " " and _has_spaces_only_in_labels(line, cells):
        return 0
    return sum(map(str.isdigit, "".join(numbers)))


def _has_spaces_only_in_labels(line: str, between_spaces: list[str]) -> bool:
    """Whether another mark separates the cells of ``line``, as in "x,1,batch 2024"."""
    words = [cell for cell in between_spaces if not is_number(cell)]
    if '"' not in line and any(re.search(r"(^|[\d,]),|[;|]", word) for word in words):
        return True
    spaced = [cell for cell in _split(line, "\t") if " " in cell and not is_number(cell)]
    in_labels = all(is_word(cell) and not re.search(r" -?\d*[.,]\d", cell) for cell in spaced)
    return "\t" in line and bool(spaced) and in_labels


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line and len(line) > 1:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = [cell for cell in line.split(delimiter) if cell or delimiter != " "]
    return [cell.strip() for cell in cells]
