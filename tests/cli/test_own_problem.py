"""A user's simulator, loss, metrics, networks and rivals in `train` and `compare`."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from torch_iista import Convolution, IISTALayer, MatrixFree, UnrolledNet, load
from torch_iista.comparison import compare
from torch_iista.jobs.inputs import _compiled
from torch_iista.lightning import Simulated

pytestmark = pytest.mark.slow

MINE = """
import numpy as np
import torch

A = np.random.randn(10, 14) / 10**0.5
NOISE, WIDTH, POWER, SHRINK = 0.02, 8, 1, 1

def simulate(count, random):
    x = random.normal(size=(count, 14)) * (random.random((count, 14)) < 0.15)
    return x @ A.T + NOISE * random.normal(size=(count, 10)), x

def loss(estimate, target):
    return (estimate - target).abs().mean()

def far(estimate, target):
    return (estimate - target).abs().amax(1) ** POWER

def ridge(y, damping):
    return SHRINK * y.numpy() @ np.linalg.solve(A @ A.T + damping * np.eye(10), A)

def same(y):
    return y

def mlp(data):
    first, last = torch.nn.Linear(10, WIDTH), torch.nn.Linear(WIDTH, 14)
    return torch.nn.Sequential(first, torch.nn.Tanh(), last)
"""
CONFIG = """
experiment: simulated
model: {networks: [self_tuning], depth: 2, loss: mine.loss, metrics: {far: mine.far}, monitor: far,
        nets: {mlp: mine.mlp}}
data: {matrix: mine.A, simulate: mine.simulate, validation_size: 16, test_size: 40, batch_size: 8,
       steps_per_epoch: 3, baselines: [oracle, nnls],
       rivals: {ridge: {function: mine.ridge, damping: [1000, 0.01, 100]}}}
