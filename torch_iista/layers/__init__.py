"""The layers, one a file."""

from typing import TYPE_CHECKING

from torch_iista.layers.adaptive import AdaptiveIISTALayer
from torch_iista.layers.base import FixedPoint, Layer, State
from torch_iista.layers.budget import BudgetIISTALayer
from torch_iista.layers.controller import Controller
from torch_iista.layers.gains import Gain, Interval, Relative
from torch_iista.layers.iista import IISTALayer
from torch_iista.layers.kernel import Kernel
from torch_iista.layers.step_size import GradientStepLayer
from torch_iista.support.old_paths import load_on_first_use

if TYPE_CHECKING:
    from torch_iista.layers.ad_fista import ADFISTALayer
    from torch_iista.layers.ad_ista import ADISTALayer
    from torch_iista.layers.alista import ALISTALayer
    from torch_iista.layers.fista import FISTALayer
    from torch_iista.layers.gradient_descent import GradientDescentLayer
    from torch_iista.layers.ista import ISTALayer
    from torch_iista.layers.lista import LISTALayer
    from torch_iista.layers.lista_cp import LISTACPLayer
    from torch_iista.layers.vamp import VAMPLayer

__all__ = [
    "ADFISTALayer",
    "ADISTALayer",
    "ALISTALayer",
    "AdaptiveIISTALayer",
    "BudgetIISTALayer",
    "Controller",
    "FISTALayer",
    "FixedPoint",
    "Gain",
    "GradientDescentLayer",
    "GradientStepLayer",
    "IISTALayer",
    "ISTALayer",
    "Interval",
    "Kernel",
    "LISTACPLayer",
    "LISTALayer",
    "Layer",
    "Relative",
    "State",
    "VAMPLayer",
]

# The rivals.
load_on_first_use(
    __name__,
    {
        "ad_fista": ("ADFISTALayer",),
        "ad_ista": ("ADISTALayer",),
        "alista": ("ALISTALayer",),
        "fista": ("FISTALayer",),
        "gradient_descent": ("GradientDescentLayer",),
        "ista": ("ISTALayer",),
        "lista": ("LISTALayer",),
        "lista_cp": ("LISTACPLayer",),
        "vamp": ("VAMPLayer",),
        "back_projection": (),
        "lista_family": (),
    },
)
