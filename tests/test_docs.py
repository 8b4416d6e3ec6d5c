"""The manual's code runs, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
#: The languages of fences. `python3` marks code that needs a download, such as a language model.
RUN, NOT_RUN = {"python", "py"}, {"python3", "sh", "yaml", "text"}
each_page = pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda page: page.name
)


@each_page
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    blocks = re.findall(r"^```(\w+)\n(.*?)^```$", text, re.S | re.M)
    assert text.count("```") == 2 * len(blocks), "a broken fence would hide its example"
    assert {language for language, _ in blocks} <= RUN | NOT_RUN
    code = "\n".join(code for language, code in blocks if language in RUN)
    exec(compile(code, page.name, "exec"), {"__name__": "__main__"})


@each_page
def test_links_lead_to_files(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.S | re.M)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@each_page
def test_the_scripts_and_configs_that_it_names_exist(page):
    paths = re.findall(r"\b(?:training|configs)/[\w/]+\.\w+", page.read_text("utf-8"))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_each_table_that_a_script_rewrites_has_its_markers():
    scripts = "".join(path.read_text("utf-8") for path in ROOT.glob("training/**/*.py"))
    tables = re.findall(r'publish\(\s*"(\w+\.md)",\s*"([^"]+)"', scripts)
    assert tables
    for page, name in tables:
        assert (ROOT / "docs" / page).read_text("utf-8").count(f"<!-- {name} -->") == 2, name
