"""Sparse coding as a scikit-learn transformer. It needs the extra `sklearn`."""

from typing import Any, Self

import numpy as np
import torch

from torch_iista.encoder import sparse_encode
from torch_iista.extras import require
from torch_iista.network import UnrolledNet

require("sklearn", "sklearn")

from sklearn import base  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
from sklearn.utils.validation import check_array, validate_data  # noqa: E402

__all__ = ["SparseCoder"]

_DTYPES = [np.float64, np.float32]


class SparseCoder(base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.BaseEstimator):
    """Finds sparse codes with X ≈ codes @ dictionary. Like scikit-learn's own, it learns nothing.

    Args:
        dictionary: atoms as rows, (n_components, n_features), for `sparse_encode`. Or a trained
            `UnrolledNet` with a real matrix A, whose dictionary in this sense is Aᵀ.
        positive_code: whether to keep the codes non-negative. A network settles that itself.
        split_sign: whether to return the positive parts of the codes, and then the negative.

    Shapes: X is (n_samples, n_features) and the codes are (n_samples, n_components).

    >>> X = 3 * np.eye(16)[[1]]
    >>> SparseCoder(np.eye(16)).fit_transform(X)[:, :3].round(3)
    array([[0., 3., 0.]])
    """

    def __init__(
        self, dictionary: Any, *, positive_code: bool = False, split_sign: bool = False
    ) -> None:
        self.dictionary = dictionary
        self.positive_code = positive_code
        self.split_sign = split_sign

    def fit(self, X: Any, y: Any = None) -> Self:
        """Checks X and the parameters."""
        self._checked(X, reset=True)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The codes of each row of X, in its dtype."""
        X, atoms = self._checked(X, reset=False)
        with torch.no_grad():
            if isinstance(self.dictionary, UnrolledNet):
                found = self.dictionary(torch.tensor(X, device=self.dictionary.atoms.device))
            else:
                found = sparse_encode(atoms.T.astype(X.dtype), X, nonnegative=self.positive_code)
        codes = torch.as_tensor(found).numpy(force=True).astype(X.dtype, copy=False)
        return np.hstack([codes.clip(min=0), (-codes).clip(min=0)]) if self.split_sign else codes

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that these codes stand for: codes @ dictionary."""
        codes, atoms = check_array(X, dtype=_DTYPES), self._atoms()
        if codes.shape[1] != self._n_features_out:
            raise ValueError(f"codes need {self._n_features_out} columns, not {codes.shape[1]}")
        if self.split_sign:
            codes = codes[:, : len(atoms)] - codes[:, len(atoms) :]
        return codes @ atoms.astype(codes.dtype)

    @property
    def n_components_(self) -> int:
        """The number of atoms."""
        return len(self._atoms())

    @property
    def _n_features_out(self) -> int:
        return self.n_components_ * (2 if self.split_sign else 1)

    def _atoms(self) -> np.ndarray:
        atoms = self.dictionary
        if isinstance(atoms, UnrolledNet):
            with torch.no_grad():
                A = atoms.A
            if not isinstance(A, torch.Tensor):
                raise TypeError(f"samples are rows, so the network needs a matrix, not {A}")
            atoms = A.T
        if isinstance(atoms, torch.Tensor):
            atoms = atoms.numpy(force=True)
        return check_array(atoms, dtype=_DTYPES, input_name="dictionary")

    def _checked(self, X: Any, reset: bool) -> tuple[np.ndarray, np.ndarray]:
        X, atoms = validate_data(self, X, dtype=_DTYPES, order="C", reset=reset), self._atoms()
        if X.shape[1] != atoms.shape[1]:
            raise ValueError(
                f"X has {X.shape[1]} features, but the dictionary has shape {atoms.shape}: its "
                "atoms are rows, with one column for each feature"
            )
        if self.positive_code and isinstance(self.dictionary, UnrolledNet):
            raise ValueError("for a network, give its layer nonnegative=True, not positive_code")
        return X, atoms

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
