"""Optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or say which extra provides it and how to install that.

    >>> require("math", "sklearn").floor(2.5)
    2
    """
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module}, from the extra {extra!r} ({error}). "
            f'In a clone of torch-iista, run: pip install ".[{extra}]"',
            name=module,
        ) from error
