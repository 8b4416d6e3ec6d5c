"""MATLAB's .mat of version 7.3, which is HDF5 with the axes reversed."""

from typing import Any

import numpy as np
import scipy.sparse

from torch_iista.files.formats.sparse import densify
from torch_iista.files.options import Shape, Source
from torch_iista.support.extras import require

_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_mat73(source: Source) -> np.ndarray:
    """Load the chosen numeric variable as a dense array, in the shape that MATLAB shows."""
    h5py = require("h5py", "hdf5")
    with source.parsing():
        file = h5py.File(source.path, "r")
    with file:
        with source.parsing():
            nodes = _members(file)
            shapes = {name: _shape(node) for name, node in nodes.items()}
        name = source.choose(shapes)
        if isinstance(nodes[name], h5py.Dataset):
            return _values(nodes[name], source).T
        source.check_header(shapes[name] or (), np.float64)
        with source.parsing():
            members = _members(nodes[name])
        parts = {key: _values(members[key], source) for key in {"data", "ir", "jc"} & {*members}}
        with source.parsing():
            # A matrix of zeros has only its column pointers.
            entries = parts.get("data", np.zeros(0)), parts.get("ir", np.zeros(0)), parts["jc"]
            matrix = scipy.sparse.csc_array(entries, shape=shapes[name])
        return densify(matrix, source)


def _members(group: Any) -> dict[str, Any]:
    """A group's own variables. Links are left out, as they can lead to other files."""
    hard_link = require("h5py", "hdf5").HardLink
    return {
        name: group[name]
        for name in group
        if not name.startswith("#") and isinstance(group.get(name, getlink=True), hard_link)
    }


def _shape(node: Any) -> Shape | None:
    kind = node.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    if kind not in _NUMERIC_CLASSES or node.attrs.get("MATLAB_empty"):
        return None
    if hasattr(node, "shape"):
        return node.shape[::-1]
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), _members(node)["jc"].size - 1
    return None


def _values(dataset: Any, source: Source) -> np.ndarray:
    with source.parsing():
        elsewhere = dataset.external or dataset.is_virtual
        dtype, shape, chunks = dataset.dtype, dataset.shape[::-1], dataset.chunks
        is_complex = dtype.names == ("real", "imag") and not dtype.hasobject
        if is_complex:
            dtype = np.result_type(dtype["real"], np.complex64)
    if elsewhere:
        raise source.error("keeps its values in other files, which are not opened.")
    source.check_header(shape, dtype)
    source.check_header(chunks or (), dtype)
    with source.parsing():
        values = np.asarray(dataset[()])
        return values["real"] + 1j * values["imag"] if is_complex else values
