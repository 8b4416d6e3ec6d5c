"""What a few products show of a map's singular values, for a map that is new at each call."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_iista.support.tensors import is_on_host, narrowed, safe_divisor, squares, widened

Product = Callable[[Tensor], Tensor]
#: After so many Lanczos steps, the largest power that they found is raised by this factor. It may
#: be short of the true one by a few percent, and a stable step may be twice 1/β.
_STEPS, _MARGIN = 10, 1.1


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
