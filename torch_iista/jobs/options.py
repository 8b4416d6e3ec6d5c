"""The options of a run, gathered from config files, mappings and command-line flags."""

import argparse
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from inspect import getdoc, signature
from pathlib import Path
from typing import Any

import docstring_parser
import yaml
from jsonargparse import ArgumentParser, Namespace
from lightning.pytorch import Trainer
from torch import nn

from torch_iista.jobs.config import read_config
from torch_iista.jobs.imports import arrays_named, code_named
from torch_iista.jobs.networks import key_of, made, require_free_names
from torch_iista.jobs.tasks import TASKS, Task
from torch_iista.lightning.data import Experiment
from torch_iista.lightning.trainer import DEFAULTS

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
#: The options that take objects in Python, and their types in a config, which has only names.
ARRAY_OPTIONS: dict[str, Any] = {
    **{f"data.{name}": str | None for name in ("matrix", "measurements", "codes", "test_codes")},
    "data.test": list[str] | str | None,
}
CODE_OPTIONS: dict[str, Any] = {
    "data.simulate": str | None,
    "data.rivals": dict[str, str | dict[str, Any]] | None,
    "model.loss": str,
    "model.metrics": dict[str, str] | None,
    "model.nets": dict[str, str] | None,
}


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
    #: What `compare` was given in Python, by the text that stands for it in the config.
    objects: Mapping[str, Any] = field(default_factory=dict)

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
        options = self._imported("data", vars(self.parser.instantiate(self.config).data))
        with self._naming_empty_options("data"):
            return TASKS[self.config.experiment][1](**options, seed=self.config.seed)

    def task(self, data: Any, nets: Mapping[str, nn.Module] | None = None) -> Task:
        """The untrained models for these data, beside any networks of the user's own."""
        options = self._imported("model", self.parser.instantiate(self.config).model.as_dict())
        makers = options.pop("nets", None) or {}
        if unfit := [name for name in makers if key_of(name) != name]:
            raise ValueError(f"a name in model.nets must be one short word, unlike {unfit[0]!r}")
        rivals = [each.name for each in data.rivals]
        require_free_names([*makers, *(nets or {}), *rivals], options.get("networks", ()))
        own = {name: made(name, make, data, options["depth"]) for name, make in makers.items()}
        options |= {"nets": own | dict(nets or {})} if own or nets else {}
        with self._naming_empty_options("model"):
            return TASKS[self.config.experiment][0](options, data)

    def _imported(self, section: str, options: dict[str, Any]) -> dict[str, Any]:
        """A section's options, with the objects in place of the text that names them."""
        found = dict(options)
        for name, given in options.items():
            if (key := f"{section}.{name}") in ARRAY_OPTIONS:
                found[name] = arrays_named(given, key, self.objects)
            elif key in CODE_OPTIONS:
                found[name] = code_named(given, key, self.objects)
        return found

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
    _add_section(parser, "model", [task.module])
    _add_section(parser, "data", [data, *[Experiment] * issubclass(data, Experiment)])
    if issubclass(data, Experiment):
        parser.set_defaults({"model.tune_gamma": data.tunes_gamma})
    # Lightning would clip all networks by their joint norm: --model.clip takes its place.
    joint = {"gradient_clip_val", "gradient_clip_algorithm"}
    parser.add_class_arguments(Trainer, "trainer", instantiate=False, skip=joint)
    parser.set_defaults({f"trainer.{name}": value for name, value in DEFAULTS.items()})
    return parser


def _add_section(parser: ArgumentParser, section: str, kinds: list[type]) -> None:
    """The arguments of the first class, which may hand some on to the others."""
    types = ARRAY_OPTIONS | CODE_OPTIONS
    as_text = {key.split(".")[1]: types[key] for key in types if key.startswith(section)}
    parser.add_class_arguments(kinds[0], section, instantiate=False, skip={"seed", "A", *as_text})
    group = (parser.groups or {})[section]
    for kind in kinds:
        for name, parameter in signature(kind).parameters.items():
            if name in as_text:
                key, text = f"{section}.{name}", _help_of(kind).get(name, "")
                if key in CODE_OPTIONS:
                    text += " Name a function by its import path, as my_file.name."
                group.add_argument(
                    f"--{key}", type=as_text[name], default=parameter.default, help=text
                )


@cache
def _help_of(kind: type) -> dict[str, str]:
    """A comparison makes a parser for each setting and cell, so each docstring is read once."""
    arguments = docstring_parser.parse(getdoc(kind)).params
    return {each.arg_name: each.description or "" for each in arguments}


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
