"""Smooth losses: what a layer takes its gradients from."""

from torch_iista.problems.base import Problem
from torch_iista.problems.least_squares import LeastSquares
from torch_iista.problems.logistic import Logistic
from torch_iista.problems.smooth_loss import SmoothLoss

__all__ = ["LeastSquares", "Logistic", "Problem", "SmoothLoss"]
