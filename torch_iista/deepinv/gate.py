"""A learned shrinkage for pictures, in which a coefficient's neighbours count as evidence."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_iista.prox import Prox
from torch_iista.support.tensors import plus_floor, power_floor


class Gate(nn.Module, Prox):
    """Fades a coefficient in around its threshold, which a vote of its neighbours can move.

    An edge is longer than one filter, so a small coefficient among large ones is likely to be
    real. The vote sees sizes only as multiples of the mean threshold, so it has no scale of its
    own. Before training it is 0, which leaves firm thresholding.

    Shapes: codes are (pictures, filters, height, width).
    """

    def __init__(self, filters: int, width: int) -> None:
        super().__init__()
        self.gather = nn.Linear(filters, width)
        self.spread = nn.Conv2d(width, width, 3, padding=1)
        self.survey = nn.Linear(width, width, bias=False)
        self.vote = nn.Linear(width, filters)
        self.steepness = nn.Parameter(torch.zeros(filters))
        for weight in (self.vote.weight, self.vote.bias, self.survey.weight):
            nn.init.zeros_(weight)

    def shrink(self, z: Tensor, threshold: Tensor) -> Tensor:
        z, threshold = z.movedim(1, -1), threshold.movedim(1, -1)
        unit = 1 / plus_floor(threshold.mean((1, 2, 3), keepdim=True), power_floor(z.dtype) ** 0.5)
        size = z.abs() * unit
        evidence = self.gather(size.log1p()).mul(2).relu()
        nearby = self.spread(evidence.movedim(-1, 1)).movedim(1, -1)
        overall = self.survey(evidence.tanh().mean((1, 2), keepdim=True))
        votes = self.vote(3 * (nearby + overall).relu())
        excess = size.addcmul(threshold, -unit)
        opening = functional.hardsigmoid(votes.addcmul(4 * self.steepness.exp(), excess))
        return (z * opening).movedim(-1, 1)
