"""The one check of an argument that counts something."""

from numbers import Integral


def require_counts(**counts: object) -> None:
    """Raises unless each count is a whole number of at least 1. The keywords name the arguments."""
    for name, count in counts.items():
        if not isinstance(count, Integral) or int(count) < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, not {count!r}")
