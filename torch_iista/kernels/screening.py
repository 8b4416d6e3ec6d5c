"""Finding the codes that the judge must look at, at a cost that only grows with their non-zeros."""

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import kernel


@kernel
def mark_suspects(
    atoms: ndarray, y: ndarray, x: ndarray, most_left: ndarray, residual: ndarray, marks: ndarray
) -> int:
    """Marks each code with k non-zeros that leaves over most_left[k] of y, or has more than y has.

    `atoms` is Aᵀ, and `residual` is room for one signal. It returns the number of marks.
    """
    marked = 0
    for signal in range(len(y)):
        size, heard, k, left = 0.0, 0, 0, 0.0
        for row in range(len(residual)):
            residual[row] = y[signal, row]
            size += np.float64(residual[row]) ** 2
            heard += residual[row] != 0
        for atom in range(len(atoms)):
            weight = x[signal, atom]
            if weight != 0:
                k += 1
                for row in range(len(residual)):
                    residual[row] -= weight * atoms[atom, row]
        for row in range(len(residual)):
            left += np.float64(residual[row]) ** 2
        is_in_range = 1e-200 < size < 1e200  # or else squares may have been lost
        is_clear = is_in_range and k <= heard and np.sqrt(left / size) <= most_left[k]
        marks[signal] = not is_clear
        marked += not is_clear
    return marked
