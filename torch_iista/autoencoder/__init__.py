"""The sparse autoencoder, the setting of its thresholds and the upkeep of its atoms."""

from torch_iista.autoencoder.calibration import calibrate
from torch_iista.autoencoder.model import SparseAutoencoder, check_sizes

__all__ = ["SparseAutoencoder", "calibrate", "check_sizes"]
