"""The networks that can be trained by name, and where their training starts."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torch_iista.layers import (
    AdaptiveIISTALayer,
    ALISTALayer,
    BudgetIISTALayer,
    IISTALayer,
    Layer,
    LISTACPLayer,
    LISTALayer,
    Relative,
    VAMPLayer,
)
from torch_iista.operators.overlap import USUAL_DAMPING
from torch_iista.prox import AtMost, GroupSparsity


@dataclass(frozen=True)
class Recipe:
    kind: type[Layer]
    start: dict[str, Any] = field(default_factory=dict)
    tied: bool | tuple[str, ...] = False
    #: The gains that are not learned, unless the arguments say what is.
    held: tuple[str, ...] = ()
    #: Whether the layer selects a share of the entries, whose default suits a density of 0.1.
    selects_support: bool = False

    @property
    def may_damp(self) -> bool:
        """Whether the layer damps its W on similar atoms, unless it is told not to."""
        return "may_damp" in inspect.signature(self.kind).parameters

    def for_density(self, density: float | tuple[float, float] | None) -> dict[str, Any]:
        """The arguments that follow the density of the codes, where that is known."""
        if density is None or not self.selects_support:
            return {}
        most = min(100.0, round(130 * float(np.max(density)), 6))
        return {"percent": round(most * 1.2 / 13, 6), "max_percent": most}

    def layer(
        self, arguments: dict[str, Any], nonzeros: Any = None, groups: GroupSparsity | None = None
    ) -> Layer:
        """The layer. A gain written as {"relative": 1.5} stands for `Relative(1.5)`.

        A layer that has no set point of its own is held to `nonzeros` by its prox.
        """
        known = [name for name in inspect.signature(self.kind).parameters if name != "prox"]
        if unknown := sorted(set(arguments).difference(known)):
            raise ValueError(f"layer_args names {unknown}, but {self.kind.__name__} takes {known}")
        given: dict[str, Any] = {
            name: Relative(value["relative"])
            if isinstance(value, dict) and set(value) == {"relative"}
            else value
            for name, value in arguments.items()
        }
        if nonzeros is not None and "nonzeros" in known:
            if given.setdefault("nonzeros", nonzeros) != nonzeros:
                raise ValueError(f"nonzeros is {nonzeros}, but {given['nonzeros']} in layer_args")
        elif nonzeros is not None:
            given["prox"] = AtMost(nonzeros, given.pop("nonnegative", False))
        if self.held and "learn" not in given:
            given["learn"] = False
            gains = self.kind(**self.start | given).declared
            given["learn"] = [name for name in gains if name not in self.held]
        if groups is None:
            return self.kind(**self.start | given)
        if "prox" in given:
            raise ValueError("codes in groups cannot be limited by nonzeros")
        # A threshold that suits single entries would let no large group in.
        start = {name: value for name, value in self.start.items() if name != "rho"}
        return self.kind(**start | given, prox=groups)


#: It starts from the analytic gains, and learns how much damping its noise asks for.
_INTEGRAL = {"two_sided": True, "whiten": True, "gamma": Relative(0.01)}

_SELF_TUNING = {"self_tuning": True, "gamma": Relative(USUAL_DAMPING)}

RECIPES = {
    "self_tuning": Recipe(IISTALayer, _SELF_TUNING),
    "self_tuning_tied": Recipe(IISTALayer, _SELF_TUNING, tied=True),
    "self_tuning_no_ki": Recipe(IISTALayer, _SELF_TUNING | {"k_i": 0.0}, held=("k_i",)),
    "controlled": Recipe(IISTALayer, _SELF_TUNING | {"controller": {}}),
    "iista": Recipe(IISTALayer),
    "integral": Recipe(IISTALayer, _INTEGRAL),
    "integral_tied": Recipe(IISTALayer, _INTEGRAL, tied=True),
    "integral_no_ki": Recipe(IISTALayer, _INTEGRAL | {"k_i": 0.0}, held=("k_i",)),
    # With one γ, all layers share one Gram matrix in the fused kernels.
    "adaptive": Recipe(
        AdaptiveIISTALayer,
        {"tau": 0.8, "mu": 0.0, "rho": 1.5, "alpha": 0.5, "k_i": 0.2},
        tied=("gamma",),
    ),
    "alista": Recipe(ALISTALayer, {"smoothing": 0.1}, selects_support=True),
    "lista": Recipe(LISTALayer),
    "lista_cp": Recipe(LISTACPLayer),
    "lista_cpss": Recipe(
        LISTACPLayer, {"support_selection": True, "smoothing": 0.1}, selects_support=True
    ),
    "vamp": Recipe(VAMPLayer),
    "budget": Recipe(BudgetIISTALayer, {"nonzeros": 16}),
}
