"""Each network's best weights so far, and the judgement that training has gone wrong."""

import copy
import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn

from torch_iista.evaluation.scoring import NMSE
from torch_iista.network.holders import Dictionary


class TrainingFailed(FloatingPointError):
    """A network diverged or collapsed. All networks are back at their best validated weights."""


class Keeper(nn.Module):
    """The validation history. It is a module so that checkpoints carry it, as plain data."""

    #: The networks that an earlier fit has improved.
    trained: Sequence[str] = ()
    #: Why the training of a network ended while that of the others went on.
    failures: Mapping[str, str] = MappingProxyType({})

    def __init__(self) -> None:
        super().__init__()
        self.steps: list[int] = []
        self.scores: dict[str, list[float]] = {}
        self.best: dict[str, dict[str, Tensor]] = {}

    def restart(self) -> None:
        """Forgets the last fit, whose errors may have been measured on other data."""
        improved = [name for name in self.best if self.best_step(name) > self.steps[0]]
        self.trained = sorted({*self.trained, *improved})
        self.steps, self.scores, self.best, self.failures = [], {}, {}, {}

    def record(self, step: int, scores: dict[str, float], nets: nn.ModuleDict) -> None:
        """Notes each network's validation error, and its weights if they are its best."""
        self.steps.append(step)
        for name, score in scores.items():
            earlier = self.scores.setdefault(name, [])
            score = math.inf if name in self.failures else score
            if score < math.inf and score <= min(earlier, default=score):
                self.best[name] = _what_training_changes(nets[name])
            earlier.append(score)

    def collapse(self) -> str | None:
        """Why training should stop, if it should."""
        return next(iter(self.collapses().values()), None)

    def collapses(self, score: str = NMSE) -> dict[str, str]:
        """Why a network's training should stop. Only the NMSE has a scale to collapse on."""
        reasons = {}
        for name, history in self.scores.items():
            if name in self.failures:
                continue
            if history[-1] == math.inf:
                what = "error" if score == NMSE else score
                reasons[name] = f"the {name} network diverged: its validation {what} is not finite"
            elif score == NMSE and has_collapsed(history):
                reasons[name] = (
                    f"the {name} network collapsed: its validation NMSE went from "
                    f"{min(history):.1f} dB to {history[-1]:.1f} dB"
                )
        return reasons

    def restore(self, nets: nn.ModuleDict) -> None:
        for name, weights in self.best.items():
            nets[name].load_state_dict(weights, strict=False)

    def best_step(self, name: str) -> int:
        lowest = min(self.scores[name])
        pairs = zip(self.steps, self.scores[name], strict=True)
        return max(step for step, score in pairs if score == lowest)

    def get_extra_state(self) -> dict[str, Any]:
        return {
            "steps": self.steps,
            "scores": self.scores,
            "best": self.best,
            "trained": list(self.trained),
            "failures": dict(self.failures),
        }

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.steps, self.scores, self.best = state["steps"], state["scores"], state["best"]
        self.trained, self.failures = state.get("trained", []), state.get("failures", {})


def _what_training_changes(net: nn.Module) -> dict[str, Tensor]:
    """A copy of the parameters and of buffers such as thresholds, but not of a fixed matrix."""
    fixed = {
        key
        for name, each in net.named_modules()
        if isinstance(each, Dictionary)
        for key, _ in each.named_buffers(name, recurse=False)
    }
    state = {key: value for key, value in net.state_dict().items() if key not in fixed}
    return move_data_to_device(copy.deepcopy(state), "cpu")


def has_collapsed(scores: list[float]) -> bool:
    """Whether the last error has lost 3 dB, most of the best one's decibels and all of training.

    Bounded gains seldom give NaN, so this is how too high a learning rate shows. One hard signal
    can cost a healthy noiseless network tens of dB, which is why all three are required.
    """
    untrained, best, last = scores[0], min(scores), scores[-1]
    return last > max(best + 3, best / 4, untrained - 1)
