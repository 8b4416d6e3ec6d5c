"""Sparse coding as a PyTorch layer, with thresholds set by integral control."""

from typing import TYPE_CHECKING

from torch_iista.autoencoder import SparseAutoencoder
from torch_iista.autoencoder.calibration import calibrate
from torch_iista.encoder import Encoding, Outcome, sparse_encode
from torch_iista.layers import (
    AdaptiveIISTALayer,
    ADFISTALayer,
    ADISTALayer,
    ALISTALayer,
    BudgetIISTALayer,
    FISTALayer,
    GradientDescentLayer,
    IISTALayer,
    ISTALayer,
    LISTACPLayer,
    LISTALayer,
    Relative,
    VAMPLayer,
)
from torch_iista.network import UnrolledNet
from torch_iista.operators import Composed, Convolution, MatrixFree
from torch_iista.operators.snapshots import clear_caches
from torch_iista.problems import LeastSquares, Logistic, SmoothLoss
from torch_iista.prox import AtMost, GroupSparsity
from torch_iista.saving import load, save
from torch_iista.solver import Solution, solve
from torch_iista.support.old_paths import old_module
from torch_iista.support.stopping import ConvergenceWarning, Reason

if not TYPE_CHECKING:  # a type checker would take any misspelt name for a module
    __getattr__ = old_module

__all__ = [
    "ADFISTALayer",
    "ADISTALayer",
    "ALISTALayer",
    "AdaptiveIISTALayer",
    "AtMost",
    "BudgetIISTALayer",
    "Composed",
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
    "UnrolledNet",
    "VAMPLayer",
    "calibrate",
    "clear_caches",
    "load",
    "save",
    "solve",
    "sparse_encode",
]
