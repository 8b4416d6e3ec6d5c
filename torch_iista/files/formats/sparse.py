"""SciPy's sparse matrices, as .mat and .npz files hold them."""

from typing import Any

import numpy as np

from torch_iista.files.options import Source


def densify(matrix: Any, source: Source) -> np.ndarray:
    """The dense form of a sparse matrix, once its size and its indices have been checked."""
    source.check_header(matrix.shape, matrix.dtype)
    with source.parsing():
        # SciPy's compiled code trusts the indices, and a bad one would write outside the array.
        if matrix.format in ("csr", "csc", "bsr"):
            matrix.check_format(full_check=True)
            if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # not checked if it ends at 0
                raise ValueError("the index pointers decrease")
        return matrix.toarray()
