"""What the two estimators share: codes whose signs may be split, and the way back from them."""

from inspect import signature
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array

DTYPES = [np.float64, np.float32]


class CodeTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """A transformer from samples X to codes with X ≈ codes @ atoms."""

    split_sign: bool

    def __setstate__(self, state: dict[str, Any]) -> None:
        """One pickled by an earlier version gets defaults for the arguments that it lacks."""
        arguments = signature(type(self).__init__).parameters.values()
        defaults = {each.name: each.default for each in arguments if each.default is not each.empty}
        super().__setstate__(defaults | state)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples that these codes stand for: codes @ atoms."""
        atoms, codes = self._atoms(), check_array(X, dtype=DTYPES)
        if codes.shape[1] != self._n_features_out:
            raise ValueError(f"codes need {self._n_features_out} columns, not {codes.shape[1]}")
        if self.split_sign:
            codes = np.subtract(*np.hsplit(codes, 2))
        return codes @ atoms.astype(codes.dtype)

    def _atoms(self) -> np.ndarray:
        """The atoms as rows."""
        raise NotImplementedError

    def _split(self, codes: np.ndarray) -> np.ndarray:
        return np.hstack([codes.clip(min=0), (-codes).clip(min=0)]) if self.split_sign else codes

    @property
    def _n_features_out(self) -> int:
        return len(self._atoms()) * (2 if self.split_sign else 1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
