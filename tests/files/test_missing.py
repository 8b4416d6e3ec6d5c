"""Missing measurements, and the masks that mark them."""

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torch_iista.files.arrays import ReadOptions, read_mask, read_signals

_ = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, length, **options):
        (tmp_path / "y.csv").write_text(text)
        return read_signals(tmp_path / "y.csv", length, ReadOptions(**options), missing=True)

    return read


@pytest.mark.parametrize("marker", ["", " ", '""', "NaN", "NA", "n/a", "#N/A", "null", "-", "?"])
def test_markers_are_read_as_nan(read, marker):
    result = read(f"{marker},.5,2\n3,4,{marker}\n", 3)
    np.testing.assert_array_equal(result, [[_, 0.5, 2], [3, 4, _]])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",.5,2\n,3,4\n", [[_, 0.5, 2], [_, 3, 4]]),
        (".5,,2\n3,,4\n", [[0.5, _, 2], [3, _, 4]]),
        (".5,2,\n3,4,\n", [[0.5, 2, _], [3, 4, _]]),
        (".5,2,,\n3,4,,\n", [[0.5, 2, _], [3, 4, _]]),
        (".5,2,7,\n3,,4,\n", [[0.5, 2, 7], [3, _, 4]]),
        ("a,b,,c\n.5,,,2\n", [[0.5, _, 2]]),
        ("\t\t.5\n", [[_, _, 0.5]]),
        (",,\n.5,2,3\n\n,,\n,,\n", [[_] * 3, [0.5, 2, 3], [_] * 3, [_] * 3]),
        ("Title,,\n,,\na,b,c\n,,\n.5,2,3\n", [[_] * 3, [0.5, 2, 3]]),
        ("name,a,b,c\nx,,,\n,,,\ny,.5,2,3\n", [[_] * 3, [0.5, 2, 3]]),
        ("NA,NA,NA,x\n.5,2,3,y\n", [[_] * 3, [0.5, 2, 3]]),
        ("a,b,c\n,mV,mV\n.5,,3\n", [[0.5, _, 3]]),
        (",,0\n,.5,2\n", [[_, _, 0], [_, 0.5, 2]]),
        (".5\n\n2\n", [[0.5, _, 2]]),
        ("v\n\n.5\n\n", [[_, 0.5, _]]),
        ("a;b;c;kind\n1,5;;;run 0\n;;;run 1\n;;;run 2\n;;;run 3\n", [[1.5, _, _]] + [[_] * 3] * 3),
        (".5,2\n,\n3,\n,\n", [[0.5, _, 3], [2, _, _]]),
        (".5,\n2,\n3,\n", [[0.5, 2, 3], [_] * 3]),
    ],
)
def test_empty_rows_and_columns_keep_their_place(read, text, expected):
    np.testing.assert_array_equal(read(text, 3), expected)


@pytest.mark.parametrize(
    ("text", "option", "value", "expected"),
    [
        (",.5,2,\n", "skip_columns", "COLUMNS", [[0.5, 2, _]]),
        ("a,b,c\n-,-,-\n.5,2,3\n", "skip_lines", 2, [[0.5, 2, 3]]),
        ("a,b,c\n-,-,-\n.5,2,3\n", "skip_lines", 1, [[_] * 3, [0.5, 2, 3]]),
        ("Title,,\n,,\n.5,2,3\n", "skip_lines", 2, [[0.5, 2, 3]]),
        ("Title,,\n,,\n.5,2,3\n", "skip_lines", 1, [[_] * 3, [0.5, 2, 3]]),
        ("Title\n\n.5\n2\n\n", "skip_lines", 2, [[0.5, 2, _]]),
        ("x,,,\ny,.5,2,3\n", "header", "false", [[_] * 3, [0.5, 2, 3]]),
        (",0,1\n.5,2,3\n", "header", "false", [[_, 0, 1], [0.5, 2, 3]]),
    ],
)
def test_a_gap_that_could_be_padding_is_asked_about(read, text, option, value, expected):
    with pytest.raises(ValueError, match=f"--read.{option} {value}"):
        read(text, 3)
    answer = {option: {"COLUMNS": 1, "false": False}.get(value, value)}
    np.testing.assert_array_equal(read(text, 3, **answer), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (".5,inf,\n", "line 1, column 2 is 'inf'"),
        (".5,2,3\n4,oops,\n", "line 2, column 2 is 'oops'"),
        (".5 2 3\n4   5\n", "line 2 has 2 cells"),
        (".5,2,3\n4,5", "line 2 has 2 cells"),
    ],
)
def test_what_is_not_a_missing_value_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text, 3)


