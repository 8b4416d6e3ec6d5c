"""A bound on the norm of a linear map that can only be applied."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_iista.tensors import widened

#: The share of ‖A‖² by which the estimate may fall short, and the chance that it falls further.
_SHORTFALL = 0.02
_RISK = 1e-12


def squared_norm_bound(
    forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor], noise: Tensor
) -> float:
    """A number between ‖A‖₂² and 1.021·‖A‖₂², from Lanczos steps on AᴴA.

    An estimate that has stopped rising may still be low, when many singular values sit just under
    the largest. So the number of steps k is set beforehand. From Gaussian `noise` in n dimensions,
    the chance of a shortfall ε is at most 1.648·√n·exp(−(2k − 1)·√ε), whatever the spectrum
    (Kuczyński and Woźniakowski, 1992).
    """
    exponent = math.log(1.648 * math.sqrt(2 * noise.numel()) / _RISK)
    steps = math.ceil((exponent / math.sqrt(_SHORTFALL) + 1) / 2)
    tridiagonal = torch.zeros(steps + 1, steps + 1, dtype=torch.float64, device="cpu")
    vector = widened(noise) / noise.norm()
    previous, coupling = torch.zeros_like(vector), 0.0
    for k in range(steps):
        image = widened(adjoint(forward(vector.to(noise.dtype)))) - coupling * previous
        diagonal = (vector.conj() * image).real.sum().item()
        image = image - diagonal * vector
        coupling = image.norm().item()
        if not math.isfinite(coupling):
            return math.inf
        tridiagonal[k, k] = diagonal
        if coupling <= torch.finfo(noise.dtype).eps * diagonal:  # every eigenvalue is found
            break
        tridiagonal[k + 1, k] = coupling
        previous, vector = vector, image / coupling
    return torch.linalg.eigvalsh(tridiagonal[:steps, :steps])[-1].item() / (1 - _SHORTFALL)
