"""`compare`, which checks a plan, runs its cells side by side and writes what they found."""

import os
import signal
import time
import traceback
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from joblib import Parallel, cpu_count, delayed
from joblib.externals.loky.process_executor import TerminatedWorkerError
from rich.console import Console

from torch_iista.comparison.cell import Cell, require_makers
from torch_iista.comparison.folder import ComparisonFolder
from torch_iista.comparison.plan import Plan, naming_setting, overriding, with_stand_ins
from torch_iista.comparison.progress import CellBar
from torch_iista.comparison.results import Results
from torch_iista.comparison.writing import write_results
from torch_iista.jobs.folder import RunFolder
from torch_iista.jobs.imports import imported_files
from torch_iista.jobs.inputs import stamp
from torch_iista.jobs.networks import Makers
from torch_iista.jobs.options import Source
from torch_iista.support.counts import require_counts

File = str | PathLike[str]
#: The size and the time of each input file, as they were when the settings were checked.
Stamps = Mapping[Path, object]


def compare(
    out: File,
    config: File | Sequence[File] = (),
    options: Mapping[str, Any] | None = None,
    *,
    seeds: int | None = None,
    sweep: Mapping[str, Any] | None = None,
    train_once: bool | None = None,
    nets: Makers | None = None,
    jobs: int | None = None,
    share: tuple[int, int] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Results:
    """Trains and tests at each seed and setting, and writes the tables, figures and report.

    This is `torch-iista compare`. Each seed draws a matrix and signals, which all methods share.

    Args:
        out: The folder for the results.
        config: One or more config files of `torch-iista train`. They may also hold `seeds`,
            `sweep` and `train_once`.
        options: Options that override the files', such as `{"data.matrix": "A.npy"}`. Where a
            config names a function or an array, these may hold the object itself.
        seeds: How many seeds to run, counting up from the option `seed`. By default 3.
        sweep: The values of one or two options, such as `{"data.snr_db": [20, 30, 40]}`.
        train_once: Whether a sweep over the noise, the density, the simulator or the test data
            changes only the test signals. All methods are then trained and tuned at the config's
            own values.
        nets: Networks of your own, by name. Each is a function that takes the experiment and the
            depth, and returns an `UnrolledNet` or any other module.
        jobs: How many cells run at once. By default one for each core.
        share: (k, n) runs only the k-th of n shares of the cells, counting from 1. The share that
            ends last writes the results.
        resume: Whether to go on with the comparison in `out`. It may gain seeds and values.
        overwrite: Whether to replace the comparison in `out`.

    Raises:
        ChildProcessError: if a cell fails for another reason than divergence. The other cells have
            finished by then, and their results are written.
    """
    folder = ComparisonFolder(Path(out))
    sources = sources_of(folder, config, resume or share is not None)
    objects: dict[str, Any] = {}
    sources.append(overriding("options", with_stand_ins(options or {}, objects), sources))
    plan = Plan.of(sources, seeds=seeds, sweep=sweep, train_once=train_once)
    return carry_out(
        replace(plan, objects=objects), folder, nets or {}, jobs, share, resume, overwrite
    )


def sources_of(
    folder: ComparisonFolder | None, config: File | Sequence[File], resume: bool
) -> list[Source]:
    """The config files, after that of the comparison which is being resumed."""
    saved = [folder.config] if folder and resume and folder.config.exists() else []
    files = [config] if isinstance(config, str | PathLike) else config
    return [Source.of_file(Path(each)) for each in (*saved, *files)]


def carry_out(
    plan: Plan,
    folder: ComparisonFolder,
    makers: Makers,
    jobs: int | None,
    share: tuple[int, int] | None,
    resume: bool,
    overwrite: bool,
) -> Results:
    jobs, (part, parts) = cpu_count() if jobs is None else jobs, share or (1, 1)
    require_counts(jobs=jobs)
    if not 1 <= part <= parts:
        raise ValueError(f"a share counts from 1 to the number of shares, not {part}/{parts}")
    if overwrite and (resume or share):
        raise ValueError("overwrite cannot go with resume, or with share, which always resumes")
    require_makers(makers)
    folder.require_free(resume=resume or share is not None, overwrite=overwrite)
    if folder.config.exists() and not overwrite:
        folder.require_same_nets(makers)
        plan.options.require_same(Plan.of([Source.of_file(folder.config)]).options)

    with Console(stderr=True).status("Checking every setting, and compiling the kernels"):
        cells, inputs = plan.cells(), {}
        for cell in cells[:: plan.seeds]:
            with naming_setting(cell.setting):
                inputs[cell.name] = cell.rehearse(None if overwrite else folder.cells, makers)
        files = [file for cell in cells[:: plan.seeds] for file in cell.files()]
        stamps = {file: stamp(file) for file in [*files, *imported_files()]}
    folder.start(plan.text(), makers, overwrite)
    with folder.lock():  # before any cell runs, and whichever share runs the first seed
        for name, each in inputs.items():
            RunFolder(folder.cells / name).require_inputs(each)
            RunFolder(folder.cells / name).note_inputs(each)
    waiting = [cell for cell in cells[part - 1 :: parts] if not cell.result(folder.cells)]
    failures = _run_all(waiting, folder.cells.absolute(), makers, jobs, stamps)

    with folder.lock():
        results = Results.gather(plan, cells, folder.cells, makers)
        if results.samples and not (share and results.missing):
            write_results(results, folder)
    if failures:
        raise ChildProcessError(
            f"{len(failures)} of {len(cells)} cells failed, and the others are kept. The first was "
            + failures[0]
        )
    return results


def _run_all(
    cells: list[Cell], folder: Path, makers: Makers, jobs: int, stamps: Stamps
) -> list[str]:
    """Runs these cells, and returns what went wrong in each that failed."""
    jobs, failures = max(1, min(jobs, len(cells))), []
    parallel = Parallel(
        jobs, "loky", "generator_unordered", batch_size=1, initializer=_leave_ctrl_c_to_the_parent
    )
    attempts = (delayed(_attempt)(cell, folder, makers, Path.cwd(), stamps) for cell in cells)
    with CellBar(len(cells), jobs) as bar:
        try:
            for cell, seconds, failure in parallel(attempts):
                failures += [f"{cell}: {failure}"] if failure else []
                bar.advance(f"{cell}{' failed' if failure else ''}", seconds)
        except TerminatedWorkerError as error:
            raise ChildProcessError(
                "a cell's process was killed, perhaps for lack of memory: try fewer jobs"
            ) from error
    return failures


def _attempt(
    cell: Cell, folder: Path, makers: Makers, cwd: Path, stamps: Stamps
) -> tuple[str, float, str]:
    """The cell's name, the seconds that it took, and what went wrong in it if anything did."""
    start, failure = time.monotonic(), ""
    try:
        os.chdir(cwd)  # joblib keeps its workers from one call to the next
        if changed := [file for file in stamps if stamp(file) != stamps[file]]:
            raise ValueError(f"{changed[0]} has changed while the comparison ran")
        cell.run(folder, makers)
    except (ValueError, OSError, MemoryError) as error:
        failure = str(error) or type(error).__name__
    except Exception:
        failure = traceback.format_exc()
    return str(cell), time.monotonic() - start, failure


def _leave_ctrl_c_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
