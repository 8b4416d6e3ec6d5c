"""Linear maps from codes to measurements."""

from torch_iista.operators.base import Operator
from torch_iista.operators.matrix import Matrix, as_operator

__all__ = ["Matrix", "Operator", "as_operator"]
