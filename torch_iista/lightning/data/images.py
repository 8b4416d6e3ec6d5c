"""Compressive sensing of photographs, a patch at a time."""

import math
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.metrics import psnr_db
from torch_iista.evaluation.patches import dct_dictionary, from_patches, to_patches
from torch_iista.evaluation.plots import atoms_as_patches, side_by_side
from torch_iista.evaluation.report import Report
from torch_iista.evaluation.restoration import compare_restoration
from torch_iista.files.arrays import ReadOptions
from torch_iista.lightning.data import photographs, sampling
from torch_iista.lightning.data.base import Learned, Stream
from torch_iista.lightning.data.inputs import load_matrix
from torch_iista.lightning.data.restoration import Restoration
from torch_iista.lightning.data.sampling import Range
from torch_iista.network import UnrolledNet

#: These keep the Lasso, which is slow, to a minute or two whatever the folder holds.
_MOST_HELD_OUT, _LARGEST_SIDE, _VALIDATION_PATCHES = 6, 512, 2048


class Images(Restoration):
    """Grey patches of photographs, restored from a few measurements and each patch's mean.

    The metric is PSNR on whole photographs that training never saw. The baselines are the best
    linear estimator and the Lasso in a DCT.

    Args:
        folder: Your pictures. By default, those that come with scikit-image and scikit-learn.
        patch: The side of a patch, 16 by default.
        rate: Measurements for each pixel, 0.25 by default.
        matrix: A file that holds your own sensing matrix, with a column for each pixel of a
            patch, row by row. By default it is Gaussian.
        matrix_read: How to read that file.
        snr_db: The noise on the measurements, or a range. By default there is none.
        atoms: The size of the dictionary. By default twice the pixels of a patch.
    """

    sensing: Tensor

    def __init__(
        self,
        folder: str | None = None,
        patch: int | None = None,
        rate: float | None = None,
        matrix: str | None = None,
        matrix_read: ReadOptions | None = None,
        snr_db: Range | None = None,
        atoms: int | None = None,
        **common: Any,
    ) -> None:
        super().__init__(**common)
        sampling.check_snr("snr_db", snr_db)
        self.snr_db, self.matrix, self.folder = snr_db, matrix, folder
        if matrix is None:
            self.sensing = self._gaussian(
                16 if patch is None else patch, 0.25 if rate is None else rate
            )
        elif (patch, rate) != (None, None):
            raise ValueError("patch and rate describe a random matrix: omit them with matrix")
        else:
            self.sensing = load_matrix(matrix, matrix_read)
        pixels = self.sensing.shape[1]
        self.side = math.isqrt(pixels)
        if self.side**2 != pixels or pixels < 4:
            raise ValueError(f"{matrix} has {pixels} columns, which is not a square patch's pixels")

        self.paths = photographs.in_parts(folder, self.random(Stream.SETUP, 1), 0.1, _MOST_HELD_OUT)
        train, validation, test = (photographs.read_all(part, self.side) for part in self.paths)
        # Half-size copies add sharp edges, which is where a linear estimator can be beaten.
        halves = [
            avg_pool2d(each[None], 2)[0] for each in train if min(each.shape) >= 2 * self.side
        ]
        self.sampler = photographs.PatchSampler(train + halves, self.side)
        random = self.random(Stream.VALIDATION)
        patches = photographs.PatchSampler(validation, self.side)(random, _VALIDATION_PATCHES)
        self.validation = self.measure(random, _centred(patches))
        self.pictures = [self._cropped(picture) for picture in test]
        tiles = torch.cat([to_patches(picture, self.side) for picture in self.pictures])
        self.test = self.measure(self.random(Stream.TEST), _centred(tiles))
        self.means = tiles.mean(1, keepdim=True)
        self.start = self.sampled_dictionary(2 * pixels if atoms is None else atoms, pixels)

    def signals(self, random: Generator, count: int) -> Tensor:
        return _centred(self.sampler(random, count))

    def compare(self, learned: Learned) -> Report:
        methods = [*self.decoded(learned), self.baseline(), self._dct_lasso()]
        title = "Compressive sensing of held-out photographs"
        report, estimates = compare_restoration(title, methods, *self.test, self.scoring)
        names = [str(path.relative_to(self.folder or path.parent)) for path in self.paths[2]]
        shown = {name: {"original": each} for name, each in zip(names, self.pictures, strict=True)}
        for method, patches in estimates.items():
            scores = {}
            for name, picture in zip(names, self._assembled(patches), strict=True):
                shown[name][method] = picture
                scores[name] = psnr_db(picture, shown[name]["original"])
            report.methods[method] |= {"psnr_db": fmean(scores.values()), "psnr_db_each": scores}
        report.notes.append(
            "PSNR is the mean over the test photographs, with pixels clipped to [0, 1]. "
            "NMSE and time are for patches without their means."
        )
        report.figures["The test photographs"] = side_by_side(shown)
        for network, net in learned:
            if isinstance(net, UnrolledNet):
                caption = f"Learned atoms: {network.name}"
                report.figures[caption] = atoms_as_patches(net.atoms.detach(), self.side)
        return report

    def facts(self) -> dict[str, str]:
        train, validation, test = self.paths
        return {
            "pictures": f"{self.folder or 'from scikit-image and scikit-learn'}: {len(train)} to "
            f"train, {len(validation)} to validate",
            "tested on": ", ".join(path.name for path in test),
            "measured": f"{len(self.sensing)} values and the mean of each patch of {self.side}² "
            f"pixels, {self.matrix or 'Gaussian'}, {sampling.describe_noise(self.snr_db)}",
            "dictionary": "{} × {}, learned".format(*self.start.shape),
        }

    def _gaussian(self, side: int, rate: float) -> Tensor:
        if not (2 <= side <= 128 and 0 < rate <= 1):
            raise ValueError(
                f"patch must lie in [2, 128] and rate in (0, 1], not {side} and {rate}"
            )
        m = max(1, round(rate * side**2))
        return sampling.gaussian_matrix(self.random(Stream.SETUP), m, side**2)

    def _cropped(self, picture: Tensor) -> Tensor:
        """The middle of a picture, in whole patches."""
        for dim, size in enumerate(picture.shape):
            kept = min(size, _LARGEST_SIDE) // self.side * self.side
            picture = picture.narrow(dim, (size - kept) // 2, kept)
        return picture

    def _assembled(self, patches: Tensor) -> list[Tensor]:
        # The mean is known, so every method's estimate is given exactly that.
        pixels = (_centred(patches) + self.means).clamp(0, 1)
        parts = pixels.split([picture.numel() // self.side**2 for picture in self.pictures])
        return [from_patches(p, each.shape) for p, each in zip(parts, self.pictures, strict=True)]

    def _dct_lasso(self) -> Method:
        """In the orthonormal DCT or one twice overcomplete, whichever validates better."""
        y, signals = (tensor[:512] for tensor in self.validation)
        candidates = []
        for frequencies in (self.side, round(self.side * 2**0.5)):
            D = dct_dictionary(self.side, frequencies)
            lasso = self.lasso("Lasso in the DCT", D)
            candidates.append(replace(lasso, setting=f"{lasso.setting}, {D.shape[1]} atoms"))
        return min(candidates, key=lambda lasso: self.scoring.error(lasso.run(y).x, signals))


def _centred(patches: Tensor) -> Tensor:
    return patches - patches.mean(1, keepdim=True)
