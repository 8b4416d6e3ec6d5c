"""Networks and all baselines side by side in one call, on signals whose true codes are known."""

from collections.abc import Sequence

from torch import Tensor

from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.lineup import Lineup
from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.report import Report


def compare_recovery(
    learned: Sequence[Method],
    baselines: Baselines,
    depth: int,
    y: Tensor,
    x: Tensor,
    learned_iista: Sequence[Method] = (),
) -> Report:
    """NMSE, support and time of every method on the test measurements y of the codes x.

    Trained networks of `IISTALayer` go in `learned_iista`, to be set beside its fixed gains.
    """
    return Lineup([*learned_iista, *learned], baselines, depth, leading=learned_iista).report(y, x)
