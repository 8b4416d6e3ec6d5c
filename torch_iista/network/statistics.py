"""Keeping the layers' statistics right when `torch.utils.checkpoint` runs a pass a second time.

That second run comes during backward, when `adapt` has already moved the buffers. It must see them
as the first run did, and must not move them again. Other passes may lie between the two, so each
is recognised by its signals.
"""

import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torch_iista.layers import Layer
from torch_iista.support.tensors import is_concrete, safe_divisor
from torch_iista.support.torch_internals import backward_pass

#: The passes of one network that can await their backward.
_REMEMBERED = 256
#: The entries of a batch that it is recognised by, and the share by which rounding may move them.
_SAMPLE, _ROUNDING = 64, 0.02

_passes = WeakIdKeyDictionary()


@dataclass
class _Pass:
    kind: tuple[object, ...]
    sample: Tensor
    #: By name, for each layer and each module within one.
    buffers: list[dict[str, Tensor]]
    #: The backward pass that last ran it again.
    repeated_in: int | None = None


def adapting_once(steps: list[Layer], y: Tensor) -> AbstractContextManager[Any]:
    """The context for one pass of these layers over the signals y."""
    training = [layer for layer in steps if layer.training and type(layer).adapt is not Layer.adapt]
    if not (training and is_concrete(y) and y.numel()):
        return nullcontext()
    flat = y.detach().flatten()
    sample = torch.cat([flat[:: len(flat) // _SAMPLE + 1], flat.abs().mean()[None]])
    modules = [module for layer in dict.fromkeys(training) for module in layer.modules()]
    kind = y.shape, y.dtype, y.device, len(modules)
    passes = _passes.setdefault(training[0], deque(maxlen=_REMEMBERED))
    if (backward := backward_pass()) is None:
        passes.append(_Pass(kind, sample, _copies(modules)))
        return nullcontext()
    first = _recognised([each for each in passes if each.kind == kind], sample, backward)
    if first is None:
        warnings.warn(
            "a network in training mode was run during backward on signals that none of its last "
            f"{_REMEMBERED} passes had. If a checkpoint ran it, its gradients may be wrong: the "
            "checkpointed function must compute the same signals both times",
            RuntimeWarning,
            stacklevel=2,
        )
        return _lent(modules, _copies(modules))
    first.repeated_in = backward
    return _lent(modules, first.buffers)


def as_it_is_now(model: nn.Module, function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, made to see the model's present buffers and mode whenever it is called."""
    modules = list(model.modules())
    buffers, modes = _copies(modules), [module.training for module in modules]

    def call(*arguments: Any) -> Any:
        with _lent(modules, buffers), ExitStack() as restoring:
            for module, mode in zip(modules, modes, strict=True):
                restoring.callback(setattr, module, "training", module.training)
                module.training = mode
            return function(*arguments)

    return call


def _recognised(passes: list[_Pass], sample: Tensor, backward: int) -> _Pass | None:
    """The nearest pass. Of several with the same signals, backward comes to the latest first."""
    if not passes:
        return None
    passes = sorted(passes, key=lambda each: each.repeated_in != backward)[::-1]
    gaps = (torch.stack([each.sample for each in passes]) - sample).abs().amax(1)
    gap, nearest = (gaps / safe_divisor(sample.abs().max())).nan_to_num(torch.inf).cpu().min(0)
    return passes[nearest] if gap <= _ROUNDING else None


def _copies(modules: list[nn.Module]) -> list[dict[str, Tensor]]:
    """The buffers, but for any that `functional_call` has lent for their gradient."""
    buffers = (module.named_buffers(recurse=False) for module in modules)
    return [{name: each.clone() for name, each in own if not each.requires_grad} for own in buffers]


@contextmanager
def _lent(modules: list[nn.Module], buffers: list[dict[str, Tensor]]) -> Iterator[None]:
    with ExitStack() as restoring:
        for module, lent in zip(modules, buffers, strict=True):
            for name, buffer in lent.items():
                restoring.callback(setattr, module, name, getattr(module, name))
                setattr(module, name, buffer.clone())
        yield
