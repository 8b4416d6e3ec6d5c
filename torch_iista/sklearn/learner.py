"""Dictionary learning as a scikit-learn estimator."""

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from torch_iista.autoencoder.objectives import first_coder, usual_steps
from torch_iista.autoencoder.online import OnlineLearner
from torch_iista.autoencoder.starts import start_from
from torch_iista.encoder import sparse_encode
from torch_iista.sklearn.base import DTYPES, CodeTransformer
from torch_iista.support.stopping import ConvergenceWarning
from torch_iista.support.tensors import as_tensor

#: Up to this many atoms, exact codes are cheap and learn in far fewer batches than the layers do.
_FEW_ATOMS = 32
#: The samples from which those atoms start.
_FIRST_SAMPLES = 4000
#: Exact codes do not train the layers, which need this depth to fit as well as four trained ones.
_UNTRAINED_DEPTH = 16
#: In fewer batches, gradient steps cannot rival exact codes.
_FEWEST_STEPS = 50


@dataclass(eq=False, repr=False)
class DictionaryLearning(CodeTransformer):
    """Learns atoms with X ≈ codes @ components_, where each code has few non-zeros.

    Sparsity is set by `transform_n_nonzero_coefs`, in fitting too, so there is no `alpha`.
    `partial_fit` learns from exact codes, by the online method of Mairal and others. So does `fit`,
    for up to 32 atoms and "omp". Otherwise it calls `learn_dictionary`. If a mean atom serves
    fewer than 100 samples, it does both and keeps the closer fit.

    Args:
        n_components: the number of atoms. None is the number of features.
        transform_n_nonzero_coefs: the most atoms in a code. None is a tenth of the features.
        transform_algorithm: "omp" for the search of `sparse_encode`, which fits at least as well
            as orthogonal matching pursuit, or "layers" for the quicker trained encoder.
        max_iter: the number of batches to train on. None suits it to the problem.
        batch_size: the samples in a batch.
        dict_init: the atoms to start from, (n_components, n_features). None starts from samples.
        positive_code: whether to keep the codes non-negative.
        positive_dict: whether to keep the atoms non-negative.
        split_sign: whether to return the positive parts of the codes, and then the negative.
        random_state: a seed, a `RandomState` or None.
        thorough: with "omp", False makes one greedy pass, which is far quicker than the search.

    Attributes:
        components_: the atoms as rows of unit norm, (n_components, n_features).
        coder_: the trained `SparseAutoencoder`.
        n_iter_: the number of batches that it was trained on.

    >>> X = np.random.default_rng(0).normal(size=(100, 6))
    >>> learner = DictionaryLearning(12, transform_algorithm="layers", max_iter=5, random_state=0)
    >>> learner.fit_transform(X).shape, learner.components_.shape
    ((100, 12), (12, 6))
    """

    n_components: int | None = None
    _: KW_ONLY
    transform_n_nonzero_coefs: int | None = None
    transform_algorithm: str = "omp"
    max_iter: int | None = None
    batch_size: int = 256
    dict_init: Any = None
    positive_code: bool = False
    positive_dict: bool = False
    split_sign: bool = False
    random_state: Any = None
    thorough: bool = True
    _online: OnlineLearner | None = field(default=None, init=False)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learns the atoms from the rows of X."""
        with self._all_or_nothing():
            X = validate_data(self, X, dtype=DTYPES)
            check_scalar(self.batch_size, "batch_size", Integral, min_val=1)
            if self.max_iter is not None:
                check_scalar(self.max_iter, "max_iter", Integral, min_val=1)
            seed = self._seed()
            if not self._is_exact() or self._atom_count() > _FEW_ATOMS:
                return self._fit_layers(X, seed)
            online = self._fit_online(X, np.random.default_rng(seed))
            # On few samples exact codes lock in wrong atoms, which gradient steps shake loose.
            if len(X) < online.objective.period and self.n_iter_ >= _FEWEST_STEPS:
                with warnings.catch_warnings(action="ignore"):  # the first fit has given its own
                    rival = copy.copy(self)._fit_layers(X, seed)
                    self.__dict__ |= vars(min(self, rival, key=lambda each: each._error(X)))
            return self

    def _error(self, X: np.ndarray) -> float:
        return float(np.linalg.norm((self.inverse_transform(self._codes(X)) - X) / abs(X).max()))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Learns from one more batch of samples, going on from any earlier fit."""
        with self._all_or_nothing():
            is_first, done = not hasattr(self, "components_"), getattr(self, "n_iter_", 0)
            X = validate_data(self, X, dtype=DTYPES, reset=not hasattr(self, "n_features_in_"))
            online, random = self._going_on(), np.random.default_rng(self._seed())
            # Atoms that started from fewer samples than there are atoms start again from more.
            if is_first or (online and online.seen < len(online.xx) <= len(X)):
                online = self._begin(X, "dict_init", random)
            elif not online:
                seen = max(done * self.batch_size, self._atom_count())
                online = self._begin(X, "components_", random, seen)
            online.step(X)
            self.n_iter_ = done + 1
            return self._with_atoms_of_coder(X.dtype)

    def transform(self, X: Any) -> np.ndarray:
        """The codes of each row of X, in its dtype."""
        check_is_fitted(self)
        return self._codes(validate_data(self, X, dtype=DTYPES, reset=False))

    def _codes(self, X: np.ndarray) -> np.ndarray:
        if self._is_exact():
            atoms, count = self.components_.T.astype(X.dtype), self._nonzeros(len(self.components_))
            codes = sparse_encode(
                atoms, X, nonzeros=count, nonnegative=self.positive_code, thorough=self.thorough
            )
        elif change := self._change():
            raise ValueError(
                f'the layers were fitted for {change}: fit again, or use transform_algorithm="omp"'
            )
        else:
            codes = self.coder_.encode(X).numpy().astype(X.dtype, copy=False)
        return self._split(codes)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Leaves a refused fit no trace. Tensors from inference mode could not be trained later."""
        before = dict(vars(self))
        try:
            with torch.inference_mode(False):
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _fit_online(self, X: np.ndarray, random: np.random.Generator) -> OnlineLearner:
        def some(count: int) -> np.ndarray:
            return X[random.choice(len(X), min(count, len(X)), replace=False)]

        online = self._begin(some(_FIRST_SAMPLES), "dict_init", random)
        self.n_iter_ = self.max_iter or math.ceil(online.enough / max(self.batch_size, 64))
        for _ in range(self.n_iter_):
            online.step(some(self.batch_size))
        self._with_atoms_of_coder(X.dtype)
        return online

    def _fit_layers(self, X: np.ndarray, seed: int) -> Self:
        # Here, so that `SparseCoder` alone does not load Lightning.
        from torch_iista.lightning.learning import learn_dictionary

        options, self._online = self._coder_options(), None
        sizes = len(X), options["atoms"], options["nonzeros"], self.batch_size
        self.n_iter_ = self.max_iter or usual_steps(*sizes, self.positive_dict)
        with warnings.catch_warnings():  # the count is a limit here, so fewer is no failure
            warnings.filterwarnings("ignore", r".* non-zeros \(L0\), not the", ConvergenceWarning)
            self.coder_ = learn_dictionary(
                X,
                **options,
                nonnegative_atoms=self.positive_dict,
                steps=self.n_iter_,
                batch_size=self.batch_size,
                seed=seed,
                start=self._start("dict_init"),
            ).requires_grad_(False)
        return self._with_atoms_of_coder(X.dtype)

    def _begin(
        self, X: np.ndarray, source: str, random: np.random.Generator, seen: int = 0
    ) -> OnlineLearner:
        """Makes a coder in the units of X, with any atoms that the attribute `source` holds."""
        options = self._coder_options() | {"depth": _UNTRAINED_DEPTH}
        start = self._start(source)
        coder = first_coder(as_tensor(X, "X"), random, options, self.positive_dict)
        if start is not None:
            start_from(coder, start)
        self.coder_ = coder.requires_grad_(False).eval()
        self._online = OnlineLearner(coder, self.positive_dict, seen)
        return self._online

    def _coder_options(self) -> dict[str, Any]:
        sizes = {"atoms": (atoms := self._atom_count()), "nonzeros": self._nonzeros(atoms)}
        return sizes | {"nonnegative": self.positive_code, "per_signal": True, "bias": False}

    def _going_on(self) -> OnlineLearner | None:
        """The online learner, if its running sums are those of the present atoms and arguments."""
        online, wanted = self._online, (self._atom_count(), self.positive_dict)
        if not online or (len(online.xx), online.nonnegative_atoms) != wanted:
            return None
        # One that was unpickled under inference mode cannot be changed.
        return None if self._change() or online.xx.is_inference() else online

    def _with_atoms_of_coder(self, dtype: np.dtype) -> Self:
        self.components_ = self.coder_.atoms.numpy().T.astype(dtype)
        return self

    def _change(self) -> str | None:
        """What `coder_` was fitted for, if that is no longer so."""
        coder, atoms = self.coder_, self.coder_.atoms.detach().numpy().T
        if atoms.shape != np.shape(self.components_) or abs(atoms - self.components_).max() > 1e-6:
            return "other components_"
        if coder.nonzeros != (nonzeros := self._nonzeros(len(atoms))):
            return f"{coder.nonzeros} non-zeros, not {nonzeros}"
        if coder.nonnegative != bool(self.positive_code):
            return f"positive_code={coder.nonnegative}"
        return None

    def _atoms(self) -> np.ndarray:
        check_is_fitted(self)
        return self.components_

    def _start(self, name: str) -> np.ndarray | None:
        """The atoms in this attribute as columns, if it holds any."""
        if (rows := getattr(self, name)) is None:
            return None
        rows = check_array(rows, dtype=DTYPES, input_name=name)
        if rows.shape != (shape := (self._atom_count(), self.n_features_in_)):
            raise ValueError(f"{name} must have shape {shape}, not {rows.shape}")
        if self.positive_dict and rows.min() < 0:
            raise ValueError(f"{name} has negative entries, but positive_dict=True")
        return rows.T

    def _atom_count(self) -> int:
        atoms = self.n_features_in_ if self.n_components is None else self.n_components
        return check_scalar(atoms, "n_components", Integral, min_val=1)

    def _seed(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))

    def _nonzeros(self, atoms: int) -> int:
        count = self.transform_n_nonzero_coefs
        if count is None:
            return min(max(self.n_features_in_ // 10, 1), atoms)
        return check_scalar(count, "transform_n_nonzero_coefs", Integral, min_val=1, max_val=atoms)

    def _is_exact(self) -> bool:
        if self.transform_algorithm not in ("omp", "layers"):
            raise ValueError(
                f'transform_algorithm must be "omp" or "layers", not {self.transform_algorithm!r}'
            )
        return self.transform_algorithm == "omp"