trainer: {max_steps: 6}
"""
TRAIN, COMPARE = "train -c mine.yaml --out out", "compare -c mine.yaml --out out --jobs 1"
SMALL = {"model.depth": 2, "trainer.max_steps": 2, "data.validation_size": 8, "data.test_size": 8}


@pytest.fixture(autouse=True)
def mine(cli):
    Path("mine.py").write_text(MINE)
    Path("mine.yaml").write_text(CONFIG)
    np.random.seed(0)  # as a config's import is seeded
    return runpy.run_path("mine.py")


def edit(old, new):
    Path("mine.py").write_text(MINE.replace(old, new))


def sheet(name="results"):
    return pd.read_csv(f"out/{name}.csv").set_index("method")


def test_train_reports_the_users_scores_as_they_can_be_worked_out_by_hand(cli, mine, plain_report):
    y, x = mine["simulate"](20, np.random.default_rng(5))
    np.save("y.npy", 1.5 * y), np.savetxt("x.csv", x, delimiter=",")
    status, out, _ = cli(f"{TRAIN} --data.test [y.npy,x.csv] --model.ablate_gains true")
    assert status == 0
    rows, net, far = sheet(), load("out/self_tuning.safetensors"), mine["far"]
    y, x = torch.tensor(1.5 * y).float(), torch.tensor(x).float()
    simulated = Simulated(mine["A"], mine["simulate"], test_size=40).test
    each, row = far(net(y).detach(), x).sort().values, rows.loc["self_tuning"]
    expected = [
        each.mean(),
        each[9],
        each[-1],
        far(net(simulated.y).detach(), simulated.target).mean(),
    ]
    assert [row.far, row.median_far, row.worst_far, row.simulated_far] == pytest.approx(
        torch.stack(expected).tolist()
    )

    mlp = mine["mlp"](None)
    mlp.load_state_dict(torch.load("out/mlp.pt"))
    assert rows.loss["mlp"] == pytest.approx(mine["loss"](mlp(y), x).item())
    assert rows.setting["ridge"].startswith("damping = 0.01, the best of 3")
    assert rows.far["ridge"] == pytest.approx(
        far(torch.tensor(mine["ridge"](y, 0.01)), x).mean().item()
    )

    untrained = json.loads(Path("out/metrics.json").read_text())["methods"][
        "self_tuning, untrained"
    ]
    gamma = untrained["gains"]["gamma"]["values"][0]
    layer = IISTALayer(self_tuning=True, gamma=gamma)
    errors = [far(UnrolledNet(net.A, layer, k, tied=True)(y), x).mean() for k in range(1, 17)]
    assert row.matching_layers == next((k + 1 for k in range(16) if errors[k] <= row.far), np.inf)

    for step in net.steps:
        step.raw_relative_rho.data.zero_()
    earned = sheet("gains").query("gain == 'rho'").earned["self_tuning"].iloc[0]
    assert earned == pytest.approx(far(net(y), x).mean().item() - row.far, abs=1e-5)

    told = " ".join(out.split())
    assert f"{row.far:.3g}" in told and "far, simulated" in told and "worst twentieth" in told
    assert "Left out: nnls, because the codes may be negative" in told


def test_compare_carries_a_metric_to_every_output_from_other_processes(cli, monkeypatch):
    monkeypatch.setattr("torch_iista.comparison.figures.gains_by_layer", lambda *_: None)
    status, out, _ = cli(f"{COMPARE} --jobs 2 --seeds 2 --model.nets null")
    assert status == 0
    rows = sheet()
    middle = f"{rows.far['self_tuning'].median():.3g}"
    gained = (
        rows.median_far["self_tuning, untrained"].values - rows.median_far["self_tuning"].values
    )
    page = Path("out/report.html").read_text("utf-8")
    for text in (" ".join(out.split()), page):
        assert middle in text
        assert f"median signal it was worth {gained.mean():.3g} ±".replace("-", "−") in text
    assert f"& {middle} &" in Path("out/table.tex").read_text()
    assert sheet("layers").query("layer == 2").far["self_tuning"].tolist() == pytest.approx(
        rows.far["self_tuning"].tolist()
    )
    assert {"layers_far", "layers", "spread"} <= {f.stem for f in Path("out/figures").iterdir()}


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.02, 8, 1, 1", "0.021, 8, 1, 1", "the data"),
        ("Tanh", "ReLU", "the network mlp"),
        ("0.02, 8, 1, 1", "0.02, 8, 2, 1", "the metric far"),
        (".abs().mean()", ".square().mean()", "the loss"),
        (".abs().mean()", ".abs().mean() + 1e-9 * estimate.sum()", "code of the loss"),
        ("0.02, 8, 1, 1", "0.02, 8, 1, 0.9", "the rival ridge"),
    ],
)
def test_resuming_notices_changed_code_before_any_cell_has_finished(
    cli, monkeypatch, old, new, cause
):
    monkeypatch.setattr("torch_iista.comparison.running._run_all", lambda *_: [])
    assert cli(f"{COMPARE} --share 2/2 --model.networks []")[0] == 0
    edit(old, new)
    status, _, err = cli("compare --out out --share 1/2")
    assert (status, cause in err, "changed since" in err) == (1, True, True)


def test_code_is_known_by_its_steps_and_constants_and_not_by_its_surroundings():
    def known_as(source):
        exec(compile(source, "notebook", "exec"), names := {})
        return _compiled(names["Loss"](), set())

    source = """
CAP, SPENT, mean = 100.0, 0.0, 1.0
class Loss:
    def __call__(self, estimate, target):
        "The mean error."
        global SPENT
        SPENT += 1
        return (estimate - target).clamp(-7, CAP).mean()
