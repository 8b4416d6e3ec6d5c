"""Sparing the judge the codes that are plainly right, after a solve in a fused kernel.

That solve is so quick that the judge's dense product, and its many small operations, would show.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_iista.iteration import Run, can_part
from torch_iista.layers import Layer
from torch_iista.problems import Problem
from torch_iista.solver.judge import Judge, is_penalised
from torch_iista.support.loading import kernel_module
from torch_iista.support.stopping import Stopping
from torch_iista.support.tensors import as_numpy


def screened_reasons(problem: Problem, layer: Layer, stopping: Stopping, run: Run) -> Tensor:
    """What `Judge.reasons` gives."""
    x, y, matrix = run.state.x, problem.y, problem.least_squares_matrix()
    is_plain = matrix and matrix.A.ndim == 2 and y.is_cpu and not y.is_complex()
    has_one_limit = not (problem.knows_noise or is_penalised(layer) or layer.prox.has_groups)
    module: Any = is_plain and has_one_limit and kernel_module("screening")
    if not (matrix and module):
        return Judge(problem, layer, stopping).reasons(x, run.reason)
    atoms, most_left = matrix.derive(
        (screened_reasons, layer.scales_atoms),
        lambda: (as_numpy(matrix.rows), Judge(problem, layer, stopping).most_left()),
    )
    n, m = atoms.shape
    signals = np.ascontiguousarray(as_numpy(y)).reshape(-1, m)
    codes = np.ascontiguousarray(as_numpy(x)).reshape(-1, n)
    marks = np.empty(len(signals), bool)
    marked = module.mark_suspects(atoms, signals, codes, most_left, np.empty(m, atoms.dtype), marks)
    if not marked:
        return run.reason
    if 2 * marked > len(marks) or not can_part(problem, layer):
        return Judge(problem, layer, stopping).reasons(x, run.reason)
    rows, reason = torch.from_numpy(marks.nonzero()[0]), run.reason.flatten()
    judge = Judge(problem.select(rows), layer, stopping)
    judged = judge.reasons(x.reshape(-1, n)[rows], reason[rows])
    return reason.index_put((rows,), judged).view(run.reason.shape)
