"""MATLAB's .mat of versions 5 to 7: a run of tagged elements, each perhaps compressed.

SciPy decodes the values, but its compiled reader trusts the sizes and types in the tags. So the
tags are checked here, and SciPy gets only the chosen variable.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from torch_iista.files.limits import check_bytes
from torch_iista.files.options import Shape, Source

_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_NUMERIC_CLASSES = range(5, 16)
_OPAQUE_CLASS = 17  # strings, tables and other objects
_COMPLEX_FLAG = 0x800
_HEAD_BYTES = 2**12  # room for a variable's class, shape and name


def extract_variable(file: BinaryIO, source: Source) -> BinaryIO:
    """An uncompressed .mat file in memory that holds only the chosen variable."""
    file.seek(0)
    preamble = file.read(128)
    order = "<" if preamble.endswith(b"IM") else ">"
    shapes, details = {}, {}
    with source.parsing():
        while tag := file.read(8):
            offset = file.tell() - 8
            head = _element(file, offset, order, _HEAD_BYTES)
            name, shape, flags = _describe(head, order)
            if name:  # MATLAB keeps its own bookkeeping in a variable without a name
                shapes[name] = shape
                details[name] = offset, flags, 8 + struct.unpack_from(f"{order}I", head, 4)[0]
            file.seek(offset + 8 + struct.unpack(f"{order}II", tag)[1])
    name = source.choose(shapes)
    offset, flags, size = details[name]
    source.check_header(shapes[name] or (), np.complex128 if flags & _COMPLEX_FLAG else np.float64)
    check_bytes(size, str(source))
    with source.parsing():
        element = _element(file, offset, order, size + 1, whole=True)[:size]
        for position, (kind, _) in enumerate(_parts(element, order)):
            if position > 2 and kind not in _NUMBER_TYPES:
                raise ValueError(f"unknown type {kind}")
    return io.BytesIO(preamble + element)


def _element(file: BinaryIO, offset: int, order: str, count: int, whole: bool = False) -> bytes:
    """Up to ``count`` bytes of the variable at ``offset``, unpacked, starting with its tag."""
    end = file.seek(0, io.SEEK_END)
    file.seek(offset)
    tag = file.read(8)
    kind, size = struct.unpack(f"{order}II", tag)
    if offset + 8 + size > end:
        raise ValueError("a variable runs past the end of the file")
    stored = file.read(size if whole else min(size, count))
    if kind != _COMPRESSED:
        return tag + stored
    inflater = zlib.decompressobj()
    element = inflater.decompress(stored, count)
    if whole and not inflater.eof:  # the checksum comes last
        raise ValueError("a compressed variable does not end where it should")
    return element


def _describe(head: bytes, order: str) -> tuple[str, Shape | None, int]:
    """A variable's name, its shape if it holds numbers, and its flags."""
    parts = (data for _, data in _parts(head, order))
    (flags,) = struct.unpack(f"{order}I4x", next(parts))
    sizes = b"" if flags & 0xFF == _OPAQUE_CLASS else next(parts)
    shape = struct.unpack(f"{order}{len(sizes) // 4}i", sizes)
    name = bytes(next(parts)).decode("latin-1")
    return name, shape if flags & 0xFF in _NUMERIC_CLASSES else None, flags


def _parts(element: bytes, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and bytes of each part of a variable: flags, shape, name, then the values."""
    view, offset = memoryview(element), 8
    while offset < len(view):
        kind, size = struct.unpack_from(f"{order}II", view, offset)
        start, following = offset + 8, offset + 8 + size + -size % 8
        if kind >> 16:  # up to four bytes fit in the tag itself
            kind, size, start, following = kind & 0xFFFF, kind >> 16, offset + 4, offset + 8
        if start + size > len(view):
            raise ValueError("a variable is shorter than it says")
        yield kind, view[start : start + size]
        offset = following
