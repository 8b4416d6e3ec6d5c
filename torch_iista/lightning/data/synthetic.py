"""Fresh random codes at every step."""

import warnings
from typing import Any, get_args

from numpy.random import Generator

from torch_iista.evaluation.lineup import Choice
from torch_iista.files.arrays import ReadOptions
from torch_iista.files.limits import check_bytes
from torch_iista.lightning.data import sampling
from torch_iista.lightning.data.base import Batch, Stream
from torch_iista.lightning.data.inputs import Given, is_file, label_of, load_matrix, load_signals
from torch_iista.lightning.data.sampling import Range, SignalModel
from torch_iista.lightning.data.simulated import Simulated
from torch_iista.lightning.data.stepped import generator
from torch_iista.prox import GroupSparsity
from torch_iista.support.counts import require_counts


class Synthetic(Simulated):
    """Random sparse codes, measured through a random matrix or your own.

    Args:
        m: The rows of the random matrix, 250 by default.
        n: Its columns, 500 by default.
        condition: The ratio of its largest singular value to its smallest, before its columns are
            scaled. The values between fall geometrically.
        matrix: Your own matrix, as an array or a file.
        matrix_read: How to read that file.
        signal: gaussian is Bernoulli-Gaussian, nonnegative its absolute value, and paper has a
            fixed number of entries of size 1 to 2.
        density: The share of non-zero entries, or a range [low, high]. By default m/5 entries.
        snr_db: The signal-to-noise ratio, or a range. By default there is no noise.
        train_density: The density in training, if it differs from that in validation and test.
        train_snr_db: The same for the noise. .inf is none.
        validation_size: The number of validation signals.
        test_size: The number of test signals.
        test_codes: An array or a file of codes to test on, in place of random ones.
        test_codes_read: How to read that file.
        group_size: The length of the blocks of entries that are zero together. The named networks
            and the baselines then shrink such groups.
        complex: Whether the matrix, the codes and the noise are complex. A complex matrix
            in memory implies that.
        train_density_ratio: The density in training as a multiple of `density`, or a range of
            multiples. `train_density` overrides it.
        baselines: The classical methods to test: all, quick, or a list of vamp, vamp_published,
            ista, fista, fista_converged, nnls, converged, lasso, refitted_lasso, sparse_encode and
            oracle.
        seed: Decides all that is random.
    """

    group_size, complex = 1, False  # for data that were pickled without these options
    tunes_gamma = runs_user_code = False

    def __init__(
        self,
        m: int | None = None,
        n: int | None = None,
        condition: float | None = None,
        matrix: Given | None = None,
        matrix_read: ReadOptions | None = None,
        signal: SignalModel = "gaussian",
        density: Range | None = None,
        snr_db: Range | None = None,
        train_density: Range | None = None,
        train_snr_db: Range | None = None,
        validation_size: int = 1000,
        test_size: int = 1000,
        test_codes: Given | None = None,
        test_codes_read: ReadOptions | None = None,
        group_size: int = 1,
        complex: bool = False,
        train_density_ratio: Range = 1.0,
        baselines: Choice = None,
        seed: int = 0,
        **common: Any,
    ) -> None:
        require_counts(group_size=group_size)
        if signal not in get_args(SignalModel):
            raise ValueError(f"signal must be one of {get_args(SignalModel)}, not {signal!r}")
        sampling.check_density("density", density)
        sampling.check_density("train_density", train_density)
        sampling.check_ratio("train_density_ratio", train_density_ratio)
        sampling.check_snr("snr_db", snr_db)
        sampling.check_snr("train_snr_db", train_snr_db)
        if matrix is None:
            m, n = 250 if m is None else m, 500 if n is None else n
            require_counts(m=m, n=n)
            check_bytes((16 if complex else 8) * m * n, f"A {m} x {n} matrix")
            self.A = sampling.gaussian_matrix(
                generator(seed, Stream.SETUP), m, n, condition, complex
            )
        elif (m, n, condition) != (None, None, None):
            raise ValueError("m, n and condition describe a random matrix: omit them with matrix")
        else:
            self.A = load_matrix(
                matrix, matrix_read, complex or (False if is_file(matrix) else None)
            )
        (m, n), complex = self.A.shape, self.A.is_complex()
        if signal == "nonnegative" and (complex or group_size > 1):
            raise ValueError("nonnegative signals can be neither complex nor in groups")
        if n % group_size:
            raise ValueError(f"the {n} entries of a code do not split into groups of {group_size}")
        self.signal, self.group_size, self.complex = signal, group_size, complex
        self.density = min(m, n) / (5 * n) if density is None else density
        self.train_density = train_density or sampling.denser(self.density, train_density_ratio)
        self.snr_db, self.train_snr_db = snr_db, snr_db if train_snr_db is None else train_snr_db
        self.condition, self.nonnegative = condition, signal == "nonnegative"
        self.groups = GroupSparsity(group_size) if group_size > 1 else None
        self.matrix, self.test_codes = (
            None if each is None else label_of(each, "an array") for each in (matrix, test_codes)
        )
        super().__init__(
            self.A,
            self._held_out,
            test=None,
            test_read=None,
            test_targets_read=None,
            shared_support=False,
            validation_size=validation_size,
            test_size=test_size,
            nonnegative=self.nonnegative,
            group_size=group_size,
            baselines=baselines,
            seed=seed,
            **common,
        )
        if test_codes is not None:
            x = load_signals(test_codes, n, test_codes_read, "test_codes_read", complex)
            self.test = Batch(sampling.add_noise(self.random(Stream.TEST), x @ self.A.T, snr_db), x)
            found = x.count_nonzero().item() / x.numel()
            if density is None and not 2 / 3 < found / (min(m, n) / (5 * n)) < 3 / 2:
                warnings.warn(
                    f"{self.test_codes} has a density of {found:.2g}, but training and tuning use "
                    f"{self.density:.2g}: pass --data.density {found:.2g} to match it",
                    stacklevel=2,
                )

    def sample(self, random: Generator, count: int, density: Range, snr_db: Range | None) -> Batch:
        """Signals of any density and noise, through this matrix."""
        kind = self.signal, self.group_size, self.complex
        x = sampling.sparse_codes(random, count, self.A.shape[1], density, *kind)
        return Batch(sampling.add_noise(random, x @ self.A.T, snr_db), x)

    def _held_out(self, count: int, random: Generator) -> Batch:
        return self.sample(random, count, self.density, self.snr_db)

    def _simulated(self, random: Generator, count: int, when: str) -> Batch:
        """Unchecked, since a subclass's `sample` has always been free to return other signals."""
        return self._simulate(count, random)

    def _first_signals(self) -> Batch:
        return Batch(self.A.T[:1], self.A[:1])  # only for their sizes

    def _examine(self, *_: Any) -> None:
        """Its options say what its codes are, however strong the noise."""

    def draw(self, random: Generator) -> Batch:
        return self.sample(random, self.batch_size, self.train_density, self.train_snr_db)

    def facts(self) -> dict[str, str]:
        def codes(density: Range) -> str:
            kind = "complex " * self.complex + self.signal
            blocks = f" in blocks of {self.group_size}" if self.groups else ""
            return f"{kind} codes of density {sampling.describe(density)}{blocks}"

        conditioned = f", condition {self.condition:g}" if self.condition else ""
        tested = f"codes from {self.test_codes}" if self.test_codes else codes(self.density)
        return {
            "matrix": "{} × {}, {}".format(*self.A.shape, self.matrix or f"Gaussian{conditioned}"),
            "tested on": f"{len(self.test.y):,} {tested}, {sampling.describe_noise(self.snr_db)}",
            "trained on": f"{codes(self.train_density)}, "
            + sampling.describe_noise(self.train_snr_db),
        }
