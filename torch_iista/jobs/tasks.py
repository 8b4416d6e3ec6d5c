"""The kinds of run: what each trains, saves and reports."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from matplotlib.figure import Figure

from torch_iista.evaluation.dictionary import dictionary_curves, examine_dictionary
from torch_iista.evaluation.forms import Form
from torch_iista.evaluation.gains import gains_of
from torch_iista.evaluation.methods import Method, unrolled_in
from torch_iista.evaluation.plots import gains_by_layer, spread_of_signals, training_curves
from torch_iista.evaluation.report import Report
from torch_iista.evaluation.scoring import NMSE, SIMULATED, Row, in_figures, scores_of
from torch_iista.evaluation.sheets import NO_BETTER, status_of
from torch_iista.evaluation.thresholds import code_and_thresholds, pass_inside
from torch_iista.evaluation.verdict import PARTS, verdict
from torch_iista.lightning.data import EXPERIMENTS, Collection, Experiment
from torch_iista.lightning.data.base import Batch
from torch_iista.lightning.data.pictures import Pictures
from torch_iista.lightning.data.stepped import SteppedData
from torch_iista.lightning.dictionary_module import DictionaryModule
from torch_iista.lightning.module import UnrolledModule
from torch_iista.lightning.picture_module import NAME, PictureModule, psnrs
from torch_iista.lightning.recipes import RECIPES
from torch_iista.network import UnrolledNet

Models = Mapping[str, Any]
#: Every name under which a run may save a model.
MODEL_NAMES = (*RECIPES, "coder", NAME)
#: The report counts firing on this many training signals, or on fewer if they are long.
_SAMPLE_SIGNALS, _SAMPLE_NUMBERS = 2**15, 2**25
#: The test signals of which a controller's figure shows one.
_DRAWN_FROM = 64
_AIMS = {
    "fit": "fit: the least error, which does not show that the atoms are the signals' causes",
    "features": "features: codes keep only what stands out from the residual, at a cost in fit",
}


class Task(ABC):
    """A LightningModule with its data. Training, resuming and writing are the same for all."""

    #: The LightningModule, whose arguments are the `--model` options.
    module: ClassVar[type[UnrolledModule | DictionaryModule | PictureModule]]

    def __init__(self, options: Mapping[str, Any], data: Any) -> None:
        self.model, self.data = self.module(**options), data
        self.model.build(data)

    @abstractmethod
    def models(self) -> Models:
        """What the run saves, by name."""

    @abstractmethod
    def report(self) -> Report:
        """The trained models on the test signals."""

    @abstractmethod
    def progress(self, scores: Mapping[str, float]) -> str:
        """A line for the progress bar, from what the module logged under val/."""

    def reports(self, tests: Sequence[Any], shared: Path | None = None) -> list[Report]:
        """A report on each test set. Only networks can have more than their own."""
        return [self.report()]

    def failed_row(self, reason: str) -> Row:
        """What a report says of each model if the whole run has failed."""
        return {"failure": reason, "setting": ""}

    def kept(self) -> str | None:
        """Which weights the models hold after training has failed, if they are worth saving."""
        return None

    def _length(self, steps: float) -> str:
        return f"{steps:,} steps of {self.data.batch_size} signals for each process"


class NetworkTask(Task):
    """Networks, compared with an experiment's baselines."""

    module = UnrolledModule
    model: UnrolledModule
    data: Experiment

    def __init__(self, options: Mapping[str, Any], data: Any) -> None:
        super().__init__(options, data)
        #: The networks as they were before training.
        self.starts = {name: deepcopy(net).eval() for name, net in self.model.named_nets().items()}

    def models(self) -> Models:
        return self.model.named_nets()

    def report(self) -> Report:
        return self.reports([self.data.test])[0]

    def reports(self, tests: Sequence[Batch], shared: Path | None = None) -> list[Report]:
        """A report on each test set. Only the first has the figures of gains and training.

        Runs can share baselines through the folder `shared`.
        """
        nets, keeper = self.model.named_nets(), self.model.keeper
        kept = {name: keeper.best_step(name) for name in nets}
        sizes = {name: sum(each.numel() for each in net.parameters()) for name, net in nets.items()}
        learned = []
        for name, net in nets.items():
            setting = f"{sizes[name]:,} learned numbers, from step {kept[name]:,}"
            setting += "; its training diverged" * (name in keeper.failures)
            learned.append((Method.of_network(name, setting, net), net))
        data, monitor = self.model.experiment, self.model.scoring.monitor
        beside = [data.simulated_test] if data.simulated_test else []
        reports = data.compare_on(learned, [*tests, *beside], shared)
        simulated = reports.pop().methods if beside else {}
        for report, test in zip(reports, tests, strict=True):
            loss = self.model.hparams["loss"].strip("<>")
            report.facts = data.facts() | {
                "training": f"{self._length(keeper.steps[-1])}, loss {loss}, seed {data.seed}",
            }
            report.notes += [
                "Each network has the weights that did best on the validation signals.",
                "The worst twentieth's score is the mean over the 5% of signals that did worst.",
            ]
            rows = report.methods
            for name in nets.keys() & rows.keys():
                rows[name] |= self._training_of(name, test, rows[name])
                rows[name]["parameters"] = sizes[name]
            for name in rows.keys() & simulated.keys():
                more = {SIMULATED + key: simulated[name][key] for key in scores_of(simulated[name])}
                rows[name] |= more | {"scores": [*scores_of(rows[name]), *more]}
            report.verdicts += _verdicts(rows)
            if told := ["non-negative"] * data.nonnegative + ["in groups"] * bool(data.groups):
                whom = "The named networks and the baselines were told that the codes are"
                report.remarks.append(f"{whom} {' and '.join(told)}.")
        first = reports[0]
        key = f"{monitor}_percentiles"
        if spreads := {name: row[key] for name, row in first.methods.items() if key in row}:
            first.figures["From the best signal to the worst"] = spread_of_signals(spreads, monitor)
        for name, net in nets.items():
            untrained = first.methods.get(first.methods.get(name, {}).get("untrained", ""), {})
            for unrolled in unrolled_in(net)[:1]:
                figure = gains_by_layer(name, unrolled, untrained.get("gains"))
                first.figures[f"Learned and analytic gains: {name}"] = figure
                first.figures |= self._what_was_learned(name, unrolled, tests[0])
        first.figures["Training"] = training_curves(keeper.steps, keeper.scores, monitor)
        history = "validation_db" if monitor == NMSE else f"validation_{monitor}"
        first.training = {"steps": keeper.steps, history: keeper.scores, "kept_step": kept}
        return reports

    def _what_was_learned(self, name: str, unrolled: UnrolledNet, test: Batch) -> dict[str, Figure]:
        """If it has a controller, the figure of a typical test signal."""
        layer, data = unrolled.steps[0], self.model.experiment
        if not hasattr(layer, "controller") or not (form := Form.of_layer(layer)):
            return {}
        y, target = (part[:_DRAWN_FROM] for part in test)
        with suppress(FloatingPointError):
            if seen := pass_inside(self.model.nets[name], unrolled, y):
                problem, steps, start = seen
                analytic = form.layer(gamma=data.damping(layer, unrolled.depth))
                truth = target if data.are_codes else None
                figure = code_and_thresholds(name, problem, steps, analytic, truth, start)
                return {f"A typical test signal's code and threshold: {name}": figure}
        return {}

    def _training_of(self, name: str, test: Batch, reported: Row) -> Row:
        """A network's scores before training, its gains, and why it failed if it did."""
        net, failure = self.model.nets[name], self.model.keeper.failures.get(name)
        scoring, starts = self.model.scoring, [self.starts[name]]
        unrolled = next(iter(unrolled_in(net)), None)
        form, monitor = Form.of(unrolled), scoring.monitor
        if unrolled is not net and form and form.is_whitened:
            # A wrapper has no untrained row, so it gets that row's tuned γ here.
            starts.append(self._with_analytic(starts[0], "gamma"))
        start = min((self._scored(each, test) for each in starts), key=lambda row: row[monitor])
        keys = (part + score for score in scores_of(start) for part in PARTS)
        row = {f"start_{key}": start[key] for key in keys if key in start}
        if not reported.keys() >= {monitor, *scoring.metrics}:  # a subclass's own report
            row |= self._scored(net, test)
        if unrolled is not None:
            row["gains"] = gains = gains_of(unrolled)
            ablates = form and self.model.hparams["ablate_gains"]
            for gain in unrolled.steps[0].learned if ablates else ():
                without = self._monitored(self._with_analytic(net, gain), test)
                gains[gain]["earned"] = without - (reported | row)[monitor]
        return row | ({"failure": failure} if failure else {})

    def _scored(self, net: Any, test: Batch) -> Row:
        scoring = self.model.scoring
        with suppress(FloatingPointError):
            return scoring.row(self.data.estimate(net, net(test.y)), test.target)
        return {scoring.monitor: math.nan, "scores": [scoring.monitor]}

    def _monitored(self, net: Any, test: Batch) -> float:
        """That one score, without the others and without scoring each signal alone."""
        scoring = self.model.scoring
        with suppress(FloatingPointError):
            return scoring.value(scoring.monitor, self.data.estimate(net, net(test.y)), test.target)
        return math.nan

    def _with_analytic(self, net: Any, gain: str) -> Any:
        """A copy with one gain at its analytic value. γ has none, and takes the tuned one."""
        net = deepcopy(net)
        unrolled = unrolled_in(net)[0]
        form, layer = Form.of(unrolled), unrolled.steps[0]
        tuned = self.model.experiment.damping(layer, unrolled.depth) if gain == "gamma" else None
        assert form is not None
        form.put_back(unrolled, gain, tuned)
        return net

    def progress(self, scores: Mapping[str, float]) -> str:
        monitor = self.model.scoring.monitor
        names = [
            n for n in dict.fromkeys([*self.model.nets, "baseline"]) if f"{n}_{monitor}" in scores
        ]
        each = ", ".join(f"{n} {in_figures(scores[f'{n}_{monitor}'], monitor)}" for n in names)
        return (f"NMSE {each} dB" if monitor == NMSE else f"{monitor}: {each}").replace("−", "-")

    def failed_row(self, reason: str) -> Row:
        return super().failed_row(reason) | {"scores": [self.model.scoring.monitor]}

    def kept(self) -> str | None:
        keeper, nets = self.model.keeper, self.model.nets
        if len(keeper.best) < len(nets):
            return None
        return ", ".join(f"{name} at step {keeper.best_step(name)}" for name in nets)


