"""What one cell of a text table holds: a number, a missing value or a word."""

import cmath
import re

_SPACES = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
_GROUPERS = f"'’{_SPACES}"  # these group thousands whatever the decimal mark is

_REAL = rf"(?:\d+(?:(?:,\d\d)*[.,{_GROUPERS}]\d{{3}})*(?:\.\d*|,\d+)?|[.,]\d+)(?:[ed][-+]?\d+)?"
_NUMBER = re.compile(rf"\(?[-+]?{_REAL}(?:(?:[-+]+{_REAL})?[ij]|-)?\)?", re.IGNORECASE)
_NEGATIVE = re.compile(r"\(\s*([\d.,][^ij()]*?)\s*\)|([\d.,][^ij()]*)-", re.IGNORECASE)
# Thousands are grouped by threes, or in India by twos before the last three.
_GROUPED = {
    decimal: re.compile(
        rf"[-+]?[1-9](?:\d{{0,2}}([{other}{_GROUPERS}])\d{{3}}(?:\1\d{{3}})*"
        rf"|\d?(?:[{other}]\d\d)+[{other}]\d{{3}})(?!\d)"
    )
    for decimal, other in (".,", ",.")
}
# "Na" is left out, since it names a column of sodium.
_MISSING = re.compile(
    r"[-+]?nan|(?-i:NA|na)|n/a|n\.[ad]\.|<na>|null|none|missing|-+|\.|\?|#n/a|#\S+[!?]",
    re.IGNORECASE,
)
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_DATE_OR_TIME = re.compile(
    r"(\d{1,4}([-/])\d\d?\2\d{1,4}|\d\d?\.\d\d?\.(\d\d){1,2}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4})"
    r"([ T].*)?|\d{4}-\d\d|\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?",
    re.IGNORECASE,
)


def is_number(cell: str) -> bool:
    """Whether ``cell`` is a number in some notation. The cap keeps the pattern quick."""
    return len(cell) < 400 and bool(_NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether ``cell`` is empty, or is a marker such as NA that stands for no value."""
    return not cell or bool(_MISSING.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether ``cell`` holds something other than a number, an infinity or a missing value."""
    return not (is_number(cell) or is_missing(cell) or _INFINITE.fullmatch(cell))


def is_date(cell: str) -> bool:
    """Whether ``cell`` is a date or a time of day."""
    return bool(_DATE_OR_TIME.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether ``cell`` is a name or a date, and not a number that is mistyped or has a unit."""
    return is_text(cell) and (not re.match(r"\W*\d", cell) or is_date(cell))


def counts(cells: list[str], first: int) -> bool:
    """Whether ``cells`` are the integers from ``first`` upwards."""
    return bool(cells) and all(cell == str(count) for count, cell in enumerate(cells, first))


def parse_number(cell: str, decimal: str) -> complex | None:
    """A finite number as Python, MATLAB, Fortran or a spreadsheet writes it, or else None.

    Args:
        cell: The text of one cell.
        decimal: The decimal mark, "." or ",". The other one may group thousands.

    >>> parse_number("(1,234.5)", "."), parse_number("1.234,5-", ","), parse_number("0,5", ".")
    (-1234.5, -1234.5, None)
    """
    if len(cell) < 400 and (negative := _NEGATIVE.fullmatch(cell)):
        cell = "-" + (negative[1] or negative[2])
    if grouped := _GROUPED[decimal].match(cell):
        cell = re.sub(r"[^-+\d]", "", grouped[0]) + cell[grouped.end() :]
    if ("," if decimal == "." else ".") in cell or "_" in cell:
        return None
    cell = cell.lower().replace(decimal, ".").replace("d", "e").replace("+-", "-")
    try:
        number = complex(cell.replace("i", "j")) if re.search(r"[\d.][ij]", cell) else float(cell)
    except ValueError:
        return None
    return number if cmath.isfinite(number) else None
