"""The last step of a coder that aims at features: keeping what stands out from the residual."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_iista.autoencoder.codes import Explanation
from torch_iista.layers.budget import refitted
from torch_iista.operators import Operator
from torch_iista.operators.listed import ListedAtoms
from torch_iista.problems import LeastSquares
from torch_iista.prox import Prox
from torch_iista.support.tensors import full_precision, norm

#: Of n random atoms, the best meets a residual at about √(2·ln n)·‖r‖/√m. The cut is this times it.
_MARGIN = 1.2
_REFITS = 2


def standing_out(matrix: Operator, y: Tensor, found: Explanation, prox: Prox) -> Explanation:
    """Drops the coefficients that chance would give, and fits the others again.

    Args:
        matrix: the atoms, at unit norm.
        y: the signals, less their offset.
        found: their codes and its prediction.
        prox: the codes' constraints.
    """
    with full_precision(y.device):
        chance = math.sqrt(2 * math.log(matrix.code_shape[0]) / y.shape[-1])
        with torch.no_grad():
            support = found.x.abs() > _MARGIN * chance * norm(y - found.prediction, (-1,))
        if found.atoms is not None:
            matrix = ListedAtoms(matrix, found.atoms).within(support)  # type: ignore[arg-type]
        problem, x = LeastSquares(matrix, y), found.x.where(support, 0)
        prediction = matrix(x)
        for _ in range(_REFITS):
            x, prediction = refitted(problem, x, prediction, support, prox)
    return replace(found, x=x, prediction=prediction)
