"""How much a file may ask for. Readers check a header against these before they allocate."""

import os

MAX_BYTES = 8 * 2**30
MAX_DEPTH = 10_000


def check_bytes(count: int, what: str) -> None:
    """Refuse ``what`` if it takes more than ``TORCH_IISTA_MAX_BYTES`` (8 GiB unless set)."""
    _check(count, "bytes", what, "TORCH_IISTA_MAX_BYTES", MAX_BYTES)


def check_depth(depth: int, what: str) -> None:
    """Refuse ``what`` if it has more layers than ``TORCH_IISTA_MAX_DEPTH`` (10,000 unless set)."""
    _check(depth, "layers", what, "TORCH_IISTA_MAX_DEPTH", MAX_DEPTH)


def _check(amount: int, unit: str, what: str, variable: str, default: int) -> None:
    setting = os.environ.get(variable) or str(default)
    try:
        limit = float(setting)
    except ValueError:
        limit = 0
    if not limit > 0:
        raise ValueError(f"{variable} must be a positive number of {unit}, not {setting!r}.")
    if amount > limit:
        raise ValueError(
            f"{what} asks for {amount:,} {unit}, over the limit of {limit:,.0f}. "
            f"If that is intended, raise the limit with the environment variable {variable}."
        )
