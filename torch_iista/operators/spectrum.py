"""What a few products show of a map's singular values, for a map that is new at each call."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_iista.support.tensors import (
    is_concrete,
    is_on_host,
    narrowed,
    safe_divisor,
    squares,
    widened,
)

Product = Callable[[Tensor], Tensor]
#: After so many Lanczos steps, the largest power that they found is raised by this factor. It may
#: be short of the true one by a few percent, and a stable step may be twice 1/β.
_STEPS, _MARGIN = 10, 1.1
#: Columns are uneven if their norms differ by this factor, which the estimate's error does not.
UNEVEN_COLUMNS = 4.0
#: The products that show whether columns may be uneven, and those that measure them.
_GLANCES, _PROBES = 4, 32


class Spectrum:
    """The eigenvalues s² of ΦᴴΦ for each signal, as the quadrature of a short Lanczos run.

    The run is exact, and ends early, if s takes few values, as for a mask. Every tensor has the
    batch's shape, and passes gradients to Φ.

    Args:
        gram: u ↦ ΦᴴΦu.
        like: a batch of what Φ takes.
        ndim: the dimensions of one signal of `like`.
    """

    def __init__(self, gram: Product, like: Tensor, ndim: int) -> None:
        least = 4 * torch.finfo(like.dtype).eps ** 0.5
        start = signs(like, ndim) / math.sqrt(math.prod(like.shape[-ndim:]))
        self.tridiagonal, is_open = lanczos(gram, start, ndim, _STEPS, least)
        first_row = self.tridiagonal[..., 0, :]
        #: The mean of s², which is the squared norm of an average column.
        self.mean = safe_divisor(first_row[..., 0])
        #: The effective rank, as a share of the columns: for a mask, the share that it keeps.
        self.rank_share = 1 / (1 + (first_row[..., 1:].sum(-1) / self.mean) ** 2)
        largest = torch.linalg.eigvalsh(widened(self.tridiagonal).nan_to_num())[..., -1]
        margin = torch.full_like(self.mean, _MARGIN).where(is_open, 1 + least)
        #: ‖Φ‖², from above.
        self.largest = safe_divisor(narrowed(largest, self.mean)) * margin

    def whitened_mean(self, gamma: Tensor) -> Tensor:
        """The mean of s²/(s² + γ)."""
        T = self.tridiagonal
        damped = T + gamma[..., None, None] * torch.eye(T.shape[-1], dtype=T.dtype, device=T.device)
        return safe_divisor(torch.linalg.solve_ex(damped, T[..., :1])[0][..., 0, 0])


def lanczos(
    gram: Product, vector: Tensor, ndim: int, steps: int, least: float, may_stall: bool = False
) -> tuple[Tensor, Tensor]:
    """The tridiagonal matrix of `gram` for each unit vector, and whether its run is still open.

    A run has found every eigenvalue once a coupling is under the share `least` of the diagonal.
    Checking for that stalls a GPU, so there every step is taken unless `may_stall`.
    """
    dims, batch = tuple(range(-ndim, 0)), vector.shape[:-ndim]
    previous = torch.zeros_like(vector)
    diagonals, couplings = [], [vector.real.new_zeros(batch + (1,) * ndim)]
    for _ in range(steps):
        image = gram(vector) - couplings[-1] * previous
        diagonals.append((vector.conj() * image).real.sum(dims, keepdim=True))
        image = image - diagonals[-1] * vector
        scale = safe_divisor(diagonals[0].maximum(diagonals[-1]).detach())
        rest = squares(image / scale).sum(dims, keepdim=True)
        is_open = rest > least**2
        length = scale * torch.where(is_open, rest, 1.0).sqrt()
        couplings.append(is_open * length)
        previous, vector = vector, is_open * image / length
        if (may_stall or is_on_host(is_open)) and not is_open.any():
            break
    diagonal, coupling = (torch.cat(each, -1).flatten(-ndim) for each in (diagonals, couplings))
    beside = coupling[..., 1:-1]
    tridiagonal = diagonal.diag_embed() + beside.diag_embed(1) + beside.diag_embed(-1)
    return tridiagonal, is_open.reshape(batch)


def signs(like: Tensor, ndim: int) -> Tensor:
    """Signs that look random, and are the same for every signal, device and call."""
    shape = like.shape[-ndim:]
    bits = torch.arange(1, math.prod(shape) + 1, device=like.device)
    for multiplier in (0x45D9F3B, 0x2C1B3C6D, 0x297A2D39):
        bits = (bits ^ (bits >> 15)) * multiplier & 0xFFFFFFFF
    return (2 * (bits >> 31) - 1).to(like.dtype).view(shape).expand(like.shape)


def uneven_columns(adjoint: Product, like: Tensor, ndim: int, code_ndim: int) -> Tensor | None:
    """For each signal, the norms of columns that are taken to have norm 1, or 1s if they are even.

    A norm is 0 for a column that is hidden. None stands for 1s throughout.

    Args:
        adjoint: y ↦ Aᴴy.
        like: a batch of measurements.
        ndim: the dimensions of one signal of `like`.
        code_ndim: those of one code.
    """
    dims, shape = tuple(range(-code_ndim, 0)), like.shape[-ndim:]
    if not like.numel():
        return None
    bits = signs(like.real.new_empty(4, *shape), ndim + 1)
    bits = torch.complex(bits[:2], bits[2:]) if like.is_complex() else bits
    turns = torch.arange(shape.numel(), device=like.device).view(shape)

    def powers(count: int, bits: Tensor) -> Tensor:
        """Each probe takes its own rows, so this is exact if a column has one entry in each."""
        total: Any = 0
        for turn in range(count):
            image = adjoint((bits * (turns % count == turn)).expand(like.shape).contiguous())
            total = total + squares(image)
        return total / 2 if image.is_complex() else total

    least = (8 * torch.finfo(like.dtype).eps) ** 2
    with torch.no_grad():
        rough = powers(_GLANCES, bits[0])
        logs = (rough / safe_divisor(rough.mean(dims, keepdim=True))).clamp(min=least).log()
        # By chance alone, their variance is 0.65, and hardly one in 10⁷ is above ln 10.
        spread = squares(logs - logs.mean(dims, keepdim=True)).mean(dims, keepdim=True)
        is_suspect = (spread > 1) | (logs.amax(dims, keepdim=True) > 2.3)
    if is_concrete(logs) and not is_suspect.any():
        return None
    power = powers(_PROBES, bits[1])
    lowest, highest = power.amin(dims, keepdim=True), power.amax(dims, keepdim=True)
    is_uneven = is_suspect & (highest > UNEVEN_COLUMNS**2 * lowest)
    if is_concrete(logs) and not is_uneven.any():
        return None
    return (safe_divisor(power).sqrt() * (power > least * highest)).where(is_uneven, 1)
