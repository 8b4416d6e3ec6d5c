"""`torch-iista paper`."""

from pathlib import Path

from torch_iista.cli.parser import command_parser
from torch_iista.evaluation.paper import reproduce


def main(arguments: list[str]) -> None:
    parser = command_parser("paper")
    parser.add_argument("--out", required=True, help="The folder for the table and figures.")
    parser.add_argument("--problems", type=int, default=100, help="How many of each size.")
    parser.add_argument("--seed", type=int, default=0, help="Decides the problems.")
    parser.add_argument("--overwrite", action="store_true", help="Replace earlier results.")
    options = parser.parse_args(arguments)
    reproduce(Path(options.out), options.problems, options.seed, overwrite=options.overwrite)
