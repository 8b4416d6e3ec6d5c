"""Calling a user's function: with seeded randomness, and with an error that says where it broke."""

import random
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib")), str(Path(__file__).parents[1]))


class UserCodeError(ValueError):
    """A simulator, loss, metric or rival raised, or returned what cannot be used."""


def name_of(function: Any) -> str:
    function = getattr(function, "func", function)  # of a partial
    return getattr(function, "__name__", type(function).__name__)


@contextmanager
def blaming(what: str) -> Iterator[None]:
    """The command line prints no traceback, so the message names the user's file and line."""
    try:
        yield
    except (MemoryError, UserCodeError):
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [each for each in frames if not each.filename.startswith((*_LIBRARIES, "<frozen"))]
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
