"""`torch-iista compare`, and the function behind it."""

import json
import signal
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

from torch_iista import FISTALayer, UnrolledNet, load
from torch_iista.comparison import compare
from torch_iista.evaluation.baselines import Baselines
from torch_iista.lightning import Synthetic, UnrolledModule

pytestmark = pytest.mark.slow
COMPARE = "compare -c tiny.yaml --out out --jobs 1 --model.networks [integral] --seeds 2"
SHORT = f"{COMPARE} --trainer.max_steps 2 --data.baselines [oracle]"
DATA = {"m": 16, "n": 24, "density": 0.08, "test_size": 12}


def sheet(name="results", out="out"):
    return pd.read_csv(f"{out}/{name}.csv")


def decibels(net, test):
    return 10 * np.log10(
        float((net(test.y).detach() - test.target).square().sum() / test.target.square().sum())
    )


@pytest.fixture
def steps(monkeypatch):
    """Counts the training steps. A function in `steps.at` runs before the step of its number."""

    class Steps:
        count, at = 0, {}

    def hook(model, batch, index):
        Steps.count += 1
        Steps.at.get(Steps.count, lambda: None)()

    monkeypatch.setattr(UnrolledModule, "on_train_batch_start", hook)
    return Steps


def test_each_cell_is_an_ordinary_run_and_the_summary_is_of_its_seeds(cli, plain_report):
    status, out, err = cli(f"{COMPARE} --seeds 3 --seed 4 --sweep data.snr_db=[20,null]")
    assert status == 0
    assert err.splitlines()[-1] == "6/6 seed 6, no noise; about 0:00:00 left"
    errors = sheet().set_index(["method", "data.snr_db", "seed"]).nmse_db.sort_index()
    assert errors["oracle", np.inf].max() < -100

    alone = "train -c tiny.yaml --out alone --model.networks [integral] --data.baselines quick"
    assert cli(f"{alone} --seed 5 --data.snr_db 20")[0] == 0
    for row in sheet(out="alone").itertuples():
        assert errors[row.method, 20, 5] == row.nmse_db
    net = load("out/cells/seed5_data.snr_db-20/integral.safetensors")
    test = Synthetic(**DATA, snr_db=20, seed=5).test
    assert errors["integral", 20, 5] == pytest.approx(decibels(net, test), abs=1e-3)
    gains = sheet("gains").query("method == 'integral' and seed == 5 and `data.snr_db` == 20")
    assert gains.query("gain == 'tau'").value.tolist() == pytest.approx(net.gains()["tau"].tolist())

    low, middle, high = (f"$-${-each:.1f}" for each in sorted(errors["integral", 20]))
    assert rf"{middle} & {{\scriptsize ({low}, {high})}}" in Path("out/table.tex").read_text()
    paired = scipy.stats.ttest_rel(errors["analytic gains", 20], errors["integral", 20])
    low, high = paired.confidence_interval()
    worth = f"worth {(low + high) / 2:.1f} ± {np.ceil(5 * (high - low)) / 10:.1f} dB at SNR 20 dB"
    page = Path("out/report.html").read_text("utf-8")
    assert page.index(worth.replace("-", "−")) < page.index("<table>")
    assert worth.replace("-", "−") in " ".join(out.split())


def test_two_sweeps_give_a_map_and_figures_for_one_column(cli, monkeypatch):
    monkeypatch.setattr("torch_iista.evaluation.report._image", lambda figure: "")
    monkeypatch.setattr("torch_iista.comparison.writing._MOST_DRAWN", 1)
    sweeps = "--sweep data.density=[0.05,0.5] --sweep data.snr_db=[10,40] --train_once"
    assert cli(f"{SHORT} --seeds 1 {sweeps}")[0] == 0
    figures = sorted(Path("out/figures").iterdir())
    assert [each.stem.split("_")[0] for each in figures] == [
        "gains",
        "layers",
        "phase",
        "spread",
        "sweep",
    ]
    page = Path("out/report.html").read_text("utf-8")
    assert page.count("image/svg") == 5
    assert "One seed cannot say" in page
    for figure in figures:
        content = figure.read_bytes()
        assert b"/MediaBox [ 0 0 244.8 " in content  # 3.4 inches
        assert b"/Subtype /Image" not in content
        assert b"/Type3" not in content


def test_train_once_tests_the_same_methods_everywhere(cli, plain_report, steps):
    assert cli(f"{SHORT} --seeds 1 --sweep data.snr_db=[10,50] --train_once")[0] == 0
    assert steps.count == 2
    rows, net = sheet(), load("out/cells/seed0/integral.safetensors")
    assert rows.groupby("method").setting.nunique().max() == 1
    expected = [decibels(net, Synthetic(**DATA, snr_db=snr).test) for snr in (10, 50)]
    assert rows.query("method == 'integral'").nmse_db.tolist() == pytest.approx(expected, abs=1e-3)


def test_a_network_that_diverges_is_reported_and_no_baseline_is_repeated(
    cli, plain_report, monkeypatch
):
    calls, tune = Counter(), Baselines.of_form

    def counted(self, form, depth, name):
        calls[name] += 1
        return tune(self, form, depth, name)

    monkeypatch.setattr(Baselines, "of_form", counted)
    sweep = "--sweep model.learning_rate.adaptive=[0.04,1e30] --model.networks [adaptive,integral]"
    status, out, _ = cli(f"{SHORT} --seeds 1 --trainer.max_steps 6 {sweep}")
    assert (status, calls) == (0, {"analytic gains": 1, "adaptive, untrained": 1})
    rows = sheet().set_index("method")
    assert rows.status["adaptive"].tolist() == ["ok", "diverged"]
    assert rows.nmse_db["adaptive"].isna().tolist() == [False, True]
    assert rows.nmse_db["integral"].nunique(dropna=False) == 1
    assert "diverged at seed 0" in out
    assert "& diverged &" in Path("out/table.tex").read_text()


