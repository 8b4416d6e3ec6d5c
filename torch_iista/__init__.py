"""Sparse coding as a PyTorch layer, with thresholds set by integral control."""

from importlib import import_module
from typing import TYPE_CHECKING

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
from torch_iista.support.old_paths import old_module
from torch_iista.support.stopping import ConvergenceWarning, Reason

#: The parts that a model which only holds a network never needs, and the names that they export.
_ON_FIRST_USE = {
    "autoencoder": ("SparseAutoencoder", "calibrate"),
    "encoder": ("Encoding", "Outcome", "sparse_encode"),
    "saving": ("load", "save"),
    "solver": ("Solution", "solve"),
    **dict.fromkeys(("deepinv", "files"), ()),
}

if TYPE_CHECKING:  # with a `__getattr__`, a type checker would accept any misspelt name
    from torch_iista.autoencoder import SparseAutoencoder, calibrate
    from torch_iista.encoder import Encoding, Outcome, sparse_encode
    from torch_iista.saving import load, save
    from torch_iista.solver import Solution, solve
else:

    def __getattr__(name: str) -> object:
        for part, names in _ON_FIRST_USE.items():
            if name in (part, *names):
                module = import_module(f"{__name__}.{part}")
                return globals().setdefault(
                    name, getattr(module, name) if name in names else module
                )
        return old_module(name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__, *_ON_FIRST_USE})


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
