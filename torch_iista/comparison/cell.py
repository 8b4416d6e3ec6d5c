"""One cell of a comparison: an ordinary training run, and the tests of what it trained."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock
from lightning.pytorch import Trainer

from torch_iista.comparison.settings import Setting, file_name, in_words, slug
from torch_iista.evaluation.report import Report
from torch_iista.evaluation.scoring import require_shape
from torch_iista.files.atomic import write_text
from torch_iista.jobs import job
from torch_iista.jobs.folder import RunFolder
from torch_iista.jobs.inputs import Inputs, data_sums, files_of, inputs_of
from torch_iista.jobs.networks import Makers, key_of, made, require_free_names
from torch_iista.jobs.options import Options, Source
from torch_iista.jobs.tasks import NetworkTask, PictureTask, Task
from torch_iista.lightning.losses import LOSSES
from torch_iista.lightning.trainer import interruptible, quiet
from torch_iista.lightning.validation import DIVERGENCE


@dataclass(frozen=True)
class Cell:
    """A run at one seed and one setting.

    Attributes:
        seed: decides its matrix and signals.
        setting: the swept values with which it trains.
        config: all its options but the seed, as YAML.
        tests: the config of each setting at which it is tested.
        objects: those of its options that were given in Python.
    """

    seed: int
    setting: Setting
    config: str
    tests: dict[Setting, str]
    objects: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def name(self) -> str:
        return file_name(f"seed{self.seed}", self.setting)

    def __str__(self) -> str:
        return in_words(self.setting, self.seed)

    def result(self, cells: Path) -> dict[str, Any] | None:
        """What it found, if it has finished all its tests."""
        try:
            found = json.loads((cells / self.name / "cell.json").read_text("utf-8"))
            found["tests"] = {each: found["tests"][file_name("at", each)] for each in self.tests}
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return None
        return found

    def rehearse(self, cells: Path | None, makers: Makers) -> Inputs:
        """Raises if it cannot run, or if `cells` holds another run of it. It writes nothing.

        It returns the record of its inputs, by which a later rehearsal notices a change.
        One pass through each network also compiles its kernels, which each worker would repeat.
        """
        options, folder = self._options(self.config), RunFolder((cells or Path()) / self.name)
        if cells and folder.config.exists():
            options.require_same(Options.parse([Source.of_file(folder.config)]))
        with quiet(), job.naming_misconfiguration():
            task = self._task(options, makers)
            if self._trainer(options, task, folder).world_size > 1:
                raise ValueError("a cell trains in one process: use --jobs to run several at once")
        others = self._test_data()
        inputs = {f"the data at {in_words(at)}": data_sums(data) for at, data in others.items()}
        inputs |= inputs_of(options, task)
        if cells:
            folder.require_inputs(inputs)
        if cells and (finished := self.result(cells)):  # earlier releases have only this record
            witness = {key: torch.tensor(each).double() for key, each in finished["data"].items()}
            task.data.load_state_dict(witness)
        elif isinstance(task, NetworkTask):
            _try_networks(task)
        elif isinstance(task, PictureTask):
            raise ValueError("compare does not take the pictures experiment: use train")
        elif set(self.tests) != {self.setting}:
            raise ValueError("train_once needs an experiment that trains unrolled networks")
        for name in _swept_networks(self.setting):
            if name not in task.models():
                raise ValueError(f"the sweep changes {name}, which is not among the networks")
        return inputs

    def files(self) -> list[Path]:
        texts = {self.config, *self.tests.values()}
        return [file.absolute() for text in texts for file in files_of(self._options(text))]

    def run(self, cells: Path, makers: Makers) -> None:
        """Trains from the folder's checkpoint if there is one, tests, and then marks the end."""
        folder = RunFolder(cells / self.name)
        folder.path.mkdir(parents=True, exist_ok=True)
        with FileLock(folder.path / ".lock"), quiet(), interruptible():
            if self.result(cells):  # another process has run it meanwhile
                return
            options = self._options(self.config)
            task = self._task(options, makers)
            folder.start(options.text(), resume=True, overwrite=True)
            shared = cells / "shared" / _scoring_name(options)
            try:
                job.train(self._trainer(options, task, folder), task, folder, resume=True)
                reports = self._reports(task, folder, shared)
            except FloatingPointError as error:
                rows = dict.fromkeys(task.models(), task.failed_row(str(error)))
                reports = dict.fromkeys(self.tests, Report("", task.data.facts(), rows))
            result = {
                "data": {key: each.tolist() for key, each in task.data.state_dict().items()},
                "tests": {file_name("at", each): _kept(reports[each]) for each in reports},
            }
            write_text(folder.path / "cell.json", json.dumps(result))

    @torch.no_grad()
    def _reports(self, task: Task, folder: RunFolder, shared: Path) -> dict[Setting, Report]:
        """The run's own report goes into its folder, whether or not the sweep asks for it."""
        others = self._test_data()
        own, *rest = task.reports([data.test for data in (task.data, *others.values())], shared)
        folder.write(own)
        for report, data in zip(rest, others.values(), strict=True):
            report.facts |= {key: each for key, each in data.facts().items() if key == "tested on"}
        return dict.fromkeys(self.tests, own) | dict(zip(others, rest, strict=True))

    def _test_data(self) -> dict[Setting, Any]:
        """The data of the tests that differ from the run's own."""
        others = {each: text for each, text in self.tests.items() if text != self.config}
        found = {each: self._options(text).data() for each, text in others.items()}
        for setting, data in found.items():
            if not data.test.target.any():
                raise ValueError(f"the test signals at {in_words(setting)} are all zero")
        return found

    def _options(self, text: str) -> Options:
        options = Options.parse([Source.of_text(self.name, text)], [f"--seed={self.seed}"])
        return replace(options, objects=self.objects)

    def _task(self, options: Options, makers: Makers) -> Task:
        data = options.data()
        if makers and "model.networks" not in options.config:
            raise ValueError("nets needs an experiment that trains unrolled networks")
        depth = options.config.model.depth
        nets = {key_of(name): made(name, make, data, depth) for name, make in makers.items()}
        return options.task(data, nets)

    def _trainer(self, options: Options, task: Task, folder: RunFolder) -> Trainer:
        return job.make_trainer(options.trainer() | {"enable_progress_bar": False}, task, folder)