def test_interrupted_and_shared_comparisons_end_as_an_unbroken_one(cli, plain_report, steps):
    def errors(out):
        return sheet(out=out).drop(columns="microseconds").to_csv()

    assert cli(f"{SHORT} --out whole")[0] == 0
    steps.at[7] = lambda: signal.raise_signal(signal.SIGINT)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    status, _, err = cli(SHORT)
    signal.signal(signal.SIGINT, handler)
    assert (status, "torch-iista compare --out out --resume" in err) == (130, True)
    assert "--resume" in cli(SHORT)[2]
    assert "data.m 16, not 9" in cli("compare --out out --resume --data.m 9")[2]
    assert cli("compare --out out --resume --jobs 1")[0] == 0
    assert (steps.count, errors("out")) == (9, errors("whole"))

    assert "Cells left: 1" in cli(f"{SHORT} --out array --share 2/2")[2]
    assert not Path("array/results.csv").exists()
    assert cli(f"{SHORT} --out array --share 1/2")[0] == 0
    assert (steps.count, errors("array")) == (13, errors("whole"))


def test_a_failed_cell_spares_the_others_and_changed_data_are_refused(cli, plain_report, steps):
    np.save("A.npy", np.random.default_rng(0).standard_normal((16, 24)))
    steps.at[3] = lambda: 1 / 0
    line = f"{SHORT} --data.matrix A.npy --data.m null --data.n null"
    status, _, err = cli(line)
    assert (status, "ZeroDivisionError" in err, set(sheet().seed)) == (1, True, {0})
    assert "left out: seed 1" in Path("out/report.html").read_text("utf-8")
    np.save("A.npy", 2 * np.load("A.npy"))
    assert "data have changed" in cli(f"{line} --resume")[2]
    assert cli(f"{line} --overwrite --seeds 1 --seed 7")[0] == 0
    assert sorted(each.name for each in Path("out/cells").iterdir()) == ["seed7", "shared"]


@pytest.mark.parametrize(
    ("flags", "method"),
    [
        ("--experiment signals --model.networks [iista] --sweep data.snr_db=[5,20]", "linear"),
        ("--experiment dictionary --model.atoms 8 --sweep model.nonzeros=[1,3]", "PCA"),
    ],
)
def test_experiments_without_true_codes(cli, plain_report, flags, method):
    np.save("y.npy", np.random.default_rng(0).standard_normal((100, 6)))
    line = "compare --out out --jobs 1 --seeds 1 --data.signals y.npy --model.depth 1"
    assert cli(f"{line} --trainer.max_steps 1 {flags}")[0] == 0
    harder, easier = sheet().set_index("method").nmse_db[method]
    assert easier < harder - 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--sweep data.snr=[20]", "data.snr"),
        ("--sweep data.snr_db=[]", "empty list"),
        ("--sweep data.snr_db=20,30", "needs a list"),
        ("--sweep data.snr_db=[20", "not a valid list"),
        ("--sweep data.snr_db=[20,20.0]", "repeats a setting"),
        ("--sweep data.density=[0.1,1.5]", "at data.density = 1.5"),
        ("--sweep model.layer_args.integral.alpha=[0.5,7]", "alpha must lie in"),
        ("--sweep model.learning_rate.lista=[0.1]", "not among the networks"),
        ("--sweep data.m=[8] --sweep data.n=[9] --sweep model.depth=[1]", "at most two"),
        ("--sweep seed=[1,2]", "--seeds"),
        ("--sweep model.depth=[1,2] --train_once", "train_once needs"),
        ("--sweep model.depth=[null]", "model.depth needs a value"),
        ("--seeds 0", "seeds must be"),
        ("--share 0/2", "counts from 1"),
        ("--data.baselines [omp]", "baselines must be"),
        ("--trainer.devices 2", "--jobs"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_is_written(cli, flags, cause):
    status, out, err = cli(f"{SHORT} {flags}")
    assert (status != 0, out, Path("out").exists()) == (True, "", False)
    assert cause in err


def test_own_networks_run_in_other_processes_and_their_names_stay_text(cli, plain_report):
    class Mine(FISTALayer):
        """No model file can hold it."""

    name = r"=1.5% <b>\x & $y_é"
    nets = {name: lambda data, depth: UnrolledNet(data.A, Mine(), depth)}
    options = {"model.networks": [], "data.baselines": [], "trainer.max_steps": 5}
    with pytest.raises(TypeError, match="must be a function"):
        compare("out", "tiny.yaml", nets={"mine": UnrolledNet(torch.eye(3), Mine())})
    results = compare("out", "tiny.yaml", options, seeds=2, nets=nets, jobs=2)

    mine = [row for row in results.records() if row["method"] == name]
    for row in mine:
        data = Synthetic(**DATA, snr_db=30, seed=row["seed"])
        assert row["start_nmse_db"] == pytest.approx(decibels(nets[name](data, 3), data.test), 1e-4)
        assert row["nmse_db"] < row["start_nmse_db"]
    assert sheet().method.tolist().count(f"'{name}") == len(mine) == 2
    table = Path("out/table.tex").read_text("ascii")
    assert "\n" + r"=1.5\% $<$b$>$\textbackslash{}x \& \$y\_\'{e} &" in table
    assert "<b>" not in Path("out/report.html").read_text("utf-8")
    assert "same nets" in cli("compare --out out --resume")[2]
    assert json.loads(next(Path("out").glob("cells/seed1/metrics.json")).read_text())["methods"]
