"""Products of row vectors with a matrix that is stored as panels.

A panel is one vector's width of columns, so a matrix (k, n) becomes (n/lanes, k, lanes). The
sparse and dense products add rows in the same order, and so agree to the last bit.
"""

import numpy as np
from numpy import ndarray

from torch_iista.kernels.compiler import jit
from torch_iista.kernels.vectors import (
    VECTOR_BYTES,
    add_scaled,
    lanes_of,
    load,
    lowest_bit,
    nonzero_bits,
    store,
    zeros,
)

_CACHE_LINE = 64


def padded(length: int, dtype: np.dtype) -> int:
    """The length rounded up to whole vectors."""
    return length + -length % (VECTOR_BYTES // dtype.itemsize)


def aligned_zeros(count: int, dtype: np.dtype) -> ndarray:
    """Zeros that start on a cache line, since a load across two lines costs double."""
    memory = np.zeros(count + _CACHE_LINE, dtype)
    first = -memory.__array_interface__["data"][0] % _CACHE_LINE // dtype.itemsize
    return memory[first : first + count]


def aligned_rows(count: int, length: int, dtype: np.dtype) -> ndarray:
    """Rows of zeros, each padded to whole vectors."""
    width = padded(length, dtype)
    return aligned_zeros(count * width, dtype).reshape(count, width)


def to_panels(matrix: ndarray) -> ndarray:
    height, width = matrix.shape
    lanes = VECTOR_BYTES // matrix.itemsize
    count = padded(width, matrix.dtype) // lanes
    panels = aligned_zeros(count * height * lanes, matrix.dtype).reshape(count, height, lanes)
    for panel, first in zip(panels, range(0, width, lanes), strict=True):
        panel[:, : width - first] = matrix[:, first : first + lanes]
    return panels


@jit
def find_support(x: ndarray, support: ndarray) -> int:
    """Lists the places of x's non-zeros in `support`, as long as x, and returns their number."""
    count = 0
    for first in range(0, len(x), 64):  # each exit from the loop over bits is a mispredicted jump
        bits = 0
        for offset in range(0, min(64, len(x) - first), lanes_of(x)):
            bits |= nonzero_bits(load(x, first + offset)) << offset
        while bits:
            support[np.uintp(count)] = first + lowest_bit(bits)
            bits &= bits - 1
            count += 1
    return count


@jit
def sparse_product(
    x: ndarray,
    support: ndarray,
    panels: ndarray,
    out: ndarray,
    minus: ndarray | None = None,
    backwards: bool = False,
) -> None:
    """out = x·M, less any `minus`, reading only the rows of M on x's support.

    A caller that alternates `backwards` starts on the panels that are still in the L1 cache.
    """
    lanes, last = lanes_of(x), len(panels) - 1
    # 0·∞ puts NaN in x's padding, for which M has no rows.
    while len(support) and support[-1] >= panels.shape[1]:
        support = support[:-1]
    # Four panels at a time give enough independent sums to hide the latency of each.
    for first in range(0, len(panels), 4):
        a = last - last % 4 - first if backwards else first
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        panel_a, panel_b, panel_c, panel_d = panels[a], panels[b], panels[c], panels[d]
        sum_a = sum_b = sum_c = sum_d = zeros(x)
        for j in support:
            sum_a = add_scaled(sum_a, x[j], load(panel_a, j * lanes))
            sum_b = add_scaled(sum_b, x[j], load(panel_b, j * lanes))
            sum_c = add_scaled(sum_c, x[j], load(panel_c, j * lanes))
            sum_d = add_scaled(sum_d, x[j], load(panel_d, j * lanes))
        for panel, total in ((a, sum_a), (b, sum_b), (c, sum_c), (d, sum_d)):
            if minus is not None:
                total = add_scaled(total, x.dtype.type(-1), load(minus, panel * lanes))
            store(out, panel * lanes, total)


@jit
def dense_product(work: ndarray, slots: ndarray, source: int, panels: ndarray, target: int) -> None:
    """work[slot, target] = work[slot, source]·M for each slot; four share each load of M."""
    lanes = lanes_of(work)
    in_fours = len(slots) - len(slots) % 4
    for p in range(len(panels)):
        panel = panels[p]
        for i in range(0, in_fours, 4):
            a, b, c, d = work[slots[i]], work[slots[i + 1]], work[slots[i + 2]], work[slots[i + 3]]
            xa, xb, xc, xd = a[source], b[source], c[source], d[source]
            sum_a = sum_b = sum_c = sum_d = zeros(work)
            for j in range(len(panel)):
                row = load(panel, j * lanes)
                sum_a, sum_b = add_scaled(sum_a, xa[j], row), add_scaled(sum_b, xb[j], row)
                sum_c, sum_d = add_scaled(sum_c, xc[j], row), add_scaled(sum_d, xd[j], row)
            store(a[target], p * lanes, sum_a)
            store(b[target], p * lanes, sum_b)
            store(c[target], p * lanes, sum_c)
            store(d[target], p * lanes, sum_d)
        for slot in slots[in_fours:]:
            x, total = work[slot, source], zeros(work)
            for j in range(len(panel)):
                total = add_scaled(total, x[j], load(panel, j * lanes))
            store(work[slot, target], p * lanes, total)


@jit
def add_rows(x: ndarray, support: ndarray, rows: ndarray, out: ndarray) -> None:
    """out = x·M like `sparse_product`, for an M that is stored as padded rows."""
    lanes, width = lanes_of(x), rows.shape[1]
    for a in range(0, width, 4 * lanes):
        last = width - lanes
        b, c, d = min(a + lanes, last), min(a + 2 * lanes, last), min(a + 3 * lanes, last)
        sum_a = sum_b = sum_c = sum_d = zeros(x)
        for j in support:
            row, scale = rows[j], x[j]
            sum_a = add_scaled(sum_a, scale, load(row, a))
            sum_b = add_scaled(sum_b, scale, load(row, b))
            sum_c = add_scaled(sum_c, scale, load(row, c))
            sum_d = add_scaled(sum_d, scale, load(row, d))
        store(out, a, sum_a)
        store(out, b, sum_b)
        store(out, c, sum_c)
        store(out, d, sum_d)


@jit
def dot(a: ndarray, b: ndarray) -> float:
    """Over the length of a."""
    total = a.dtype.type(0)
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@jit
def shrink(z: float, threshold: float, nonnegative: bool) -> float:
    removed = threshold if z > threshold else z
    return z - (removed if nonnegative or removed > -threshold else -threshold)


@jit
def fill(out: ndarray, value: float) -> None:
    for j in range(len(out)):
        out[j] = value
