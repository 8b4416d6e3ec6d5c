"""The user's own networks in a run: how they are named, made and tried."""

import copy
import hashlib
import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from torch_iista.evaluation.lineup import BASELINE_NAMES
from torch_iista.support.user_code import blaming, seeded

#: By name, functions that make a network from an experiment and a depth.
Makers = Mapping[str, Callable[..., nn.Module]]
#: A file's name has 255 bytes, and also holds an extension and the marks of an unfinished file.
_LONGEST_KEY_BYTES = 160


def key_of(name: str) -> str:
    """What a user's network is called inside a run, where names are attributes and file names."""
    key = re.sub(r"[^\w-]", "_", name)
    if len(key.encode()) <= _LONGEST_KEY_BYTES:
        return key
    return f"{key[:32]}-{hashlib.sha256(key.encode()).hexdigest()[:8]}"


def require_free_names(names: list[str], in_use: Sequence[str] = ()) -> None:
    """Only the recipes `in_use` take a name, or each new one would break a program."""
    keys = [key_of(name).lower() for name in names]  # some file systems ignore case
    for name, key in zip(names, map(key_of, names), strict=True):
        is_taken = key in (*in_use, *BASELINE_NAMES) or hasattr(nn.ModuleDict(), key)
        if not key or is_taken or name in BASELINE_NAMES or keys.count(key.lower()) > 1:
            raise ValueError(f"the name {name!r} is empty or taken: give that method another")


def made(name: str, make: Any, data: Any, depth: int) -> nn.Module:
    """A seeded network from a function or a class, which takes the data and the depth, or fewer."""
    with blaming(f"making the network {name}"), seeded(data.seed):
        net = make if isinstance(make, nn.Module) else make(*(data, depth)[: _count_taken(make)])
    if not isinstance(net, nn.Module):
        raise TypeError(f"nets[{name!r}] must return an UnrolledNet or any nn.Module, not {net!r}")
    return copy.deepcopy(net)  # a maker may hand out the same one each time


def _count_taken(make: Callable[..., Any]) -> int:
    """A class's arguments that have defaults are its own sizes, and are left alone."""
    parameters = inspect.signature(make).parameters.values()
    if inspect.isclass(make):
        return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    return sum(2 if p.kind is p.VAR_POSITIONAL else p.kind < p.VAR_POSITIONAL for p in parameters)
