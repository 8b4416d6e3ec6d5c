"""Short runs that must reach a real accuracy, so that a fault in training cannot go unseen."""

from torch_iista.evaluation.metrics import nmse_db, oracle
from torch_iista.lightning import Synthetic, UnrolledModule, fit


def errors(snr_db):
    """The test NMSE in dB before training, after 60 steps, and when told the true support."""
    sizes = {"m": 60, "n": 100, "validation_size": 300, "test_size": 300}
    data = Synthetic(**sizes, density=0.08, snr_db=snr_db, steps_per_epoch=20)
    model, (y, x) = UnrolledModule(["adaptive"], depth=10), data.test
    model.build(data)
    before = nmse_db(model.nets["adaptive"](y), x)
    after = nmse_db(fit(model, data, 60)["adaptive"](y), x)
    return before, after, nmse_db(oracle(data.A, y, x), x)


def test_training_without_noise_reaches_55_decibels():
    before, after, _ = errors(None)
    assert after < -55 < -35 < before


def test_training_with_noise_comes_within_3_decibels_of_the_oracle():
    before, after, best = errors(30)
    assert best < after < best + 3 < before - 5
