"""Data from a user's simulator, from arrays in memory and from a DataLoader."""

import itertools
import random as python_random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from torch_iista import Convolution, GroupSparsity, IISTALayer, MatrixFree, UnrolledNet
from torch_iista.evaluation.metrics import nmse_db
from torch_iista.lightning import Pairs, Simulated, Synthetic, UnrolledModule, fit
from torch_iista.lightning.data.base import Batch

A = np.random.default_rng(0).normal(size=(12, 16)) / 12**0.5
SMALL = {"validation_size": 32, "test_size": 32, "batch_size": 8, "steps_per_epoch": 5}


def codes(random, *shape):
    return random.normal(size=shape) * (random.random(shape) < 0.15)


def simulate(count, random):
    x = codes(random, count, 16)
    return x @ A.T + 0.01 * random.normal(size=(count, 12)), x


def test_a_batch_follows_from_the_seed_the_step_and_the_rank_whatever_generator_is_used():
    def careless(count, random):
        y = torch.randn(count, 3) + torch.tensor(np.random.randn(count, 3)) + python_random.random()
        return y, random.random(count)

    data, again, other = (Simulated(None, careless, **SMALL, seed=seed) for seed in (1, 1, 2))
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), python_random.getstate()
    assert data.batch(7, 1).y.equal(again.batch(7, 1).y)
    drawn = [data.batch(7, 1), data.batch(7), data.batch(8, 1), other.batch(7, 1), data.test]
    assert len({float(each.y[0, 0]) for each in [*drawn, data.validation]}) == 6
    assert torch.get_rng_state().equal(states[0]) and python_random.getstate() == states[2]
    assert (np.random.get_state()[1] == states[1]).all()


def test_synthetic_is_the_simulator_of_its_own_codes():
    synthetic = Synthetic(matrix=A, snr_db=20, **SMALL)
    by_hand = Simulated(A, lambda count, random: synthetic.sample(random, count, 0.15, 20), **SMALL)
    assert isinstance(synthetic, Simulated)
    torch.testing.assert_close(by_hand.batch(3), synthetic.batch(3), rtol=0, atol=0)
    torch.testing.assert_close(by_hand.test, synthetic.test, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("seed", "cause"), [(itertools.count().__next__, "of its own"), (lambda: 0, "the same signals")]
)
def test_a_simulator_that_ignores_its_generator_is_pointed_out(seed, cause):
    with pytest.warns(UserWarning, match=cause):
        Simulated(A, lambda count, _: simulate(count, np.random.default_rng(seed())), **SMALL)


def complex_lines():
    F = np.exp(2j * np.pi * np.outer(np.arange(12), np.arange(16)) / 16) / 12**0.5
    return F, lambda count, random: ((x := codes(random, count, 16) * 1j) @ F.T, x), None


def snapshots():
    def draw(count, random):
        x = (codes(random, count, 1, 16) != 0) * random.normal(size=(count, 3, 16))
        return x @ A.T + 0.05 * random.normal(size=(count, 3, 12)), x

    return A, draw, GroupSparsity(3, -2)


def pictures():
    blur = Convolution(torch.tensor([[[[0.0, 1, 0], [1, 3, 1], [0, 1, 0]]]]) / 13**0.5)

    def draw(count, random):
        x = torch.tensor(codes(random, count, 1, 6, 6)).float()
        return blur(x), x

    return blur, draw, None


def functions():
    return MatrixFree(lambda x: x @ matrix.T, lambda y: y @ matrix, 16), simulate, None


matrix = torch.tensor(A).float()


@pytest.mark.parametrize("kind", [complex_lines, snapshots, pictures, functions])
def test_every_kind_of_signal_trains(kind):
    operator, draw, groups = kind()
    data, model = Simulated(operator, draw, **SMALL), UnrolledModule(["self_tuning"], depth=3)
    assert (data.are_codes, data.nonnegative, data.groups) == (True, False, groups)
    model.build(data)
    (net,), (y, x) = model.nets.values(), data.test
    before = nmse_db(net(y), x)
    fit(model, data, 15)
    assert nmse_db(net(y), x) < before - 0.1 < -4
    assert net.gains()["k_i"].shape[0] == 3


def test_what_the_targets_are_is_found_out_or_told():
    def of(target, **options):
        def draw(count, random):
            x = np.abs(codes(random, count, 16))
            return x @ A.T, target(x)

        data = Simulated(A, draw, **SMALL, **options)
        return data.are_codes, data.nonnegative, data.test.target.dtype

    assert of(lambda x: x) == (True, True, torch.float32)
    assert of(lambda x: x, nonnegative=False) == (True, False, torch.float32)
    assert of(lambda x: x[:, ::-1]) == (False, False, torch.float32)
    assert of(lambda x: x.argmax(1), nonnegative=True) == (False, True, torch.long)

    def sizes_of_mostly_positive_codes(count, random):
        x = np.abs(codes(random, count, 16))
        return (x * random.choice([1, -1], x.shape, p=[0.85, 0.15])) @ A.T, x

    assert not Simulated(A, sizes_of_mostly_positive_codes).nonnegative


