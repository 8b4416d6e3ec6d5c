"""Calling a user's function: with seeded randomness, and with an error that says where it broke."""

import random
import sysconfig
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]))


class UserCodeError(ValueError):
    """A simulator, loss, metric or rival raised, or returned what cannot be used."""


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)  # of a partial
    return getattr(function, "__name__", type(function).__name__)


def is_users(file: str) -> bool:
    return not file.startswith((*_LIBRARIES, "<frozen"))


def called_on(function: Callable[..., Any], *tensors: Tensor, **options: Any) -> Any:
    """It gets copies, in case it works in place: tensors, or arrays if it refuses those."""
    try:
        return function(*(each.detach().clone() for each in tensors), **options)
    except (TypeError, AttributeError):
        with suppress(Exception):
            return function(*(each.numpy(force=True).copy() for each in tensors), **options)
        raise


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """The command line prints no traceback, so the message names the user's file and line."""
    try:
        yield
    except (MemoryError, UserCodeError):
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [each for each in frames if is_users(each.filename)]
        cause = str(error)
        if own:
            cause = f"{type(error).__name__}: {cause} ({own[-1].filename}, line {own[-1].lineno})"
        raise UserCodeError(f"{what} failed: {cause}") from error


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seeds the global generators of Python, NumPy and PyTorch, and then puts them back."""
    gpus = [device] if device and device.type == "cuda" else []
    python, numpy = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(gpus, device_type="cuda"):
        random.seed(int(seed))
        np.random.seed(seed)
        (torch.manual_seed if gpus else torch.default_generator.manual_seed)(int(seed))
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)
