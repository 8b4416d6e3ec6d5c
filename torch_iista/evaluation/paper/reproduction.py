"""Runs every experiment of the paper, and writes the results to a folder."""

import json
from dataclasses import asdict
from pathlib import Path

import torch
from matplotlib.figure import Figure
from rich.console import Console

from torch_iista.evaluation.paper.figures import FIGURES
from torch_iista.evaluation.paper.runs import run
from torch_iista.evaluation.paper.settings import SIZES, Instances, algorithms
from torch_iista.evaluation.paper.table import Row, render
from torch_iista.files.atomic import atomic_path, require_writable, write_text
from torch_iista.files.limits import check_bytes
from torch_iista.support.counts import require_counts

#: A problem's matrix, with its copies and singular vectors.
BYTES_PER_PROBLEM = 3_000_000


def reproduce(
    out: Path, problems: int = 100, seed: int = 0, *, overwrite: bool = False
) -> list[Row]:
    """Prints the paper's Table 1 beside ours, and writes `table1.json` and six figures.

    Args:
        out: the folder to write to. It is created if it is missing.
        problems: how many problems to draw of each size.
        overwrite: whether to replace earlier results in `out`.
    """
    require_counts(problems=problems)
    if not isinstance(seed, int) or not 0 <= seed < 2**64:
        raise ValueError(f"seed must be a whole number from 0 to 2**64 - 1, not {seed!r}")
    check_bytes(problems * BYTES_PER_PROBLEM, f"{problems} problems")
    table_path = Path(out, "table1.json")
    paths = {(m, name): Path(out, f"m{m}_{name}.png") for m in SIZES for name in FIGURES}
    require_writable(out)
    for path in (table_path, *paths.values()):
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} already exists. Pass --overwrite, or another --out.")

    generator, console = torch.Generator().manual_seed(seed), Console(markup=False)
    rows: list[Row] = []
    figures: dict[Path, Figure] = {}
    for m in SIZES:
        instances, runs = Instances.draw(m, problems, generator), {}
        for name, layer in algorithms(m).items():
            with console.status(f"m = {m}: {name}"):
                runs[name] = run(instances, layer)
            rows.append(Row.of(m, name, runs[name]))
        figures |= {paths[m, name]: draw(instances, runs) for name, draw in FIGURES.items()}

    console.print(render(rows, problems))
    for path, figure in figures.items():
        with atomic_path(path, overwrite=overwrite) as temporary:
            figure.savefig(temporary, dpi=110)
    results = {"problems": problems, "seed": seed, "rows": [asdict(row) for row in rows]}
    write_text(table_path, json.dumps(results, indent=2) + "\n", overwrite=overwrite)
    return rows
