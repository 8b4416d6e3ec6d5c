"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
#: Every other page must have an example, so that a broken fence cannot pass for a working one.
WITHOUT_CODE = {
    "api.md",
    "index.md",
    "language_model.md",  # its examples need a model and its texts, so are fenced as python3
    "results.md",
    "dictionary_rivals.md",
    "speed.md",
    "study.md",
    "examples.md",
}
each_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)


@each_page
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```py(?:thon)?\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    assert bool(blocks) == (page.name not in WITHOUT_CODE)
    exec(compile("\n".join(blocks), page.name, "exec"), {"__name__": "__main__"})


@each_page
def test_links_lead_to_files(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.S | re.M)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
