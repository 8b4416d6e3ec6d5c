"""Matrices and signals from the files that people have.

**Text tables** may be UTF-8, UTF-16 or a legacy code page, with any byte-order mark or line ending.
Commas, semicolons, tabs, bars or spaces may separate the cells, which may be quoted. Numbers may be
written as `1e-3`, `1D-3`, `"1,234.5"`, `1.234,5`, `1 234,5`, `1'234.5`, `(1+2j)` or `1+2i`, and
both `(2.5)` and `2.5-` are negative. A unit, a currency, a percent sign, an empty cell, a marker
such as `NA`, a word among numbers and a short row are errors, which give the line and the column.

**Labels and padding are dropped**: titles, headers, rows of units, the index of pandas or R,
columns without a number, empty rows and columns, and lines that start with `#` or `%` and a space.
Columns keep the file's order. Three more things are dropped with a warning, though the signal
length, if it is known, decides the first two without one:

- a column that has a name but no values;
- a column of whole numbers whose name is or ends in `id`, `label`, `class`, `category`, `target`
  or `name`, as `sample_id` does;
- a last row such as `Total` or `Mean`, if it holds the sums or means of the others to within 1%.

Labels that are ordinary numbers, such as wavelengths or times, look like data, so drop them with
`header`, `index` or `skip_columns`. A row or an unnamed column that has lost all its values looks
like padding, and what follows it moves up.

**An ambiguous file is refused**, with the name of the option that settles it. That happens for
several arrays in one file, a square array of signals, a title with numbers that lines up with the
table, and numbers such as `1,5` or `1,234` that could be read in two ways. It also happens for a
first row or column that counts from 0 or 1, unless something shows it to be a label: an empty top
left cell, the signal length, or decimals in all the numbers below a header. One number such as
`0,5` settles the decimal mark for the whole table. Without one, `1.234` has a decimal point,
except between semicolons, where a point often groups thousands.

**With `missing=True`**, an empty cell, a marker (`NA`, `NaN`, `n/a`, `null`, `-`, `?`) or a
spreadsheet's error is read as NaN. A row or column of empty cells then keeps its place, unless the
header, the row names or the signal length show it to be padding. A blank line is still padding,
except in a table of one column. A short row does not show which values it lacks, so write `NA` in
each gap where spaces separate the cells.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from torch_iista.files.formats.npy import read_npy, read_npz
from torch_iista.files.formats.pt import read_pt
from torch_iista.files.options import ReadOptions, Source, floating
from torch_iista.files.tables.text import read_text

__all__ = ["ReadOptions", "read_mask", "read_matrix", "read_signals"]

_TEXT = (".csv", ".tsv", ".tab", ".txt", ".dat")
SUFFIXES = (".npy", ".npz", ".mat", ".pt", ".pth", *_TEXT)
_CHUNK_ENTRIES = 2**20


def read_matrix(
    path: str | os.PathLike[str], options: ReadOptions | None = None, *, flag: str = "read"
) -> np.ndarray:
    """Read a finite (m, n) matrix as it is stored, in single or double precision.

    Args:
        path: A .npy, .npz, .mat, .pt or .pth file, or a text table (.csv, .tsv, .tab, .txt, .dat).
        options: Answers to what the file leaves open, such as which of its arrays to read.
        flag: The prefix of the options in messages, which name them as ``--{flag}.option``.

    Returns:
        The matrix. Half and single precision become float32, other real types float64, and
        complex numbers stay complex.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous, or a value is not finite.

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "A.csv").write_text("left;right\\n1,5;2\\n-3;0,25\\n")
    ...     read_matrix(Path(folder, "A.csv")).tolist()
    [[1.5, 2.0], [-3.0, 0.25]]
    """
    source = Source(Path(path), options or ReadOptions(), flag)
    array = _read(source, None)
    if array.ndim != 2 or not array.size:
        raise source.error(f"has shape {array.shape}, but a matrix needs rows and columns.")
    return np.array(_finite_floats(array, source), order="C")


def read_signals(
    path: str | os.PathLike[str],
    length: int | None,
    options: ReadOptions | None = None,
    *,
    flag: str = "read",
    missing: bool = False,
) -> np.ndarray:
    """Read signals as the rows of a (count, length) array.

    Args:
        path: A .npy, .npz, .mat, .pt or .pth file, or a text table (.csv, .tsv, .tab, .txt, .dat).
        length: The number of values in a signal, by which signals stored as columns are
            recognised. If it is None, the signals are taken to be rows.
        options: Answers to what the file leaves open, such as which of its arrays to read.
        flag: The prefix of the options in messages, which name them as ``--{flag}.option``.
        missing: Whether measurements may be missing. If so, NaN, an empty cell and a marker such
            as NA are all read as NaN. An infinity is still refused.

    Returns:
        The signals. Half and single precision become float32, other real types float64, and
        complex numbers stay complex. A .npy file is mapped read-only rather than loaded, so copy
        the slices that you need.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous, if its signals have another
            length, or if a value is not finite.

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.savez(Path(folder, "y.npz"), np.ones((3, 10)))
    ...     read_signals(Path(folder, "y.npz"), length=3).shape
    (10, 3)
    """
    return _signals(Source(Path(path), options or ReadOptions(), flag, missing=missing), length)


def read_mask(
    path: str | os.PathLike[str],
    length: int | None,
    options: ReadOptions | None = None,
    *,
    flag: str = "read",
) -> np.ndarray:
    """Read which entries of each signal were measured, as a boolean (count, length) array.

    Args:
        path: A .npy, .npz, .mat, .pt or .pth file, or a text table (.csv, .tsv, .tab, .txt, .dat).
            It holds booleans, 1 and 0, or the words TRUE and FALSE in either case.
        length: The number of values in a signal, by which masks stored as columns are
            recognised. If it is None, the masks are taken to be rows.
        options: Answers to what the file leaves open, such as which of its arrays to read.
        flag: The prefix of the options in messages, which name them as ``--{flag}.option``.

    Raises:
        ValueError: If the file is damaged, too large or ambiguous, if its masks have another
            length, or if it holds any other value.

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "seen.csv").write_text("TRUE,FALSE,TRUE\\n")
    ...     read_mask(Path(folder, "seen.csv"), length=3).tolist()
    [[True, False, True]]
    """
    source = Source(Path(path), options or ReadOptions(), flag, mask=True)
    values = _signals(source, length)
    mask = np.asarray(values == 1)
    if (wrong := ~mask & (values != 0)).any():
        signal, entry = np.unravel_index(wrong.argmax(), wrong.shape)
        raise source.error(
            f"entry {entry + 1} of signal {signal + 1} (counting from 1) is "
            f"{values[signal, entry]}, but a mask holds only true and false, or 1 and 0."
        )
    return mask


def _signals(source: Source, length: int | None) -> np.ndarray:
    array = _read(source, length)
    if array.ndim not in (1, 2):
        raise source.error(f"has shape {array.shape}, but signals need one or two dimensions.")
    in_columns = array.ndim == 2 and _in_columns(array.shape, length, source)
    found = array.shape[0 if in_columns else -1]
    if found == 0 or length not in (None, found):
        side = "column" if in_columns else "row"
        raise source.error(
            f"has shape {array.shape}, so each {side} has {found} values, "
            f"but a signal needs {length or 'at least one'}."
        )
    array = _finite_floats(np.atleast_2d(array), source)
    return array.T if in_columns else array


def _read(source: Source, length: int | None) -> np.ndarray:
    with source.path.open("rb") as file:
        if not file.read(1):
            raise source.error("is empty.")
    suffix = source.path.suffix.lower()
    if suffix in _TEXT:
        return read_text(source, length)
    if suffix == ".npy":
        return read_npy(source)
    if suffix == ".npz":
        return read_npz(source)
    if suffix == ".mat":  # SciPy is slow to import, so only its own format waits for it
        from torch_iista.files.formats.mat import read_mat

        return read_mat(source)
    if suffix in (".pt", ".pth"):
        return read_pt(source)
    known = ", ".join(SUFFIXES)
    raise source.error(f"has an unknown extension. Save it as one of {known}.")


def _in_columns(shape: tuple[int, ...], length: int | None, source: Source) -> bool:
    if source.options.layout != "auto":
        return source.options.layout == "columns"
    rows, columns = shape
    if rows == columns > 1 and length in (None, rows):
        raise source.error(
            f"is square, {rows} by {rows}, so the signals could be its rows or its columns. "
            f"Pass {source.option('layout', 'rows', 'columns')}."
        )
    return columns == 1 if length is None else rows == length != columns


def _finite_floats(array: np.ndarray, source: Source) -> np.ndarray:
    dtype = floating(array.dtype)
    checked = 0
    for chunk in _chunks(array, dtype):
        if (wrong := np.isinf(chunk) if source.missing else ~np.isfinite(chunk)).any():
            row, column = np.unravel_index(checked + wrong.argmax(), array.shape, _order(array))
            raise source.error(
                f"row {row + 1}, column {column + 1} (counting from 1) is "
                f"{array[row, column]}, but every value must be finite."
            )
        checked += chunk.size
    if array.dtype == dtype or array.size <= _CHUNK_ENTRIES or not isinstance(array, np.memmap):
        return np.asarray(array, dtype)
    # Convert on disk: the file was mapped so that it need not fit in memory.
    with tempfile.TemporaryFile() as file:
        file.writelines(chunk.data for chunk in _chunks(array, dtype))
        file.flush()
        return np.asarray(np.memmap(file, dtype, "r", shape=array.shape, order=_order(array)))


def _chunks(array: np.ndarray, dtype: np.dtype) -> Iterator[np.ndarray]:
    """The entries in the order in which they are stored."""
    entries = array.ravel(_order(array))
    for start in range(0, entries.size, _CHUNK_ENTRIES):
        yield np.asarray(entries[start : start + _CHUNK_ENTRIES], dtype)


def _order(array: np.ndarray) -> Literal["C", "F"]:
    return "F" if np.isfortran(array) else "C"
