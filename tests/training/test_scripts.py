"""Every script imports as it would when run, and training/README.md lists it."""

import re
import runpy
import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest

ROOT = Path(__file__).parents[2]
SCRIPTS = sorted(ROOT.glob("training/**/*.py"))
#: Imports of what the extra `dev` leaves out. Stand-ins take their place.
OPTIONAL = re.compile(
    r"(?m)^(?:from|import) "
    r"((?:alphacsc|sae_lens|spams|sporco|transformers|wfdb|torch_iista.saelens)\S*)"
)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_it_imports(script, monkeypatch):
    monkeypatch.syspath_prepend(script.parent)
    for each in SCRIPTS:
        for name in OPTIONAL.findall(each.read_text(encoding="utf-8")):
            monkeypatch.setitem(sys.modules, name, MagicMock())
    assert any(map(callable, runpy.run_path(str(script)).values()))


def test_the_readme_lists_every_script():
    readme = (ROOT / "training" / "README.md").read_text(encoding="utf-8")
    assert [script.name for script in SCRIPTS if f"{script.name}`" not in readme] == []
