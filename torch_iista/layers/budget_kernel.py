"""The fused path of `BudgetIISTALayer`, which touches only the atoms that a signal uses.

A layer takes one dense product, to find atoms to add. All else, and the whole backward pass, runs
over a short list of atoms for each signal. The code is in `kernels.budget`.
"""

from typing import Any

from torch import Tensor

from torch_iista.layers.base import Layer
from torch_iista.layers.kernel import Kernel, lacks_plain_problem
from torch_iista.problems import Problem
from torch_iista.support.loading import kernel_module

#: Beyond this share of non-zeros, dense products are quicker.
_DENSEST = 0.25


class BudgetKernel(Kernel[Layer]):
    """Runs budget layers on real least squares with one matrix, which may take a gradient."""

    def lacks(self, problem: Problem, steps: list[Any]) -> str | None:
        if need := lacks_plain_problem(problem, steps[0]):
            return need
        if len({(layer.prox.fused_as, layer.signature, layer.refit) for layer in steps}) > 1:
            return "the same kind of layer at every depth"
        return None if kernel_module("budget.launch") else "numba, which cannot compile here"

    def pays(self, problem: Problem, steps: list[Any]) -> bool:
        return steps[-1].nonzeros <= _DENSEST * problem.operator.code_shape[0]

    def unroll(self, problem: Problem, steps: list[Layer], all_layers: bool) -> Tensor:
        return self.explain(problem, steps, all_layers)[0] / problem.operator.atom_norms

    def explain(
        self, problem: Problem, steps: list[Layer], all_layers: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The codes for A's columns at unit norm, and the last layer's Ax."""
        launch: Any = kernel_module("budget.launch")
        matrix: Any = problem.least_squares_matrix()
        return launch.explain(matrix.A, problem.y, steps, all_layers)
