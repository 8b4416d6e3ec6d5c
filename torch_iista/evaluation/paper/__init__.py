"""The experiments of Cerone, Fosson, Re and Regruto (arXiv 2504.12814), run again."""

from torch_iista.evaluation.paper.reproduction import reproduce

__all__ = ["reproduce"]
