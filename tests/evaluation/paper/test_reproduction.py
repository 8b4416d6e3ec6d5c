import json

import pytest
from matplotlib.image import imread

from torch_iista.evaluation.paper import reproduce, runs


def test_it_prints_and_writes_the_table_and_figures(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(runs, "MAX_ITER", 150)
    (tmp_path / "table1.json").write_text("earlier")
    reproduce(tmp_path, problems=1, overwrite=True)
    rows = json.loads((tmp_path / "table1.json").read_text())["rows"]
    row = next(row for row in rows if (row["m"], row["algorithm"]) == (210, "AD-FISTA"))
    assert len(rows) == 16 and row["convergence"] == pytest.approx(80, rel=0.2)
    line = f"210 AD-FISTA {row['convergence']:.1f} 80.0 {row['support']:.1f} 16.7"
    assert line in " ".join(capsys.readouterr().out.split())
    figures = [imread(path) for path in tmp_path.glob("*.png")]
    assert len(figures) == 6 and all(figure.std() > 0.05 for figure in figures)


@pytest.mark.parametrize("name", ["table1.json", "m150_errors.png"])
def test_earlier_results_are_kept(name, tmp_path):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(FileExistsError, match=name):
        reproduce(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"problems": 0}, "at least 1"), ({"problems": 10**7}, "limit"), ({"seed": -1}, "seed")],
)
def test_bad_arguments_are_named(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        reproduce(tmp_path, **arguments)
