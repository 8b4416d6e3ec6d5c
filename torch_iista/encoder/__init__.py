"""Sparse coding with no training and nothing to tune: `sparse_encode`, and its search."""

from torch_iista.encoder.encode import Encoding, Outcome, sparse_encode

__all__ = ["Encoding", "Outcome", "sparse_encode"]
