"""The methods that a report on known codes compares, and the report itself."""

from collections.abc import Callable, Sequence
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
from torch_iista.evaluation.shared_rows import Row, SharedRows
from torch_iista.layers import IISTALayer, VAMPLayer
from torch_iista.network import UnrolledNet

Choice = Literal["all", "quick"] | list[str] | None
_QUICK = ("vamp", "fista", "oracle")
_ALL = ("vamp", "ista", "fista", "converged", "lasso", "refitted_lasso", "sparse_encode", "oracle")
_KNOWN = (*_ALL, "vamp_published")
#: VAMP's prior is of real, independent entries, and only such codes have kernels to converge on.
_FOR_PLAIN_CODES = ("vamp", "vamp_published", "converged")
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
    """

    def __init__(
        self,
        learned: Sequence[Method],
        baselines: Baselines,
        depth: int,
        names: Sequence[str] = _ALL,
        tuner: Baselines | None = None,
        leading: Sequence[Method] | None = None,
    ) -> None:
        self.baselines, self.tuner = baselines, tuner or baselines
        is_plain = baselines.groups is None and not baselines.target.is_complex()
        self.names = [name for name in names if is_plain or name not in _FOR_PLAIN_CODES]
        self.left_out = [name for name in names if name not in self.names]
        if leading is None:
            leading = [
                each for each in learned if each.net and isinstance(each.net.steps[0], IISTALayer)
            ]
        self._untrained: dict[str, tuple[Form, int]] = {}
        self.first = [_baseline(partial(baselines.classical, depth), f"classical {depth}")]
        forms = [form for each in leading if (form := Form.of(each.net))]
        if not any(form.options["whiten"] for form in forms):
            self.first += self._untrained_form(baselines.two_sided, depth, "integral")[1]
        self.first += self._with_untrained(leading)
        self.others = self._with_untrained([each for each in learned if each not in leading])
        self.others += [entry for name in self.names for entry in self._classical(name, depth)]

    @torch.no_grad()
    def report(self, y: Tensor, x: Tensor, shared: Path | None = None) -> Report:
        """NMSE, support and time of every method on the test measurements y of the codes x."""
        tuner = self.tuner
        store = SharedRows(shared, tuner.A, tuner.y, tuner.target, y, x)

        def rows(entries: list[_Entry]) -> list[Row]:
            return [self._row(entry, y, x, store) for entry in entries]

        first, others = rows(self.first), rows(self.others)
        if "oracle" in self.names:
            others.append(store.get("oracle", partial(oracle_row, tuner.A, y, x)))
        report = Report("Sparse recovery on held-out signals", notes=self._notes())
        report.first_table = _GAINS, [row["name"] for row in first]
        report.methods = {row.pop("name"): row for row in first + others}
        if len(report.methods) < len(first + others):
            raise ValueError(f"a network has the name of a baseline: {[*report.methods]}")

        curves, levels = {}, {}
        for name, row in report.methods.items():
            if "nmse_db_by_layer" in row:
                curves[name] = row["nmse_db_by_layer"]
            elif not name.startswith("classical"):
                levels[name] = row["nmse_db"]
        leading = {name: curves[name] for name in report.first_table[1] if name in curves}
        report.figures[_GAINS] = nmse_by_layer(leading, {})
        report.figures["NMSE after each layer"] = nmse_by_layer(curves, levels)
        return report

    def _row(self, entry: _Entry, y: Tensor, x: Tensor, store: SharedRows) -> Row:
        def compute() -> Row:
            return row_of(entry.method(), y, x)

        sparsity = self.baselines.nonnegative, self.baselines.groups
        row = store.get(f"{entry.key} {sparsity}", compute) if entry.key else compute()
        labels = {"untrained": entry.untrained, "title": entry.title}
        return row | {key: label for key, label in labels.items() if label}

    def _with_untrained(self, learned: Sequence[Method]) -> list[_Entry]:
        """Each network, after its untrained form unless that has come before."""
        entries = []
        for method in learned:
            name, title = None, _RIVALS.get(method.name)
            if method.net and (form := Form.of(method.net)):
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
            "lasso": [baselines.lasso],
            "refitted_lasso": [baselines.refitted_lasso],
            "sparse_encode": [baselines.untrained],
        }
        methods = enumerate(unlayered.get(name, []))
        return [_baseline(method, f"{name} {index}") for index, method in methods]

    def _notes(self) -> list[str]:
        left_out = f"Complex codes and groups leave out the baselines {', '.join(self.left_out)}."
        return [
            "NMSE is the summed squared error over the summed squared codes, so a few hard signals "
            "can decide it.",
            "For precision and recall, an entry counts as found if it exceeds "
            f"{SUPPORT_THRESHOLD:.1%} of its signal's largest true entry.",
            "An untrained form has its analytic gains. The one gain that those leave open, which "
            f"is the damping γ of a whitened form, gave the lowest NMSE on {len(self.tuner.y):,} "
            "validation signals. No form of I-ISTA is told the noise.",
            f"Each setting of a classical method, such as λ, gave the lowest NMSE on "
            f"{len(self.baselines.y):,} validation signals. Classical I-ISTA is not tuned.",
            *(note for name, note in _NOTES.items() if name in self.names),
            *[left_out] * bool(self.left_out),
            "Times are for the whole test set as one batch on the CPU. ISTA, FISTA, VAMP and the "
            "LISTA family run in plain PyTorch. The other methods can use compiled kernels.",
        ]


def _baseline(tune: Callable[[], Method], key: str) -> _Entry:
    return _Entry(cache(tune), key)


def _gains_in_words(net: UnrolledNet) -> tuple[str, str]:
    """How a network learns its gains, in full and for a legend."""
    layer, is_tied = net.steps[0], net.tied is True
    gains = "one set of gains for all layers" if is_tied else "gains for each layer"
    if "k_i" in layer.learned:
        return gains, "tied" if is_tied else "per layer"
    k_i = layer.format_gain("k_i")
    briefly = "tied, " * is_tied + ("no integral" if k_i == "0" else "fixed integral gain")
    return f"{gains}, with k_i = {k_i}", briefly
