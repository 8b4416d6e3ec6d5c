"""The methods that a report on recovery compares, and the report itself."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Literal

import torch
from torch import Tensor

from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.forms import Form
from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.metrics import SUPPORT_THRESHOLD
from torch_iista.evaluation.plots import nmse_by_layer
from torch_iista.evaluation.report import Report
from torch_iista.evaluation.scores import oracle_row, row_of
from torch_iista.evaluation.scoring import NMSE, Row, scores_of
from torch_iista.evaluation.shared_rows import SharedRows
from torch_iista.evaluation.verdict import DEEPEST
from torch_iista.layers import IISTALayer, VAMPLayer
from torch_iista.network import UnrolledNet
from torch_iista.problems import LeastSquares
from torch_iista.support.user_code import UserCodeError

Choice = Literal["all", "quick"] | list[str] | None
#: Each baseline, and what it asks of the problem.
_NEEDS = {
    "vamp": ("codes", "matrix", "plain"),  # its prior is of real, independent entries
    "ista": (),
    "fista": (),
    "fista_converged": (),
    "nnls": ("nonnegative",),
    "converged": ("matrix", "plain"),  # only such codes have kernels to converge on
    "lasso": (),
    "refitted_lasso": ("matrix",),
    "sparse_encode": ("matrix",),
    "oracle": ("codes", "matrix"),
    "vamp_published": ("codes", "matrix", "plain"),
}
_LACKS = {
    "codes": "the targets are not the codes of y",
    "matrix": "A is no matrix",
    "plain": "the codes are complex or in groups",
    "nonnegative": "the codes may be negative or complex",
}
_KNOWN = tuple(_NEEDS)
_ALL = _KNOWN[:-1]
_QUICK = ("vamp", "fista", "fista_converged", "nnls", "oracle")
#: The rows that no network may be named after.
BASELINE_NAMES = ("VAMP", "ISTA", "FISTA", "sparse_encode", "oracle", "linear", "analytic gains")
_GAINS = "I-ISTA with fixed and with learned gains"
_RIVALS = {
    "alista": "ALISTA",
    "lista": "LISTA",
    "lista_cp": "LISTA-CP",
    "lista_cpss": "LISTA-CPSS",
    "vamp": "VAMP, trained",
}
_NOTES = {
    "vamp": "VAMP is told the density and size of the true codes and the level of the noise. It "
    "returns an average over all possible codes, so few of its entries are exactly 0.",
    "fista": "ISTA, FISTA and the Lasso descend the plain loss, which is not whitened.",
    "refitted_lasso": "The refitted Lasso is least squares on the entries that the Lasso selects.",
    "sparse_encode": "sparse_encode is told nothing of the noise, the density or any groups.",
}


def chosen_baselines(choice: Choice) -> tuple[str, ...]:
    """The names that the option `baselines` stands for."""
    if choice is None or choice in ("all", "quick"):
        return _QUICK if choice == "quick" else _ALL
    if isinstance(choice, str) or not set(choice) <= set(_KNOWN):
        raise ValueError(f"baselines must be all, quick or a list from {[*_KNOWN]}, not {choice}")
    return tuple(dict.fromkeys(choice))


@dataclass(frozen=True)
class _Entry:
    """A method that is tuned when it is first needed."""

    method: Callable[[], Method]
    #: What its results depend on, beside the data. None if no other run can have them.
    key: str | None = None
    #: The name of the row that shows a trained network's form without training.
    untrained: str | None = None
    #: What a paper would call it, if not by its name.
    title: str | None = None


class Lineup:
    """Trained networks, their untrained forms and classical methods, for any number of tests.

    Args:
        learned: the trained networks.
        baselines: the classical methods, with the signals that tune them.
        depth: the steps of those that do not run until they converge.
        names: which of them to test.
        tuner: what tunes the untrained forms, if it has other signals than `baselines`.
        leading: the trained networks of the first table. By default, those of `IISTALayer`.
        rivals: the user's untrained methods.
        are_codes: whether the targets are the codes of the measurements.
    """

    def __init__(
        self,
        learned: Sequence[Method],
        baselines: Baselines,
        depth: int,
        names: Sequence[str] = _ALL,
        tuner: Baselines | None = None,
        leading: Sequence[Method] | None = None,
        rivals: Sequence[Method] = (),
        are_codes: bool = True,
    ) -> None:
        self.baselines, self.tuner, self.are_codes = baselines, tuner or baselines, are_codes
        self._no_codes = _why_no_codes(baselines, learned)
        self._lacks = {name: lack for name in names if (lack := self._lack(name))}
        if "nnls" in names and any(each.name == "NNLS" for each in (*learned, *rivals)):
            self._lacks.setdefault("nnls", "a method of your own has its name")
        self.names = [name for name in names if name not in self._lacks]
        self.left_out = list(self._lacks)
        if leading is None:
            leading = [
                each for each in learned if each.net and isinstance(each.net.steps[0], IISTALayer)
            ]
        self._untrained: dict[str, tuple[Form, int]] = {}
        self.first: list[_Entry] = []
        if not self._no_codes:
            self.first.append(_baseline(partial(baselines.classical, depth), f"classical {depth}"))
            forms = [form for each in leading if (form := Form.of(each.net))]
            can_whiten = LeastSquares(baselines.A, baselines.y[:1]).whitened is not None
            if can_whiten and not any(form.options["whiten"] for form in forms):
                self.first += self._untrained_form(baselines.two_sided, depth, "integral")[1]
        self.first += self._with_untrained(leading)
        self.others = self._with_untrained([each for each in learned if each not in leading])
        self.others += [_Entry(partial(replace, rival)) for rival in rivals]
        self.others += [entry for name in self.names for entry in self._classical(name, depth)]

    @torch.no_grad()
    def report(self, y: Tensor, x: Tensor, shared: Path | None = None) -> Report:
        """The scores and time of every method on the test measurements y of the targets x."""
        tuner, lacks = self.tuner, dict(self._lacks)
        store = SharedRows(
            shared, *[tuner.A] * torch.is_tensor(tuner.A), tuner.y, tuner.target, y, x
        )
        sparsity = self.baselines.nonnegative, self.baselines.groups

        def unless_refused(key: str, compute: Callable[[], Row]) -> list[Row]:
            """A metric that was written for a user's network may not take a baseline's codes."""
            try:
                return [store.get(f"{key} {sparsity}", compute)]
            except UserCodeError as error:
                lacks[key.partition(" ")[0].rstrip(",")] = str(error)
                return []

        def rows(entry: _Entry) -> list[Row]:
            def compute() -> Row:
                return row_of(entry.method(), y, x, tuner.scoring, self.are_codes)

            labels = {"untrained": entry.untrained, "title": entry.title}
            found = unless_refused(entry.key, compute) if entry.key else [compute()]
            return [row | {key: label for key, label in labels.items() if label} for row in found]

        first, others = (
            [row for each in part for row in rows(each)] for part in (self.first, self.others)
        )
        if "oracle" in self.names:
            oracle = partial(oracle_row, *tuner.linear_system(y), x, tuner.scoring)
            others += unless_refused("oracle", oracle)
        report = Report("Sparse recovery on held-out signals", notes=self._notes())
        report.first_table = (_GAINS, [row["name"] for row in first]) if first else None
        report.methods = {row.pop("name"): row for row in first + others}
        if len(report.methods) < len(first + others):
            raise ValueError(f"a network has the name of a baseline: {[*report.methods]}")
        for reason in dict.fromkeys(lacks.values()):
            names = ", ".join(name for name in lacks if lacks[name] == reason)
            report.remarks.append(f"Left out: {names}, because {reason}.")
        self._count_matching_layers(report.methods, y, x)
        _draw_layers(report)
        return report

    def _lack(self, name: str) -> str | None:
        """Why a baseline does not apply, if it does not."""
        given = self.baselines
        is_complex = given.y.is_complex() or given.target.is_complex()
        has = {
            "codes": self.are_codes,
            "matrix": isinstance(given.A, Tensor),
            "plain": given.groups is None and not is_complex,
            "nonnegative": given.nonnegative,
        }
        return self._no_codes or next(
            (_LACKS[each] for each in _NEEDS[name] if not has[each]), None
        )

    def _count_matching_layers(self, rows: dict[str, Row], y: Tensor, x: Tensor) -> None:
        """Adds to each trained network the depth at which its untrained form is as good."""
        tuner = self.tuner

        @cache
        def error(name: str, layers: int) -> float:
            form, depth = self._untrained[name]
            layer = form.layer(**{form.open_gain[0]: tuner.open_value(form, depth)})
            with suppress(FloatingPointError):
                return tuner.scoring.error(UnrolledNet(tuner.A, layer, layers, tied=True)(y), x)
            return math.inf

        for row in rows.values():
            name, goal = row.get("untrained"), row[tuner.scoring.monitor]
            if name in self._untrained and name in rows and goal < math.inf:
                depth = self._untrained[name][1]
                row["matching_layers"] = _fewest_layers(partial(error, name), goal, depth)

    def _with_untrained(self, learned: Sequence[Method]) -> list[_Entry]:
        """Each network, after its untrained form unless that has come before."""
        entries = []
        for method in learned:
            name, title = None, _RIVALS.get(method.name)
            if method.net and not self._no_codes and (form := Form.of(method.net)):
                name, new = self._untrained_form(form, method.net.depth, method.name)
                entries += new
                gains, briefly = _gains_in_words(method.net)
                setting = "; ".join(filter(None, (form.rule, gains, method.setting)))
                method, title = replace(method, setting=setting), form.title(briefly)
            elif method.net and type(method.net.steps[0]) is VAMPLayer and "vamp" in self.names:
                name = "VAMP"
            entries.append(_Entry(partial(replace, method), untrained=name, title=title))
        return entries

    def _untrained_form(self, form: Form, depth: int, network: str) -> tuple[str, list[_Entry]]:
        """The name of a form's untrained row, and that row if it is new."""
        for name, known in self._untrained.items():
            if known == (form, depth):
                return name, []
        names = (form.name, f"{network}, untrained", f"{network}, its form untrained")
        name = next(each for each in names if each and each not in self._untrained)
        self._untrained[name] = form, depth
        method = partial(self.tuner.of_form, form, depth, name)
        return name, [
            _Entry(cache(method), f"{name} {form} {depth}", title=form.title("untrained"))
        ]

    def _classical(self, name: str, depth: int) -> list[_Entry]:
        baselines = self.baselines

        def published_vamp(depth: int) -> Method:
            return replace(baselines.vamp(depth, [False]), name="VAMP, published")

        layered: dict[str, Callable[[int], Method]] = {
            "vamp": baselines.vamp,
            "vamp_published": published_vamp,
            "ista": baselines.ista,
            "fista": baselines.fista,
        }
        if name in layered:
            return [_baseline(partial(layered[name], depth), f"{name} {depth}")]
        unlayered: dict[str, list[Callable[[], Method]]] = {
            "converged": [partial(baselines.converged, tuned) for tuned in (False, True)],
            "fista_converged": [baselines.converged_fista],
            "nnls": [baselines.nonnegative_least_squares],
            "lasso": [baselines.lasso],
            "refitted_lasso": [baselines.refitted_lasso],
            "sparse_encode": [baselines.untrained],
        }
        methods = enumerate(unlayered.get(name, []))
        return [_baseline(method, f"{name} {index}") for index, method in methods]

    def _notes(self) -> list[str]:
        monitor = self.tuner.scoring.monitor
        lowest = f"gave the lowest {'NMSE' if monitor == NMSE else monitor} on"
        of_codes = [
            "NMSE is the summed squared error over the summed squared codes, so a few hard signals "
            "can decide it.",
            "For precision and recall, an entry counts as found if it exceeds "
            f"{SUPPORT_THRESHOLD:.1%} of its signal's largest true entry.",
        ]
        return [
            *of_codes * self.are_codes,
            "An untrained form has its analytic gains. The one gain that those leave open, which "
            f"is the damping γ of a whitened form, {lowest} {len(self.tuner.y):,} validation "
            "signals. It keeps that value at other depths. No form of I-ISTA is told the noise.",
            f"Each setting of a classical method, such as λ, {lowest} "
            f"{len(self.baselines.y):,} validation signals. Classical I-ISTA is not tuned.",
            *(note for name, note in _NOTES.items() if name in self.names),
            "Times are for the whole test set as one batch on the CPU. ISTA, FISTA, VAMP and the "
            "LISTA family run in plain PyTorch. Our other methods can use compiled kernels.",
        ]


