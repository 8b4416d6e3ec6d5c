"""The two kinds of run: what each trains, saves and reports."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, ClassVar

from torch_iista.autoencoder import SparseAutoencoder
from torch_iista.evaluation.dictionary import dictionary_curves, examine_dictionary
from torch_iista.evaluation.gains import gains_of
from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.evaluation.plots import gains_by_layer, training_curves
from torch_iista.evaluation.report import Report
from torch_iista.lightning.data import EXPERIMENTS, Collection, Experiment
from torch_iista.lightning.data.base import Batch
from torch_iista.lightning.data.stepped import SteppedData
from torch_iista.lightning.dictionary_module import DictionaryModule
from torch_iista.lightning.module import UnrolledModule
from torch_iista.lightning.recipes import RECIPES
from torch_iista.network import UnrolledNet

Models = Mapping[str, UnrolledNet | SparseAutoencoder]
#: Every name under which a run may save a model.
MODEL_NAMES = (*RECIPES, "coder")
#: The report counts firing on this many training signals, or on fewer if they are long.
_SAMPLE_SIGNALS, _SAMPLE_NUMBERS = 2**15, 2**25
_AIMS = {
    "fit": "fit: the least error, which does not show that the atoms are the signals' causes",
    "features": "features: codes keep only what stands out from the residual, at a cost in fit",
}


class Task(ABC):
    """A LightningModule with its data. Training, resuming and writing are the same for all."""

    #: The LightningModule, whose arguments are the `--model` options.
    module: ClassVar[type[UnrolledModule | DictionaryModule]]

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

    def kept(self) -> str | None:
        """Which weights the models hold after training has failed, if they are worth saving."""
        return None

    def _length(self, steps: float) -> str:
        return f"{steps:,} steps of {self.data.batch_size} signals for each process"


class NetworkTask(Task):
    """Unrolled networks, compared with an experiment's baselines."""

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
        reports = self.data.compare_on(learned, tests, shared)
        for report, test in zip(reports, tests, strict=True):
            report.facts = self.data.facts() | {
                "training": f"{self._length(keeper.steps[-1])}, loss {self.model.hparams['loss']}, "
                f"seed {self.data.seed}",
            }
            report.notes.append(
                "Each network has the weights that did best on the validation signals."
            )
            for name in nets.keys() & report.methods.keys():
                report.methods[name] |= self._training_of(name, test) | {"parameters": sizes[name]}
        first = reports[0]
        for name, net in nets.items():
            untrained = first.methods.get(first.methods.get(name, {}).get("untrained", ""), {})
            figure = gains_by_layer(name, net, untrained.get("gains"))
            first.figures[f"Learned and analytic gains: {name}"] = figure
        first.figures["Training"] = training_curves(keeper.steps, keeper.scores)
        first.training = {"steps": keeper.steps, "validation_db": keeper.scores, "kept_step": kept}
        return reports

    def _training_of(self, name: str, test: Batch) -> dict[str, Any]:
        """A network's gains, its error before training, and why its training failed if it did."""
        start, failure = self.starts[name], self.model.keeper.failures.get(name)
        try:
            error = nmse_db(self.data.estimate(start, start(test.y)), test.target)
        except FloatingPointError:
            error = math.nan
        found = {"gains": gains_of(self.model.named_nets()[name]), "start_nmse_db": error}
        return found | ({"failure": failure} if failure else {})

    def progress(self, scores: Mapping[str, float]) -> str:
        each = [f"{name.removesuffix('_nmse_db')} {score:.1f}" for name, score in scores.items()]
        return f"NMSE {', '.join(each)} dB"

    def kept(self) -> str | None:
        keeper, nets = self.model.keeper, self.model.nets
        if len(keeper.best) < len(nets):
            return None
        return ", ".join(f"{name} at step {keeper.best_step(name)}" for name in nets)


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


#: For each `--experiment`, the kind of run and the data module.
TASKS: dict[str, tuple[type[Task], type[SteppedData[Any]]]] = {
    **{name: (NetworkTask, data) for name, data in EXPERIMENTS.items()},
    "dictionary": (DictionaryTask, Collection),
}
