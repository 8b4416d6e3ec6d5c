"""The self-tuning rule with a learned shrinkage that remembers what earlier layers have seen."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_iista.deepinv.frame import FILTERS, STRIDE
from torch_iista.layers.gains import Gains
from torch_iista.layers.rules.base import Values
from torch_iista.layers.rules.self_tuning import SelfTuning, StandardDescent, StandardState
from torch_iista.support.tensors import copy_with, plus_floor

#: The numbers that sum up a whole picture.
SUMMARY = 32
M = TypeVar("M", bound=nn.Module)


@dataclass(frozen=True)
class RecallingState(StandardState):
    #: (pictures, height, width, channels). The gates' large products run in its dtype.
    memory: Tensor
    #: (pictures, SUMMARY).
    summary: Tensor
    #: The logarithms of the picture's size and, if that is known, of the noise's.
    landmarks: Tensor

    @property
    def knows_noise(self) -> bool:
        return self.landmarks.shape[1] > 1


class Recalling(SelfTuning):
    """Like `Gate`, it fades a coefficient in around a threshold that its neighbours can move.

    They may also correct a coefficient that is let through. The sides of one filter and place pass
    or fail together, and learn from the first part, since an edge in hue is mostly one in
    brightness too. Before training, this is firm thresholding.

    Shapes: codes are (pictures, parts, filters, height, width).
    """

    title, options = "recalling", ("width",)

    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.gather = nn.Linear(FILTERS, width)
        self.gather_sides = at_zero(nn.Linear(FILTERS, width))
        self.combine = nn.Linear(FILTERS, width, bias=False)
        self.survey = perceptron(width + SUMMARY + 2, SUMMARY)
        self.tell = at_zero(nn.Linear(SUMMARY, width, bias=False))
        self.spread = nn.Conv2d(width, width, 3, padding=1)
        self.vote = at_zero(nn.Linear(width, FILTERS))
        self.vote_sides = at_zero(nn.Linear(width, FILTERS))
        self.correct = at_zero(nn.Linear(width, FILTERS, bias=False))
        self.steepness = nn.Parameter(torch.zeros(2, FILTERS))
        self.following = nn.Parameter(torch.zeros(FILTERS))

    def version(self, given: Values, has_groups: bool) -> int:
        """Filters are evenly scaled, so there is nothing for version 2 to measure."""
        return 1

    def advance(self, loss: StandardDescent, state: Any, g: Tensor, gains: Gains) -> Any:
        """The floor takes a noise that is given as the least, however small the residual is."""
        if state.knows_noise:
            noise = state.landmarks[:, 1].exp().view_as(state.units) * STRIDE**2 / FILTERS
            loss = copy_with(loss, least_power=noise**2)
        return super().advance(loss, state, g, gains)

    def shrunk(self, loss: StandardDescent, state: Any, z: Tensor, threshold: Tensor) -> Gains:
        z, threshold, has_sides = z.movedim(2, -1), threshold.movedim(2, -1), z.shape[1] > 1
        # All sizes are multiples of the mean threshold, so the networks have no scale of their own.
        level = plus_floor(threshold.mean((2, 3, 4), keepdim=True).mean(1), 1e-7)
        unit = 1 / level
        if has_sides:
            (z, sides), (threshold, of_sides) = (
                each.tensor_split([1], 1) for each in (z, threshold)
            )
            side_size = ((sides * unit[:, None]).square().mean(1) + 1e-4).sqrt()
        z, threshold = z.squeeze(1), threshold.squeeze(1)
        size = z.abs() * unit
        seen = size.log1p()
        with _precision_of(state):
            combined = self.combine(seen * z.detach().sign())
            evidence = self.gather(seen) + combined.abs()
            if has_sides:
                evidence = evidence + self.gather_sides(side_size.log1p())
            evidence = state.memory.add(evidence, alpha=2).relu()
            overall = 2 * evidence.tanh().mean((1, 2), dtype=z.dtype) - 1
        # This shows how much white noise there is. With it, the model would overrule a given σ,
        # and so fail in plug-and-play, whose noise is not white.
        overall = overall * (not state.knows_noise)
        clues = (state.landmarks - level.flatten(1).log()) / 2
        clues = functional.pad(clues, (0, 2 - clues.shape[1]))
        summary = state.summary + self.survey(torch.cat([overall, state.summary, clues], 1))
        told = self.tell(summary)[:, None, None].to(evidence.dtype)
        with _precision_of(state):
            memory = self.spread(evidence.movedim(-1, 1)).movedim(1, -1) + told
            opinion = 3 * memory.relu()
            votes, correction = self.vote(opinion), self.correct(combined * memory.sigmoid())
            side_votes = self.vote_sides(opinion) if has_sides else votes
        steepness = 4 * self.steepness.exp()
        votes = votes.to(z.dtype).addcmul(steepness[0], size.addcmul(threshold, -unit))
        x = (z.addcmul(correction.to(z.dtype), level) * functional.hardsigmoid(votes))[:, None]
        if has_sides:
            excess = side_size.addcmul(of_sides.mean(1), -unit)
            votes = side_votes.to(z.dtype).addcmul(steepness[1], excess)
            opening = functional.hardsigmoid(votes.addcmul(4 * self.following, seen))
            x = torch.cat([x, sides * opening[:, None]], 1)
        return {"x": x.movedim(-1, 2), "memory": memory, "summary": summary}


def _precision_of(state: RecallingState) -> AbstractContextManager[Any]:
    is_half = state.memory.dtype != state.x.dtype
    return torch.autocast(state.x.device.type, state.memory.dtype) if is_half else nullcontext()


def perceptron(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, SUMMARY), nn.SiLU(), nn.Linear(SUMMARY, outputs))


def at_zero(module: M) -> M:
    """Such a module changes nothing until it is trained."""
    for weight in module.parameters():
        nn.init.zeros_(weight)
    return module
