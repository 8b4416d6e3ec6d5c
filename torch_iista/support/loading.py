"""Loading kernels by name, when they are first needed: numba is slow to import."""

import gc
import warnings
from functools import cache
from importlib import import_module
from types import ModuleType


@cache
def kernel_module(name: str, package: str = "torch_iista.kernels") -> ModuleType | None:
    """A module of compiled code, or None if numba cannot run."""
    was_collecting = gc.isenabled()
    gc.disable()  # numba makes so many objects that collecting them would take a third of the time
    try:
        import_module("torch_iista.kernels.compiler")
    except ImportError as error:
        warn_without_kernels(str(error))
        return None
    finally:
        if was_collecting:
            gc.enable()
    return import_module(f"{package}.{name}")


@cache
def warn_without_kernels(cause: str) -> None:
    message = f"torch_iista runs in plain PyTorch, without its fused kernels, because {cause}"
    warnings.warn(message, RuntimeWarning, stacklevel=1)
