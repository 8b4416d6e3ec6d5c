"""Training batches that follow from the seed and the step, so that a run resumes exactly."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from torch_iista.evaluation.rivals import Rival
from torch_iista.support.counts import require_counts
from torch_iista.support.tensors import safe_divisor
from torch_iista.support.user_code import UserCodeError

#: A batch is one tensor, or a tuple of them.
B = TypeVar("B", bound=Tensor | tuple[Tensor, ...])


class Stream(IntEnum):
    """The independent sources of randomness. Their numbers are part of what a seed means."""

    SETUP = 0
    TRAIN = 1
    VALIDATION = 2
    TEST = 3
    DICTIONARY = 4
    BASELINE = 5
    NETWORKS = 6


def generator(seed: int, stream: Stream, step: int = 0, rank: int = 0) -> np.random.Generator:
    if not (isinstance(seed, int | np.integer) and 0 <= seed < 2**32):
        raise ValueError(f"seed must be a whole number in [0, 2**32), not {seed!r}")
    return np.random.default_rng([seed, stream, step, rank])


class SteppedData(LightningDataModule, ABC, Generic[B]):
    """Data whose every training batch is a function of the seed, the step and the rank.

    A subclass defines `draw` and sets `validation`.

    Args:
        batch_size: Signals in each training step, for each process.
        steps_per_epoch: Steps from one validation and checkpoint to the next.
        seed: Decides all that is random.
    """

    validation: B
    #: Whether a batch may raise `UserCodeError`, which the ranks must then hear of together.
    runs_user_code = False
    #: The user's untrained methods, for a report to test too.
    rivals: Sequence[Rival] = ()

    def __init__(self, batch_size: int = 64, steps_per_epoch: int = 100, seed: int = 0) -> None:
        super().__init__()
        require_counts(batch_size=batch_size, steps_per_epoch=steps_per_epoch)
        generator(seed, Stream.SETUP)  # which checks the seed
        self.batch_size, self.steps_per_epoch, self.seed = batch_size, steps_per_epoch, seed

    @abstractmethod
    def draw(self, random: np.random.Generator) -> B:
        """One training batch."""

    def random(self, stream: Stream, step: int = 0, rank: int = 0) -> np.random.Generator:
        return generator(self.seed, stream, step, rank)

    def batch(self, step: int, rank: int = 0) -> B:
        return self.draw(self.random(Stream.TRAIN, step, rank))

    def train_dataloader(self) -> "_Epoch":
        return _Epoch(self)

    def val_dataloader(self) -> "_Whole":
        return _Whole(self.validation)

    def state_dict(self) -> dict[str, Any]:
        witnesses = self._witnesses()
        parts = [(torch.view_as_real(x) if x.is_complex() else x).double() for x in witnesses]
        return {
            "fingerprint": torch.stack([part.norm() for part in parts]),
            "sketch": torch.stack([_sketch(part) for part in parts]),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        now = self.state_dict()
        then = now | state_dict  # older checkpoints have no sketch
        if not (
            torch.allclose(then["fingerprint"], now["fingerprint"], rtol=1e-5, atol=0)
            and torch.allclose(then["sketch"], now["sketch"], rtol=0, atol=1e-4)
        ):
            raise ValueError("the data have changed since the checkpoint, so the run cannot resume")

    def _witnesses(self) -> list[Tensor]:
        """What must be the same for a checkpoint to resume."""
        return [*_parts(self.validation), *_parts(self.batch(0))]


def _sketch(signals: Tensor) -> Tensor:
    """Two fixed projections of how signals differ. Norms cannot tell those of unit length apart."""
    differences = (signals - signals.mean(0)).flatten()
    phases = torch.arange(len(differences), dtype=torch.float64, device=signals.device) ** 1.5
    waves = torch.stack([phases.sin(), phases.cos()])
    return waves @ differences / safe_divisor(differences.norm())


def _parts(batch: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return (batch,) if isinstance(batch, Tensor) else batch


class _Epoch:
    """Batches numbered by the trainer's own count, which a checkpoint restores."""

    def __init__(self, data: SteppedData[Any]) -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps_per_epoch

    def __iter__(self) -> Iterator[Any]:
        trainer = self.data.trainer
        assert trainer is not None
        for _ in range(len(self)):
            failures: list[Any] = [None] * trainer.world_size
            try:
                batch = self.data.batch(trainer.fit_loop.total_batch_idx + 1, trainer.global_rank)
            except UserCodeError as error:
                failures[0] = error
            # A rank that left alone would get the others killed before they had saved anything.
            if self.data.runs_user_code and trainer.world_size > 1:
                torch.distributed.all_gather_object(failures, failures[0])
            if any(failures):
                raise next(filter(None, failures))
            yield batch


class _Whole:
    """A loader of one batch. Lightning would take a list for a list of loaders."""

    def __init__(self, batch: Any) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[Any]:
        yield self.batch
