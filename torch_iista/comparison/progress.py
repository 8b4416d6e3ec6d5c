"""How many cells have finished, and how long the rest will take."""

import math
import time
from datetime import timedelta
from statistics import fmean
from typing import Self

from rich.progress import TimeElapsedColumn

from torch_iista.files.options import printable
from torch_iista.jobs.progress import Bar


class CellBar:
    """A bar on a terminal. A log file gets a line for each cell."""

    def __init__(self, cells: int, jobs: int) -> None:
        self.cells, self.jobs, self.times = cells, jobs, list[float]()
        self.bar = Bar(TimeElapsedColumn())
        self.task = self.bar.add_task("the first cell will tell the time left", total=cells)

    def __enter__(self) -> Self:
        if self.cells:
            self.bar.print(f"Cells to run: {self.cells}, {self.jobs} at a time.")
        self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.stop()

    def advance(self, cell: str, seconds: float) -> None:
        self.times.append(seconds)
        rounds = math.ceil(self.cells / self.jobs) - math.ceil(len(self.times) / self.jobs)
        left = timedelta(seconds=round(rounds * fmean(self.times)))
        end = time.strftime("%H:%M", time.localtime(time.time() + left.total_seconds()))
        self.bar.update(self.task, advance=1, description=f"ends at about {end}")
        self.bar.print(printable(f"{len(self.times)}/{self.cells} {cell}; about {left} left"))
