"""Sparse coding and dictionary learning for scikit-learn. They need the extra `sklearn`."""

from torch_iista.support.extras import require

require("sklearn", "sklearn")

from torch_iista.sklearn.coder import SparseCoder  # noqa: E402
from torch_iista.sklearn.learner import DictionaryLearning  # noqa: E402

__all__ = ["DictionaryLearning", "SparseCoder"]
