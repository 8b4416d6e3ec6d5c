"""One layer of a `SparseReconstructor`, with gains that respond to the measurement."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_iista.deepinv.gate import Gate
from torch_iista.layers import IISTALayer, Relative, State
from torch_iista.operators import Composed
from torch_iista.operators.spectrum import signs
from torch_iista.problems import Problem
from torch_iista.support.tensors import norm, rms, safe_divisor


@dataclass(frozen=True)
class Traits:
    """What Φ and y show before any layer runs, as logarithms that are near 0 in a usual case."""

    #: (pictures, 2): the noise as far as Φ sets it apart, and the share that Φ measures.
    overall: Tensor
    #: How much of white noise in y reaches each filter. It broadcasts to the codes.
    exposure: Tensor
    #: (pictures,), and no logarithm: the size in the picture of white noise of size 1 in y.
    noise_gain: Tensor | float = 1.0

    @classmethod
    def of(cls, A: Composed, y: Tensor) -> "Traits":
        sensing, dims = A.sensing, tuple(range(1, y.ndim))
        largest, share = sensing.spectrum.largest, sensing.spectrum.rank_share
        # Where Φ lets almost nothing through, as a blur at high frequencies, y holds only noise.
        unexplained = y - sensing(sensing.damped_inverse(y, 0.003 * largest))
        noise = (norm(unexplained, dims) / safe_divisor(norm(y, dims))).flatten()
        overall = torch.stack([10 * noise + 0.1, 2 * share.clamp(min=0.02)], 1)
        white = sensing.damped_inverse(signs(y, y.ndim - 1), 0.1 * largest)
        power = A.dictionary.adjoint(white).square().mean((-2, -1), keepdim=True)
        mean = power.mean(tuple(range(1, power.ndim)), keepdim=True)
        exposure = power / safe_divisor(mean) + 0.05
        return cls(overall.log(), exposure.log() / 2, rms(white, 3))


def self_tuning_layer(filters: Tensor, is_first: bool, is_last: bool, **form: Any) -> IISTALayer:
    """With gains for each filter, which restore pictures before they are trained."""
    for_each_filter = partial(torch.full, (len(filters), 1, 1), device="cpu")
    return IISTALayer(
        k_i=for_each_filter(0.05),
        alpha=0.999 if is_first else for_each_filter(0.3),  # λ starts at its floor
        tau=for_each_filter(0.8),
        # The frame is redundant, so a lower floor would let it fit the noise.
        rho=for_each_filter(5.5),
        kappa=for_each_filter(0.05),
        rise=0.1,
        gamma=Relative(0.1),
        lambda0=0.0,
        learn=["tau", "rho", "kappa", "rise", "gamma"]
        + ["alpha"] * (not is_first)
        + ["k_i"] * (not is_last),
        constrained=False,
        **form,
    ).to(filters)


class Stage(nn.Module):
    """A self-tuning layer, and its own change to the filters that all layers share.

    Its τ, ρ and γ are multiplied by learned powers of the `Traits`.
    """

    def __init__(self, filters: Tensor, width: int, is_first: bool, is_last: bool) -> None:
        super().__init__()
        count = len(filters)
        gate = Gate(count, width)
        self.layer = self_tuning_layer(filters, is_first, is_last, prox=gate, self_tuning=True)
        self.layer._version = 1  # which is the same for filters, and adds no entry to their files
        self.offset = nn.Parameter(torch.zeros_like(filters))
        self.tau_powers = nn.Parameter(torch.zeros(3, count))
        self.rho_powers = nn.Parameter(torch.tensor([[0.0], [0.0], [0.7]]).repeat(1, count))
        self.gamma_powers = nn.Parameter(torch.tensor([[1.0], [0.0]]))

    def forward(self, problem: Problem, state: State, traits: Traits) -> State:
        def factor(powers: Tensor) -> Tensor:
            exponent = (traits.overall @ powers[:2])[..., None, None]
            if len(powers) > 2:
                exponent = exponent + traits.exposure * powers[2, :, None, None]
            return exponent.exp()

        powers = {"tau": self.tau_powers, "rho": self.rho_powers, "gamma": self.gamma_powers}
        return self.layer(problem, state, **{name: factor(each) for name, each in powers.items()})
