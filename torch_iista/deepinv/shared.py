"""The form of `SparseReconstructor` whose weights serve any number of channels.

Grey filters code each part of a picture: first its brightness, and then its *sides*, which are its
hues or what is out of phase. A small summary of each picture passes from layer to layer. It starts
from what Φ and y show, gathers what each layer sees, and sets the gains and the last step.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_iista.deepinv.frame import FILTERS, STRIDE, InParts, mixing_for, shifted_cosines
from torch_iista.deepinv.inverse import STEPS
from torch_iista.deepinv.linear import Given
from torch_iista.deepinv.recalling import SUMMARY, Recalling, RecallingState, at_zero, perceptron
from torch_iista.deepinv.stage import Traits, self_tuning_layer
from torch_iista.layers.rules.self_tuning import StandardState
from torch_iista.operators import Convolution
from torch_iista.operators.spectrum import signs
from torch_iista.problems import Problem
from torch_iista.support.tensors import is_concrete, rms, safe_divisor

#: The least damping of the last step, as a share of ‖Φ‖².
_LEAST_DAMPING = 1e-4
#: So little damping hardly harms a picture, but stops a blur's inverse from amplifying the noise.
_SAFE_DAMPING = 0.02
#: Unless σ is given, y is left as it is where it would change by under this share of its detail.
_FAINT = 0.06
#: A layer's least relative γ, under which `prox_l2` may give mostly rounding.
_LEAST_GAMMA = 1e-5
#: A picture's size counts as at most so many times its detail's, as in 99% of training. A faint
#: picture on a high offset would else take the networks far from what they know.
_MOST_OFFSET = 30


class SteeredStage(nn.Module):
    """A self-tuning layer with its own change to the filters. The summary steers τ, ρ and γ."""

    def __init__(self, filters: Tensor, width: int, is_first: bool, is_last: bool) -> None:
        super().__init__()
        self.layer = self_tuning_layer(filters, is_first, is_last, rule=Recalling(width))
        self.offset = nn.Parameter(torch.zeros_like(filters))
        self.steer = at_zero(nn.Linear(SUMMARY, 2 * FILTERS + 3, bias=False))
        #: For τ and for ρ: the power of a filter's exposure, and the sides' own factor.
        self.powers = nn.Parameter(torch.tensor([[0.0], [0.7]]).repeat(1, FILTERS))
        self.sides = nn.Parameter(torch.zeros(2, FILTERS))

    def forward(self, problem: Problem, state: Any, traits: Traits) -> Any:
        steered = 0.3 * self.steer(state.summary)
        of_filters, of_gamma, of_sides = steered.split([2 * FILTERS, 1, 2], 1)
        exposure = traits.exposure.flatten(2)[:, :, None]  # (pictures, parts, 1, filters)
        is_side = torch.arange(exposure.shape[1], device=steered.device).view(-1, 1, 1) > 0
        logarithms = of_filters.view(-1, 1, 2, FILTERS) + self.powers * exposure
        if len(is_side) > 1:
            logarithms = logarithms + is_side * (3 * self.sides + of_sides[:, None, :, None])
        tau, rho = logarithms.exp()[..., None, None].unbind(2)
        gamma = (traits.overall[:, :1] + of_gamma).exp().view(-1, 1, 1, 1, 1)
        gamma = gamma + _LEAST_GAMMA / self.layer.stored_gain("gamma")
        return self.layer(problem, state, tau=tau, rho=rho, gamma=gamma)


@dataclass(frozen=True)
class _Sizes:
    """Root mean squares (pictures, 1) in the units of the pictures. Only their ratios are used."""

    picture: Tensor
    detail: Tensor
    #: That of the noise if it was given, and never quite 0.
    noise: Tensor
    is_known: bool

    @classmethod
    def of(cls, given: Given, traits: Traits) -> "_Sizes":
        detail = rms(given.first - given.mean, 3)[:, None]
        picture = safe_divisor(rms(given.first, 3)[:, None].minimum(_MOST_OFFSET * detail))
        noise = 0 if given.sigma is None else (given.sigma * traits.noise_gain)[:, None]
        return cls(picture, detail, noise + 1e-3 * picture, given.sigma is not None)


class Shared(nn.Module):
    """It has the methods of `Joint`, and two small networks.

    `brief` makes the first summary, and `judge` sets the last step. Both are given logarithms of
    ratios, in which a constant makes the usual ratio about 1.
    """

    stage, bare_steps = SteeredStage, STEPS

    def __init__(self) -> None:
        super().__init__()
        self.brief = perceptron(FILTERS + 6, SUMMARY)
        self.judge = perceptron(SUMMARY + 3, 2)
        at_zero(self.judge[-1])

    @staticmethod
    def filters_for(channels: int) -> Tensor:
        return shifted_cosines(1)

    def dictionary(self, filters: Tensor, given: Given) -> InParts:
        grey = Convolution(filters, STRIDE).for_steps().bind(given.first[:, :1])
        return InParts(grey, mixing_for(given.mean))

    def start(self, state: StandardState, traits: Traits, given: Given, half: Any) -> Any:
        """`half` is the dtype in which the gates' convolutions run, or None for the usual one."""
        sizes, channels = _Sizes.of(given, traits), given.first.shape[1]
        flags = sizes.picture.new_tensor([channels == 2, channels > 2, sizes.is_known])
        seen = [
            traits.exposure.mean(1).flatten(1) / 2,
            traits.overall,
            flags.expand(len(given.y), -1),
            sizes.is_known * (10 * sizes.noise / sizes.picture).log() / 2,
        ]
        known = [0.1 * sizes.picture, *[sizes.noise] * sizes.is_known]
        return RecallingState(
            **vars(state),
            memory=state.x.new_zeros((len(given.y), 1, 1, 1), dtype=half),
            summary=self.brief(torch.cat(seen, 1)),
            landmarks=(torch.cat(known, 1) / state.units.flatten(1)).log(),
        )

    def finish(self, picture: Tensor, state: Any, traits: Traits, given: Given) -> Tensor:
        """A step towards the measurements: nearly the whole way if they seem to be exact."""
        sensing, sizes = given.sensing, _Sizes.of(given, traits)
        residual, largest = given.y - sensing(picture), sensing.spectrum.largest
        _warn_of_divergence(residual, given)
        least = 1e-4 * sizes.picture
        back = rms(sensing.adjoint(residual), 3)
        left = (back / largest)[:, None] + least
        detail = sizes.detail + least
        ratios = torch.cat([30 * left / sizes.picture, 3 * left / detail, left / sizes.noise], 1)
        clues = ratios.log() * ratios.new_tensor([1, 1, sizes.is_known]) / 2
        judged = 3 * self.judge(torch.cat([state.summary, clues], 1))
        kept, damping = (2 - judged[:, 0]).sigmoid(), (judged[:, 1] - 3).sigmoid()
        if not self.training:  # in training, it must learn to do without this restraint
            taken = (kept + damping) / (1 + damping)
            most = _share_to_take(back, taken, given, detail[:, 0])
            safe = damping.minimum(most).clamp(max=_SAFE_DAMPING)
            kept, damping = kept.minimum(most), safe.maximum(damping * most)
        step = sensing.damped_inverse(residual, largest * (damping + _LEAST_DAMPING))
        return picture + sensing.for_each_signal(1 - kept) * step


