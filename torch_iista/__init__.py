"""Sparse coding as a PyTorch layer, with thresholds set by integral control."""

from typing import TYPE_CHECKING

from torch_iista.layers import (
    AdaptiveIISTALayer,
    BudgetIISTALayer,
    Controller,
    IISTALayer,
    Relative,
)
from torch_iista.network import (
    SparseCoding,
    SparseCoding1d,
    SparseCoding2d,
    SparseCoding3d,
    UnrolledNet,
)
from torch_iista.operators import Composed, Convolution, MatrixFree
from torch_iista.operators.snapshots import clear_caches
from torch_iista.problems import LeastSquares, Logistic, SmoothLoss
from torch_iista.prox import AtMost, GroupSparsity
from torch_iista.support.old_paths import load_on_first_use
from torch_iista.support.stopping import ConvergenceWarning, Reason

if TYPE_CHECKING:
    from torch_iista.autoencoder import SparseAutoencoder, calibrate
    from torch_iista.encoder import Encoding, Outcome, sparse_encode
    from torch_iista.layers import (
        ADFISTALayer,
        ADISTALayer,
        ALISTALayer,
        FISTALayer,
        GradientDescentLayer,
        ISTALayer,
        LISTACPLayer,
        LISTALayer,
        VAMPLayer,
    )
    from torch_iista.saving import load, save
    from torch_iista.solver import Solution, solve

__all__ = [
    "ADFISTALayer",
    "ADISTALayer",
    "ALISTALayer",
    "AdaptiveIISTALayer",
    "AtMost",
    "BudgetIISTALayer",
    "Composed",
    "Controller",
    "ConvergenceWarning",
    "Convolution",
    "Encoding",
    "FISTALayer",
    "GradientDescentLayer",
    "GroupSparsity",
    "IISTALayer",
    "ISTALayer",
    "LISTACPLayer",
    "LISTALayer",
    "LeastSquares",
    "Logistic",
    "MatrixFree",
    "Outcome",
    "Reason",
    "Relative",
    "SmoothLoss",
    "Solution",
    "SparseAutoencoder",
    "SparseCoding",
    "SparseCoding1d",
    "SparseCoding2d",
    "SparseCoding3d",
    "UnrolledNet",
    "VAMPLayer",
    "calibrate",
    "clear_caches",
    "load",
    "save",
    "solve",
    "sparse_encode",
]

# A model that only holds a network never needs these parts.
load_on_first_use(
    __name__,
    {
        "autoencoder": ("SparseAutoencoder", "calibrate"),
        "encoder": ("Encoding", "Outcome", "sparse_encode"),
        "layers": tuple(name for name in __all__ if name.endswith("Layer")),
        "saving": ("load", "save"),
        "solver": ("Solution", "solve"),
        **dict.fromkeys(("deepinv", "files"), ()),
    },
)
