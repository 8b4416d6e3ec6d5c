"""The files of one training run."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from torch_iista.evaluation.report import Report
from torch_iista.evaluation.sheets import gain_records, result_records, write_csv
from torch_iista.files.atomic import require_writable, write_text
from torch_iista.jobs.config import read_config
from torch_iista.jobs.inputs import Inputs, require_same_inputs
from torch_iista.jobs.networks import key_of
from torch_iista.jobs.tasks import MODEL_NAMES

_MODEL_TYPES = (".safetensors", ".pt")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.config = self.path / "config.yaml"
        self.checkpoint = self.path / "checkpoints" / "last.ckpt"
        self.metrics = self.path / "metrics.json"
        self.report = self.path / "report.html"
        self.results = self.path / "results.csv"
        self.gains = self.path / "gains.csv"
        self.inputs = self.path / "inputs.json"

    def model(self, name: str) -> Path:
        return self.path / f"{name}.safetensors"

    def write(self, report: Report) -> None:
        report.write_json(self.metrics)
        report.write_html(self.report)
        write_csv(self.results, result_records(report.methods, {}))
        if gains := list(gain_records(report.methods, {})):
            write_csv(self.gains, gains)

    def require_inputs(self, inputs: Inputs) -> None:
        """Raises if the run in this folder was started with other data or code."""
        require_same_inputs(self._noted_inputs(), inputs)

    def note_inputs(self, inputs: Inputs) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        write_text(self.inputs, json.dumps(inputs | self._noted_inputs()))

    def _own_networks(self) -> list[str]:
        """Those of the run that is in this folder now."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            return list(map(key_of, read_config(self.config)[1]["model"]["nets"]))
        return []

    def _noted_inputs(self) -> Inputs:
        try:
            return dict(json.loads(self.inputs.read_text("utf-8")))
        except FileNotFoundError:  # as in a run of an earlier release
            return {}
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.inputs} is damaged: delete it to resume unchecked") from error

    def start(
        self, config: str, *, resume: bool, overwrite: bool, needed: Sequence[Path] = ()
    ) -> None:
        """Checks that the run can be written and loses nothing unasked, then saves its config."""
        require_writable(self.path)
        if resume and self.config.exists():
            require_writable(self.checkpoint.parent)
            for folder in (self.path, self.checkpoint.parent):
                for unfinished in folder.glob(".*.partial.*"):
                    unfinished.unlink()
            return
        # The checkpoint goes first: a kill must not leave it beside another run's config.
        names = [*MODEL_NAMES, *self._own_networks()]
        models = [self.model(name).with_suffix(end) for name in names for end in _MODEL_TYPES]
        reports = [self.results, self.gains, self.metrics, self.report]
        files = [self.checkpoint, *reports, *models, self.config]
        earlier = [file for file in files if file.exists()]
        if lost := [each for each in needed if any(map(each.samefile, earlier))]:
            raise ValueError(f"this run would replace {lost[0]}, which it reads: use another --out")
        if earlier and not overwrite:
            go_on = "--resume to go on with that run, " if self.config.exists() else ""
            raise FileExistsError(
                f"{self.path} already holds {earlier[-1].name}. "
                f"Pass {go_on}--overwrite to replace it, or another --out."
            )
        require_writable(self.checkpoint.parent)
        for file in earlier:
            file.unlink()
        write_text(self.config, config)
