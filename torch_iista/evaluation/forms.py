"""The rule of a network without its gains, from which its untrained counterpart is made."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch

from torch_iista.layers import AdaptiveIISTALayer, IISTALayer, Layer, Relative
from torch_iista.network import UnrolledNet
from torch_iista.problems import LeastSquares
from torch_iista.prox import Prox

#: From no damping to no whitening, as multiples of the mean of A's squared singular values.
_DAMPINGS = [Relative(10 ** (k / 4)) for k in range(-20, 9)]
#: Noise that has passed through A wants even less. Below these, float32 cannot tell γ from 0.
TINY_DAMPINGS = [Relative(10**k) for k in (-5.5, -6.0, -6.5, -7.0)]
_NAMED = {
    "the paper's rule": ("iista, untrained", "I-ISTA"),
    "two-sided and whitened": ("analytic gains", "two-sided"),
    "self-tuning and whitened": ("self_tuning, untrained", "self-tuning"),
    "adaptive": ("adaptive, untrained", "adaptive"),
}


@dataclass(frozen=True)
class Form:
    """A kind of layer that has analytic gains, with its options and its kind of sparsity."""

    kind: type[IISTALayer | AdaptiveIISTALayer]
    options: dict[str, Any]
    prox: Prox
    #: The class of a user's rule, since several may have had its title.
    own_rule: Any = field(default=None, repr=False)

    @classmethod
    def of(cls, net: UnrolledNet | None) -> "Form | None":
        return cls.of_layer(net.steps[0]) if net and net.problem is LeastSquares else None

    @classmethod
    def of_layer(cls, layer: Any) -> "Form | None":
        """None for a rule that has no analytic gains, such as LISTA or a user's own."""
        if type(layer) not in (IISTALayer, AdaptiveIISTALayer):
            return None
        # These change only what can be learned.
        options = {
            k: v
            for k, v in layer.chosen_options().items()
            if k not in ("constrained", "controller")
        }
        return cls(
            type(layer), options, layer.prox, type(layer.update_rule) if "rule" in options else None
        )

    def layer(self, **gains: Any) -> Layer:
        options = dict(self.options)
        if self.own_rule:
            options["rule"] = self.own_rule(
                **{k: options["rule"][k] for k in self.own_rule.options}
            )
        return self.kind(learn=False, prox=self.prox, **options, **gains)

    @torch.no_grad()
    def put_back(self, net: UnrolledNet, gain: str, value: Any = None) -> None:
        """Sets one gain of a network of this form to a value, or to the analytic one for None."""
        for index, step in enumerate(net.steps[: len(net.layers)]):
            gains = {name: each.__get__(step) for name, each in step.declared.items()}
            gains[gain] = value
            if self.kind is IISTALayer:  # the other gains may not leave room for this one
                gains["constrained"] = step.constrained and not self._rule.bounds_step
            layer = self.layer(**{name: each for name, each in gains.items() if each is not None})
            layer._version = step._version
            for name, part in step.named_children():  # such as a rule that has learned weights
                setattr(layer, name, part)
            net.layers[index] = layer.to(net.atoms.real.dtype).eval()

    @property
    def rule(self) -> str:
        if self.kind is AdaptiveIISTALayer:
            return "adaptive"
        return self._rule.title + " and whitened" * self.is_whitened

    @property
    def name(self) -> str | None:
        """The name of its untrained row, for the forms that the recipes use."""
        return _NAMED[self.rule][0] if self.rule in _NAMED else None

    def title(self, gains: str) -> str | None:
        """What a paper would call one of those forms with such gains."""
        return f"{_NAMED[self.rule][1]}, {gains}" if self.rule in _NAMED else None

    @property
    def open_gain(self) -> tuple[str, list[Any]]:
        """The one gain that no formula in A settles, and the values that a user might try."""
        return ("gamma", _DAMPINGS) if self.is_whitened else self._rule.open_gain

    @property
    def is_whitened(self) -> bool:
        return self.options.get("whiten") is not False

    @cached_property
    def _rule(self) -> Any:
        return self.layer().update_rule
