"""The `torch-iista` command. Each subcommand is a module, imported only when it is run."""

import argparse
import gc
import io
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from types import ModuleType

from torch_iista.files.options import printable
from torch_iista.jobs.config import as_typed

COMMANDS = {
    "train": "train unrolled networks or a dictionary, and compare them with classical methods",
    "compare": "compare learned with analytic gains over seeds and settings, for a paper",
    "encode": "find the codes of a file of measurements",
    "paper": "reproduce the table and figures of the I-ISTA paper",
}
#: What bad input raises. Anything else is a fault of ours, and keeps its traceback.
_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, FloatingPointError, MemoryError)


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command line, and returns its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe's code page may have no µ
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser("torch-iista", description="Sparse coding by I-ISTA.")
    parser.add_argument("--version", action="version", version=version("torch-iista"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(arguments[:1]).command
    try:
        _load(f"{__name__}.{command}").main(_as_typed(arguments[1:]))
    except argparse.ArgumentError as error:
        return _fail(f"error: {error}\nSee torch-iista {command} --help.", 2)
    except _USER_ERRORS as error:
        return _fail("\n".join([f"error: {_reason(error)}", *getattr(error, "__notes__", [])]), 1)
    except KeyboardInterrupt as interruption:
        return _fail(f"Interrupted. {interruption}", 130)
    return 0


def _as_typed(arguments: list[str]) -> list[str]:
    """Every value but the output's name is read as YAML, also after the = of a flag or a sweep."""
    typed = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        key, equals, value = argument.rpartition("=")
        typed.append(argument if "--out" in (before, key) else key + equals + as_typed(value))
    return typed


def _load(name: str) -> ModuleType:
    """Imports a subcommand. The collector would spend seconds on objects that never go away."""
    if name in sys.modules or not gc.isenabled():
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _fail(message: str, status: int) -> int:
    print(*map(printable, message.strip().split("\n")), sep="\n", file=sys.stderr)
    return status
