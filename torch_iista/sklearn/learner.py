"""Dictionary learning as a scikit-learn estimator."""

import warnings
from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from torch_iista.encoder import sparse_encode
from torch_iista.sklearn.base import DTYPES, CodeTransformer
from torch_iista.support.stopping import ConvergenceWarning


class DictionaryLearning(CodeTransformer):
    """Learns atoms with X ≈ codes @ components_, where each code has few non-zeros.

    Sparsity is set by `transform_n_nonzero_coefs`, in fitting too, so there is no `alpha`.

    Args:
        n_components: the number of atoms. None is the number of features.
        transform_n_nonzero_coefs: the most atoms in a code. None is a tenth of the features.
        transform_algorithm: "omp" for the search of `sparse_encode`, which fits at least as well
            as orthogonal matching pursuit, or "layers" for the quicker trained encoder.
        max_iter: the number of batches to train on. None lets `learn_dictionary` choose.
        batch_size: the samples in a batch.
        dict_init: the atoms to start from, (n_components, n_features). None starts from samples.
        positive_code: whether to keep the codes non-negative.
        split_sign: whether to return the positive parts of the codes, and then the negative.
        random_state: a seed, a `RandomState` or None.

    Attributes:
        components_: the atoms as rows of unit norm, (n_components, n_features).
        coder_: the trained `SparseAutoencoder`.
        n_iter_: the number of batches that it was trained on.

    >>> X = np.random.default_rng(0).normal(size=(100, 6))
    >>> learner = DictionaryLearning(12, transform_algorithm="layers", max_iter=5, random_state=0)
    >>> learner.fit_transform(X).shape, learner.components_.shape
    ((100, 12), (12, 6))
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        transform_n_nonzero_coefs: int | None = None,
        transform_algorithm: str = "omp",
        max_iter: int | None = None,
        batch_size: int = 256,
        dict_init: Any = None,
        positive_code: bool = False,
        split_sign: bool = False,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.transform_n_nonzero_coefs = transform_n_nonzero_coefs
        self.transform_algorithm = transform_algorithm
        self.max_iter = max_iter
        self.batch_size = batch_size
        self.dict_init = dict_init
        self.positive_code = positive_code
        self.split_sign = split_sign
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learns the atoms from the rows of X."""
        # Here, so that `SparseCoder` alone does not load Lightning.
        from torch_iista.lightning.learning import learn_dictionary, usual_steps

        X = validate_data(self, X, dtype=DTYPES)
        self._is_exact()
        atoms = X.shape[1] if self.n_components is None else self.n_components
        check_scalar(atoms, "n_components", Integral, min_val=1)
        nonzeros, steps = self._nonzeros(atoms), self.max_iter
        check_scalar(self.batch_size, "batch_size", Integral, min_val=1)
        if steps is None:
            steps = usual_steps(len(X), atoms, nonzeros, self.batch_size)
        check_scalar(steps, "max_iter", Integral, min_val=1)
        with warnings.catch_warnings():  # the count is a limit here, so fewer is no failure
            warnings.filterwarnings("ignore", r".* non-zeros \(L0\), not the", ConvergenceWarning)
            self.coder_ = learn_dictionary(
                X,
                atoms,
                nonzeros,
                nonnegative=self.positive_code,
                per_signal=True,
                steps=steps,
                batch_size=self.batch_size,
                seed=int(check_random_state(self.random_state).randint(2**31)),
                bias=False,
                start=self._start(atoms),
            ).requires_grad_(False)
        self.components_, self.n_iter_ = self.coder_.atoms.numpy().T.astype(X.dtype), steps
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The codes of each row of X, in its dtype."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=DTYPES, reset=False)
        nonzeros = self._nonzeros(len(self.components_))
        if self._is_exact():
            atoms = self.components_.T.astype(X.dtype)
            codes = sparse_encode(atoms, X, nonzeros=nonzeros, nonnegative=self.positive_code)
        elif nonzeros == self.coder_.nonzeros:
            codes = self.coder_.encode(X).numpy().astype(X.dtype, copy=False)
        else:
            raise ValueError(
                f"the layers were fitted for {self.coder_.nonzeros} non-zeros, not {nonzeros}: "
                'fit again, or use transform_algorithm="omp"'
            )
        return self._split(codes)

    def _atoms(self) -> np.ndarray:
        check_is_fitted(self)
        return self.components_

    def _start(self, atoms: int) -> np.ndarray | None:
        if self.dict_init is None:
            return None
        rows = check_array(self.dict_init, dtype=DTYPES, input_name="dict_init")
        if rows.shape != (shape := (atoms, self.n_features_in_)):
            raise ValueError(f"dict_init must have shape {shape}, not {rows.shape}")
        return rows.T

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
