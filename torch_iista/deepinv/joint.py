"""The form of `SparseReconstructor` whose filters span all channels. It works untrained."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_iista.deepinv.frame import STRIDE, shifted_cosines
from torch_iista.deepinv.linear import Given
from torch_iista.deepinv.stage import Stage, Traits
from torch_iista.layers.rules.self_tuning import StandardState
from torch_iista.operators import Convolution
from torch_iista.operators.spectrum import signs
from torch_iista.support.tensors import norm, safe_divisor

#: The damping of the last step, as a share of ‖Φ‖².
_DAMPING = 0.003


class Joint(nn.Module):
    """A form says what the filters and stages are, and what comes before and after the stages."""

    stage = Stage
    #: For a Φ without `prox_l2`. Stored models owe their results to this number.
    bare_steps = 30
    filters_for = staticmethod(shifted_cosines)

    def dictionary(self, filters: Tensor, given: Given) -> Any:
        return Convolution(filters, STRIDE).for_steps().bind(given.first)

    def start(self, state: StandardState, traits: Traits, given: Given, half: Any) -> StandardState:
        return state

    def finish(self, picture: Tensor, state: Any, traits: Traits, given: Given) -> Tensor:
        """Moves towards the measurements, until what is left could be the noise that was given."""
        if given.sigma is None:
            return picture
        sensing, y = given.sensing, given.y
        gamma = _DAMPING * sensing.spectrum.largest
        step = sensing.damped_inverse(y - sensing(picture), gamma)
        white = sensing.damped_inverse(signs(y, y.ndim - 1), gamma)
        allowed = sensing.for_each_signal(given.sigma) * norm(white, (1, 2, 3))
        return picture + step * torch.relu(1 - allowed / safe_divisor(norm(step, (1, 2, 3))))
