"""Where the kernels of `kernels.stack` apply, and where they pay."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from torch_iista.layers.base import Layer, State
from torch_iista.layers.kernel import Kernel, lacks_plain_problem
from torch_iista.operators import as_operator
from torch_iista.problems import Problem
from torch_iista.support.loading import kernel_module
from torch_iista.support.stopping import Stopping
from torch_iista.support.tensors import needs_gradient
from torch_iista.support.torch_internals import own_tensors

#: The kernels pad a short code to whole vectors, where PyTorch vectorises across signals.
_LARGEST_BATCH_OF_SHORT_CODES = 512
#: Under uneven rows its γ follows the residual, which only its forward pass can do.
BALANCED_PLAN = "BalancedPlan"


@dataclass(frozen=True)
class FusedKernel(Kernel[Layer]):
    """A rule that `kernels.stack` runs, for real least squares with one constant matrix.

    Args:
        rule: the module of `kernels.stack` that holds the rule.
        shortest_code: below this n, PyTorch is quicker on a large batch.
        fewest_layers: below this depth, PyTorch is quicker.
        largest_trained_bytes: above this size of A, PyTorch is quicker in training.
        options: the layer's attributes, other than its gains, that change the rule.
        plan: the `Plan` in that module, if it has several.
    """

    rule: str
    shortest_code: int
    fewest_layers: int = 1
    largest_trained_bytes: int = 0
    options: tuple[str, ...] = ()
    plan: str = "PLAN"

    @cached_property
    def kind_of(self) -> Callable[[Layer], tuple]:
        """Reads all that sets a layer apart, but for the values of its gains."""
        return attrgetter("prox.fused_as", "signature", *self.options)

    def lacks(self, problem: Problem, steps: list[Layer]) -> str | None:
        if need := lacks_plain_problem(problem, steps[0]):
            return need
        if problem.knows_noise and steps[0].follows_known_noise:
            return "one γ for all signals: give the layer a gamma, or the problem no noise"
        matrix: Any = problem.least_squares_matrix()
        if torch.is_grad_enabled() and matrix.requires_grad:
            return "a matrix that takes no gradient"
        if len(set(map(self.kind_of, steps))) > 1:
            return "the same kind of layer at every depth"
        return None if kernel_module(f"stack.{self.rule}") else "numba, which cannot compile here"

    def can_unroll(self, problem: Problem, steps: list[Layer]) -> bool:
        matrix: Any = problem.least_squares_matrix()
        is_trained = self.plan == BALANCED_PLAN and _is_differentiated(problem, steps)
        return not (is_trained and matrix.balance.has_uneven_rows)

    def pays(self, problem: Problem, steps: list[Layer]) -> bool:
        (n,) = problem.operator.code_shape
        signals = math.prod(problem.batch_shape)
        if n < self.shortest_code and signals > _LARGEST_BATCH_OF_SHORT_CODES:
            return False
        size = problem.signal_numel * n * problem.y.itemsize
        if size > self.largest_trained_bytes and _is_differentiated(problem, steps):
            return False
        return len(steps) >= self.fewest_layers

    def unroll(self, problem: Problem, steps: list[Layer], all_layers: bool) -> Tensor:
        plan, matrix = self._plan(problem)
        run = plan.unroll_with_gradients if _is_differentiated(problem, steps) else plan.unroll
        return run(problem, matrix, steps, all_layers)

    def resume(
        self, problem: Problem, steps: list[Layer], state: State, all_layers: bool
    ) -> Tensor | None:
        if needs_gradient(state.x) or _is_differentiated(problem, steps):
            return None  # the backward kernels start from x = 0
        plan, matrix = self._plan(problem)
        return plan.unroll(problem, matrix, steps, all_layers, state)

    def freeze(
        self, problem: Problem, steps: list[Layer]
    ) -> Callable[[Tensor], Tensor | None] | None:
        plan, matrix = self._plan(problem)
        return plan.frozen(problem, matrix, steps)

    def converge(
        self, problem: Problem, layer: Layer, state: State, stopping: Stopping
    ) -> tuple[State, Tensor, Tensor]:
        plan, matrix = self._plan(problem)
        return plan.converge(problem, matrix, layer, state, stopping)

    def _plan(self, problem: Problem) -> tuple[Any, Any]:
        matrix: Any = problem.least_squares_matrix()
        if matrix.requires_grad:  # though no gradient is being taken now
            matrix = as_operator(matrix.A)
        kind = getattr(kernel_module(f"stack.{self.rule}"), self.plan)
        return matrix.derive(kind, lambda: kind(matrix)), matrix


def _is_differentiated(problem: Problem, steps: list[Layer]) -> bool:
    return torch.is_grad_enabled() and (
        problem.y.requires_grad or any(tensor.requires_grad for tensor in own_tensors(steps))
    )
