"""Functions of earlier releases whose work has moved. `support.old_paths` serves them."""

from typing import Any

import torch
from torch import Tensor

from torch_iista.autoencoder import SparseAutoencoder, starts
from torch_iista.autoencoder.objectives import Fit, Parts, algorithm, objective_for
from torch_iista.autoencoder.trials import Trial, squared_error
from torch_iista.layers import Layer
from torch_iista.problems import Problem
from torch_iista.solver.judge import Judge
from torch_iista.support.stopping import Reason, Stopping


def constrain(weight: Tensor, nonnegative_atoms: bool) -> None:
    algorithm("fit", nonnegative_atoms).constrain(weight)


def redundant(weight: Tensor, energy: Tensor, nonnegative: bool, aim: str = "fit") -> Tensor:
    return starts.redundant(weight, energy, nonnegative, algorithm(aim).twin_gap)


def revive(
    coder: SparseAutoencoder, energy: Tensor, y: Tensor, residual: Tensor, nonnegative_atoms: bool
) -> Tensor:
    objective = objective_for(coder, nonnegative_atoms)
    return objective.restart(objective.wasted(energy), y, residual)


def through_layers(coder: SparseAutoencoder, y: Tensor) -> Trial:
    return squared_error(y, *coder.explain(y))


def with_exact_codes(coder: SparseAutoencoder, y: Tensor, progress: float) -> Trial:
    return Parts(coder).trial(y, step=0, steps=1)


def exact_codes(coder: SparseAutoencoder, y: Tensor, are_alike: bool) -> Tensor:
    return (Parts if are_alike else Fit)(coder).exact_codes(y)


def pull(y: Tensor, x: Tensor, progress: float) -> Tensor:
    return Parts.pull(y, x, (torch.linalg.pinv(x) @ y).T)


def is_dense_fit(problem: Problem, layer: Layer, x: Tensor, stopping: Stopping) -> Tensor:
    return _reasons(problem, layer, x, stopping) == Reason.DENSE_FIT.value


def is_unexplained(problem: Problem, layer: Layer, x: Tensor) -> Tensor:
    return _reasons(problem, layer, x) == Reason.UNEXPLAINED.value


def may_mislead(problem: Problem, layer: Layer, x: Tensor) -> bool:
    return bool(_reasons(problem, layer, x).any())


def _reasons(problem: Problem, layer: Layer, x: Tensor, stopping: Any = None) -> Tensor:
    judge = Judge(problem, layer, stopping or Stopping.of(None, None, 1, x.dtype))
    return judge.reasons(x.detach(), x.new_zeros(problem.batch_shape, dtype=torch.long))
