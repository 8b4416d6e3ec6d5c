"""Sparse coding in a given dictionary, as a scikit-learn transformer."""

import re
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import torch
from scipy.sparse import issparse
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, validate_data

from torch_iista.encoder import sparse_encode
from torch_iista.network import UnrolledNet
from torch_iista.sklearn.base import DTYPES, CodeTransformer

#: The arguments of `sparse_encode`, and their names here.
_NAMES = {
    "nonzeros": "transform_n_nonzero_coefs",
    "noise": "noise",
    "lam": "transform_alpha",
    "max_iter": "transform_max_iter",
    "thorough": "thorough",
}


@dataclass(eq=False, repr=False)
class SparseCoder(CodeTransformer):
    """Finds sparse codes with X ≈ codes @ dictionary. Like scikit-learn's own, it learns nothing.

    Args:
        dictionary: atoms as rows, (n_components, n_features), for `sparse_encode`. Or a trained
            `UnrolledNet` with a real matrix A, whose dictionary in this sense is Aᵀ. Of the other
            arguments, a network takes only `split_sign`.
        positive_code: whether to keep the codes non-negative.
        split_sign: whether to return the positive parts of the codes, and then the negative.
        transform_n_nonzero_coefs: the most atoms in a code.
        noise: the standard deviation of the noise in each feature.
        transform_alpha: the λ of the Lasso, ½‖x − code @ dictionary‖² + λ‖code‖₁, which is then
            what is solved. It excludes the two above. Each of the three is one number, or has
            shape (n_samples, 1).
        mask: True for the features that were measured, (n_features,) or in X's shape. The others
            may hold NaN. `transform` also takes one, and X may be a masked array.
        missing_values: a value that stands for a missing measurement, such as `np.nan`.
        transform_max_iter: the most steps or moves that a sample may take from one start.
        thorough: False makes one greedy pass, which is far quicker than the search. It needs
            `transform_n_nonzero_coefs` or `noise`.

    Shapes: X is (n_samples, n_features) and the codes are (n_samples, n_components).

    >>> X = 3 * np.eye(16)[[1]]
    >>> SparseCoder(np.eye(16)).fit_transform(X)[:, :3].round(3)
    array([[0., 3., 0.]])
    """

    dictionary: Any
    _: KW_ONLY
    positive_code: bool = False
    split_sign: bool = False
    transform_n_nonzero_coefs: Any = None
    noise: Any = None
    transform_alpha: Any = None
    mask: Any = None
    missing_values: float | None = None
    transform_max_iter: int = 5000
    thorough: bool = True

    def fit(self, X: Any, y: Any = None, mask: Any = None) -> Self:
        """Checks X against the dictionary."""
        self._checked(X, reset=True, mask=mask)
        return self

    def fit_transform(self, X: Any, y: Any = None, mask: Any = None) -> np.ndarray:
        """The codes of each row of X, after `fit`."""
        return self.fit(X, mask=mask).transform(X, mask=mask)

    def transform(self, X: Any, mask: Any = None) -> np.ndarray:
        """The codes of each row of X, in its dtype. A mask given here replaces the coder's own."""
        X, atoms = self._checked(X, reset=False, mask=mask)
        with torch.no_grad():
            if isinstance(self.dictionary, UnrolledNet):
                found = self.dictionary(torch.tensor(X, device=self.dictionary.atoms.device))
            else:
                found = self._encoded(atoms, X, self.mask if mask is None else mask)
        codes = torch.as_tensor(found).numpy(force=True).astype(X.dtype, copy=False)
        return self._split(codes)

    @property
    def n_components_(self) -> int:
        """The number of atoms."""
        return len(self._atoms())

    def _encoded(self, atoms: np.ndarray, X: np.ndarray, mask: Any) -> np.ndarray:
        told = {ours: getattr(self, theirs) for ours, theirs in _NAMES.items()}
        try:
            return sparse_encode(
                atoms.T.astype(X.dtype), X, mask=mask, nonnegative=self.positive_code, **told
            )
        except ValueError as error:
            message = re.sub(rf"\b({'|'.join(_NAMES)})\b", lambda name: _NAMES[name[0]], str(error))
            raise ValueError(message) from None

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
        return check_array(atoms, dtype=DTYPES, input_name="dictionary")

    def _checked(self, X: Any, reset: bool, mask: Any) -> tuple[np.ndarray, np.ndarray]:
        """X, as a masked array if any of it is missing, and the atoms."""
        hidden = np.ma.getmask(X)
        has_gaps = hidden.any() or any(
            each is not None for each in (mask, self.mask, self.missing_values)
        )
        rules = {"dtype": DTYPES, "order": "C", "accept_sparse": "csr"}
        X = validate_data(self, X, reset=reset, ensure_all_finite=not has_gaps, **rules)
        X, atoms = X.toarray() if issparse(X) else X, self._atoms()
        if (marker := self.missing_values) is not None:
            hidden = hidden | (np.isnan(X) if np.isnan(marker) else marker == X)
        if X.shape[1] != atoms.shape[1]:
            raise ValueError(
                f"X has {X.shape[1]} features, but the dictionary has shape {atoms.shape}: its "
                "atoms are rows, with one column for each feature"
            )
        if isinstance(self.dictionary, UnrolledNet):
            if self.positive_code:
                raise ValueError(
                    "for a network, give its layer nonnegative=True, not positive_code"
                )
            told = self.transform_n_nonzero_coefs, self.noise, self.transform_alpha
            if has_gaps or any(each is not None for each in told):
                raise ValueError(
                    "a network takes no transform_n_nonzero_coefs, noise, transform_alpha, mask or "
                    "missing_values: give the dictionary as an array"
                )
        return np.ma.array(X, mask=hidden) if hidden.any() else X, atoms

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit, tags.input_tags.sparse = False, True
        tags.input_tags.allow_nan = bool(np.isnan(self.missing_values or 0))
        return tags
