"""What a user can say about an array file, and messages that ask for it."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from torch_iista.files.limits import check_bytes
from torch_iista.support.memory import naming_lack_of_memory

Shape = tuple[int, ...]


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file leaves open. Whatever is not set is taken from the file.

    Args:
        variable: Which array to read from a .npz, .mat or .pt file that holds several.
        layout: Whether each signal is a row or a column. A matrix is always read as stored.
        header: Whether the first row of a text table holds column names.
        index: Whether the first column of a text table holds row names, as pandas writes them.
            False also keeps a column of numbers that has a name such as "label" or "id".
        skip_lines: How many lines to ignore at the top of a text file.
        delimiter: What separates cells: comma, semicolon, tab, space or a single character.
        decimal: The decimal mark, point or comma. The other may then group thousands.
        encoding: The encoding of a text file, such as cp1252.
        skip_columns: Columns of a text table to ignore, with commas between them. Give each by
            its name in the header, or by its number counting from 1.
    """

    variable: str | None = None
    layout: Literal["auto", "rows", "columns"] = "auto"
    header: bool | None = None
    index: bool | None = None
    skip_lines: int = 0
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    skip_columns: int | str | None = None

    def __post_init__(self) -> None:
        if self.layout not in ("auto", "rows", "columns"):
            raise ValueError(f"layout must be auto, rows or columns, not {self.layout!r}.")
        if self.decimal not in (None, "point", "comma"):
            raise ValueError(f"decimal must be point or comma, not {self.decimal!r}.")
        if self.skip_lines < 0:
            raise ValueError(f"skip_lines cannot be negative, but is {self.skip_lines}.")


@dataclass(frozen=True)
class Source:
    """A file being read.

    Args:
        path: Where the file is.
        options: What the user said about it.
        flag: The prefix that those options have on the command line.
        missing: Whether values may be missing. They are then read as NaN.
        mask: Whether the file holds only true and false, or 1 and 0.
    """

    path: Path
    options: ReadOptions
    flag: str
    missing: bool = False
    mask: bool = False

    def __str__(self) -> str:
        return printable(str(self.path))

    def error(self, problem: str) -> ValueError:
        """An error to raise, which names the file and then the problem."""
        return ValueError(f"{self}: {problem}")

    def warn(self, news: str) -> None:
        """Tell the user of a choice that the file did not settle."""
        warnings.warn(f"{self}: {news}", stacklevel=2)

    def option(self, name: str, *values: str) -> str:
        """An option as it is typed, with each of the values that would answer the question."""
        return " or ".join(f"--{self.flag}.{name} {value}" for value in values)

    @contextmanager
    def parsing(self) -> Iterator[None]:
        """Blame the file for a parser's failure: damaged input raises errors of every type."""
        try:
            with naming_lack_of_memory(self.path):
                yield
        except MemoryError:
            raise
        except Exception as error:
            raise self.error(
                f"is damaged, cut short or not a {self.path.suffix} file "
                f"({printable(str(error)[:200]) or type(error).__name__})."
            ) from error

    def choose(self, shapes: Mapping[str, Shape | None]) -> str:
        """The variable to read, given the shape of each (None if it is no array of numbers)."""
        listing = ", ".join(
            f"{quote(name)} {'(not numbers)' if shape is None else shape}"
            for name, shape in list(shapes.items())[:20]
        ) + (", ..." if len(shapes) > 20 else "")
        arrays = {name: shape for name, shape in shapes.items() if shape is not None}
        if not arrays:
            raise self.error(f"holds no array of numbers. It has: {listing or 'nothing'}.")
        if (name := self.options.variable) is None:
            # Scalars saved beside an array are its settings.
            names = [name for name, shape in arrays.items() if math.prod(shape) != 1] or [*arrays]
            if len(names) == 1:
                return names[0]
        elif name in arrays:
            return name
        problem = "holds several arrays" if name is None else f"has no array {quote(name)}"
        raise self.error(
            f"{problem}. Choose from {listing} with {self.option('variable', 'NAME')}."
        )

    def check_header(self, shape: Shape, dtype: DTypeLike) -> None:
        """Refuse an array that does not hold numbers, or would be too large once it is read."""
        dtype = np.dtype(dtype)
        if dtype.kind not in "biufc":
            raise self.error(f"holds {quote(str(dtype))} values. Only plain numbers are loaded.")
        if min(shape, default=0) < 0:
            raise self.error(f"is damaged: it gives the shape {shape}.")
        itemsize = max(dtype.itemsize, floating(dtype).itemsize)
        check_bytes(math.prod(max(n, 1) for n in shape) * itemsize, f"{self}, of shape {shape},")


def floating(dtype: np.dtype) -> np.dtype:
    """The single- or double-precision type in which values of ``dtype`` are returned."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize == 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def printable(text: str) -> str:
    """``text`` with its control characters spelled out, so that a terminal does not obey them."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def quote(text: str) -> str:
    """A name or a cell from a file, made short and safe to print."""
    return repr(text if len(text) <= 60 else text[:57] + "...")
