"""Sparse coding as a PyTorch layer, with thresholds set by integral control."""

from torch_iista.autoencoder import SparseAutoencoder
from torch_iista.calibration import calibrate
from torch_iista.encoder import Encoding, Outcome, sparse_encode
from torch_iista.files.models import load, save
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
from torch_iista.operators import Convolution, MatrixFree
from torch_iista.operators.snapshots import clear_caches
from torch_iista.problems import LeastSquares, Logistic, SmoothLoss
from torch_iista.prox import AtMost, GroupSparsity
from torch_iista.solver import Solution, solve
from torch_iista.stopping import ConvergenceWarning, Reason

__all__ = [
    "ADFISTALayer",
    "ADISTALayer",
    "ALISTALayer",
    "AdaptiveIISTALayer",
    "AtMost",
    "BudgetIISTALayer",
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
