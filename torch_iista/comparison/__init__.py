"""Many training runs, over seeds and settings, as one table with its figures."""

from torch_iista.comparison.results import Results
from torch_iista.comparison.running import compare

__all__ = ["Results", "compare"]
