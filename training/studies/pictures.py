"""The plot of docs/results.md, and the table and the figure of docs/gains.md."""

import runpy

import matplotlib
from comparisons import ROOT, RUNS, worth_rows
from pages import IMAGES, publish
from records import self_tuning

from torch_iista.comparison import figures, worth
from torch_iista.comparison.figures import SETTINGS, Pens


def benchmark() -> None:
    results = self_tuning()
    if figure := figures.error_by_layer(results, Pens(results), results.settings[0]):
        figure.axes[0].set_title("250 × 500, no noise")
        figure.set_figwidth(4.6)
        figure.savefig(IMAGES / "nmse.png", dpi=150)


def guide() -> None:
    results = runpy.run_path(str(ROOT / "training/compare_gains.py"))["on_partial_dct"](
        RUNS / "dct"
    )
    header, *rows = results.table(ranges=False)
    publish("gains.md", "dct", header, [*rows, *worth_rows(results, "self_tuning")])
    print(*worth.verdicts(results), sep="\n")
    (family,) = worth.families(results).items()
    if figure := figures.gains_by_layer(results, Pens(results), results.settings[0], *family):
        figure.savefig(IMAGES / "gains.png", dpi=130)


if __name__ == "__main__":
    with matplotlib.rc_context(SETTINGS):
        benchmark()
        guide()