@pytest.mark.parametrize(("weakest", "snr_db"), [(1, 0), (0.01, 20), (0.01, 0)])
def test_true_codes_are_known_in_strong_noise_and_on_uneven_atoms(weakest, snr_db):
    uneven = A * np.geomspace(1, weakest, 16)
    synthetic = Synthetic(matrix=uneven, signal="nonnegative", **SMALL)
    data = Simulated(uneven, lambda count, random: synthetic.sample(random, count, 0.3, snr_db))
    assert (data.are_codes, data.nonnegative) == (True, True)


def test_a_subclass_of_synthetic_keeps_its_own_names_and_generator():
    class Mine(Synthetic):
        source, generator = "mine", torch.Generator().manual_seed(0)

        def simulate(self, count):
            return torch.randn(count, 16, generator=self.generator)

        def sample(self, random, count, *_):
            return Batch((x := self.simulate(count)) @ self.A.T, x)

    data, expected = Mine(matrix=A, **SMALL), torch.Generator().manual_seed(0)
    assert data.validation.target.equal(torch.randn(32, 16, generator=expected))
    assert data.source == "mine"


def test_measured_data_are_the_test_set_and_the_simulated_one_is_kept(tmp_path):
    y, x = simulate(5, np.random.default_rng(1))
    np.savetxt(tmp_path / "y.csv", y, delimiter=",")
    data = Simulated(A, simulate, test=(tmp_path / "y.csv", x), **SMALL)
    torch.testing.assert_close(data.test.y, torch.tensor(y).float())
    torch.testing.assert_close(data.simulated_test, Simulated(A, simulate, **SMALL).test)
    with pytest.raises(ValueError, match=r"measured test set.*\(11,\).*\(12,\)"):
        Simulated(A, simulate, test=(y[:, 1:], x), **SMALL)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda y, x: 1 / 0, r"ZeroDivisionError.*test_simulated\.py, line"),
        (lambda y, x: (y * np.nan, x), "y must be finite, but has NaN"),
        (lambda y, x: (y, x + 1e300), "target must be finite"),
        (lambda y, x: (y[:, 1:], x), r"y has shape \(11,\)"),
        (lambda y, x: (y[1:], x[1:]), "needs 8 rows"),
        (lambda y, x: (y * 1j, x), "complex64"),
        (lambda y, x: y, "the pair"),
    ],
)
def test_a_simulator_that_fails_is_named_with_its_step_and_the_best_weights_stay(spoil, cause):
    def moody(count, random):
        pair = simulate(count, random)
        return spoil(*pair) if model.global_step == 7 else pair

    model = UnrolledModule(["iista"], depth=2)
    data = Simulated(A, moody, **SMALL)
    with pytest.raises(ValueError, match=f"At step 7, the simulator moody failed: .*{cause}"):
        fit(model, data, 20)
    scores, (y, x) = model.keeper.scores["iista"], data.validation
    assert model.keeper.steps == [0, 5, 7]
    assert nmse_db(model.nets["iista"](y), x) == pytest.approx(min(scores), abs=1e-3)
    assert not model.nets["iista"].training


def test_a_matrix_that_does_not_suit_the_simulator_is_refused():
    with pytest.raises(ValueError, match=r"applying A .* simulate .*\(\.\.\., 16\)"):
        Simulated(A.T, simulate)
    with pytest.raises(ValueError, match="need a matrix"):
        fit(UnrolledModule(), Simulated(None, simulate, **SMALL), 1)


def test_arrays_in_memory_may_be_complex():
    F, draw, _ = complex_lines()
    y, x = draw(200, np.random.default_rng(0))
    expected = torch.tensor(F).cfloat()
    torch.testing.assert_close(Pairs(y, codes=torch.tensor(x)).A, expected)
    data = Synthetic(matrix=F, test_codes=x, density=0.15, **SMALL)
    torch.testing.assert_close(data.test.y, torch.tensor(y).cfloat())
    with pytest.raises(ValueError, match=r"codes must have shape \(rows, 16\)"):
        Pairs(y, codes=x.T, matrix=F)


class Endless(IterableDataset):
    def __iter__(self):
        random = np.random.default_rng(0)
        while True:
            yield simulate(8, random)


@pytest.mark.parametrize("is_endless", [False, True])
def test_a_data_loader_trains_named_and_own_networks(is_endless):
    y, x = map(torch.tensor, simulate(400, np.random.default_rng(1)))
    finite = DataLoader(TensorDataset(y[:300], x[:300]), batch_size=8, shuffle=True)
    mine = UnrolledNet(matrix, IISTALayer(), 3)
    before = nmse_db(mine(y[300:]), x[300:])
    model = UnrolledModule(["iista"], 3, nets={"mine": mine}, learning_rate=0.2)
    nets = fit(model, DataLoader(Endless(), batch_size=None) if is_endless else finite, 15)
    assert max(nmse_db(net(y[300:]), x[300:]) for net in nets.values()) < before - 1
    torch.testing.assert_close(nets["iista"].A, matrix, atol=0.01, rtol=0)
    assert model.data.batch(0).y.shape == (8, 12)


def test_a_long_data_loader_is_read_to_its_end():
    pairs = TensorDataset(*map(torch.tensor, simulate(1200, np.random.default_rng(1))))
    fit(model := UnrolledModule(["iista"], 1), DataLoader(pairs), 1)
    assert len(model.data.train.y) == 960
