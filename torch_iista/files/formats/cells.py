"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import re
import statistics
from dataclasses import dataclass

from torch_iista.files.limits import check_bytes
from torch_iista.files.options import Source, quote

_DELIMITERS = {"semicolon": ";", "tab": "\t", "bar": "|", "comma": ",", "space": " "}
_REAL = r"(?:\d+(?:[.,]\d{3})*(?:\.\d*|,\d+)?|[.,]\d+)(?:[ed][-+]?\d+)?"
_NUMBER = re.compile(rf"\(?[-+]?{_REAL}(?:(?:[-+]+{_REAL})?[ij])?\)?", re.IGNORECASE)
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|-+|\?|#n/a|#\S+[!?]", re.IGNORECASE)


@dataclass(frozen=True, slots=True)
class Row:
    """A line and its number. It is split on demand, as cells take far more memory than lines."""

    line: int
    text: str
    delimiter: str
    margin: int = 0  # empty columns to the left of the table

    @property
    def cells(self) -> list[str]:
        """The cells up to the last that is not empty."""
        cells = _split(self.text, self.delimiter)[self.margin :]
        while cells and not cells[-1]:
            cells.pop()
        return cells


def is_number(cell: str) -> bool:
    """Whether ``cell`` is a number in some notation. The cap keeps the pattern quick."""
    return len(cell) < 400 and bool(_NUMBER.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether ``cell`` is a number, or stands for a missing one."""
    return is_number(cell) or bool(_MISSING.fullmatch(cell))


def read_rows(source: Source) -> list[Row]:
    """The rows of a text file, without empty ones and comments."""
    text = _decode(source).replace("\N{MINUS SIGN}", "-").replace("\ufeff", "").rstrip("\x1a")
    lines = [
        (number, line)
        for number, line in enumerate(text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1)
        # A comment needs its space, since #N/A is a cell. A lone "" is pandas' missing value.
        if number > source.options.skip_lines
        and (not re.fullmatch(r'[\s,;|"]*', line) or line == '""')
        and not (re.match(r"\s*[#%]( |$)", line) and not source.options.header)
    ]
    if not lines:
        raise source.error("holds no numbers.")
    delimiter = _delimiter([line for _, line in lines[-5:]], source)
    margin = min(len(line) - len(line.lstrip(delimiter)) for _, line in lines)
    return [
        Row(number, line, delimiter, 0 if delimiter == " " else margin) for number, line in lines
    ]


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
    if "\0" in text:
        raise source.error(
            "is not plain text. Export a workbook as CSV, give a binary file its own extension, "
            f"or pass {source.option('encoding', 'NAME')}."
        )
    return text


def _unicode_encoding(data: bytes) -> str | None:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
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
        fit = {mark: (_digits_in_numbers(line, mark), mark in line.strip()) for mark in marks}
        best = max(marks, key=fit.__getitem__)
        votes += [best] if fit[best][0] else []
    return statistics.mode(votes or [mark for mark in marks if mark in lines[-1]] or marks)


def _digits_in_numbers(line: str, delimiter: str) -> int:
    return sum(map(str.isdigit, "".join(filter(is_number, _split(line, delimiter)))))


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
