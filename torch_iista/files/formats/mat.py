"""MATLAB's .mat, dense or sparse, of any version."""

from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from torch_iista.files.formats.mat5 import extract_variable
from torch_iista.files.formats.mat73 import read_mat73
from torch_iista.files.formats.sparse import densify
from torch_iista.files.options import Source


def read_mat(source: Source) -> np.ndarray:
    """Load the chosen numeric variable as a dense array."""
    with source.path.open("rb") as file:
        if file.read(19) == b"# Created by Octave":
            raise source.error("is in Octave's text format. Save it with: save -v7")
        with source.parsing():
            version, _ = scipy.io.matlab.matfile_version(file)
        if version == 2:
            return read_mat73(source)
        return _load(extract_variable(file, source) if version == 1 else file, source)


def _load(file: BinaryIO, source: Source) -> np.ndarray:
    with source.parsing():
        shapes = {
            name: None if kind == "char" else tuple(map(int, shape))
            for name, shape, kind in scipy.io.whosmat(file)
        }
    name = source.choose(shapes)
    source.check_header(shapes[name] or (), np.float64)
    with source.parsing():
        array = scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
    return densify(array, source) if scipy.sparse.issparse(array) else array
