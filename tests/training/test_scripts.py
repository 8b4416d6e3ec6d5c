"""Every script imports as it would when run, some run at a tiny size, and a README lists all."""

import ast
import inspect
import re
import runpy
import shutil
import sys
from functools import reduce
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest

import torch_iista.comparison
import torch_iista.lightning

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted(ROOT.glob("training/**/*.py"))
#: Imports of what the extra `dev` leaves out. Stand-ins take their place.
OPTIONAL = re.compile(
    r"(?m)^(?:from|import) "
    r"((?:alphacsc|deepinv|sae_lens|spams|sporco|transformers|wfdb|torch_iista.saelens)\S*)"
)


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Runs a script in an empty folder, and returns its globals."""
    monkeypatch.chdir(tmp_path)
    for each in SCRIPTS:
        for name in OPTIONAL.findall(each.read_text(encoding="utf-8")):
            monkeypatch.setitem(sys.modules, name, MagicMock())

    def run(script, name=None, *arguments):
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        return runpy.run_path(str(script), run_name=name)

    return run


def calls_of_imported_code(script, names):
    """Each call such as `f(...)` or `module.f(...)` of our own code, and the function called."""
    tree = ast.parse(script.read_text(encoding="utf-8"))
    nodes = list(ast.walk(tree))
    shadowed = {node.arg for node in nodes if isinstance(node, ast.arg)}
    shadowed |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    ours = {"torch_iista", "studies", "<run_path>", *(each.stem for each in SCRIPTS)}
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        path, arguments = ast.unparse(call.func), call.args
        if path == "partial":
            path, arguments = ast.unparse(arguments[0]), arguments[1:]
        first, *others = path.split(".")
        if re.fullmatch(r"[\w.]+", path) and first in names.keys() - shadowed:
            function = reduce(getattr, others, names[first])
            if str(getattr(function, "__module__", "")).split(".")[0] in ours:
                yield call, arguments, function


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_it_imports(script, run, tmp_path, capsys):
    """That does no work, and each call in the script fits the function that it names."""
    names = run(script)
    assert any(map(callable, names.values()))
    assert not capsys.readouterr().out
    assert not any(tmp_path.iterdir())
    for call, arguments, function in calls_of_imported_code(script, names):
        keywords = dict.fromkeys(each.arg for each in call.keywords if each.arg)
        known = [each for each in arguments if not isinstance(each, ast.Starred)]
        is_whole = len(known) + len(keywords) == len(call.args) + len(call.keywords)
        signature = inspect.signature(function)
        try:
            (signature.bind if is_whole else signature.bind_partial)(*known, **keywords)
        except TypeError as error:
            pytest.fail(f"line {call.lineno}: {ast.unparse(call)}: {error}")


@pytest.mark.slow
def test_the_example_of_line_spectra_runs(run, monkeypatch, tmp_path, capsys):
    fit = torch_iista.lightning.fit
    monkeypatch.setattr(torch_iista.lightning, "fit", lambda *given, steps: fit(*given, steps=2))
    script, random = ROOT / "training" / "lines.py", np.random.default_rng(0)
    y, frequencies = run(script)["simulate"](50, random, (30, 30))
    np.save("f.npy", frequencies)
    for snr in (0, 10, 20, 30):  # the files of DeepFreq, here all with the same signals
        np.save(f"{snr}.0dB.npy", np.stack([y.real, y.imag], 1))
    run(script, "__main__", ".")
    scores = re.findall(r"net (\S+)% periodogram (\S+)% MUSIC (\S+)%", capsys.readouterr().out)
    assert len(scores) == 4
    net, periodogram, music = map(float, scores[-1])  # the per cent missed
    assert music < periodogram < 25
    assert net < 25
    assert (tmp_path / "lines.png").exists()


@pytest.mark.slow
def test_a_study_writes_the_rows_that_its_page_shows(run, monkeypatch, tmp_path):
    compare = torch_iista.comparison.compare

    def tiny(out, configs, options, **others):
        sizes = {"m": 24, "n": 48, "density": 0.05, "validation_size": 16, "test_size": 16}
        small = {"trainer.max_steps": 2, "model.depth": 2, "data": options["data"] | sizes}
        return compare(tmp_path / "runs", configs, options | small, jobs=1, **others)

    monkeypatch.syspath_prepend(ROOT / "training" / "studies")
    monkeypatch.setattr("comparisons.compare", tiny)
    monkeypatch.setattr("pages.DOCS", shutil.copytree(ROOT / "docs", tmp_path / "docs"))
    run(ROOT / "training" / "studies" / "ablation.py", "__main__")
    shown, written = (
        re.findall(r"(?m)^\|(.*?)\|(.*)", page.read_text("utf-8").split("<!-- ablation -->")[1])
        for page in (ROOT / "docs" / "results.md", tmp_path / "docs" / "results.md")
    )
    assert [label for label, _ in written] == [label for label, _ in shown]
    assert written[:2] == shown[:2]
    assert written[2:] != shown[2:]
    assert all(re.fullmatch(r"( −?\d+\.\d \|){2}", cells) for _, cells in written[2:5])


def test_the_readme_lists_every_script():
    readme = (ROOT / "training" / "README.md").read_text(encoding="utf-8")
    assert [script.name for script in SCRIPTS if f"{script.name}`" not in readme] == []
