"""What the two forms whose threshold falls to 0 share."""

from typing import Any

from torch import Tensor

from torch_iista.layers.analytic import LARGEST_ALPHA
from torch_iista.layers.gains import Gains
from torch_iista.layers.rules.base import Descent, Options, Rule
from torch_iista.layers.step_size import step_size
from torch_iista.problems import Problem
from torch_iista.problems.whitened import Whitened, whitening_of
from torch_iista.prox import InUnitAtoms, Prox
from torch_iista.support.tensors import norm

#: The share of the step that λ holds back which counts as movement. Any share rules out a stop
#: while x waits for λ to fall; a small one leaves the paper's stopping rule in charge otherwise.
HELD_BACK_SHARE = 0.01


class Falling(Rule):
    """λ leaks to 0 from a large start, and τ stays under 2/β."""

    def prepare(self, layer: Options, problem: Problem, stored: Gains) -> tuple[Descent, Gains]:
        gains = dict(stored)
        if layer.whiten and ("gamma" not in stored or "gamma" in layer.relative):
            whitening = whitening_of(problem)
            share = stored.get("gamma", stored["tau"].new_full((), whitening.light_damping))
            gains["gamma"] = share * whitening.atoms / whitening.rank
        loss = self.descent(layer, problem, gains)
        gains["tau"] = step_size(layer, gains["tau"], loss.f)
        if "alpha" in layer.relative:
            gains["alpha"] = (gains["alpha"] * 0.35 * loss.f.evenness).clamp(max=LARGEST_ALPHA)
        if "k_i" in layer.relative:
            gains["k_i"] = gains["k_i"] * loss.f.evenness.clamp(max=0.3)
        return loss, gains

    def descent(self, layer: Options, problem: Problem, gains: Gains) -> Descent:
        f = Whitened(problem, gains["gamma"]) if layer.whiten else problem
        return Descent(layer, problem, f, shrinkage(layer, problem))

    def first_threshold(self, loss: Descent, gains: Gains) -> Tensor:
        if "lambda0" not in loss.options.relative:
            return gains["lambda0"]
        return gains["lambda0"] * loss.f.largest_entry(loss.gradient(loss.origin))

    def lingering(
        self, layer: Options, problem: Problem, old: Any, new: Any, gains: Gains
    ) -> Tensor:
        z = old.x - gains["tau"] * new.gradient
        unhindered = shrinkage(layer, problem).shrink(z, new.lam.new_zeros(()))
        return HELD_BACK_SHARE * norm(unhindered - old.x, problem.code_dims)


def shrinkage(layer: Options, problem: Problem) -> Prox:
    if layer.whiten and layer.prox.compares_entries:
        return InUnitAtoms(layer.prox, problem.standardized.norms)
    return layer.prox
