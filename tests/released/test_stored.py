"""What the releases stored still opens, and what they exported is still there."""

import csv
import json
import pickle
import runpy
import shutil
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest
import torch

import torch_iista as ti
from torch_iista.comparison import compare
from torch_iista.lightning import UnrolledModule, fit, learn_dictionary
from torch_iista.support.old_paths import MOVED

HERE = Path(__file__).parent
RELEASES = ["fb691bd", "ae68773", "6bb809f", "b7147de"]
writer = runpy.run_path(str(HERE / "write.py"))
#: The paths that the releases' manuals gave, beyond those of an `__all__`.
IN_THE_MANUAL = {
    "backends": "Kernel",
    "cli": "main",
    "evaluation.metrics": "nmse_db psnr_db",
    "files.arrays": "ReadOptions read_mask read_matrix read_signals",
    "frozen": "FrozenNet",
    "layers.base": "FixedPoint",
    "layers.gains": "Gain Interval",
    "layers.step_size": "GradientStepLayer",
    "lightning.data.base": "Batch Experiment Stream",
    "lightning.networks": "RECIPES",
    "prox": "Prox",
    "theory": "certified_gains certify",
}


def results_of(release):
    return {
        name: torch.from_numpy(a) for name, a in np.load(HERE / release / "results.npz").items()
    }


def unpickled(release, name):
    with ZipFile(HERE / release / "pickles.zip") as archive:
        return pickle.loads(archive.read(name))


def models():
    data = {"y", "signals", "solution", "sparse_coder"}
    return [(each, name) for each in RELEASES for name in results_of(each) if name not in data]


@pytest.mark.parametrize(("release", "name"), models())
def test_a_pickled_model_gives_what_it_gave(release, name):
    model, results = unpickled(release, name), results_of(release)
    for each in (model, pickle.loads(pickle.dumps(model))):
        found = torch.from_numpy(writer["call"](each, results["y"]))
        torch.testing.assert_close(found, results[name], rtol=1e-4, atol=1e-5)
    assert repr(model)
    if isinstance(model, torch.nn.Module):
        y = results["y"].requires_grad_()
        model.train()(y).sum().backward()
        assert y.grad.isfinite().all()


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_sparse_coder_finds_its_own_atoms(release):
    # Against the truth, which the first release's search missed.
    codes = unpickled(release, "sparse_coder").transform(results_of(release)["y"].numpy())
    np.testing.assert_allclose(codes, np.eye(4, 12), atol=1e-4)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_problem_and_its_solution(release):
    problem, solution = unpickled(release, "problem"), unpickled(release, "solution")
    assert torch.equal(solution.x, results_of(release)["solution"])
    for start in (None, solution.state):
        again = ti.solve(problem, ti.FISTALayer(), start=start)
        torch.testing.assert_close(again.x, solution.x, rtol=0, atol=1e-3)


@pytest.mark.parametrize("release", RELEASES)
def test_a_pickled_module_trains_on_pickled_data(release):
    module, data = unpickled(release, "module"), unpickled(release, "data")
    assert isinstance(module, UnrolledModule)
    assert fit(module, data, steps=2)["iista"](data.test.y).shape == (4, 8)


def test_a_module_that_was_pickled_with_its_networks_and_data_trains():
    module = unpickled("b7147de", "trained_module")
    before = module.nets["self_tuning"].gains()["tau"]
    assert not fit(module, module.data, steps=5)["self_tuning"].gains()["tau"].equal(before)


