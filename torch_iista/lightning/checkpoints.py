"""Checkpoints that are whole or absent, and that hold only tensors and plain values."""

import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torch_iista.files.atomic import atomic_path
from torch_iista.files.limits import check_bytes
from torch_iista.support.memory import naming_lack_of_memory

FORMAT_VERSION = 1
_FORMAT_KEY = "torch_iista_format"


class SaveEachEpoch(Checkpoint):
    """Replaces one checkpoint after each epoch's validation has passed."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning moves its file from the temporary folder, which is a copy across file systems."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            torch.save(checkpoint | {_FORMAT_KEY: FORMAT_VERSION}, temporary)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        try:
            with zipfile.ZipFile(path) as archive:
                check_bytes(sum(entry.file_size for entry in archive.infolist()), str(path))
                if damaged := archive.testzip():
                    raise zipfile.BadZipFile(f"{damaged} fails its checksum")
            with naming_lack_of_memory(path):
                checkpoint = torch.load(path, map_location="cpu", weights_only=True)
            version = checkpoint.pop(_FORMAT_KEY)
        except MemoryError:
            raise
        except Exception as error:  # a damaged file raises errors of every type
            cause = str(error).partition("\n")[0][:200]
            raise ValueError(f"{path} is damaged, or is not our checkpoint ({cause})") from error
        if version != FORMAT_VERSION:
            raise ValueError(
                f"{path} has format {version!r}, but this release reads format {FORMAT_VERSION}: "
                "upgrade torch-iista"
            )
        return checkpoint
