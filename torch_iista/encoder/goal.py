"""What makes one code better than another."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_iista.encoder.batch import Codes

#: A code explains too little if it leaves this share of ‖y‖.
UNEXPLAINED = 0.6
#: A code with at most this many atoms never counts as dense.
TINY = 8


@dataclass(frozen=True)
class Goal:
    """What is known of signals that have been scaled to norm 1.

    Attributes:
        m: each signal's number of real measurements.
        n: the number of atoms in the whole dictionary.
        nonzeros: each signal's most atoms, if told.
        noise: each signal's noise level, if told.
        rounding: a squared residual that the precision of the caller's data cannot tell from 0.
        most: a bound on each signal's atoms that only saves time, and says nothing of the code.
    """

    m: Tensor
    n: int
    nonzeros: Tensor | None
    noise: Tensor | None
    rounding: float
    most: Tensor | None = None

    @classmethod
    def priced(cls, m: Tensor, n: int, price: Tensor, rounding: float, most: Tensor) -> "Goal":
        """The goal with this penalty for each atom."""
        return cls(m, n, None, (price / (2 * math.log(max(n, 2)))).sqrt(), rounding, most)

    def select(self, rows: Tensor) -> "Goal":
        parts = {name: part[rows] for name, part in vars(self).items() if isinstance(part, Tensor)}
        return replace(self, **parts)  # type: ignore[arg-type]

    @property
    def is_told(self) -> bool:
        return self.nonzeros is not None or self.noise is not None

    @property
    def limit(self) -> Tensor:
        """The most atoms in a code. Told nothing, one measurement is spared to show the noise."""
        most = (self.m if self.is_told else self.m - (self.m > 1).long()).clamp(max=self.n)
        bound = self.most if self.nonzeros is None else self.nonzeros
        return most if bound is None else most.minimum(bound)

    @property
    def price(self) -> Tensor:
        """The penalty for each atom that the caller has set, through `noise`."""
        if self.noise is None:
            return torch.full_like(self.m, self.rounding, dtype=torch.float64)
        return (2 * math.log(self.n) * self.noise**2).clamp(self.rounding, 2)

    def untold(self) -> "Goal":
        """The goal of one who knows nothing, but will not go far beyond `nonzeros`."""
        most = self.most if self.nonzeros is None else 2 * self.nonzeros + 8
        return replace(self, nonzeros=None, noise=None, most=most)

    def is_exact(self, codes: Codes) -> Tensor:
        return codes.misfit <= 16 * self.rounding

    def variance(self, codes: Codes) -> Tensor:
        """That of the noise, as these codes' residuals show it."""
        return codes.misfit / (self.m - codes.size).clamp(min=1)

    def cost(self, codes: Codes) -> Tensor:
        """What the search minimises.

        Told nothing, it is minus the logarithm of a code's probability, up to constants. The
        model has a support of k atoms drawn uniformly, Gaussian coefficients on it, and Gaussian
        noise in the m − k dimensions that they do not span.
        """
        k = codes.size.double()
        if self.is_told:
            return codes.misfit + self.penalty(codes) * k
        free = (self.m - k).clamp(min=0)
        variance = codes.misfit.clamp(min=16 * self.rounding) / free.clamp(min=1)
        fit = free * variance.log() + k.xlogy(codes.energy / k.clamp(min=1))
        choice = math.lgamma(self.n + 1) - (k + 1).lgamma() - (self.n - k + 1).lgamma()
        cost = _parts(codes) * fit + 2 * choice
        # One measurement cannot tell signal from noise, and is taken for signal.
        return cost.masked_fill((k == 0) & (self.m == 1), math.inf).nan_to_num(math.inf)

    def penalty(self, codes: Codes) -> Tensor:
        """How far an atom must lower the squared residual to lower the cost, near these codes."""
        if self.is_told:
            return self.price
        k, variance = codes.size.clamp(min=1), self.variance(codes).clamp(min=self.rounding / 1e3)
        strength = (codes.energy / k / variance).clamp(min=1).log()
        odds = ((self.n - k).clamp(min=1) / (k + 1)).log()
        price = (strength + 2 * odds / _parts(codes)).clamp(min=2)
        return (price * variance).clamp(min=self.rounding)


def _parts(codes: Codes) -> int:
    """The real numbers in a coefficient."""
    return 2 if codes.x.is_complex() else 1


class Best:
    """The best code so far for each signal, beginning with the code of zeros."""

    def __init__(self, goal: Goal, y: Tensor, n: int) -> None:
        self.goal, self.codes = goal, Codes.empty(y, n)
        self.cost = goal.cost(self.codes)

    def offer(self, rows: Tensor, codes: Codes) -> Tensor:
        """Keeps those of these signals' codes that are better, and says which were."""
        goal = self.goal.select(rows)
        cost, former = goal.cost(codes), self.cost[rows]
        margin = 1e-9 * (cost if goal.is_told else goal.m)  # a tie goes to the earlier code
        is_better = (cost + margin < former) & (codes.size <= goal.limit)
        self.codes.put(rows[is_better], codes.select(is_better))
        self.cost[rows] = cost.where(is_better, former)
        return is_better
