import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_iista.sklearn import DictionaryLearning


# Some checks fit samples around 100, which one step cannot learn without an offset.
@pytest.mark.filterwarnings("ignore:the codes fit worse than the signals' mean")
@parametrize_with_checks([DictionaryLearning(max_iter=1)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("algorithm", ["omp", "layers"])
def test_it_finds_atoms_that_rebuild_the_samples(algorithm):
    random = np.random.default_rng(0)
    X = random.normal(size=(300, 1)) * random.normal(size=(4, 9))[random.integers(4, size=300)]
    learner = DictionaryLearning(
        8, transform_algorithm=algorithm, max_iter=40, split_sign=True, random_state=0
    )
    codes = learner.fit_transform(X)
    assert codes.min() == 0
    assert np.count_nonzero(codes, axis=1).max() == 1
    assert np.linalg.norm(learner.inverse_transform(codes) - X) < 0.1 * np.linalg.norm(X)


def test_dict_init_holds_atoms_as_rows():
    random = np.random.default_rng(0)
    atoms = np.linalg.qr(random.normal(size=(9, 4)))[0].T
    X = random.normal(size=(100, 1)) * atoms[random.integers(4, size=100)]
    learner = DictionaryLearning(4, dict_init=atoms, max_iter=3, random_state=0).fit(X)
    assert (learner.components_ * atoms).sum(1).min() > 0.95
    with pytest.raises(ValueError, match=r"dict_init must have shape \(4, 9\)"):
        learner.set_params(dict_init=atoms.T).fit(X)
