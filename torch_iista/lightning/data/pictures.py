"""Crops of dead-leaves pictures or of a user's, each with a measurement drawn at random."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from torch_iista.files.limits import check_bytes
from torch_iista.lightning.data import photographs
from torch_iista.lightning.data.dead_leaves import between, dead_leaves
from torch_iista.lightning.data.measurements import Measurement, Task
from torch_iista.lightning.data.stepped import SteppedData, Stream
from torch_iista.support.counts import require_counts
from torch_iista.support.user_code import seeded

#: For each kind of measurement: how often it is drawn for grey, complex and colour pictures, the
#: range or a list of its amounts, and the range of its usual noise on a scale of 255.
MIX: dict[str, tuple[Any, ...]] = {
    "noise": ((35, 14, 28), [0], (10, 60)),
    "mask": ((11, 2, 7), (0.12, 0.95), (1, 30)),
    "samples": ((0, 0, 5), (0.15, 0.9), (1, 30)),
    "holes": ((2, 0, 2), (4, 16), (1, 20)),
    "mosaic": ((0, 0, 27), [0, 1, 2, 3], (0.7, 25)),
    "blur": ((11, 3, 8), (0.5, 4), (0.7, 25)),
    "defocus": ((4, 1, 3), (1, 6), (0.7, 20)),
    "shake": ((7, 1, 7), (3, 25), (0.7, 20)),
    "smaller": ((13, 2, 13), [2, 2, 2, 2, 2, 3, 3, 4, 4, 4, 8], (0.7, 20)),
    "lines": ((11, 70, 1), (0.12, 0.6), (0.7, 25)),
    "scattered": ((5, 5, 1), (0.08, 0.6), (0.7, 20)),
    "angles": ((7, 8, 1), (8, 90), (0.1, 2)),
}
#: The shares of measurements that are exact, and that have less than the usual noise, down to
#: `_FAINTEST`. Without those, the model would take rounding to 8 bits for detail, and amplify it.
_EXACT, _FAINT, _FAINTEST = 0.1, 0.11, 0.02
#: The share of batches whose noise the model is told.
_TOLD = 0.33
#: The share of batches that hold only blurs whose borders are not measured. They are slower.
_WITH_MARGINS = 0.05
#: Validation and test each have this many batches.
_HELD_OUT = 20
_LUMA = (0.299, 0.587, 0.114)


class Measured(NamedTuple):
    clean: Tensor
    y: Tensor
    physics: Measurement
    #: None if the model is not told it.
    sigma: Tensor | None
    kinds: Sequence[str]


class Pictures(SteppedData[tuple[Tensor, ...]]):
    """Pictures for a `SparseReconstructor` to restore, from a mix of measurements.

    Args:
        folder: Your pictures, of which a tenth each, and at most 20, are kept for validation and
            for the test. By default, synthetic dead-leaves pictures are drawn.
        count: How many dead-leaves pictures to draw.
        channels: The channels of the batches, in turn: 1 for grey, 3 for colour, and 2 for complex
            pictures with a simulated phase. By default, all that the pictures can give, but 2 only
            without a folder.
        kinds: The measurements, by default all of: noise, mask (random pixels), samples (the same
            in each channel apart), holes, mosaic (Bayer's), blur (Gaussian), defocus (a disc or a
            square), shake (motion blur), smaller (downsampling), lines (of the spectrum, as in
            MRI), scattered (random frequencies) and angles (tomography).
        crop: The side of a crop. It is a multiple of 24, so that it can be made smaller.
        batch_size: Grey crops in each step. A step with more channels takes half as many.
        steps_per_epoch: Steps from one validation and checkpoint to the next.
        seed: Decides all that is random.
    """

    def __init__(
        self,
        folder: str | None = None,
        count: int = 400,
        channels: list[int] | None = None,
        kinds: list[str] | None = None,
        crop: int = 72,
        batch_size: int = 6,
        steps_per_epoch: int = 250,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        require_counts(count=count, crop=crop)
        if crop % 24:
            raise ValueError(f"crop must be a multiple of 24, not {crop}")
        if channels is not None and not set() < set(channels) <= {1, 2, 3}:
            raise ValueError(f"channels must list some of 1, 2 and 3, not {channels}")
        if kinds is not None and not set() < set(kinds) <= MIX.keys():
            raise ValueError(f"kinds must list some of {[*MIX]}, not {kinds}")
        self.folder, self.crop, self.kinds = folder, crop, kinds or [*MIX]
        parts = self._read(folder) if folder is not None else self._simulated(count)
        self.counts = [len(part) for part in parts]
        if folder is None:
            usual = [1, 1, 3, 1, 1, 2, 1, 3, 1, 1]
        else:
            usual = [1, 3] if any(each.diff(dim=0).any() for each in parts[0]) else [1]
        self.channels = channels or [each for each in usual if any(self._odds(each))] or usual
        if unfit := [each for each in self.channels if not any(self._odds(each))]:
            raise ValueError(
                f"{self.kinds} are not simulated for {unfit[0]} channels: change kinds or channels"
            )
        self.sampler, *held_out = (photographs.PatchSampler(part, crop) for part in parts)
        self.validation_batches, self.test_batches = (
            [self._measured(self.random(stream, turn), sampler, turn) for turn in range(_HELD_OUT)]
            for stream, sampler in zip((Stream.VALIDATION, Stream.TEST), held_out, strict=True)
        )
        self.validation = self.validation_batches[0][:2]

    def _read(self, folder: str) -> list[list[Tensor]]:
        parts = photographs.in_parts(folder, self.random(Stream.SETUP), 0.1, 20)
        return [photographs.read_all(part, self.crop, colour=True) for part in parts]

    def _simulated(self, count: int) -> list[list[Tensor]]:
        side, few = max(128, self.crop), min(count, 40)
        check_bytes(24 * count * side**2, f"{count:,} pictures")
        parts = zip((Stream.SETUP, Stream.VALIDATION, Stream.TEST), (count, few, few), strict=True)
        # Rank 0 of these streams draws the held-out crops.
        return [dead_leaves(self.random(stream, rank=1), size, side) for stream, size in parts]

    def facts(self) -> dict[str, str]:
        source = f"from {self.folder}" if self.folder else "dead-leaves pictures"
        counts = "{:,} for training, {} for validation and {} for the test".format(*self.counts)
        return {"pictures": f"{source}: {counts}", "measurements": ", ".join(self.kinds)}

    def batch(self, step: int, rank: int = 0) -> Measured:  # type: ignore[override]
        return self._measured(self.random(Stream.TRAIN, step, rank), self.sampler, step)

    def draw(self, random: Generator) -> Measured:  # type: ignore[override]
        return self._measured(random, self.sampler, 0)

    def _witnesses(self) -> list[Tensor]:
        return [*self.validation, *self.batch(0)[:2]]

    def _measured(
        self, random: Generator, sampler: photographs.PatchSampler, turn: int
    ) -> Measured:
        channels = self.channels[turn % len(self.channels)]
        count = self.batch_size if channels == 1 else math.ceil(self.batch_size / 2)
        # Crops with detail are favoured, since a blank sky teaches little.
        drawn = sampler(random, 3 * count).view(-1, 3, self.crop, self.crop)
        with seeded(int(random.integers(2**32))):
            clean = drawn[torch.multinomial(drawn.diff().abs().mean((1, 2, 3)) + 0.01, count)]
            if channels != 3:
                clean = (clean * torch.tensor(_LUMA).view(3, 1, 1)).sum(1, keepdim=True)
            if channels == 2:
                clean = torch.stack([_as_in_mri(each[0]) for each in clean])
            physics, tasks = self._physics(random, count, channels)
            sigma = physics.sigma.flatten() if random.random() < _TOLD else None
            return Measured(clean, physics.measure(clean), physics, sigma, [t.kind for t in tasks])

    def _physics(
        self, random: Generator, count: int, channels: int
    ) -> tuple[Measurement, list[Task]]:
        kinds, odds, margin = self.kinds, self._odds(channels), 0
        blurs = [kind for kind in kinds if kind in ("blur", "defocus", "shake")]
        if blurs and random.random() < _WITH_MARGINS:
            kinds, odds = blurs, [1.0] * len(blurs)
            margin = int(random.integers(1, self.crop // 8 + 1))
        picked = torch.multinomial(torch.tensor(odds), count, replacement=True)
        tasks = [_task(random, kinds[each]) for each in picked]
        return Measurement(tasks, (self.crop, self.crop), channels, margin), tasks

    def _odds(self, channels: int) -> list[float]:
        return [float(MIX[kind][0][channels - 1]) for kind in self.kinds]


def _task(random: Generator, kind: str) -> Task:
    _, amounts, usual = MIX[kind]
    amount = random.choice(amounts) if isinstance(amounts, list) else between(random, *amounts)
    odds = {None: _EXACT, (_FAINTEST, usual[0]): _FAINT, usual: 1 - _EXACT - _FAINT}
    if kind == "noise":
        odds = {None: 0.03, (0.5, usual[0]): 0.33, usual: 0.56, (usual[1], 110): 0.08}
    noise = [*odds][random.choice(len(odds), p=[*odds.values()])]
    return Task(kind, amount.item(), between(random, *noise).item() if noise else 0.0)


def _as_in_mri(grey: Tensor) -> Tensor:
    """Real and imaginary parts, with a phase that is flat or turns slowly, and often an outline."""
    coarse = torch.randn(2, 1, 3, 3)
    turning, outline = torch.nn.functional.interpolate(coarse, grey.shape, mode="bicubic")[:, 0]
    phase = 2 * math.pi * torch.rand(()) + turning * (2 * torch.rand(()) - 0.7).relu()
    if torch.rand(()) < 0.4:
        grey = grey * (40 * (outline - outline.quantile(0.3))).sigmoid()
    return torch.stack([grey * phase.cos(), grey * phase.sin()])
