"""`torch-iista compare`."""

import argparse
import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import yaml
from rich import box
from rich.table import Table
from rich.text import Text

from torch_iista.cli.run_options import notify, required_out, resume_command, run_parser, split
from torch_iista.comparison.folder import ComparisonFolder
from torch_iista.comparison.plan import Plan, read_value
from torch_iista.comparison.results import Results
from torch_iista.comparison.running import carry_out, sources_of
from torch_iista.comparison.worth import verdicts
from torch_iista.comparison.writing import remarks
from torch_iista.evaluation.scoring import NMSE, title_of_score
from torch_iista.files.options import printable
from torch_iista.jobs.job import print_findings, print_whole

#: More settings than this are left to the report.
_MOST_COLUMNS = 6


def main(arguments: list[str]) -> None:
    run, flags = split(_parser(), arguments)
    earlier = ComparisonFolder(run.out) if run.out else None
    plan = Plan.of(
        sources_of(earlier, run.config, run.resume or run.share is not None),
        flags,
        seeds=run.seeds,
        sweep=_sweeps(run.sweep) if run.sweep else None,
        train_once=run.train_once,
    )
    if run.print_config:
        print(plan.text(with_defaults=True), end="")
        return
    folder = ComparisonFolder(required_out(run))
    with _advising_to_resume(folder, run.share):
        results = carry_out(plan, folder, {}, run.jobs, run.share, run.resume, run.overwrite)
    if results.missing:
        left = len(results.missing)
        notify(f"This share is done. Cells left: {left}. The last share will write the results.")
    else:
        _print(results, folder)


def _parser() -> argparse.ArgumentParser:
    parser = run_parser("compare")
    add = parser.add_argument
    add("--seeds", type=int, metavar="N", help="How many seeds, from --seed up. By default 3.")
    add(
        "--sweep",
        action="append",
        metavar="KEY=LIST",
        help="An option and its values, as in 'data.snr_db=[20,30,40]'. At most two.",
    )
    add(
        "--train_once",
        action=argparse.BooleanOptionalAction,
        help="Train and tune at the config's own noise and density, and sweep only the test's.",
    )
    add("--jobs", type=int, metavar="N", help="Cells that run at once. By default one a core.")
    add("--share", type=_share, metavar="K/N", help="Run only share K of N, for a job array.")
    return parser


def _share(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)/(\d+)", text)):
        raise argparse.ArgumentTypeError(f"it must look like 2/8, not {text!r}")
    return int(found[1]), int(found[2])


def _sweeps(texts: list[str]) -> dict[str, Any]:
    sweeps = {}
    for text in texts:
        key, has_values, values = (part.strip() for part in text.partition("="))
        if not (key and has_values):
            raise ValueError(f"--sweep must look like 'data.snr_db=[20,30,40]', not {text!r}")
        if key in sweeps:
            raise ValueError(f"{key} is swept twice")
        try:
            sweeps[key] = read_value(values)
        except yaml.YAMLError as error:
            raise ValueError(f"the sweep over {key} is not a valid list: {values!r}") from error
    return sweeps


@contextmanager
def _advising_to_resume(folder: ComparisonFolder, share: tuple[int, int] | None) -> Iterator[None]:
    """A scheduler's SIGTERM is treated as Ctrl-C, so that no worker is left running."""
    command = resume_command(str(folder.path), "compare")
    command += " --share {}/{}".format(*share) if share else ""
    advice = f"Finished cells are kept. To go on: {command}"
    handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        raise KeyboardInterrupt(advice if folder.config.exists() else "") from None
    except OSError as error:
        if folder.cells.exists() and not isinstance(error, FileExistsError):
            error.add_note(advice)
        raise
    finally:
        signal.signal(signal.SIGTERM, handler)


def _print(results: Results, folder: ComparisonFolder) -> None:
    for score in results.scores if len(results.settings) <= _MOST_COLUMNS else ():
        cells = [row for row in results.table(False, score) if any(row[1:])]
        header, *rows = ([Text(printable(cell)) for cell in row] for row in cells)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, title_justify="left")
        title = "NMSE in dB" if score == NMSE else printable(title_of_score(score))
        table.title = f"{title}, median of seeds: {len(results.seeds)}"
        for index, heading in enumerate(header):
            table.add_column(heading, justify="right" if index else "left")
        for row in rows:
            table.add_row(*row)
        print_whole(table)
    print_findings([*verdicts(results), *remarks(results)], folder.report)
