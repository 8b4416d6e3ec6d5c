"""NumPy's .npy and .npz, and the .npz of ``scipy.sparse.save_npz``. Nothing is unpickled."""

import io
import math
import zipfile
from typing import IO

import numpy as np

from torch_iista.files.formats.sparse import densify
from torch_iista.files.limits import check_bytes
from torch_iista.files.options import Shape, Source

_HEADER_BYTES = 2**14  # NumPy itself refuses a header of more than 10,000


def read_npy(source: Source) -> np.ndarray:
    """Map the file's one array read-only, once its size has been checked."""
    with source.parsing(), source.path.open("rb") as file:
        shape, dtype, offset = _header(file)
    source.check_header(shape, dtype)
    expected, size = offset + math.prod(shape) * dtype.itemsize, source.path.stat().st_size
    if size != expected:
        cause = "is cut short" if size < expected else "holds more than one array, or is damaged"
        raise source.error(f"{cause}: shape {shape} takes {expected:,} bytes, not {size:,}.")
    with source.parsing():
        return np.load(source.path, mmap_mode="r")


def read_npz(source: Source) -> np.ndarray:
    """Load the chosen array, or the sparse matrix that the archive holds as a dense one."""
    headers = {}
    with source.parsing(), zipfile.ZipFile(source.path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _header(file)[:2]
    if {"format", "shape", "data"} <= headers.keys() and headers["format"][1].kind in "SU":
        return _read_sparse(source, headers)
    name = source.choose(
        {name: shape if dtype.kind in "biufc" else None for name, (shape, dtype) in headers.items()}
    )
    source.check_header(*headers[name])
    with source.parsing(), np.load(source.path) as arrays:
        return arrays[f"{name}.npy"]


def _read_sparse(source: Source, headers: dict[str, tuple[Shape, np.dtype]]) -> np.ndarray:
    from scipy.sparse import load_npz

    stored = sum(abs(math.prod(shape)) * dtype.itemsize for shape, dtype in headers.values())
    check_bytes(stored, str(source))
    with source.parsing():
        matrix = load_npz(source.path)
    return densify(matrix, source)


def _header(file: IO[bytes]) -> tuple[Shape, np.dtype, int]:
    """An array's shape, its type and the offset of its values."""
    start = io.BytesIO(file.read(_HEADER_BYTES))
    if np.lib.format.read_magic(start) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(start)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(start)
    return shape, dtype, start.tell()
