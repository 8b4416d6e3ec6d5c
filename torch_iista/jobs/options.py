"""The options of a run, gathered from config files, mappings and command-line flags."""

import argparse
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser, Namespace
from lightning.pytorch import Trainer

from torch_iista.jobs.config import read_config
from torch_iista.jobs.tasks import TASKS, Task
from torch_iista.lightning.trainer import DEFAULTS
from torch_iista.network import UnrolledNet

#: What a resumed run may not change, since its result would be that of neither config.
_FIXED = (
    "experiment",
    "seed",
    "model",
    "data",
    "trainer.max_steps",
    "trainer.max_epochs",
    "trainer.accumulate_grad_batches",
    "trainer.limit_train_batches",
    "trainer.precision",
)


@dataclass(frozen=True)
class Source:
    """Some options as YAML, and what to call them in an error."""

    name: str
    text: str
    content: Mapping[str, Any]

    @classmethod
    def of_file(cls, path: str | Path) -> "Source":
        return cls(str(path), *read_config(path))

    @classmethod
    def of_text(cls, name: str, text: str) -> "Source":
        return cls(name, text, yaml.safe_load(text))

    @classmethod
    def of_mapping(cls, name: str, content: Mapping[str, Any]) -> "Source":
        return cls(name, yaml.safe_dump(dict(content), sort_keys=False), content)


@dataclass(frozen=True)
class Options:
    """Every option of a run, checked for its name and type."""

    parser: ArgumentParser
    config: Namespace

    @classmethod
    def parse(
        cls, sources: Sequence[Source], flags: Sequence[str] = (), command: str = "train"
    ) -> "Options":
        """Later sources override earlier ones, and flags override all."""
        experiment = "synthetic"
        keys = [found[1] for flag in flags if (found := re.match(r"--((?:data|model)\.\w+)", flag))]
        for source in sources:
            experiment = source.content.get("experiment", experiment)
            for section in ("data", "model"):
                if isinstance(source.content.get(section), dict):
                    keys += [f"{section}.{name}" for name in source.content[section]]
        chooser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
        chooser.add_argument("--experiment", default=experiment)
        parser = _parser(chooser.parse_known_args(flags)[0].experiment, command)
        _require_experiment(parser, parser.get_defaults(), keys)
        config = _merge(parser, sources, flags)
        if (config.trainer.max_epochs or 0) > 0:
            # Lightning stops at whichever limit comes first, so ours must not stand in the way.
            parser.set_defaults({"trainer.max_steps": -1})
            config = _merge(parser, sources, flags)
        return cls(parser, config)

    def text(self) -> str:
        return self.parser.dump(self.config, skip_unset=False)

    def given(self) -> dict[str, Any]:
        """The experiment, and the options that differ from its defaults."""
        text = self.parser.dump(self.config, skip_unset=False, skip_default=True)
        return {"experiment": self.config.experiment} | yaml.safe_load(text)

    def data(self) -> Any:
        made = self.parser.instantiate(self.config)
        with self._naming_empty_options("data"):
            return TASKS[self.config.experiment][1](**vars(made.data), seed=self.config.seed)

    def task(self, data: Any, nets: Mapping[str, UnrolledNet] | None = None) -> Task:
        """The untrained models for these data, beside any networks of the user's own."""
        options = self.parser.instantiate(self.config).model.as_dict()
        options |= {"nets": nets} if nets else {}
        with self._naming_empty_options("model"):
            return TASKS[self.config.experiment][0](options, data)

    @contextmanager
    def _naming_empty_options(self, section: str) -> Iterator[None]:
        """The parser lets any option be null, and the error that follows does not say which."""
        try:
            yield
        except TypeError as error:
            for name, default in self.parser.get_defaults()[section].items():
                if default is not None and self.config[section].get(name) is None:
                    raise ValueError(f"{section}.{name} needs a value, but is empty") from error
            raise

    def trainer(self) -> dict[str, Any]:
        """The arguments of Lightning's `Trainer`."""
        steps, epochs = self.config.trainer.max_steps or 0, self.config.trainer.max_epochs
        if epochs == 0 or (steps < 1 and not (steps == -1 and (epochs or 0) > 0)):
            raise ValueError(
                "--trainer.max_steps must be at least 1, or -1 with --trainer.max_epochs"
            )
        return vars(self.parser.instantiate(self.config).trainer)

    def require_same(self, saved: "Options") -> None:
        """Raises unless a run that began with the saved options can go on with these."""
        before, now = saved.config, self.config
        for key in sorted({*before.keys(), *now.keys()}):
            if key.startswith(_FIXED) and before.get(key) != now.get(key):
                raise ValueError(
                    f"the run to resume has {key} {before.get(key)}, not {now.get(key)}. "
                    "For other settings, start a new run in another --out."
                )


def _merge(parser: ArgumentParser, sources: Sequence[Source], flags: Sequence[str]) -> Namespace:
    config = parser.get_defaults()
    for source in sources:
        try:
            given = parser.parse_string(source.text, defaults=False)
            for section in ("model", "data", "trainer"):
                if given.get(section) is None:  # such as one whose lines are all commented out
                    given.pop(section)
            config = parser.parse_object(given, namespace=config)
        except (argparse.ArgumentError, yaml.YAMLError) as error:
            parser.error(f"{source.name}: {error}")
    return parser.parse_args(list(flags), config)


def _parser(experiment: object, command: str) -> ArgumentParser:
    parser = ArgumentParser(
        prog=f"torch-iista {command}",
        usage=argparse.SUPPRESS,
        description="The options of a run, which a config file can also hold.",
        exit_on_error=False,
        allow_abbrev=False,
    )
    if not isinstance(experiment, str) or experiment not in TASKS:
        parser.error(f"experiment must be one of {[*TASKS]}, not {experiment!r}")
    add = parser.add_argument
    add("--experiment", choices=[*TASKS], default=experiment, help="Decides --model and --data.")
    add("--seed", "--seed_everything", type=int, default=0, help="Decides all that is random.")
    task, data = TASKS[str(experiment)]
    parser.add_class_arguments(task.module, "model", instantiate=False, skip={"nets"})
    parser.add_class_arguments(data, "data", instantiate=False, skip={"seed"})
    # Lightning would clip all networks by their joint norm: --model.clip takes its place.
    joint = {"gradient_clip_val", "gradient_clip_algorithm"}
    parser.add_class_arguments(Trainer, "trainer", instantiate=False, skip=joint)
    parser.set_defaults({f"trainer.{name}": value for name, value in DEFAULTS.items()})
    return parser


def _require_experiment(parser: ArgumentParser, defaults: Namespace, keys: Iterable[str]) -> None:
    """Says where an option belongs, since --help shows only the chosen experiment's."""
    for key in keys:
        if key in defaults:
            continue
        section, name = key.split(".", 1)
        if (other := f"{'data' if section == 'model' else 'model'}.{name}") in defaults:
            parser.error(f"in the {defaults.experiment} experiment, {key} is called {other}")
        owners = [
            experiment
            for experiment, (task, data) in TASKS.items()
            if name in signature(task.module if section == "model" else data).parameters
        ]
        if owners and defaults.experiment not in owners:
            needed = " or ".join(owners)
            parser.error(f"{key} needs --experiment {needed}, not {defaults.experiment}")
