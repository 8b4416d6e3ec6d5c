"""How many cells have finished, and how long the rest will take."""

import math
import time
from datetime import timedelta
from statistics import fmean
from typing import Self

from rich.progress import TimeElapsedColumn

from torch_iista.files.options import printable
from torch_iista.jobs.progress import Bar


class CellBar(Bar):
    """A bar on a terminal. A log file gets a line for each cell."""

    def __init__(self, cells: int, jobs: int) -> None:
        super().__init__(cells, TimeElapsedColumn(), "the first cell will tell the time left")
        self.cells, self.jobs, self.times = cells, jobs, list[float]()

    def __enter__(self) -> Self:
        if self.cells:
            self.console.print(f"Cells to run: {self.cells}, {self.jobs} at a time.")
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def advance(self, cell: str, seconds: float) -> None:
        self.times.append(seconds)
        rounds = math.ceil(self.cells / self.jobs) - math.ceil(len(self.times) / self.jobs)
        left = timedelta(seconds=round(rounds * fmean(self.times)))
        end = time.strftime("%H:%M", time.localtime(time.time() + left.total_seconds()))
        self.update(advance=1, description=f"ends at about {end}")
        self.console.print(printable(f"{len(self.times)}/{self.cells} {cell}; about {left} left"))