"""
    for old, new in {
        "100.0": "100.00000001",
        ", 0.0": ", 5.0",
        "1.0\n": "2.0\n",
        "The": "A",
    }.items():
        assert known_as(source.replace(old, new)) == known_as(source)
    for old, new in {"100.0": "50.0", "-7": "-8", ".mean": ".sum"}.items():
        assert known_as(source.replace(old, new)) != known_as(source)


def test_a_crash_keeps_the_best_weights_and_mending_it_is_no_change(cli, plain_report):
    short = f"{TRAIN} --model.networks [iista] --data.baselines []"
    assert cli(f"{short} --out whole")[0] == 0
    crash = (
        "    assert random.bit_generator.seed_seq.entropy[1:3] != [1, 4], 'lost'\n    x = random"
    )
    edit("    x = random", crash)
    status, _, err = cli(short)
    assert status == 1
    assert "At step 4, the simulator simulate failed: AssertionError: lost (" in err
    assert "Kept in out: " in err and load("out/iista.safetensors") and torch.load("out/mlp.pt")
    edit("Tanh", "ReLU")
    assert "the network mlp" in cli("train --out out --resume")[2]
    edit("import torch", "import torch  # a comment")
    assert cli("train --out out --resume")[0] == 0
    assert sheet().far.tolist() == pd.read_csv("whole/results.csv").far.tolist()
    assert cli(f"{short} --overwrite --model.nets null")[0] == 0
    assert not Path("out/mlp.pt").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_a_crash_on_one_rank_stops_both_and_keeps_the_weights():
    edit(
        "    x = random",
        "    assert random.bit_generator.seed_seq.entropy[2:] != [4, 1]\n    x = random",
    )
    line = f"{TRAIN} --model.networks [] --trainer.devices 2 --trainer.strategy ddp".split()
    variables = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}
    command = [sys.executable, "-m", "torch_iista", *line]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, timeout=200)
    assert done.returncode == 1
    assert "At step 4, the simulator simulate failed" in done.stderr
    assert "2.weight" in torch.load("out/mlp.pt")


def test_a_file_that_changes_while_cells_run_stops_them(cli, plain_report, monkeypatch):
    monkeypatch.setattr("torch_iista.comparison.cell.Cell.run", lambda *_: edit("0.02", "0.125"))
    assert "mine.py has changed while" in cli(f"{COMPARE} --seeds 2 --model.networks []")[2]


def spikes(count, random):
    return torch.tensor(random.random((count, 1, 5, 5)) < 0.1).float()


@pytest.mark.parametrize("kind", ["pictures", "functions", "snapshots", "powers", "classes"])
def test_objects_from_python_are_compared_with_the_baselines_that_apply(cli, plain_report, kind):
    A = torch.randn(6, 8).abs()
    options, nets = {"model.networks": ["self_tuning"], "data.baselines": "all"}, {}
    if kind == "pictures":
        A = Convolution(torch.rand(1, 1, 3, 3))
        found, reason = {"NNLS", "Lasso, converged"}, "oracle, because A is no matrix"
    if kind == "functions":
        A = MatrixFree(lambda x: x - x.roll(1, -1) / 2, lambda y: y - y.roll(-1, -1) / 2, (1, 5, 5))
        found, reason = {"NNLS", "FISTA, converged"}, "oracle, because A is no matrix"
    if kind == "snapshots":
        found, reason = {"oracle", "group Lasso, refitted", "sparse_encode"}, "complex or in groups"
    if kind == "powers":
        A, ridge = torch.randn(6, 8, dtype=torch.cfloat), lambda y, size: size * (y @ A.conj()).real
        options["data.rivals"] = {"ridge": {"function": ridge, "size": [0.1, 1]}}
        found, reason = {"oracle", "Lasso, refitted", "NNLS", "ridge"}, "codes are non-negative"
    if kind == "classes":
        options |= {"model.networks": [], "model.loss": torch.nn.CrossEntropyLoss()}
        nets, found, reason = {"head": lambda: torch.nn.Linear(6, 2)}, set(), "they give codes"

    def simulate(count, random):
        if kind in ("pictures", "functions"):
            return A(x := spikes(count, random)), x
        if kind == "powers":
            return (x := spikes(count, random).flatten(1)[:, :8]).cfloat() @ A.T, x
        x = torch.tensor((random.random((count, 1, 8)) < 0.2) * random.normal(size=(count, 2, 8)))
        return (
            (x.float() @ A.T, x)
            if kind == "snapshots"
            else (x[:, 0].float() @ A.T, x[:, 0, 0].gt(0).long())
        )

    given = {"experiment": "simulated", "data.matrix": A, "data.simulate": simulate}
    results = compare("out", options=SMALL | given | options, nets=nets, seeds=1, jobs=1)
    assert found <= set(results.methods)
    assert reason in Path("out/report.html").read_text("utf-8")
    assert "came from Python" in cli("compare --out out --resume")[2] or nets


def test_a_wrapper_gets_no_credit_for_the_damping_that_tuning_would_find(cli, plain_report):
    def wrapped(data, depth):
        layer = IISTALayer(self_tuning=True, gamma=1e-4, learn="tau")
        return torch.nn.Sequential(UnrolledNet(data.A, layer, depth))

    options = {"model.networks": ["self_tuning"], "data.baselines": [], "trainer.max_steps": 1}
    options |= {"data.condition": 300, "data.snr_db": 15, "model.learning_rate": 1e-9}
    compare("out", "tiny.yaml", options, nets={"wrapped": wrapped}, seeds=1)
    rows = sheet()
    assert rows.start_nmse_db["wrapped"] == pytest.approx(
        rows.nmse_db["self_tuning, untrained"], 1e-3
    )
    assert rows.nmse_db["wrapped"] > rows.start_nmse_db["wrapped"] + 0.5
    assert "An untrained method does better" in Path("out/report.html").read_text("utf-8")


def test_a_network_that_is_worse_than_zero_is_not_ok_and_may_have_a_long_name(cli, plain_report):
    def loud(data):
        net = torch.nn.Linear(16, 24)
        net.weight.data *= 30
        return net

    options = {"model.networks": [], "data.baselines": []}
    compare("out", "tiny.yaml", options, nets={"é" * 300: loud}, seeds=1)
    row = sheet().loc["é" * 300]
    assert (row.status, row.nmse_db > 10) == ("no better than zero", True)
    assert "was no better than zero at seed 0" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--data.simulate mine.simulat", "importing mine.simulat for data.simulate"),
        ("--data.simulate null", "--data.simulate my_file.simulate"),
        ("--data.simulate random.simulate", "rename random.py"),
        ("--data.matrix A.npy", "A.npy: No such file"),
        ("--model.loss l1", "model.loss must be one of"),
        ("--model.nets {oracle:mine.mlp}", "model.nets"),
        ("--model.nets.oracle mine.mlp", "empty or taken"),
        ("--model.nets.mlp mine.loss", "making the network mlp failed"),
        ("--data.rivals.ridge mine.ridge", "the rival ridge failed"),
        ("--data.rivals.ridge mine.same --model.monitor nmse_db", "scoring the rival ridge"),
        ("--model.depth 4:16", "neither a number nor a list"),
    ],
)
def test_a_bad_name_is_refused_before_anything_is_written(cli, flags, cause):
    Path("random.py").touch()
    status, _, err = cli(f"{TRAIN} {flags}")
    assert (status != 0, Path("out").exists()) == (True, False)
    assert cause in err


def test_leading_zeros_are_decimal_wherever_they_stand(cli):
    Path("zeros.yaml").write_text("model: {depth: 010}\nseeds: 012\nsweep: {data.m: [010, 020]}")
    line = "compare -c zeros.yaml --print_config --data.snr_db [010,020] --data.n 030"
    config = yaml.safe_load(cli(line)[1])
    assert (config["model"]["depth"], config["seeds"], config["data"]["n"]) == (10, 12, 30)
    assert config["sweep"]["data.m"] == config["data"]["snr_db"] == [10, 20]
    assert (
        "over 100,000 cells" in cli(f"compare --out out --seeds {10**20} --sweep data.m=[4,5]")[2]
    )


@pytest.mark.usefixtures("cli", "plain_report")
@pytest.mark.parametrize("name", ["controlled", "NNLS", "baseline"])
def test_a_network_keeps_a_name_that_a_later_release_gave_to_a_method(name):
    def run(*networks):
        options = {"model.networks": [*networks], "trainer.max_steps": 1}
        options |= {"data.signal": "nonnegative", "data.baselines": ["nnls"]}
        nets = {name: lambda data, depth: UnrolledNet(data.A, IISTALayer(), depth)}
        return compare(f"with {networks}", ["tiny.yaml"], options, nets=nets, seeds=1)

    (row,) = (row for row in run().records() if row["method"] == name)
    assert "learned numbers" in row["setting"]
    if name == "controlled":
        with pytest.raises(ValueError, match="empty or taken"):
            run(name)