def require_makers(makers: Makers) -> None:
    for name, make in makers.items():
        if isinstance(make, torch.nn.Module) or not callable(make):
            raise TypeError(
                f"nets[{name!r}] must be a function such as lambda data, depth: UnrolledNet("
                "data.A, layer, depth), because each seed has a matrix of its own"
            )
    require_free_names(list(makers))


def _scoring_name(options: Options) -> str:
    """Cells share a baseline's row only if they agree in the code that it depends on."""
    keys = ["model.metrics", "model.monitor", "data.matrix"]
    is_scored = (
        options.config.get("model.monitor") or options.config.get("model.loss") not in LOSSES
    )
    return slug(str([options.config.get(key) for key in keys + ["model.loss"] * bool(is_scored)]))


def _try_networks(task: NetworkTask) -> None:
    (y, target), scoring = task.data.batch(0), task.model.scoring
    with suppress(ValueError):  # the report says why a baseline does not apply
        task.data.baseline(task.model.hparams["depth"]).run(y)
    for name, net in task.model.named_nets().items():
        with suppress(*DIVERGENCE):  # the cell will report that
            estimate = task.data.estimate(net, net(y))
            if task.model.hparams["loss"] in LOSSES or scoring.monitor not in scoring.metrics:
                require_shape(estimate, target, f"the {name} network's")
            if estimate.requires_grad:
                estimate.abs().sum().backward()


def _swept_networks(setting: Setting) -> list[str]:
    """The networks named by keys such as model.learning_rate.alista."""
    paths = [each.key.split(".") for each in setting]
    return [path[2] for path in paths if path[0] == "model" and len(path) > 2]


def _kept(report: Report) -> dict[str, Any]:
    for row in report.methods.values():
        if "explained_variance" in row:  # a dictionary's error, on the scale of the others
            row["nmse_db"] = 10 * math.log10(max(1 - row["explained_variance"], 1e-30))
    told = {"facts": report.facts, "notes": report.notes, "remarks": report.remarks}
    return told | {"rows": report.methods}
