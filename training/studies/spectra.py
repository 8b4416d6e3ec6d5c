"""The materials of a hyperspectral scene. Prints the angles of docs/dictionary_rivals.md.

    OMP_NUM_THREADS=1 python training/studies/spectra.py Samson.mat

The file holds pixels as the columns of `Y`, and reference spectra as the rows of `GT`.
"""

import sys
import time
from statistics import median

import numpy as np
from scipy.io import loadmat
from scipy.optimize import linear_sum_assignment

from torch_iista.lightning import learn_dictionary
from torch_iista.sklearn import DictionaryLearning

NONZEROS, SEEDS = 2, range(5)


def with_lightning(pixels: np.ndarray, count: int, seed: int) -> np.ndarray:
    coder = learn_dictionary(pixels, count, NONZEROS, nonnegative_atoms=True, seed=seed)
    return coder.atoms.detach().numpy().T


def with_scikit_learn(pixels: np.ndarray, count: int, seed: int) -> np.ndarray:
    learner = DictionaryLearning(count, transform_n_nonzero_coefs=NONZEROS, random_state=seed)
    learner.set_params(positive_code=True, positive_dict=True)
    return learner.fit(pixels).components_


def worst_angle(references: np.ndarray, atoms: np.ndarray) -> float:
    """In degrees, with each material matched to an atom of its own."""
    cosines = references @ atoms.T / np.linalg.norm(references, axis=1, keepdims=True)
    return np.degrees(np.arccos(cosines[linear_sum_assignment(-cosines)].min()))


def main(path: str) -> None:
    scene = loadmat(path)
    learners = {"`learn_dictionary`": with_lightning, "`DictionaryLearning`": with_scikit_learn}
    for name, learn in learners.items():
        angles, seconds = [], []
        for seed in SEEDS:
            start = time.process_time()
            atoms = learn(scene["Y"].T, len(scene["GT"]), seed)
            seconds.append(time.process_time() - start)
            angles.append(worst_angle(scene["GT"], atoms))
        print(
            f"{name}: {median(angles):.1f}° at the median, {max(angles):.1f}° at the worst seed, "
            f"{median(seconds):.1f} s"
        )


if __name__ == "__main__":
    main(sys.argv[1])
