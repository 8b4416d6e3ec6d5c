"""The files of a comparison."""

import shutil
from collections.abc import Iterable
from pathlib import Path

from filelock import FileLock

from torch_iista.files.atomic import require_writable, write_text

_FIGURES = ("layers", "gains", "spread", "sweep", "phase")
_NETS = "# Networks from Python: "


class ComparisonFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.config = self.path / "comparison.yaml"
        self.cells = self.path / "cells"
        self.figures = self.path / "figures"
        self.results = self.path / "results.csv"
        self.gains = self.path / "gains.csv"
        self.layers = self.path / "layers.csv"
        self.table = self.path / "table.tex"
        self.report = self.path / "report.html"

    def lock(self) -> FileLock:
        """The shares of a job array start and end at the same time."""
        return FileLock(self.path / ".lock")

    def require_free(self, *, resume: bool, overwrite: bool) -> None:
        """Raises if starting here would lose earlier results unasked."""
        earlier = [*self._cell_folders(), *self._outputs(), self.config]
        earlier = [each for each in earlier if each.exists()]
        if earlier and not overwrite and not (resume and self.config.exists()):
            go_on = "--resume to go on with that comparison, " if self.config.exists() else ""
            raise FileExistsError(
                f"{self.path} already holds {earlier[-1].relative_to(self.path)}. "
                f"Pass {go_on}--overwrite to replace it, or another --out."
            )

    def require_same_nets(self, names: Iterable[str]) -> None:
        first_line = self.config.read_text("utf-8").partition("\n")[0] + "\n"
        saved = first_line if first_line.startswith(_NETS) else ""
        if saved != _nets_line(names):
            had = saved.removeprefix(_NETS).strip() or "none"
            raise ValueError(
                f"the comparison to resume had other networks from Python: {had}. Call compare "
                "with the same nets, or start a new comparison in another folder."
            )

    def start(self, config: str, nets: Iterable[str], overwrite: bool) -> None:
        require_writable(self.path)
        with self.lock():
            # The cells go first: a kill must not leave them beside another comparison's config.
            for folder in self._cell_folders() if overwrite else []:
                shutil.rmtree(folder)
            if overwrite:
                self.remove_outputs()
            write_text(self.config, _nets_line(nets) + config)

    def remove_outputs(self, keep: Iterable[Path] = ()) -> None:
        for file in set(self._outputs()).difference(keep):
            file.unlink(missing_ok=True)

    def _outputs(self) -> list[Path]:
        patterns = [f"{stem}{end}" for stem in _FIGURES for end in (".pdf", "_*.pdf")]
        figures = [file for pattern in patterns for file in self.figures.glob(pattern)]
        return [*figures, self.results, self.gains, self.layers, self.table, self.report]

    def _cell_folders(self) -> list[Path]:
        return [*self.cells.glob("seed[0-9]*"), *self.cells.glob("shared")]


def _nets_line(names: Iterable[str]) -> str:
    return f"{_NETS}{listed!a}\n" if (listed := sorted(names)) else ""
