"""Writes a comparison's sheets, table and figures, and the page that shows them all."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TypeVar

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from torch_iista.comparison import figures, worth
from torch_iista.comparison.folder import ComparisonFolder
from torch_iista.comparison.latex import latex_table
from torch_iista.comparison.phase import phase_map
from torch_iista.comparison.results import Results
from torch_iista.comparison.settings import file_name, in_words, slug
from torch_iista.evaluation import page
from torch_iista.evaluation.scoring import NMSE, title_of_score
from torch_iista.evaluation.sheets import (
    NO_BETTER,
    gain_records,
    layer_records,
    status_of,
    write_csv,
)
from torch_iista.evaluation.verdict import PARTS
from torch_iista.files.atomic import atomic_path, write_text

T = TypeVar("T")
#: Of a long sweep, only so many settings get figures of their own. The sheets hold them all.
_MOST_DRAWN = 6
_BANDS = "A line is the median of the seeds, and its band is their range."
_SECTIONS = {
    "phase": (
        "Where recovery fails",
        "The colour is the median of the seeds, and a cross marks divergence. The line parts the "
        "settings at which half of the signals or more are found to within 10% from the rest.",
    ),
    "sweep": ("The error along the sweep", _BANDS),
    "spread": ("From the best signal to the worst", f"Each signal is scored alone. {_BANDS}"),
    "layers": ("The error after each layer", _BANDS),
    "gains": (
        "Learned and analytic gains",
        f"{_BANDS} The dashed line is the untrained form. A gain that has no effect on the codes "
        "stays where it started. In the paper's form and the two-sided one, the last layer's kᵢ is "
        "such a gain. In the self-tuning form it is not, because ρ and κ follow it. λ(0) is a "
        "multiple of ‖∇f(0)‖∞.",
    ),
}


def write_results(results: Results, folder: ComparisonFolder) -> None:
    write_csv(folder.results, results.records())
    write_csv(folder.gains, results.records(gain_records))
    write_csv(folder.layers, results.records(layer_records))
    write_text(folder.table, latex_table(results))
    written = [folder.results, folder.gains, folder.layers, folder.table, folder.report]
    shown: dict[str, list[str]] = {}
    folder.figures.mkdir(exist_ok=True)
    with matplotlib.rc_context(figures.SETTINGS):
        for section, name, figure in _drawings(results):
            if figure is None:
                continue
            written.append(folder.figures / f"{name}.pdf")
            with atomic_path(written[-1]) as temporary:
                figure.savefig(temporary, metadata={"CreationDate": None})
            figure.set_layout_engine("none")  # it has been laid out, which takes half the time
            picture = page.figure(f"figures/{name}.pdf", page.image(figure, "svg"))
            shown.setdefault(section, []).append(picture)
    page.write(folder.report, "Learned against analytic gains", _body(results, shown))
    folder.remove_outputs(keep=written)


def remarks(results: Results) -> list[str]:
    """What a reader must know of the runs that did not end well."""
    lost: dict[str, list[str]] = {}
    for sample in results.samples:
        for name, row in sample.rows.items():
            if (status := status_of(row)) != "ok":
                what = f"“{results.titles[name]}” {'was ' * (status == NO_BETTER)}{status}"
                lost.setdefault(what, []).append(in_words(sample.setting, sample.seed))
    found = [f"{what} at {_some(at)}." for what, at in lost.items()]
    if any(row.get("converged", 1) < 1 for each in results.samples for row in each.rows.values()):
        found.append("‡ marks a solver that ran out of steps on some signals: it did not converge.")
    found += dict.fromkeys(each for sample in results.samples for each in sample.remarks)
    if results.missing:
        found.append(f"These cells have not finished, and are left out: {_some(results.missing)}.")
    return found


def _drawings(results: Results) -> Iterator[tuple[str, str, Figure | None]]:
    """Each figure, after its section and the name of its file."""
    pens = figures.Pens(results)
    if len(results.axes) == 2:
        yield "phase", "phase", phase_map(results)
    rests = _spaced(list(product(*list(results.axes.values())[1:]))) if results.axes else []
    for score in results.scores:
        end = "" if score == NMSE else f"_{slug(score)}"
        for rest in rests:
            figure: Figure | None = figures.error_along_sweep(results, pens, rest, score)
            yield "sweep", file_name(f"sweep{end}", rest), figure
        for setting in _spaced(results.settings):
            figure = figures.error_by_layer(results, pens, setting, score)
            yield "layers", file_name(f"layers{end}", setting), figure
    for setting in _spaced(results.settings):
        figure = figures.spread_of_signals(results, pens, setting)
        yield "spread", file_name("spread", setting), figure
    trainings = {results.trained_at(each): each for each in results.settings}
    for untrained, members in worth.families(results).items():
        for trained, setting in _spaced(list(trainings.items())):
            figure = figures.gains_by_layer(results, pens, setting, untrained, members)
            family = slug(min(members, key=len))
            yield "gains", file_name(f"gains_{family}", trained), figure


def _body(results: Results, shown: dict[str, list[str]]) -> Iterator[str]:
    if verdicts := worth.verdicts(results):
        yield page.tag("h2", "What learning was worth")
    yield from (page.tag("p", each) for each in [*verdicts, *remarks(results)])
    if verdicts:
        trained = [name for members in worth.families(results).values() for name in members]
        worths = []
        for name, (part, signals) in product(trained, PARTS.items()):
            cells = [str(worth.worth_of(results, name, at, part) or "") for at in results.settings]
            if any(cells):
                worths.append([f"{results.titles[name]}: {signals}", *cells])
        header = ["network", *(in_words(at) or "worth" for at in results.settings)]
        yield _upright(header, worths)
    seeds = f"The median of {len(results.seeds)} seeds, and their range."
    seeds = seeds if len(results.seeds) > 1 else "One seed."
    for score in results.scores:
        yield page.tag("h2", "NMSE in dB" if score == NMSE else title_of_score(score))
        is_judged = score in (NMSE, results.scores[0])
        for part, signals in PARTS.items():
            header, *rows = results.table(metric=part + score)
            if any(cell not in ("", "diverged") for row in rows for cell in row[1:]) or not part:
                told = (
                    f"This is for {signals}." if part else seeds + " Lower is better." * is_judged
                )
                header = header if results.axes else ["method", title_of_score(score)]
                yield page.tag("p", told) + _upright(header, [row for row in rows if any(row[1:])])
    for section, pictures in shown.items():
        heading, explanation = _SECTIONS[section]
        yield page.tag("h2", heading) + page.tag("p", explanation)
        yield f'<div class="gallery">{"".join(pictures)}</div>'

    first = results.samples[0]
    yield page.tag("h2", "What was run")
    yield page.facts(_facts(results))
    where = in_words(first.setting, first.seed)
    yield page.tag("p", f"This is how each method was set at {where}. results.csv has every cell.")
    settings = [[results.titles[name], name, row["setting"]] for name, row in first.rows.items()]
    yield page.table(["method", "in the CSV files", "setting"], settings, ends_in_prose=True)
    notes = dict.fromkeys(note for sample in results.samples for note in sample.notes)
    yield page.notes([*[worth.METHOD] * bool(verdicts), *notes])


def _facts(results: Results) -> dict[str, str]:
    told: dict[str, dict[str, None]] = {}
    for sample in results.samples:
        for label, fact in sample.facts.items():
            told.setdefault(label, {})[fact.removesuffix(f", seed {sample.seed}")] = None
    facts = {label: _some(list(each)) for label, each in told.items()}
    facts["seeds"] = ", ".join(map(str, results.seeds)) + "; at each, all methods see the same data"
    for key, values in results.axes.items():
        facts[f"sweep over {key}"] = ", ".join(each.text for each in values)
    if results.test_keys:
        facts["trained once"] = (
            f"The sweep over {' and '.join(results.test_keys)} changed only the test signals. The "
            "networks, the tuned settings and what VAMP is told all come from the training data."
        )
    return facts


def _upright(header: list[str], rows: list[list[str]]) -> str:
    """The table, turned so that its longer side runs down the page."""
    if len(header) - 1 > max(_MOST_DRAWN, len(rows)):
        header, *rows = map(list, zip(["setting", *header[1:]], *rows, strict=True))
    return page.table(header, rows)


def _spaced(items: Sequence[T]) -> list[T]:
    places = np.linspace(0, len(items) - 1, min(len(items), _MOST_DRAWN)).round().astype(int)
    return [items[place] for place in places]


def _some(texts: list[str], most: int = 4) -> str:
    more = f"; and {len(texts) - most} more" if len(texts) > most else ""
    return "; ".join(texts[:most]) + more
