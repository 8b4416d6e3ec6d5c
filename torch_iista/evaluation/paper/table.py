"""Table 1, ours beside the paper's."""

from dataclasses import dataclass

from rich import box
from rich.table import Table

from torch_iista.evaluation.paper.runs import Run
from torch_iista.evaluation.paper.settings import PUBLISHED


@dataclass(frozen=True)
class Row:
    m: int
    algorithm: str
    #: Mean iterations to converge and to settle on the support. None if no run found the support.
    convergence: float
    support: float | None
    paper_convergence: float | None
    paper_support: float | None
    runs_converged: int
    runs_with_true_support: int
    median_support: float | None
    relative_error: float

    @classmethod
    def of(cls, m: int, algorithm: str, run: Run) -> "Row":
        found, settled = int(run.found_support.sum()), run.support_iterations.double()
        paper = PUBLISHED[algorithm][m] if algorithm in PUBLISHED else (None, None)
        return cls(
            m,
            algorithm,
            convergence=run.iterations.double().mean().item(),
            support=settled.mean().item() if found else None,
            paper_convergence=paper[0],
            paper_support=paper[1],
            runs_converged=int(run.converged.sum()),
            runs_with_true_support=found,
            median_support=settled.quantile(0.5).item() if found else None,
            relative_error=run.curves["relative_error"][-1].mean().item(),
        )


def render(rows: list[Row], problems: int) -> Table:
    table = Table(
        title=f"Table 1: mean iterations over {problems} problems",
        caption="FISTA and AD-FISTA: momentum 1/3. BT: Beck and Teboulle's momentum.",
        box=box.SIMPLE_HEAD,
        collapse_padding=True,
    )
    table.add_column("m")
    table.add_column("algorithm")
    for heading in ("converge", "paper", "support", "paper", "rel. error"):
        table.add_column(heading, justify="right")
    for index, row in enumerate(rows):
        if index and row.m != rows[index - 1].m:
            table.add_section()
        counts = (row.convergence, row.paper_convergence, row.support, row.paper_support)
        cells = ["-" if count is None else f"{count:.1f}" for count in counts]
        table.add_row(str(row.m), row.algorithm, *cells, f"{row.relative_error:.0e}")
    return table
