"""A record of all that a run was given, by which resuming notices that something has changed.

A simulator is known by its signals alone, so that its crash can be mended. Other code is seen on
too few signals for that, and is also known by its compiled form, which has no comments.
"""

import copy
import dis
import hashlib
import inspect
import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torch_iista.evaluation.scoring import label_of_score
from torch_iista.jobs.options import ARRAY_OPTIONS, Options
from torch_iista.jobs.tasks import NetworkTask, Task
from torch_iista.lightning.data import photographs
from torch_iista.lightning.validation import DIVERGENCE
from torch_iista.operators import Operator
from torch_iista.support.tensors import real_parts
from torch_iista.support.user_code import is_users, seeded

#: For each input, the digest of a file, or a tolerance followed by a few sums of its numbers.
Inputs = dict[str, Any]
#: Another machine rounds otherwise, and a network's thresholds magnify that.
_DATA_TOLERANCE, _CODE_TOLERANCE = 1e-5, 1e-3
_PROBE_SIZE = 64


def files_of(options: Options) -> list[Path]:
    """The files that the options name, and the pictures in the folders that they name."""
    keys = *ARRAY_OPTIONS, "data.signals", "data.folder", "model.start"
    given = (options.config.get(key) for key in keys)
    paths = [each for value in given for each in _listed(value) if isinstance(each, str)]
    found = [photographs.find(each) if Path(each).is_dir() else [Path(each)] for each in paths]
    return [file for files in found for file in files if file.is_file()]


def stamp(file: Path) -> tuple[int, int] | None:
    return (file.stat().st_size, file.stat().st_mtime_ns) if file.exists() else None


@torch.no_grad()
def inputs_of(options: Options, task: Task) -> Inputs:
    """Running every function of the user's once also shows its errors before any training."""
    inputs: Inputs = {f"the file {f}": _digest(f.absolute(), stamp(f)) for f in files_of(options)}
    inputs["the data"] = data_sums(task.data)
    if isinstance(task, NetworkTask):
        inputs |= {label: _sums(parts, _CODE_TOLERANCE) for label, parts in _behaviour(task)}
        python = "Python {}.{}".format(*sys.version_info)  # each version compiles in its own way
        for label, functions in _functions(task):
            compiled = repr([_compiled(each, set()) for each in functions]).encode()
            inputs[f"the {python} code of {label}"] = hashlib.sha256(compiled).hexdigest()
    return inputs


def data_sums(data: Any) -> list[float]:
    parts = [getattr(data, name, None) for name in ("validation", "test", "train", "A")]
    if isinstance(parts[-1], Operator):
        y = data.validation.y[:_PROBE_SIZE]
        parts[-1] = parts[-1].bind(y).adjoint(y.to(parts[-1].signal_dtype))
    tensors = (each for part in [*parts, data.batch(0)] for each in _listed(part))
    return _sums([each for each in tensors if isinstance(each, Tensor)], _DATA_TOLERANCE)


def require_same_inputs(before: Mapping[str, Any], now: Inputs) -> None:
    if changed := [at for at in now if at in before and not _are_alike(before[at], now[at])]:
        verb = "have" if changed[-1].startswith("the data") or changed[1:] else "has"
        raise ValueError(
            f"{' and '.join(changed[-3:])} {verb} changed since the start, so the run cannot "
            "resume. Undo that, or start again with --overwrite or in another --out. If the change "
            "cannot alter a result, delete the files named inputs.json there."
        )


def _behaviour(task: NetworkTask) -> Iterator[tuple[str, list[Tensor]]]:
    """What the user's networks, loss, metrics and rivals make of some validation signals."""
    data, model = task.data, task.model
    y, target = (part[:_PROBE_SIZE] for part in data.validation)
    for rival in data.rivals:
        rival.error(y, target, model.scoring, rival.settings[0])
        yield f"the rival {rival.name}", [rival(y[:8], each) for each in rival.settings]
    estimates: list[Tensor] = []
    for name, net in task.starts.items():
        is_own = name not in model.hparams["networks"]
        with suppress(*DIVERGENCE), seeded(0):
            if is_own:
                learned = torch.tensor([each.requires_grad for each in net.parameters()])
                weights = [each for each in net.state_dict().values() if isinstance(each, Tensor)]
                yield f"the network {name}", [learned, *weights, _disturbed(net)(y)]
            if model.scoring.metrics and not estimates:
                estimates = [data.estimate(net, net(y))]
    for name in model.scoring.metrics if estimates else ():
        probes = estimates[0], estimates[0].roll(1, 0), estimates[0].roll(1, -1)
        values = [model.scoring.value(name, each, target) for each in probes]
        yield label_of_score(name), [torch.tensor(values)]


def _functions(task: NetworkTask) -> Iterator[tuple[str, list[Any]]]:
    yield from ((f"the rival {each.name}", [each.function]) for each in task.data.rivals)
    yield from ((label_of_score(name), [each]) for name, each in task.model.scoring.metrics.items())
    for name in task.starts.keys() - set(task.model.hparams["networks"]):
        yield f"the network {name}", list(task.starts[name].modules())


def _compiled(given: Any, seen: set[int]) -> Any:
    """A user's function as plain data, with the helpers and the constants that it names.

    Its text is left out, since that is mostly its docstring and its messages.
    """
    if inspect.iscode(given):
        return given.co_code, given.co_names, [_compiled(each, seen) for each in given.co_consts]
    if not callable(given):  # rounded, since a constant may have been computed
        return f"{given:.6g}" if isinstance(given, float | int) else None
    function = getattr(given, "forward", getattr(given, "func", given))  # a module, or a partial
    function = function if inspect.isroutine(function) else type(function).__call__
    code = getattr(function, "__code__", None)
    if code is None or id(code) in seen or not is_users(code.co_filename):
        return None
    steps = [(each.opname, each.argval) for each in dis.get_instructions(code)]
    read = [
        name for op, name in steps if op == "LOAD_GLOBAL" and ("STORE_GLOBAL", name) not in steps
    ]
    named = map(function.__globals__.get, read)
    parts = [code, *(each for each in named if isinstance(each, float) or inspect.isfunction(each))]
    return [_compiled(each, seen | {id(code)}) for each in parts]


def _disturbed(net: nn.Module) -> nn.Module:
    """A copy in which dropout shows, and so do the parts behind weights that start at 0."""
    net = copy.deepcopy(net).train()
    for weight in (each for each in net.parameters() if each.requires_grad):
        weight.add_(torch.randn_like(weight), alpha=0.01)
    return net


def _sums(tensors: list[Tensor], tolerance: float) -> list[float]:
    """The tolerance, then each tensor's length and two of its projections, which lie under that."""
    sums = [tolerance]
    for tensor in tensors:
        flat = tensor.detach().cpu().flatten()
        flat = (real_parts(flat) if flat.is_complex() else flat).double().nan_to_num(0, 0, 0)
        phases = torch.arange(1, len(flat) + 1, dtype=torch.float64) ** 1.5
        sums += [float(each) for each in (flat.norm(), phases.sin() @ flat, phases.cos() @ flat)]
    return sums


def _are_alike(before: Any, now: Any) -> bool:
    if isinstance(now, str) or len(before) != len(now):
        return before == now
    return all(
        math.dist(before[at : at + 3], now[at : at + 3]) <= now[0] * now[at]
        for at in range(1, len(now), 3)
    )


@lru_cache(4096)
def _digest(file: Path, _stamp: object) -> str:
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