@settings(max_examples=200)
@given(
    signals=arrays(
        float,
        st.tuples(st.integers(1, 3), st.just(4)),
        elements=st.sampled_from([_, _, 0.0, 1.0, -2.5]),
    ).filter(lambda signals: not np.isnan(signals).all()),
    in_columns=st.booleans(),
    delimiter=st.sampled_from(",;\t"),
    marker=st.sampled_from(["", "NA"]),
    header=st.sampled_from([None, "{}", "c{}"]),
    index=st.sampled_from([None, "{}", "r{}"]),
)
def test_a_table_with_gaps_is_read_exactly_or_asked_about(
    tmp_path_factory, signals, in_columns, delimiter, marker, header, index
):
    table = signals.T if in_columns else signals
    rows = [[marker if np.isnan(value) else repr(value) for value in row] for row in table.tolist()]
    if index and header:
        rows = [[index.format(i), *row] for i, row in enumerate(rows)]
    if header:
        rows.insert(0, [""] * bool(index) + [header.format(j) for j in range(table.shape[1])])
    path = tmp_path_factory.getbasetemp() / "gaps.csv"
    path.write_text("".join(delimiter.join(row) + "\n" for row in rows))
    try:
        result = read_signals(path, 4, missing=True)
    except ValueError as error:
        assert "could" in str(error)
    else:
        np.testing.assert_array_equal(result, signals)


def saved_in_binary_formats(folder, array):
    np.save(folder / "a.npy", array)
    np.savez(folder / "a.npz", array)
    scipy.io.savemat(folder / "a.mat", {"a": array})
    torch.save(torch.tensor(array), folder / "a.pt")
    return sorted(folder.iterdir())


def test_binary_formats_may_hold_nan_but_no_infinity(tmp_path):
    for path in saved_in_binary_formats(tmp_path, signals := np.array([[0.5, _, 2]])):
        np.testing.assert_array_equal(read_signals(path, 3, missing=True), signals)
    for path in saved_in_binary_formats(tmp_path, np.array([[_, -np.inf, 2]])):
        with pytest.raises(ValueError, match=r"column 2 .* is -inf"):
            read_signals(path, 3, missing=True)


MASK = np.array([[False, True, True], [True, False, True]])


@pytest.mark.parametrize(
    "text",
    [
        "0,1,1\n1,0,1\n",
        "0,1\n1,0\n1,1\n",
        "0.0 1.0 1.0\n1.0 0.0 1.0\n",
        "FALSE;TRUE;TRUE\nTRUE;FALSE;TRUE\n",
        "name,a,b,c\nx,false,true,true\ny,true,false,true\n",
        "0,1,2\nFalse,True,True\nTrue,False,True\n",
        ",0,1,2\n0,False,True,True\n1,True,False,True\n",
        "0,1,2\n0,1,1\n1,0,1\n",
        "0,1\nFalse,True\nTrue,False\nTrue,True\n",
        "0,1\n0,1\n1,0\n1,1\n",
    ],
)
def test_masks_in_text(tmp_path, text):
    (tmp_path / "mask.csv").write_text(text)
    np.testing.assert_array_equal(read_mask(tmp_path / "mask.csv", 3), MASK, strict=True)


def test_masks_in_binary_formats(tmp_path):
    for path in saved_in_binary_formats(tmp_path, MASK):
        np.testing.assert_array_equal(read_mask(path, 3), MASK, strict=True)
    np.save(path := tmp_path / "a.npy", [1, 0.5, 0])
    with pytest.raises(ValueError, match=r"entry 2 of signal 1 .* is 0\.5"):
        read_mask(path, 3)
