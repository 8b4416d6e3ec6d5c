"""What `train` and `compare` share: the options that are no part of a run's config."""

import argparse
import re
import shlex
import sys

from torch_iista.cli import COMMANDS
from torch_iista.files.options import printable


def run_parser(command: str) -> argparse.ArgumentParser:
    summary = COMMANDS[command]
    parser = argparse.ArgumentParser(
        f"torch-iista {command}",
        description=f"{summary[0].upper()}{summary[1:]}.",
        add_help=False,
        allow_abbrev=False,
        exit_on_error=False,
    )
    add = parser.add_argument
    add("--out", metavar="DIR", help="The folder for the results.")
    add("-c", "--config", action="append", default=[], metavar="FILE", help="A YAML config.")
    add("--print_config", action="store_true", help="Print the whole config and exit.")
    add_one = parser.add_mutually_exclusive_group().add_argument
    add_one("--resume", action="store_true", help="Go on with the run in --out.")
    add_one("--overwrite", action="store_true", help="Replace the run in --out.")
    return parser


def split(
    parser: argparse.ArgumentParser, arguments: list[str]
) -> tuple[argparse.Namespace, list[str]]:
    """This parser's options, and the flags that are left for the config."""
    own, flags = parser.parse_known_args(arguments)
    if {"-h", "--help"}.intersection(flags):  # the config's parser prints the rest, and exits
        print(parser.format_help())
    return own, flags


def required_out(own: argparse.Namespace) -> str:
    if not own.out:
        raise argparse.ArgumentError(None, "--out is required: the folder for the results")
    return own.out


def resume_command(out: str, command: str = "train") -> str:
    """The command that goes on with a run, quoted for this system's shell."""
    out = f"./{out}" if out.startswith("-") else out
    if sys.platform != "win32":
        out = shlex.quote(out)
    elif not re.fullmatch(r"[\w.:/\\-]+", out):
        out = f'"{out}"'  # cmd.exe knows no single quotes, and no Windows path holds a double one
    return f"torch-iista {command} --out {out} --resume"


def notify(notice: str) -> None:
    print(printable(notice), file=sys.stderr)