@torch.no_grad()
def _why_no_codes(baselines: Baselines, learned: Sequence[Method]) -> str | None:
    """Every baseline gives codes, which a metric might take for something else without raising."""
    if baselines.A is None:
        return "there is no matrix A"
    y, shapes = baselines.y[:2], [baselines.target[:2].shape]
    for method in learned:
        with suppress(FloatingPointError):
            shapes.append(method.run(y).x.shape)
    if LeastSquares(baselines.A, y).zeros().shape not in shapes:
        return (
            "they give codes, and neither the targets nor the networks' estimates have that shape"
        )
    return None


def _fewest_layers(error: Callable[[int], float], goal: float, depth: int) -> float:
    """It doubles the depth until the error is as low as the goal, and then bisects."""
    too_few, layers = 0, depth
    while error(layers) > goal:
        if layers >= DEEPEST * depth:
            return math.inf
        too_few, layers = layers, 2 * layers
    return bisect_left(range(layers), True, too_few + 1, key=lambda count: error(count) <= goal)


def _draw_layers(report: Report) -> None:
    rows = report.methods
    for score in dict.fromkeys(score for row in rows.values() for score in scores_of(row)):
        curves, levels = {}, {}
        for name, row in rows.items():
            if f"{score}_by_layer" in row:
                curves[name] = row[f"{score}_by_layer"]
            elif score in row and not name.startswith("classical"):
                levels[name] = row[score]
        first = report.first_table[1] if report.first_table else []
        if _GAINS not in report.figures and (shown := {n: curves[n] for n in first if n in curves}):
            report.figures[_GAINS] = nmse_by_layer(shown, {}, score)
        caption = f"{'NMSE' if score == NMSE else score} after each layer"
        report.figures[caption] = nmse_by_layer(curves, levels, score)


def _baseline(tune: Callable[[], Method], key: str) -> _Entry:
    return _Entry(cache(tune), key)


def _gains_in_words(net: UnrolledNet) -> tuple[str, str]:
    """How a network learns its gains, in full and for a legend."""
    layer, is_tied = net.steps[0], net.tied is True
    gains = "one set of gains for all layers" if is_tied else "gains for each layer"
    briefly = "tied" if is_tied else "per layer"
    if controlled := "controller" in layer.chosen_options():
        gains, briefly = f"a learned controller, and {gains}", "tied, " * is_tied + "controller"
    if "k_i" in layer.learned:
        return gains, briefly
    k_i = layer.format_gain("k_i")
    integral = "no integral" if k_i == "0" else "fixed integral gain"
    return f"{gains}, with k_i = {k_i}", f"{briefly}, " * (is_tied or controlled) + integral
