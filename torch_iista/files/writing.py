"""Results to disk, a chunk at a time."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import DTypeLike

from torch_iista.files.atomic import atomic_path
from torch_iista.files.options import Shape

Chunks = Iterable[np.ndarray]
_MAT_BYTES = 2**31  # MATLAB loads no larger variable from a version 5 file


def write_rows(
    path: str | os.PathLike[str],
    chunks: Chunks,
    shape: tuple[int, int],
    dtype: DTypeLike,
    *,
    overwrite: bool = False,
) -> None:
    """Write chunks of rows as one array of ``shape`` to a file, atomically.

    The path is checked before the first chunk is drawn. A .npy or .csv file is written one chunk
    at a time. A .mat file stores columns, so its array (named ``codes``) is gathered in memory. A
    .npz file is a sparse matrix for ``scipy.sparse.load_npz``, and only the non-zeros are gathered.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     write_rows(Path(folder, "x.csv"), [np.eye(2) / 4], (2, 2), np.float64)
    ...     Path(folder, "x.csv").read_text()
    '0.25,0.0\\n0.0,0.25\\n'
    """
    writers = {".npy": _write_npy, ".csv": _write_csv, ".mat": _write_mat, ".npz": _write_npz}
    suffix = Path(path).suffix.lower()
    if suffix not in writers:
        raise ValueError(f"Cannot write {path}: the extension must be one of {', '.join(writers)}.")
    shape, dtype = (int(shape[0]), int(shape[1])), np.dtype(dtype)
    if suffix == ".mat" and shape[0] * shape[1] * dtype.itemsize >= _MAT_BYTES:
        raise ValueError(f"Cannot write {path}: shape {shape} exceeds a .mat's 2 GiB. Use .npy.")
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        writers[suffix](file, _checked(chunks, shape, dtype), shape, dtype)


def _checked(chunks: Chunks, shape: Shape, dtype: np.dtype) -> Iterator[np.ndarray]:
    rows = 0
    for chunk in chunks:
        if chunk.shape[1:] != shape[1:] or rows + len(chunk) > shape[0]:
            raise ValueError(f"A chunk of shape {chunk.shape} at row {rows} does not fit {shape}.")
        rows += len(chunk)
        yield chunk.astype(dtype, casting="same_kind", copy=False)
    if rows != shape[0]:
        raise ValueError(f"The chunks ended after {rows} of {shape[0]} rows.")


def _write_npy(file: BinaryIO, chunks: Chunks, shape: Shape, dtype: np.dtype) -> None:
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file, header)
    file.writelines(chunk.tobytes() for chunk in chunks)


def _write_csv(file: BinaryIO, chunks: Chunks, shape: Shape, dtype: np.dtype) -> None:
    # repr is exact, and writes 0.0 rather than 0, which a reader could take for a label.
    for chunk in chunks:
        file.writelines(f"{','.join(map(repr, row.tolist()))}\n".encode() for row in chunk)


def _write_mat(file: BinaryIO, chunks: Chunks, shape: Shape, dtype: np.dtype) -> None:
    from scipy.io import savemat

    array, start = np.empty(shape, dtype, order="F"), 0
    for chunk in chunks:
        array[start : start + len(chunk)] = chunk
        start += len(chunk)
    savemat(file, {"codes": array})


def _write_npz(file: BinaryIO, chunks: Chunks, shape: Shape, dtype: np.dtype) -> None:
    from scipy import sparse

    parts = [sparse.csr_array(chunk) for chunk in chunks]
    no_rows = sparse.csr_array((0, shape[1]), dtype=dtype)
    sparse.save_npz(file, sparse.vstack([no_rows, *parts], format="csr"))
