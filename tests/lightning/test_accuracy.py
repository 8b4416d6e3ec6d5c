"""Short runs that must reach a real accuracy, so that a fault in training cannot go unseen."""

from torch_iista.evaluation.methods import Method
from torch_iista.evaluation.metrics import nmse_db, oracle
from torch_iista.lightning import Synthetic, UnrolledModule, fit


def errors(snr_db, name="adaptive"):
    """The test NMSE in dB before training, after 60 steps, and when told the true support."""
    sizes = {"m": 60, "n": 100, "validation_size": 300, "test_size": 300}
    data = Synthetic(**sizes, density=0.08, snr_db=snr_db, steps_per_epoch=20)
    model, (y, x) = UnrolledModule([name], depth=10), data.test
    model.build(data)
    before = nmse_db(model.nets[name](y), x)
    after = nmse_db(fit(model, data, 60)[name](y), x)
    return before, after, nmse_db(oracle(data.A, y, x), x)


def test_training_without_noise_reaches_55_decibels():
    before, after, _ = errors(None)
    assert after < -55 < -35 < before


def test_training_with_noise_comes_within_3_decibels_of_the_oracle():
    before, after, best = errors(30)
    assert best < after < best + 3 < before - 5


def test_the_self_tuning_form_learns_its_way_towards_the_oracle():
    before, after, best = errors(30, "self_tuning")
    assert best < after < best + 2.6 < before - 0.5


def test_the_report_opens_with_what_learning_and_the_integral_are_worth(tmp_path):
    names = ["integral_tied", "integral", "integral_no_ki"]
    data = Synthetic(m=60, n=100, density=0.06, validation_size=64, test_size=64)
    nets = fit(UnrolledModule([*names, "adaptive"], depth=8, learning_rate=0.06), data, 50)
    report = data.compare([(Method.of_network(name, "", net), net) for name, net in nets.items()])
    first, others = report.parts().values()
    assert first == ["classical I-ISTA", "analytic gains", *names]
    assert {"adaptive", "FISTA"} < set(others)

    paper, analytic, tied, learned, no_ki = (report.methods[name]["nmse_db"] for name in first)
    assert max(learned, tied) < analytic < paper - 15
    assert learned < no_ki - 5
    assert not nets["integral_no_ki"].gains()["k_i"].any()

    report.write_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("integral_no_ki") < page.index("<img") < page.index("adaptive")
