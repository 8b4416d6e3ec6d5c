"""Optional dependencies."""

import sys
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
        # Only this interpreter's pip is sure to find torch-iista installed, and add just the extra.
        python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
        raise ImportError(
            f"This needs {module}, from the extra {extra!r} ({error}). "
            f'Run: {python} -m pip install "torch-iista[{extra}]"',
            name=module,
        ) from error
