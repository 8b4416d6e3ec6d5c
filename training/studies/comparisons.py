"""Runs the comparisons that the manual quotes, and takes rows from their results.

They are kept in runs/studies, so a script that is run again goes on where it stopped. After a
change to the code or to a config, delete that folder.
"""

from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path
from typing import Any

from torch_iista.comparison import Results, compare
from torch_iista.comparison.worth import worth_of

ROOT = Path(__file__).parents[2]
RUNS = ROOT / "runs" / "studies"


def run(name: str, *configs: str, **arguments: Any) -> Results:
    """`torch-iista compare` with these files of configs/, named without their extension."""
    with chdir(ROOT):
        files = [f"configs/{config}.yaml" for config in configs]
        return compare(RUNS / name, files, resume=True, **arguments)


def cells(results: Results, method: str, columns: Sequence[int] | None = None) -> list[str]:
    """A method's median and range, at every setting or at those with these positions."""
    entries = [" ".join(results.entry(method, each)).strip() for each in results.settings]
    return entries if columns is None else [entries[column] for column in columns]


def worth_rows(results: Results, network: str) -> list[list[str]]:
    """What learning was worth at every setting: in all, and for typical and for hard signals."""
    labels = {
        "": "**learning for each layer is worth**",
        "median_": "the same, for the median signal",
        "worst_": "the same, for the worst twentieth",
    }
    return [
        [label, *(str(worth_of(results, network, at, part)) for at in results.settings)]
        for part, label in labels.items()
    ]


def medians(results: Results, method: str, columns: Sequence[int] | None = None) -> list[str]:
    return [cell.split(" ")[0] for cell in cells(results, method, columns)]
