"""One algorithm on a batch of the paper's problems, measured as it goes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_iista.evaluation.paper.operators import diagonalize
from torch_iista.evaluation.paper.settings import (
    MAX_ITER,
    SUPPORT_THRESHOLD,
    TOLERANCE,
    Instances,
)
from torch_iista.layers import GradientDescentLayer, Layer
from torch_iista.problems import Problem
from torch_iista.solver import solve

#: Every iteration is measured up to this one, and after it they are 1/200 of their number apart.
RESOLUTION = 200


@dataclass(frozen=True)
class Run:
    #: For each problem: the steps that it took, and whether they met the tolerance.
    iterations: Tensor
    converged: Tensor
    #: The iterations that were measured, (T,), and each of `measure`'s quantities, (T, B).
    steps: Tensor
    curves: dict[str, Tensor]

    @property
    def found_support(self) -> Tensor:
        return self.curves["support_error"][-1] == 0

    @property
    def support_iterations(self) -> Tensor:
        """The step from which the support stays right, or the last step if it ends wrong."""
        errors_to_come = self.curves["support_error"].flip(0).cumsum(0).flip(0)
        first_right = (errors_to_come > 0).sum(0).clamp(max=len(self.steps) - 1)
        return self.steps[first_right].minimum(self.iterations)


def measure(instances: Instances, x: Tensor) -> dict[str, Tensor]:
    problem, support = instances.problem, x.abs() > SUPPORT_THRESHOLD
    return {
        "l1_norm": x.abs().sum(-1),
        "residual": (problem.operator(x) - problem.y).norm(dim=-1),
        "relative_error": (x - instances.x).norm(dim=-1) / instances.x.norm(dim=-1),
        "support_error": (support != (instances.x != 0)).sum(-1, dtype=x.dtype),
        "sparsity": support.sum(-1, dtype=x.dtype),
    }


def run(instances: Instances, layer: Layer) -> Run:
    if isinstance(layer, GradientDescentLayer):  # it takes a hundred times the others' steps
        problem, to_codes = diagonalize(instances.A, instances.problem.y)
        return _watched(problem, layer, lambda z: measure(instances, to_codes(z)))
    return _joined(
        [_watched(each.problem, layer, partial(measure, each)) for each in instances.chunks]
    )


def _watched(problem: Problem, layer: Layer, gauge: Callable[[Tensor], dict[str, Tensor]]) -> Run:
    measured: dict[int, dict[str, Tensor]] = {}
    step, due = 0, 1

    def watch(x: Tensor) -> Tensor:
        nonlocal step, due
        step += 1
        if step == due:
            measured[step] = gauge(x)
            due += 1 + step // RESOLUTION
        return x[:0]

    solution = solve(problem, layer, TOLERANCE, MAX_ITER, history=watch, warn=False)
    measured[min(due, MAX_ITER)] = gauge(solution.x)
    curves = {name: torch.stack([each[name] for each in measured.values()]) for name in measured[1]}
    return Run(solution.iterations, solution.converged, torch.tensor(list(measured)), curves)


def _joined(runs: list[Run]) -> Run:
    """One run of all the problems. Those that stop early keep their last values."""
    steps = max((each.steps for each in runs), key=len)
    rows = [torch.arange(len(steps)).clamp(max=len(each.steps) - 1) for each in runs]
    curves = {
        name: torch.cat([each.curves[name][at] for each, at in zip(runs, rows, strict=True)], 1)
        for name in runs[0].curves
    }
    iterations = torch.cat([each.iterations for each in runs])
    return Run(iterations, torch.cat([each.converged for each in runs]), steps, curves)
