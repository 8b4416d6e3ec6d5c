"""`torch-iista train`."""

import argparse
import re
import shlex
import sys
from collections.abc import Iterable
from inspect import signature

import yaml
from jsonargparse import ArgumentParser, Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torch_iista.cli import job
from torch_iista.cli.config import read_config
from torch_iista.cli.folder import RunFolder
from torch_iista.cli.parser import command_parser
from torch_iista.cli.tasks import TASKS
from torch_iista.files.options import printable
from torch_iista.lightning.trainer import DEFAULTS, quiet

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


def main(arguments: list[str]) -> None:
    run, rest = _add_run_options(_plain_parser()).parse_known_args(arguments)
    saved = RunFolder(run.out).config if run.out and run.resume else None
    earlier = [str(saved)] if saved and saved.exists() else []
    parser, config = _parse([*earlier, *run.config], rest)
    if run.print_config:
        print(parser.dump(config, skip_unset=False), end="")
        return
    if not run.out:
        parser.error("--out is required: the folder for the results")
    if earlier:
        _require_same(_parse(earlier, [])[1], config)
    folder = RunFolder(run.out)
    try:
        with quiet():
            _train(parser, config, folder, run)
    except MisconfigurationException as error:
        raise ValueError(error) from error


def _train(
    parser: ArgumentParser, config: Namespace, folder: RunFolder, run: argparse.Namespace
) -> None:
    made = parser.instantiate(config)
    task_kind, data_kind = TASKS[config.experiment]
    data = data_kind(**vars(made.data), seed=config.seed)
    task = task_kind(made.model.as_dict(), data)
    steps, epochs = config.trainer.max_steps or 0, config.trainer.max_epochs
    if epochs == 0 or (steps < 1 and not (steps == -1 and (epochs or 0) > 0)):
        raise ValueError("--trainer.max_steps must be at least 1, or -1 with --trainer.max_epochs")
    if 0 < steps < (epochs or 0) * data.steps_per_epoch / config.trainer.accumulate_grad_batches:
        _notify(f"trainer.max_steps ends this run at step {steps:,}, before trainer.max_epochs.")
    trainer = job.make_trainer(vars(made.trainer), task, folder)
    if trainer.is_global_zero:
        text = parser.dump(config, skip_unset=False)
        folder.start(text, resume=run.resume, overwrite=run.overwrite)
        if run.resume and not folder.checkpoint.exists():
            _notify(f"{folder.path} has no checkpoint, so training starts from step 0.")
    advice = f"To go on from the last checkpoint: {resume_command(str(folder.path))}"
    try:
        job.run(trainer, task, folder, run.resume)
    except (KeyboardInterrupt, SystemExit):  # Lightning turns Ctrl-C and SIGTERM into an exit
        raise KeyboardInterrupt(advice) from None
    except OSError as error:
        error.add_note(advice)
        raise


def resume_command(out: str) -> str:
    """The command that goes on with a run, quoted for this system's shell."""
    out = f"./{out}" if out.startswith("-") else out
    if sys.platform != "win32":
        out = shlex.quote(out)
    elif not re.fullmatch(r"[\w.:/\\-]+", out):
        out = f'"{out}"'  # cmd.exe knows no single quotes, and no Windows path holds a double one
    return f"torch-iista train --out {out} --resume"


def _notify(notice: str) -> None:
    print(printable(notice), file=sys.stderr)


def _plain_parser() -> argparse.ArgumentParser:
    return argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)


def _add_run_options(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    """The options that say what to do with a run, and are no part of its config."""
    add = parser.add_argument
    add("--out", metavar="DIR", help="The folder for the results.")
    add("-c", "--config", action="append", default=[], metavar="FILE", help="A YAML config.")
    add("--print_config", action="store_true", help="Print the whole config and exit.")
    add_one = parser.add_mutually_exclusive_group().add_argument
    add_one("--resume", action="store_true", help="Go on with the run in --out.")
    add_one("--overwrite", action="store_true", help="Replace the run in --out.")
    return parser


def _parse(files: list[str], flags: list[str]) -> tuple[ArgumentParser, Namespace]:
    """Later files override earlier ones, and flags override all."""
    texts, experiment = {}, "synthetic"
    options = [found[1] for flag in flags if (found := re.match(r"--((?:data|model)\.\w+)", flag))]
    for file in files:
        texts[file], content = read_config(file)
        experiment = content.get("experiment", experiment)
        for section in ("data", "model"):
            if isinstance(content.get(section), dict):
                options += [f"{section}.{name}" for name in content[section]]
    chooser = _plain_parser()
    chooser.add_argument("--experiment", default=experiment)
    parser = _config_parser(chooser.parse_known_args(flags)[0].experiment)
    _require_experiment(parser, parser.get_defaults(), options)
    config = _merge(parser, texts, flags)
    if (config.trainer.max_epochs or 0) > 0:
        # Lightning stops at whichever limit comes first, so ours must not stand in the way.
        parser.set_defaults({"trainer.max_steps": -1})
        config = _merge(parser, texts, flags)
    return parser, config


def _merge(parser: ArgumentParser, texts: dict[str, str], flags: list[str]) -> Namespace:
    config = parser.get_defaults()
    for file, text in texts.items():
        try:
            given = parser.parse_string(text, defaults=False)
            for section in ("model", "data", "trainer"):
                if given.get(section) is None:  # such as one whose lines are all commented out
                    given.pop(section)
            config = parser.parse_object(given, namespace=config)
        except (argparse.ArgumentError, yaml.YAMLError) as error:
            parser.error(f"{file}: {error}")
    if {"-h", "--help"}.intersection(flags):
        print(_add_run_options(argparse.ArgumentParser(parser.prog, add_help=False)).format_help())
    return parser.parse_args(flags, config)


def _config_parser(experiment: object) -> ArgumentParser:
    parser = command_parser("train")
    if not isinstance(experiment, str) or experiment not in TASKS:
        parser.error(f"experiment must be one of {[*TASKS]}, not {experiment!r}")
    parser.usage = argparse.SUPPRESS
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


def _require_same(saved: Namespace, config: Namespace) -> None:
    for key in sorted({*saved.keys(), *config.keys()}):
        if key.startswith(_FIXED) and saved.get(key) != config.get(key):
            raise ValueError(
                f"the run to resume has {key} {saved.get(key)}, not {config.get(key)}. "
                "For other settings, start a new run in another --out."
            )
