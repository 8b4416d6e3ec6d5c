"""Telling a lack of memory from the other failures of reading a file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

#: PyTorch and safetensors raise their general errors, with these words.
_SHORTAGE = re.compile(r"can(no|')t allocate memory|not enough memory|bad_alloc", re.IGNORECASE)


@contextmanager
def naming_lack_of_memory(path: object) -> Iterator[None]:
    """Raises a `MemoryError` for any lack of memory, lest a sound file be taken for damaged."""
    try:
        yield
    except Exception as error:
        if isinstance(error, MemoryError) or _SHORTAGE.search(str(error)):
            raise MemoryError(f"there is not enough memory to read {path}") from error
        raise
