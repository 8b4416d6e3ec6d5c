"""Measuring a linear map that can only be applied."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torch_iista.operators.spectrum import Product, lanczos, uneven_columns
from torch_iista.support.tensors import (
    copy_with,
    full_precision,
    is_concrete,
    is_on_host,
    narrowed,
    norm,
    safe_divisor,
    widened,
)

_PROBES = 4
#: The share of ‖A‖² by which the estimate may fall short, and the chance that it falls further.
_SHORTFALL = 0.02
_RISK = 1e-12


class Probe:
    """What random codes show of a pair of functions: their shapes, their norms and their faults.

    Functions that answer one code with several rows differ by signal, and get norms for each.
    """

    #: Whether `forward` gives complex numbers, as it may for real codes too.
    gives_complex = False
    #: What `uneven_columns` found.
    column_shares: Tensor | None = None

    def __init__(
        self,
        code_shape: Sequence[int],
        dtype: torch.dtype,
        device: torch.device | str | None,
        known_norm: float | None = None,
        signals: int = 1,
    ) -> None:
        self.code = _noise((signals, *code_shape), dtype, seed=0).to(device)
        self.known_norm, self.response = known_norm, self.code.new_empty(0)

    def refreshed(self, forward: Product, adjoint: Product) -> Self:
        """Checks and measures the functions, unless they answer the probe as they last did."""
        with torch.inference_mode(False), full_precision(self.code.device):
            response = forward(self.code)
            self.requires_grad, self.gives_complex = response.requires_grad, response.is_complex()
            if not is_concrete(response):  # where only shapes count
                self.squared_norm = self.typical_norm = response.real.new_ones(())
                self.signals, self.signal_shape = len(response), tuple(response.shape[1:])
            elif response.dtype != self.response.dtype or not torch.equal(response, self.response):
                with torch.no_grad():
                    self._measure(forward, adjoint, response)
                self.response = response.detach().clone()
        return self

    def moved(self, like: Tensor) -> "Probe":
        """A probe of this dtype and device. It keeps the old norms until it is refreshed."""
        shape = self.code.shape
        fresh = Probe(shape[1:], like.dtype, like.device, self.known_norm, shape[0])
        for name in ("squared_norm", "typical_norm", "column_shares"):
            if (old := getattr(self, name)) is None:
                continue
            kept = like.real.new_ones(old.shape) if old.is_meta else narrowed(old, like)
            setattr(fresh, name, kept)
        return copy_with(self, **vars(fresh))

    def _measure(self, forward: Product, adjoint: Product, response: Tensor) -> None:
        x, signals = self.code, len(response) if response.ndim > 1 else 0
        dtypes = x.dtype, x.dtype.to_complex()
        if signals and response.dtype in dtypes:
            x = _noise((signals if signals > 1 else _PROBES, *x.shape[1:]), x.dtype, 0).to(x.device)
            response = forward(x)
        if response.ndim < 2 or len(response) != len(x) or response.dtype not in dtypes:
            raise ValueError(
                f"forward must keep the batch dimension and the dtype, but made {response.dtype} "
                f"{tuple(response.shape)} of {x.dtype} {tuple(x.shape)}"
            )
        if not response.isfinite().all():
            raise ValueError("forward must be linear, but gave NaN or infinite values")
        _check_adjoint(adjoint, x, response)
        out, into = (widened(each).reshape(signals, -1).norm(dim=1) for each in (response, x))
        gain, known = out / into, self.known_norm
        if known is None:
            power = _squared_norm_bound(forward, adjoint, x[:signals])
        elif (least := gain.max() ** 2) * 0.999 <= known < math.inf:
            power = torch.full_like(gain, known)
        else:
            raise ValueError(f"squared_norm={known} is no bound: ‖A‖² is at least {least:.4g}")
        shape = (signals, *[1] * (x.ndim - 1)) if signals > 1 else ()
        self.signals, self.signal_shape = signals, tuple(response.shape[1:])
        self.squared_norm = rounded_norm(power.reshape(shape), x)
        self.typical_norm = safe_divisor(narrowed(gain.reshape(shape), x))
        shares = uneven_columns(
            lambda y: adjoint(y) / self.typical_norm,
            response[:signals],
            response.ndim - 1,
            x.ndim - 1,
        )
        self.column_shares = shares if shares is None or signals > 1 else shares[0]


def rounded_norm(squared_norm: Tensor, like: Tensor) -> Tensor:
    """‖A‖², from double precision to that of `like`. Raises if that cannot hold it."""
    limits = torch.finfo(like.dtype)
    if is_on_host(squared_norm):
        too_small = (squared_norm > 0) & (squared_norm < limits.tiny)
        if (too_small | (squared_norm > limits.max)).any():
            raise ValueError(f"‖A‖² is out of range for {like.dtype}: rescale A, or use float64")
    return narrowed(squared_norm, like)


def _check_adjoint(adjoint: Product, x: Tensor, response: Tensor) -> None:
    size = safe_divisor(norm(response.flatten(), (0,)))
    noise = _noise(response.shape, response.dtype, seed=1).to(x.device)
    # Half of y lies along Ax: with noise alone, both sides would be near 0 in any case.
    y = response / size + noise / noise.norm()
    back = adjoint(y)
    if (back.shape, back.dtype) != (x.shape, x.dtype):
        hint = ": return its real part for real codes, or give a complex dtype for complex ones"
        raise ValueError(
            f"adjoint must return {x.dtype} of shape {tuple(x.shape)}, not {back.dtype} of shape "
            f"{tuple(back.shape)}" + hint * (back.is_complex() and not x.is_complex())
        )
    left, right = ((widened(a).conj() * widened(b)).sum() for a, b in ((y, response), (back, x)))
    left = left if x.is_complex() else left.real
    if not (left - right).abs() <= torch.finfo(x.dtype).eps ** 0.5 * size.item():
        raise ValueError(
            f"adjoint is not the adjoint of a linear forward: ⟨Ax, y⟩ = {left.item():.6g}, "
            f"but ⟨x, Aᴴy⟩ = {right.item():.6g}"
        )


def _squared_norm_bound(forward: Product, adjoint: Product, noise: Tensor) -> Tensor:
    """For each row of `noise`, a number between ‖A‖₂² and 1.021·‖A‖₂², by Lanczos steps on AᴴA.

    An estimate that has stopped rising may still be low, when many singular values sit just under
    the largest. So the number of steps k is set beforehand. From Gaussian `noise` in n dimensions,
    the chance of a shortfall ε is at most 1.648·√n·exp(−(2k − 1)·√ε), whatever the spectrum
    (Kuczyński and Woźniakowski, 1992).
    """

    def gram(vector: Tensor) -> Tensor:
        return widened(adjoint(forward(narrowed(vector, noise).view(noise.shape)))).flatten(1)

    exponent = math.log(1.648 * math.sqrt(2 * noise[0].numel()) / _RISK)
    steps = math.ceil((exponent / math.sqrt(_SHORTFALL) + 1) / 2)
    start = torch.nn.functional.normalize(widened(noise).flatten(1))
    tridiagonal, _ = lanczos(gram, start, 1, steps, torch.finfo(noise.dtype).eps, may_stall=True)
    if not tridiagonal.isfinite().all():
        return torch.full_like(tridiagonal[:, 0, 0], math.inf)
    return torch.linalg.eigvalsh(tridiagonal)[:, -1] / (1 - _SHORTFALL)


def _noise(shape: Sequence[int], dtype: torch.dtype, seed: int) -> Tensor:
    """Drawn apart from the caller's random stream, and from the small seeds of the caller's A."""
    generator = torch.Generator().manual_seed(0x11574 + seed)
    with torch.inference_mode(False):
        return torch.randn(shape, generator=generator, dtype=dtype, device="cpu")
