"""How kernels are compiled and cached, and every use of a private part of numba.

Importing this raises an ImportError if numba cannot compile them.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import cpu_target
from numba.extending import overload

from torch_iista.kernels.vectors import VECTOR_BYTES

_OPTIONS: dict[str, Any] = {
    # Serial kernels on a thread pool: numba's own parallelism is safe in neither forks nor threads.
    "nogil": True,
    # Lets sums vectorise. Full fastmath would assume that there is no NaN, and hide divergence.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    # Kernels allocate nothing, so their array views need no atomic reference counts.
    "_nrt": False,
}
_INNER: Any = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")
try:
    for _name in _INNER:
        getattr(CPUTargetOptions, _name)
    cpu_target.target_context.refresh()  # its late imports, while the caller pauses the collector
except AttributeError as error:
    raise ImportError(f"this version of numba differs ({error})") from error


class _Cache(FunctionCache):
    """numba's cache, except that a damaged entry is compiled again, and a full disk is no error."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def load_overload(self, *arguments: Any) -> Any:
        with self._emptied_by_failure():
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with self._emptied_by_failure():
            super().save_overload(*arguments)

    @contextmanager
    def _emptied_by_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception:  # a damaged pickle raises errors of every type
            with suppress(OSError):
                self.flush()


class _CheckedFiles(IndexDataCacheFile):
    """Keeps a checksum and the signature in each file, since wrong code would crash the process.

    numba numbers its files without a lock, so two processes can give two signatures one file.
    """

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        owner, data = super().load(key) or (None, None)
        return data if owner == key else None

    def _dump(self, value: Any) -> bytes:
        data = super()._dump(value)
        return data + hashlib.sha256(data).digest()

    def _load_data(self, name: str) -> Any:
        data = Path(self._data_path(name)).read_bytes()
        if hashlib.sha256(data[:-32]).digest() != data[-32:]:
            raise ValueError(f"{name} is damaged")
        return super()._load_data(name)


def jit(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call."""
    return numba.njit(**_INNER)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls, and caches it on disk if any folder is writable."""
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename).parent)
    compiled: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


def method(name: str) -> Any:
    """Lets a kernel call the method of this name on a NamedTuple, as `function(named, ...)`."""

    def function(*arguments: Any) -> Any:
        return getattr(arguments[0], name)(*arguments[1:])

    @overload(function, strict=False, jit_options=_INNER)
    def _(*types: Any) -> Any:
        return getattr(types[0].instance_class, name)

    return function


@cache
def _fingerprint(folder: Path) -> str:
    """All that a kernel depends on, but that numba's cache would miss: callees and globals.

    A kernel may read no constant from outside its own folder and the shared modules.
    """
    shared = (
        Path(__file__).with_name(f"{name}.py") for name in ("compiler", "products", "vectors")
    )
    paths = sorted({*folder.glob("*.py"), *shared})
    sources = b"".join(path.read_bytes() for path in paths)
    return f"{hashlib.sha256(sources).hexdigest()[:12]}_{VECTOR_BYTES}"
