"""The user's code and objects that a config names. Only a config imports, and never a model."""

import importlib
import inspect
import pkgutil
import re
import sys
from collections.abc import Mapping
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from torch_iista.files.arrays import SUFFIXES
from torch_iista.lightning.losses import LOSSES
from torch_iista.support.user_code import blaming, seeded

#: Stands in a config for an object that `compare` was given in Python.
FROM_PYTHON = "<{} from Python>"
#: For each module that was imported from a working folder, that folder and the module's source.
_IMPORTED: dict[str, tuple[Path, Path, bytes]] = {}


def code_named(given: Any, option: str, objects: Mapping[str, Any]) -> Any:
    """The object at an import path, or all those of a mapping."""
    if isinstance(given, Mapping):
        names = ["function"] if "function" in given and option.count(".") > 1 else given
        return {**given} | {n: code_named(given[n], f"{option}.{n}", objects) for n in names}
    if not isinstance(given, str) or given in LOSSES:
        return given
    if not re.search("[.:<]", given):
        losses = f"one of {[*LOSSES]} or " * (option == "model.loss")
        raise ValueError(
            f"{option} must be {losses}an import path like my_file.name, not {given!r}"
        )
    if not given.startswith("<"):
        found = _imported(given, option)
        if inspect.isclass(found) and option.startswith(("model.loss", "model.metrics")):
            with blaming(f"making {given} for {option}"):
                return found()
        return found
    if given not in objects:
        raise ValueError(f"{option} came from Python: call compare with the same options again")
    return objects[given]


def arrays_named(given: Any, option: str, objects: Mapping[str, Any]) -> Any:
    """A file's name as it is, or else the arrays or the operator that an import path leads to."""
    if isinstance(given, list):
        return [arrays_named(each, option, objects) for each in given]
    if not isinstance(given, str) or Path(given).exists():
        return given
    is_path = re.fullmatch(r"\w+(\.\w+)+", given) and Path(given).suffix.lower() not in SUFFIXES
    if not (given.startswith("<") or (is_path and _can_import(given.split(".")[0]))):
        return given
    found = code_named(given, option, objects)
    if not inspect.isfunction(found):
        return found
    with blaming(f"{option}, which is {given},"), seeded(0):
        return found()


def imported_files() -> list[Path]:
    return [file for _, file, _ in _IMPORTED.values()]


def _can_import(module: str) -> bool:
    importlib.invalidate_caches()
    return any(PathFinder.find_spec(module, where) for where in ([str(Path.cwd())], None))


def _imported(path: str, option: str) -> Any:
    """It looks in the working folder first, and reads again the files that have changed."""
    folder, top = Path.cwd(), re.split("[.:]", path)[0]
    if not all(at == folder and _source(file) == text for at, file, text in _IMPORTED.values()):
        while _IMPORTED:
            sys.modules.pop(_IMPORTED.popitem()[0], None)
    own, loaded = folder / f"{top}.py", getattr(sys.modules.get(top), "__file__", None)
    if own.exists() and top in sys.modules and Path(loaded or "").resolve() != own.resolve():
        raise ValueError(f"{option}: another module named {top} is in use, so rename {own.name}")
    known, wrote_bytecode = set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    sys.dont_write_bytecode = True  # which would hide an edit made within the same second
    try:
        importlib.invalidate_caches()
        # Seeded, so that a matrix which the module draws is the same in every process.
        with blaming(f"importing {path} for {option}"), seeded(0):
            return pkgutil.resolve_name(path)
    finally:
        sys.dont_write_bytecode = wrote_bytecode
        sys.path.remove(str(folder))
        sys.path.extend({""}.difference(sys.path))  # for imports inside its functions
        for name in sys.modules.keys() - known:
            stem = folder.joinpath(*name.split("."))
            file = getattr(sys.modules[name], "__file__", "")
            if file in (f"{stem}.py", str(stem / "__init__.py")):
                _IMPORTED[name] = folder, Path(file), _source(Path(file))


def _source(file: Path) -> bytes:
    return file.read_bytes() if file.exists() else b""