def _verdicts(rows: dict[str, Row]) -> list[str]:
    told = []
    for name, row in rows.items():
        if failure := row.get("failure"):
            told.append(f"{name}: {failure}")
        elif row.get("parameters"):
            told.append(verdict(name, {"": [rows]}, {}))
        if status_of(row) == NO_BETTER:
            told.append(f"“{name}” is no better than an estimate of 0.")
    return told


class DictionaryTask(Task):
    """A sparse autoencoder."""

    module = DictionaryModule
    model: DictionaryModule
    data: Collection

    def models(self) -> Models:
        return {"coder": self.model.coder}

    def report(self) -> Report:
        coder, data, history = self.model.coder, self.data, self.model.history
        train = data.sample(min(_SAMPLE_SIGNALS, _SAMPLE_NUMBERS // coder.features))
        report = examine_dictionary(coder, train, data.test, data.side)
        mean = "a mean of at most" if coder.aim == "features" else "a mean of"
        report.facts = data.facts() | {
            "dictionary": "{:,} × {:,}, with {} layers".format(*coder.atoms.shape, coder.depth),
            "aim": _AIMS[coder.aim],
            "codes": f"{'non-negative' if coder.nonnegative else 'of either sign'}, with "
            f"{'at most' if coder.per_signal else mean} {coder.nonzeros} non-zeros",
            "training": f"{self._length(history['steps'][-1])}, seed {data.seed}",
        }
        curves = dictionary_curves(history, coder.nonzeros)
        report.figures["Training, on the validation signals"], report.training = curves, history
        return report

    def progress(self, scores: Mapping[str, float]) -> str:
        return (
            f"L0 {scores['nonzeros']:.1f}, explained {1 - scores['unexplained']:.1%}, "
            f"dead {scores['dead']:.1%}"
        )


class PictureTask(Task):
    """A reconstructor."""

    module = PictureModule
    model: PictureModule
    data: Pictures

    def __init__(self, options: Mapping[str, Any], data: Any) -> None:
        super().__init__(options, data)
        self.start = deepcopy(self.model.net)

    def models(self) -> Models:
        return {NAME: self.model.net}

    def report(self) -> Report:
        keeper, batches = self.model.keeper, self.data.test_batches
        kinds = np.concatenate([batch.kinds for batch in batches])
        report = Report("A reconstructor, tested on held-out pictures", self.data.facts())
        report.facts["start"] = self.model.start
        report.facts["training"] = f"{self._length(keeper.steps[-1])}, seed {self.data.seed}"
        for name, net in (("before", self.start), ("trained", self.model.net)):
            scores = np.concatenate(psnrs(net, batches))
            each = (f"{k} {scores[kinds == k].mean():.2f}" for k in self.data.kinds if k in kinds)
            report.methods[name] = {"psnr_db": float(scores.mean()), "setting": ", ".join(each)}
        report.verdicts.append(
            f"The weights of step {keeper.best_step(NAME):,} did best on the validation pictures, "
            "and were kept."
        )
        report.notes.append(f"A PSNR is the mean over {len(kinds)} crops, each capped at 50 dB.")
        curve = [-score for score in keeper.scores[NAME]]
        report.figures["Training"] = training_curves(keeper.steps, {NAME: curve}, "PSNR, dB")
        report.training = {"steps": keeper.steps, "validation_psnr_db": curve}
        return report

    def progress(self, scores: Mapping[str, float]) -> str:
        return f"PSNR {scores['psnr_db']:.2f} dB"

    def kept(self) -> str | None:
        keeper = self.model.keeper
        return f"{NAME} at step {keeper.best_step(NAME)}" if keeper.best else None


#: For each `--experiment`, the kind of run and the data module.
TASKS: dict[str, tuple[type[Task], type[SteppedData[Any]]]] = {
    **{name: (NetworkTask, data) for name, data in EXPERIMENTS.items()},
    "dictionary": (DictionaryTask, Collection),
    "pictures": (PictureTask, Pictures),
}
