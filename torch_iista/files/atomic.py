"""Writing a file completely or not at all."""

import errno
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a temporary path that becomes ``path`` when the block ends without an error.

    Whatever happens, ``path`` holds its earlier content or all of the new. The temporary file
    is hidden and keeps the extension, from which many writers take the format.

    Args:
        path: The file to write.
        overwrite: Whether to replace an existing file. If false, one raises ``FileExistsError``.

    >>> with tempfile.TemporaryDirectory() as folder:
    ...     with atomic_path(Path(folder, "note.txt")) as temporary:
    ...         _ = temporary.write_text("done")
    ...     os.listdir(folder)
    ['note.txt']
    """
    target = Path(os.path.realpath(path))  # write through a link, do not replace it
    _check_target(path, overwrite)
    temporary = target.with_name(f".{secrets.token_hex(6)}.partial{Path(path).suffix}")
    try:
        temporary.touch(exist_ok=False)
        mode = temporary.stat().st_mode
        yield temporary
        if temporary.stat().st_mode != mode:  # some writers swap in a private file of their own
            temporary.chmod(mode)
        _sync(temporary, os.O_RDWR)
        _check_target(path, overwrite)
        temporary.replace(target)
        with suppress(OSError):  # not every system can sync a folder
            _sync(target.parent, os.O_RDONLY)
    except Exception as error:
        if code := _write_failure(error, temporary):
            raise OSError(code, f"Cannot write {path}: {os.strerror(code)}") from error
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: str | os.PathLike[str], text: str, *, overwrite: bool = True) -> None:
    """Write UTF-8 through `atomic_path`."""
    with atomic_path(path, overwrite=overwrite) as temporary:
        temporary.write_text(text, "utf-8")


def require_writable(folder: str | os.PathLike[str]) -> None:
    """Create ``folder`` if it is missing, and raise an ``OSError`` unless it takes a new file."""
    try:
        with suppress(FileExistsError):  # a file in its place fails below, with a better reason
            Path(folder).mkdir(parents=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        reason = f"Cannot write to the folder {folder}: {error.strerror}"
        raise OSError(error.errno, reason) from error


def _check_target(path: str | os.PathLike[str], overwrite: bool) -> None:
    if not Path(path).exists():
        return
    if not Path(path).is_file():
        raise OSError(f"Cannot write {path}: it is a folder or a device, not a file.")
    if not overwrite:
        raise FileExistsError(f"{path} already exists. Choose another name, or ask to overwrite.")


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _write_failure(error: Exception, temporary: Path) -> int | None:
    """The error number, if ``error`` came from writing ``temporary`` and not from other work."""
    if isinstance(error, OSError) and error.errno:
        ours = error.errno in _NO_ROOM if error.filename is None else temporary.name in str(error)
        return error.errno if ours else None
    # safetensors gives the cause only as text. torch.save and NumPy hide it, so write again.
    for code in _NO_ROOM:
        if os.strerror(code) in str(error):
            return code
    if isinstance(error, RuntimeError | OSError):
        try:
            with temporary.open("ab") as file:
                file.write(bytes(2**16))
        except OSError as probe:
            return probe.errno if probe.errno in _NO_ROOM else None
    return None
