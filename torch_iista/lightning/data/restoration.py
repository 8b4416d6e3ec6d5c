"""Experiments that have signals but no codes, and so learn the dictionary too."""

from abc import abstractmethod
from dataclasses import replace

from numpy.random import Generator
from torch import Tensor

from torch_iista.evaluation.baselines import Baselines
from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.restoration import linear_estimator
from torch_iista.files.limits import check_bytes
from torch_iista.layers import Layer
from torch_iista.layers.gains import Names
from torch_iista.lightning.data import sampling
from torch_iista.lightning.data.base import Batch, Experiment, Learned, Stream
from torch_iista.lightning.data.sampling import Range
from torch_iista.network import UnrolledNet
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import safe_divisor

#: Training draws for each measurement that the linear estimator weighs, and the most in all.
_LINEAR_DRAWS, _LINEAR_ENTRIES = 1000, 2**24
_TUNING_SIZE = 256


class Restoration(Experiment):
    """Finding a signal s ≈ Dx from y = Φs + noise, with D learned end to end.

    The best linear estimator is logged as the baseline, and the report adds a tuned Lasso.
    """

    #: Φ, or None for the identity.
    sensing: Tensor | None
    snr_db: Range | None
    #: The D that training starts from.
    start: Tensor

    @abstractmethod
    def signals(self, random: Generator, count: int) -> Tensor:
        """Training signals, as rows."""

    def sampled_dictionary(self, atoms: int, length: int) -> Tensor:
        """Training signals as unit-norm atoms. A little noise parts those that were drawn twice."""
        require_counts(atoms=atoms)
        check_bytes(4 * atoms * length, f"A dictionary of {atoms:,} atoms")
        random = self.random(Stream.DICTIONARY)
        signals = self.signals(random, atoms)
        D = (signals / safe_divisor(signals.norm(dim=1, keepdim=True))).T
        D = D + 0.1 * sampling.gaussian_matrix(random, length, atoms)
        return D / D.norm(dim=0)

    def measure(self, random: Generator, signals: Tensor) -> Batch:
        clean = signals if self.sensing is None else signals @ self.sensing.T
        return Batch(sampling.add_noise(random, clean, self.snr_db), signals)

    def draw(self, random: Generator) -> Batch:
        return self.measure(random, self.signals(random, self.batch_size))

    def network(self, layer: Layer, depth: int, tied: Names) -> UnrolledNet:
        return UnrolledNet(self.start, layer, depth, tied, True, sensing=self.sensing)

    def estimate(self, net: UnrolledNet, x: Tensor) -> Tensor:
        return net.decode(x) if isinstance(net, UnrolledNet) else x

    def baseline(self, depth: int = 0) -> Method:
        m, length = (tensor.shape[1] for tensor in self.validation)
        count = max(10 * m, min(_LINEAR_DRAWS * m, _LINEAR_ENTRIES // length))
        random = self.random(Stream.BASELINE)
        return linear_estimator(*self.measure(random, self.signals(random, count)))

    def lasso(self, name: str, D: Tensor) -> Method:
        """The Lasso in a fixed dictionary, with λ tuned on validation signals."""
        A = D if self.sensing is None else self.sensing @ D
        y, signals = (tensor[:_TUNING_SIZE] for tensor in self.validation)
        baselines = Baselines(A, y, signals, decode=lambda x: x @ D.T, scoring=self.scoring)
        return replace(baselines.lasso().then(baselines.decode), name=name)

    def decoded(self, learned: Learned) -> list[Method]:
        """The networks and the user's rivals, each as a method that finds signals."""
        nets = [m.then(net.decode) if isinstance(net, UnrolledNet) else m for m, net in learned]
        return nets + self.tuned_rivals()
