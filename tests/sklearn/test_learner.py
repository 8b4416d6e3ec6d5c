import pickle

import numpy as np
import pytest
import torch
from sklearn.exceptions import NotFittedError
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


def mixtures(count, nonnegative):
    """Six atoms as rows, and sums of two of them."""
    random = np.random.default_rng(3)
    atoms = random.normal(size=(6, 20))
    atoms = atoms.clip(min=0) if nonnegative else atoms
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    codes = random.permuted(np.tile([1.0, 1, 0, 0, 0, 0], (count, 1)), axis=1)
    return atoms, codes * random.uniform(0.3, 1.5, codes.shape) @ atoms


@pytest.mark.parametrize("positive", [False, True])
def test_partial_fit_finds_the_atoms_from_small_batches(positive):
    atoms, X = mixtures(4000, positive)
    options = {"positive_code": True, "positive_dict": positive, "random_state": 0}
    learner = DictionaryLearning(6, transform_n_nonzero_coefs=2, **options)
    for batch in np.split(X, 50):
        learner.partial_fit(batch)
    assert (atoms @ learner.components_.T).max(1).min() > 0.99
    assert (learner.components_.min() >= 0) == positive
    with pytest.raises(ValueError, match=r"X has 19 features, but .* 20"):
        learner.partial_fit(X[:, 1:])


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(("rows", "factor"), [(80, 1e-3), (80, 1e3), (1, 1), (1, 1e-3)])
def test_an_odd_first_batch_does_not_spoil_a_stream(rows, factor, positive):
    atoms, X = mixtures(4000, positive)
    options = {"positive_code": True, "positive_dict": positive, "random_state": 0}
    learner = DictionaryLearning(6, transform_n_nonzero_coefs=2, **options)
    with torch.inference_mode():
        learner.partial_fit(factor * X[:rows])
    for batch in np.split(X, 40):
        learner.partial_fit(batch)
    assert (atoms @ learner.components_.T).max(1).min() > 0.99


@pytest.mark.parametrize("spread", [0, 0.05])
def test_a_stream_recovers_from_a_first_batch_of_one_direction(spread):
    random = np.random.default_rng(0)
    atoms = random.normal(size=(24, 16))
    codes = random.normal(size=(9000, 24)) * (random.random((9000, 24)).argsort(1) < 2)
    learner = DictionaryLearning(24, transform_n_nonzero_coefs=2, random_state=0)
    learner.partial_fit(0.01 * (1 + spread * random.normal(size=(100, 16))))  # an idle sensor
    for batch in np.split(codes @ atoms, 60):
        learner.partial_fit(batch)
    cosines = abs(atoms @ learner.components_.T).max(1) / np.linalg.norm(atoms, axis=1)
    assert (cosines > 0.97).sum() >= 20


def test_a_long_quiet_start_does_not_use_up_a_streams_restarts():
    atoms, X = mixtures(6000, nonnegative=False)
    learner = DictionaryLearning(6, transform_n_nonzero_coefs=2, random_state=0)
    quiet = 1e-3 * np.random.default_rng(0).normal(size=(20, 5000, 20))
    for batch in [*quiet, *np.split(X, 30)]:
        learner.partial_fit(batch)
    assert abs(atoms @ learner.components_.T).max(1).min() > 0.99


def test_assigned_atoms_outlive_a_small_batch_and_unpickling_under_inference_mode():
    atoms, X = mixtures(100, nonnegative=False)
    learner = DictionaryLearning(6, transform_n_nonzero_coefs=2)
    learner.components_ = atoms
    learner.partial_fit(X[:2]).partial_fit(X)
    with torch.inference_mode():
        learner = pickle.loads(pickle.dumps(learner))
    assert (learner.partial_fit(X).components_ * atoms).sum(1).min() > 0.99


def test_a_refused_fit_leaves_the_learner_as_it_was():
    learner, X = DictionaryLearning(6, max_iter=1), mixtures(20, nonnegative=False)[1]
    with pytest.raises(ValueError, match="all zero"):
        learner.partial_fit(0 * X)
    with pytest.raises(NotFittedError):
        learner.transform(X)
    codes = learner.partial_fit(X).transform(X)
    with pytest.raises(ValueError, match="all zero"):
        learner.fit(0 * X[:, 1:])
    assert np.array_equal(learner.transform(X), codes)


def test_partial_fit_goes_on_from_the_atoms_as_they_are():
    atoms, X = mixtures(100, nonnegative=False)
    learner = DictionaryLearning(6, transform_algorithm="layers", max_iter=2, random_state=0).fit(X)
    learner.components_ = atoms
    assert (learner.partial_fit(X[:1]).components_ * atoms).sum(1).min() > 0.999
    assert (
        np.linalg.norm(learner.inverse_transform(learner.transform(X)) - X) < np.linalg.norm(X) / 3
    )
    with pytest.raises(ValueError, match="components_ has negative entries"):
        learner.set_params(positive_dict=True).partial_fit(X)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("positive_code", True, "positive_code=False"),
        ("components_", np.eye(6, 20), "other components_"),
        ("transform_n_nonzero_coefs", 1, "2 non-zeros, not 1"),
    ],
)
def test_the_layers_refuse_a_change_after_fitting(name, value, message):
    X = mixtures(20, nonnegative=False)[1]
    learner = DictionaryLearning(6, transform_algorithm="layers").partial_fit(X)
    setattr(learner, name, value)
    with pytest.raises(ValueError, match=message):
        learner.transform(X)