def _share_to_take(back: Tensor, taken: Tensor, given: Given, detail: Tensor) -> Tensor:
    """For each picture, how much of the residual may pass for noise, from 0 to 1.

    Args:
        back: the root mean square of Φᴴ times the residual.
        taken: the share that the last step would leave out, if Φ were a mask.
        detail: the root mean square of the pictures' detail.
    """
    sensing, spectrum = given.sensing, given.sensing.spectrum
    white = sensing.adjoint(signs(given.y, given.y.ndim - 1))
    left = back / safe_divisor(rms(white, 3))
    if given.sigma is not None:
        allowed = given.sigma * (1 + 3 / white[0].numel() ** 0.5)  # a draw may be a little stronger
        return (allowed / safe_divisor(left.maximum(allowed))).square()
    # So faint a change is as likely to be the picture's own grain. Only where Φ keeps or drops
    # each direction whole is it safe to undo: undoing a blur would amplify the noise.
    is_whole = spectrum.mean > 0.95 * spectrum.largest * spectrum.rank_share
    change = taken * left / (spectrum.largest.sqrt() * detail)
    return (change / _FAINT - 1).clamp(0, 1).where(is_whole, 1)


def _warn_of_divergence(residual: Tensor, given: Given) -> None:
    """Learned steps have no bound, and the last step would hide that they went astray."""
    left, detail, whole = (rms(each, each.ndim - 1) for each in (residual, given.detail, given.y))
    if is_concrete(left) and not (left <= 2 * detail + 1e-3 * whole).all():
        warnings.warn(
            "the layers diverged: their picture fits y far worse than a blurred one does. This "
            "physics may be unlike any that the weights were trained on, so train them on it, or "
            "use the untrained SparseReconstructor()",
            stacklevel=2,
        )
