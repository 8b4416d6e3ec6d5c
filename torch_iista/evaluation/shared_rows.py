"""Rows of a report that several runs have in common, so that only the first one computes them."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path

from filelock import FileLock
from torch import Tensor

from torch_iista.evaluation.scoring import Row
from torch_iista.files.atomic import write_text


class SharedRows:
    """Rows in a folder, each filed under the very tensors that it was computed from.

    With no folder, every row is computed.
    """

    def __init__(self, folder: Path | None, *tensors: Tensor) -> None:
        self.folder, self.digest = folder, hashlib.sha256()
        for tensor in tensors if folder else ():
            self.digest.update(
                f"{tensor.shape}{tensor.dtype}".encode() + tensor.numpy(force=True).tobytes()
            )

    def get(self, key: str, compute: Callable[[], Row]) -> Row:
        """`key` must hold all else that the row depends on."""
        if self.folder is None:
            return compute()
        digest = self.digest.copy()
        digest.update(key.encode())
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{digest.hexdigest()[:32]}.json"
        with FileLock(path.with_suffix(".lock")):
            try:
                return json.loads(path.read_text("utf-8"))
            except (FileNotFoundError, ValueError):  # not yet there, or damaged
                row = compute()
            write_text(path, json.dumps(row))
        return row
