"""Linear maps from codes to measurements."""

from torch_iista.operators.base import Operator
from torch_iista.operators.composed import Composed
from torch_iista.operators.convolution import Convolution
from torch_iista.operators.matrix import Matrix, as_operator
from torch_iista.operators.matrix_free import MatrixFree

__all__ = ["Composed", "Convolution", "Matrix", "MatrixFree", "Operator", "as_operator"]
