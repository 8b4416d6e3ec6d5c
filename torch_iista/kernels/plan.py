"""What the kernels need of a matrix and of a stack of layers, made once and kept."""

from collections.abc import Hashable
from functools import cached_property
from itertools import chain
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torch_iista.kernels.layout import GAIN_NAMES, GAMMA, Matrices, Schedule
from torch_iista.kernels.products import aligned_rows, to_panels
from torch_iista.layers import AdaptiveIISTALayer, Layer
from torch_iista.layers.adaptive import power_floor
from torch_iista.operators import Matrix
from torch_iista.operators.whitening import SpectralWhitening
from torch_iista.problems import LeastSquares
from torch_iista.prox import NonNegative

#: The most memory that a Gram matrix may take. A plan keeps two, as `sparse_encode` uses.
LARGEST_GRAM_BYTES = 2**28
#: How many stacks of layers a plan remembers the gains of.
_REMEMBERED = 16

_plans: WeakKeyDictionary[Matrix, dict[bool, "Plan"]] = WeakKeyDictionary()


def plan_for(matrix: Matrix, layer: Layer) -> "Plan":
    plans, is_adaptive = _plans.setdefault(matrix, {}), isinstance(layer, AdaptiveIISTALayer)
    if is_adaptive not in plans:
        plans[is_adaptive] = Plan(matrix, is_adaptive)
    return plans[is_adaptive]


def gain_table(matrix: Matrix, steps: list[Layer]) -> Tensor:
    """The gains in force as a differentiable tensor (depth, GAIN_NAMES)."""
    problem = LeastSquares(matrix, matrix.A.new_zeros(0, len(matrix.A)))
    first = steps[0]
    if isinstance(first, AdaptiveIISTALayer):
        # All depths at once: layer by layer, this would take longer than the kernels do.
        gains = {}
        for name, key in first.keys.items():
            stored = torch.stack([getattr(layer, key) for layer in steps])[:, None]
            gains[name] = first.value_of(name, stored).to(matrix.A)
        gains = first.resolve(problem, gains)
    else:
        each = [layer.gains(problem) for layer in steps]
        gains = {name: torch.stack([one[name] for one in each])[:, None] for name in each[0]}
    absent = matrix.A.new_zeros(len(steps), 1)
    return torch.cat([gains.get(name, absent) for name in GAIN_NAMES], dim=1)


class Plan:
    """One matrix, packed for one of the two rules. It holds no reference to the `Matrix`."""

    def __init__(self, matrix: Matrix, is_adaptive: bool) -> None:
        # A constant matrix is always whitened spectrally.
        self.whitening = (
            cast(SpectralWhitening, matrix.normalized.whitening) if is_adaptive else None
        )
        if self.whitening is None:
            self.rows, basis = matrix.A.detach(), matrix.A.new_zeros(0, 0)
            inverse_norms = torch.ones_like(self.rows[0])
        else:
            self.rows, basis = self.whitening.rows, self.whitening.basis
            inverse_norms = 1 / matrix.atom_norms
        nothing = _panels(basis[:0, :0])
        self._residual_form = Matrices(
            _panels(self.rows),
            _panels(self.rows.T),
            _panels(basis),
            inverse_norms.numpy(),
            gram=nothing,
            pullback=nothing,
        )
        self._gram_forms: dict[float, Matrices] = {}
        self._schedules: dict[Hashable, Schedule] = {}
        self._views: tuple[tuple[int, ...], list[memoryview]] = (), []

    @cached_property
    def atoms(self) -> np.ndarray:
        """Rᵀ, with its rows padded to whole vectors."""
        rows = self.rows.numpy()
        atoms = aligned_rows(rows.shape[1], len(rows), rows.dtype)
        atoms[:, : len(rows)] = rows.T
        return atoms

    def schedule(self, table: Tensor, layer: Layer) -> Schedule:
        table = table.detach()
        if np.isnan(table.numpy()).any():  # which the rules' comparisons would turn into 0
            raise FloatingPointError("a layer has a gain that is NaN, as after a NaN gradient")
        if self.whitening is None:
            weights, (rank, atoms) = table.new_ones(len(table), len(self.rows)), self.rows.shape
        else:
            weights = self.whitening.weights(table[:, GAMMA, None])
            rank, atoms = int(self.whitening.rank), int(self.whitening.atoms)
        return Schedule(
            self.whitening is not None,
            isinstance(layer.prox, NonNegative),
            table.numpy(),
            weights.numpy(),
            float(atoms),
            float(rank),
            power_floor(table.dtype),
        )

    def remembered_schedule(self, matrix: Matrix, steps: list[Layer]) -> Schedule:
        """The schedule of these layers, found by their values, which is all that cannot mislead."""
        first = steps[0]
        key = (
            type(first.prox),
            first.signature,
            vars(first).get("constrained"),
            self._bytes(steps),
        )
        if (schedule := self._schedules.get(key)) is None:
            if len(self._schedules) >= _REMEMBERED:
                self._schedules.clear()
            with torch.no_grad():
                schedule = self._schedules[key] = self.schedule(gain_table(matrix, steps), first)
        return schedule

    def _bytes(self, steps: list[Layer]) -> bytes:
        """The stored gains. Calling `item` on each would take as long as one signal does."""
        tensors = [*chain.from_iterable(map(Layer.stored_tensors, steps))]
        addresses, known = tuple(map(Tensor.data_ptr, tensors)), self._views
        if known[0] != addresses:
            views = [each.detach().reshape(1).view(torch.uint8).numpy().data for each in tensors]
            known = self._views = addresses, views
        return b"".join(known[1])

    def matrices(self, schedule: Schedule, steps: int, is_reused: bool) -> Matrices:
        """The matrices for `steps` steps in all, with the Gram form if that will pay.

        The choice ignores what is already cached, so that equal calls round equally.
        """
        rank, n = self.rows.shape
        # Forming G costs about n steps, and little beside the whitening unless A is very wide.
        pays = steps >= 4 * n or (is_reused and schedule.is_adaptive and n <= 2.5 * rank)
        gammas = set(schedule.gains[:, GAMMA].tolist())
        if not pays or len(gammas) > 1 or n * n * self.rows.itemsize > LARGEST_GRAM_BYTES:
            return self._residual_form
        gamma, cached = gammas.pop(), self._gram_forms
        if (matrices := cached.get(gamma)) is None:
            weighted = torch.from_numpy(schedule.weights[0, :, None]) * self.rows
            pullback = weighted if self.whitening is None else self.whitening.basis @ weighted
            matrices = self._residual_form._replace(
                gram=_panels(self.rows.T @ weighted), pullback=_panels(pullback)
            )
            self._gram_forms = dict([*list(cached.items())[-1:], (gamma, matrices)])
        return matrices


def _panels(matrix: Tensor) -> np.ndarray:
    return to_panels(matrix.numpy())