def test_a_stored_comparison_goes_on_to_the_results_that_it_had(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_iista.evaluation.report._image", lambda figure: "")
    monkeypatch.setattr("torch_iista.comparison.writing._drawings", lambda results: [])
    shutil.unpack_archive(HERE / "b7147de" / "comparison.zip", tmp_path)
    with (tmp_path / "out" / "results.csv").open(encoding="utf-8") as file:
        before = list(csv.DictReader(file))
    records = compare(tmp_path / "out", resume=True, jobs=1).records()
    now = {(row["method"], row["seed"]): row["nmse_db"] for row in records}
    for row in before:
        assert now[row["method"], int(row["seed"])] == pytest.approx(
            float(row["nmse_db"]), abs=0.01
        )


def test_every_function_and_method_takes_the_arguments_that_it_took():
    with ZipFile(HERE / "b7147de" / "signatures.zip") as archive:
        released = json.loads(archive.read("signatures.json"))
    for path, before in released.items():
        now = writer["arguments_of"](path)
        for place, argument in enumerate(before):
            name, is_named = argument.strip("*="), argument.startswith("*")
            allowed = {f"{name}=", name} - ({name} if argument.endswith("=") else set())
            among = [each.lstrip("*") for each in now] if is_named else now[place : place + 1]
            assert allowed.intersection(among), f"{path} took {before}, and takes {now}"
        needed = {each.lstrip("*") for each in now if not each.endswith("=")}
        assert needed <= {each.lstrip("*") for each in before}, path


def test_a_two_sided_solve_goes_on_from_its_pickled_state():
    problem, stopped = (unpickled("6bb809f", name) for name in ("problem", "two_sided_solution"))
    go = partial(ti.solve, problem, ti.IISTALayer(two_sided=True, whiten=True), warn=False)
    torch.testing.assert_close(go(max_iter=2, start=stopped.state).x, go(max_iter=5).x)


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_pickled_encoding(release):
    encoding = unpickled(release, "encoding")
    assert encoding.reason.tolist() == [ti.Outcome.NONZEROS] * 4


@pytest.mark.parametrize("path", sorted(HERE.glob("*/*.safetensors")), ids=lambda path: path.stem)
def test_a_saved_model_gives_what_it_gave_and_so_when_saved_again(path, tmp_path):
    results, name = results_of(path.parent.name), path.stem
    ti.save(ti.load(path), tmp_path / "again")
    for model in map(ti.load, (path, tmp_path / "again")):
        torch.testing.assert_close(model(results["y"]), results[name], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("release", "name", "kind"),
    [
        ("ae68773", "adaptive_groups", ti.AdaptiveIISTALayer),
        ("6bb809f", "adaptive_groups", ti.AdaptiveIISTALayer),
        ("6bb809f", "paper_groups", ti.IISTALayer),
    ],
)
def test_weights_for_groups_keep_their_meaning_or_say_that_they_may_not(release, name, kind):
    old, results = unpickled(release, name), results_of(release)
    net = ti.UnrolledNet(old.A, kind(prox=ti.GroupSparsity(2)), old.depth)
    net.load_state_dict(dict(old.state_dict()))  # a copy has no metadata
    torch.testing.assert_close(net(results["y"]), results[name])
    assert net.steps[0]._version == old.steps[0]._version
    as_released = {key: each for key, each in old.state_dict().items() if "version" not in key}
    is_unclear = kind is ti.AdaptiveIISTALayer
    with pytest.warns(UserWarning, match="do not say which") if is_unclear else nullcontext():
        net.load_state_dict(as_released)


@pytest.mark.filterwarnings("ignore::torch_iista.ConvergenceWarning")
@pytest.mark.parametrize("release", RELEASES[1:])
def test_learning_goes_on_from_a_stored_checkpoint(release, tmp_path):
    checkpoint = shutil.copy(HERE / release / "dictionary.ckpt", tmp_path)
    signals = results_of(release)["signals"]
    coder = learn_dictionary(signals, **writer["LEARNING"], checkpoint=checkpoint)
    finished = unpickled(release, "coder")
    torch.testing.assert_close(coder.atoms, finished.atoms, rtol=0, atol=1e-2)


@pytest.mark.parametrize("release", RELEASES)
def test_every_exported_name_is_still_exported(release):
    for module, names in json.loads((HERE / release / "exported.json").read_text()).items():
        assert set(names) <= set(import_module(module).__all__) & set(dir(import_module(module)))


@pytest.mark.parametrize(("module", "names"), IN_THE_MANUAL.items())
def test_every_path_of_the_manuals_works(module, names):
    assert set(names.split()) <= set(dir(import_module(f"torch_iista.{module}")))


@pytest.mark.parametrize("old", MOVED)
def test_an_old_path_holds_the_very_objects_of_the_new_one(old):
    forwarded, new = (import_module(f"torch_iista.{each}") for each in (old, MOVED[old][-1]))
    names = [name for name in vars(new) if not name.startswith("_")]
    assert names
    assert all(getattr(forwarded, name) is getattr(new, name) for name in names)


def test_an_old_module_is_an_attribute_and_an_unknown_one_is_not(monkeypatch):
    monkeypatch.delitem(vars(ti), "frozen", raising=False)
    assert ti.frozen.FrozenNet is ti.network.FrozenNet
    assert not hasattr(ti, "thawed")
    with pytest.raises(ModuleNotFoundError):
        import_module("torch_iista.thawed")


def test_a_reconstructor_gives_what_it_gave(tmp_path):
    results = runpy.run_path(str(HERE / "write_reconstructor.py"))["results"]
    shutil.unpack_archive(HERE / "b7147de" / "reconstructor.zip", tmp_path)
    expected, close = torch.load(tmp_path / "results.pt"), {"atol": 1e-3, "rtol": 0}
    pickled = pickle.loads((tmp_path / "model.pickle").read_bytes())
    for model in (pickled, ti.load(tmp_path / "model.safetensors")):
        torch.testing.assert_close(results(model), expected["stored"], **close)
    untrained = results(ti.deepinv.SparseReconstructor(3), 3)
    torch.testing.assert_close(untrained, expected["untrained"], **close)
