"""The import paths of earlier releases, which programs and pickles still name.

When a released module moves, add a row to `MOVED`. When a released function goes, put one that
calls its successor into `retired`. Nothing in the package may use an old path.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_ROOT = "torch_iista."
_ATOMS = ["autoencoder.objectives", "autoencoder.scale", "autoencoder.starts", "retired"]
#: Each old module, and the modules that now hold its names.
MOVED = {
    "autoencoder.atoms": _ATOMS,
    "autoencoder.losses": ["autoencoder.trials", "retired"],
    "calibration": ["autoencoder.calibration"],
    "capabilities": ["support.declarations"],
    "cli.config": ["jobs.config"],
    "cli.folder": ["jobs.folder"],
    "cli.job": ["jobs.job"],
    "cli.progress": ["jobs.progress"],
    "cli.tasks": ["jobs.tasks"],
    "comparison.canvas": ["comparison.figures"],
    "dictionary": ["network.holders"],
    "extras": ["support.extras"],
    "files.formats.cells": ["files.tables.cells"],
    "files.formats.columns": ["files.tables.columns"],
    "files.formats.decimal_mark": ["files.tables.decimal_mark"],
    "files.formats.header": ["files.tables.header"],
    "files.formats.notation": ["files.tables.notation"],
    "files.formats.text": ["files.tables.text"],
    "files.models": ["saving"],
    "fits": ["solver.settled", "retired"],
    "frozen": ["network.frozen"],
    "implicit": ["solver.implicit"],
    "layers.iista_forms": ["layers.iista", "retired_forms"],
    "layers.self_tuning": ["layers.rules.self_tuning", "retired_forms"],
    "lightning.atoms": _ATOMS,
    "lightning.dictionary": ["lightning.dictionary_module"],
    "lightning.folder": ["jobs.folder"],
    "lightning.job": ["jobs.job"],
    "lightning.networks": ["lightning.recipes"],
    "lightning.progress": ["jobs.progress"],
    "lightning.stepped": ["lightning.base_module"],
    "lightning.tasks": ["jobs.tasks"],
    "lightning.trainers": ["lightning.learning", "lightning.trainer"],
    "sklearn_learning": ["sklearn"],
    "solver.fits": ["solver.settled", "retired"],
    "solver.iteration": ["iteration"],
    "stopping": ["support.stopping"],
    "tensors": ["support.tensors"],
    "torch_internals": ["support.torch_internals"],
    "unrolling": ["network.loop"],
}


class _Forwarder(MetaPathFinder, Loader):
    """Answers the import of an old module with one that holds the same objects."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_moved = name.startswith(_ROOT) and name.removeprefix(_ROOT) in MOVED
        return ModuleSpec(name, self) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        for new in MOVED[module.__name__.removeprefix(_ROOT)]:
            held = vars(import_module(_ROOT + new))
            vars(module).update({name: held[name] for name in held if not name.startswith("__")})


def old_module(name: str) -> ModuleType:
    """Gives `torch_iista.frozen`, say, without an import of its own."""
    if name not in MOVED:
        raise AttributeError(f"module 'torch_iista' has no attribute {name!r}")
    return import_module(_ROOT + name)


def load_on_first_use(package: str, parts: dict[str, tuple[str, ...]]) -> None:
    """Makes these modules of a package, the names that they export, and its old modules resolve."""
    held = vars(sys.modules[package])

    def find(name: str) -> object:
        for part, names in parts.items():
            if name in (part, *names):
                module = import_module(f"{package}.{part}")
                return held.setdefault(name, getattr(module, name) if name in names else module)
        return old_module(f"{package}.{name}".removeprefix(_ROOT))

    held.update(__getattr__=find, __dir__=lambda: sorted({*held, *held["__all__"], *parts}))


sys.meta_path.insert(0, _Forwarder())  # first, so that no stale file of an old install answers
