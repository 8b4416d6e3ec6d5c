"""Smooth losses: what a layer takes its gradients from."""

from torch_iista.problems.base import Problem
from torch_iista.problems.least_squares import LeastSquares

__all__ = ["LeastSquares", "Problem"]
