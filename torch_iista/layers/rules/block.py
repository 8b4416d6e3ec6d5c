"""The form that `SparseCoding` takes by default."""

from torch import Tensor

from torch_iista.layers.gains import NON_NEGATIVE, Gain, Gains, Relative
from torch_iista.layers.rules.base import Descent, Values
from torch_iista.layers.rules.two_sided import TwoSided
from torch_iista.support.tensors import rms


class Block(TwoSided):
    """The two-sided rule for a few layers, and atoms of unit norm.

    λ starts from rms(y), which is also the rms of y's correlation with a random atom.
    """

    title = "block"
    lambda0 = Gain(NON_NEGATIVE, unit="·rms(y)", initial=True)
    # A learned τβ rises to 4 or more, since a sparse code meets far less curvature than β.
    bounds_step = False

    def defaults(self, given: Values, has_groups: bool) -> Values:
        return gains_for(depth=4)

    def first_threshold(self, loss: Descent, gains: Gains) -> Tensor:
        if "lambda0" not in loss.options.relative:
            return gains["lambda0"]
        A = loss.problem.operator
        return gains["lambda0"] * A.for_each_code(rms(loss.problem.y, A.signal_ndim))


def gains_for(depth: int) -> Values:
    """A stable start, at which λ falls by half at most, and reaches rms(y) in the last layer."""
    kept = 0.5 ** (1 / max(3, depth - 1))
    first = Relative(kept ** (1 - depth))
    return {"k_i": 1 - kept, "alpha": 1 - kept, "tau": Relative(1.5), "lambda0": first}
