"""The self-tuning form, with a learned controller that corrects the gains of each coefficient."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from torch_iista.layers.controller import CORRECTED, Controller
from torch_iista.layers.gains import Gains
from torch_iista.layers.rules.base import Options, Rule
from torch_iista.layers.rules.self_tuning import SelfTuning, SelfTuningState, StandardDescent
from torch_iista.problems import Problem
from torch_iista.support.torch_internals import have_hooks

#: The entries of a controller's memory that a CPU works on at once. More would leave its cache.
_BLOCK_OF_MEMORY = 2**19


@dataclass(frozen=True)
class ControlledState(SelfTuningState):
    #: The controller's memory, with a last dimension of channels after those of x.
    memory: Tensor


class Controlled(SelfTuning):
    """All layers share the controller, and each has gains of its own for it to correct."""

    title, options = "controlled", ("controller",)

    def __init__(self, controller: Any) -> None:
        super().__init__()
        self.controller = Controller(**controller) if isinstance(controller, dict) else controller
        width = getattr(self.controller, "width", None)
        has_width = isinstance(width, Integral) and int(width) > 0
        if not (isinstance(self.controller, nn.Module) and has_width):
            raise TypeError(
                "controller must be a Controller(), or another nn.Module whose `width` gives the "
                f"channels of its memory, not {controller!r}"
            )

    def start(self, loss: StandardDescent, gains: Gains) -> ControlledState:
        state = super().start(loss, gains)
        held = (*self.controller.parameters(), *self.controller.buffers(), state.lam)
        dtype = next(each.dtype for each in held if each.dtype.is_floating_point)
        memory = state.x.new_zeros((*state.x.shape, self.controller.width), dtype=dtype)
        return ControlledState(*state.tensors(), memory)  # type: ignore[call-arg]

    def step(self, loss: StandardDescent, state: Any, gains: Gains) -> SelfTuningState:
        g = loss.gradient(state.x)
        seen = self.seen(loss, state, g, gains["tau"])
        corrections, memory = self.consulted(
            seen, state.memory, loss.problem.operator.position_ndim
        )
        *factors, share = (1 + corrections.movedim(-1, 0).contiguous()).relu_().unbind()
        corrected = {name: gains[name] * factors[i] for i, name in enumerate(CORRECTED[:-1])}
        new: Any = self.advance(loss, state, g, gains | corrected)
        # A share above 1 could feed on itself, where A does not see the code.
        return replace(new, x=new.x * loss.prox.pool(share.clamp(max=1)), memory=memory)

    def seen(self, loss: StandardDescent, state: Any, g: Tensor, tau: Tensor) -> Tensor:
        """The controller's inputs: ratios to rms(g), so that the signal's scale does not show."""
        x, v = state.x, state.v
        noise = (loss.energy(g) / loss.atoms).clamp(min=loss.least_power)
        u = x - tau * (g + v)
        parts = [x, g, v, u]
        if u.is_complex():  # a phase that all share means nothing
            turn = u.sgn().conj()
            parts = [(each * turn).real for each in (x, g, v)] + [x.abs()]
        ratios = torch.stack([*parts, loss.prox.magnitude(u)]) * noise.rsqrt()
        snr = (loss.energy(x) / loss.atoms / noise).log1p() / 4
        logarithms = ratios.abs().log1p() * ratios.sign()
        return torch.cat([logarithms, snr.expand(1, *x.shape)]).movedim(0, -1)

    def consulted(self, seen: Tensor, memory: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
        """The controller's corrections and new memory. It gets one dimension before `ndim` more."""
        # A user's may write over the memory, which a checkpoint or a caller may need again.
        lent = memory if type(self.controller) is Controller else memory.clone()
        given = seen.to(memory.dtype), lent
        flat = [each.reshape(-1, *each.shape[-ndim - 1 :]) for each in given]
        found = self.controller(*flat)
        wanted = [(*flat[1].shape[:-1], len(CORRECTED)), tuple(flat[1].shape)]
        parts = found if isinstance(found, tuple | list) else ()
        if [getattr(each, "shape", None) for each in parts] != wanted:
            raise ValueError(
                f"the controller, a {type(self.controller).__name__}, must return its corrections "
                f"and its memory, in the shapes {wanted[0]} and {wanted[1]}"
            )
        corrections = found[0].reshape(*memory.shape[:-1], len(CORRECTED))
        return corrections.to(seen.dtype), found[1].reshape(memory.shape)

    def signals_per_block(self, length: int) -> int | None:
        held = self.controller
        is_ours = type(self) is Controlled and type(held) is Controller and not have_hooks([held])
        return max(16, _BLOCK_OF_MEMORY // (length * held.width)) if is_ours else None

    def lingering(
        self, layer: Options, problem: Problem, old: Any, new: Any, gains: Gains
    ) -> Tensor:
        raise ValueError(
            "solve cannot take a layer with a controller, which is trained for some steps and need "
            "not come to rest: use UnrolledNet(..., tied=True), and call it with a larger depth"
        )

    def share(self, other: Rule) -> None:
        if isinstance(other, Controlled):
            self.controller = other.controller

    def named_modules(
        self, memo: Any = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Any:
        """Under several names, a module would not get its weights back after `functional_call`."""
        return super().named_modules(memo, prefix, remove_duplicate=True)

    def layer_arguments(self) -> dict[str, Any]:
        if type(self) is not Controlled:
            return super().layer_arguments()
        held = self.controller
        controller = held.arguments() if type(held) is Controller else held
        return {"self_tuning": True, "two_sided": True, "controller": controller}
