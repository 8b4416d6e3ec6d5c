import codecs
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from torch_iista.files.arrays import ReadOptions, read_matrix, read_signals

TABLE = [[0.5, -1.25, 3.0], [1234.5, 0.001, -7.75]]
CLEAN = "0.5,-1.25,3.0\n1234.5,0.001,-7.75\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace(",", " ")


def with_index(*names, table=CLEAN, delimiter=","):
    return "".join(f"{a}{delimiter}{b}\n" for a, b in zip(names, table.splitlines(), strict=True))


def with_labels(*labels):
    return "".join(f"{a},{b}\n" for a, b in zip(CLEAN.splitlines(), labels, strict=True))


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


SAME = {
    "clean": CLEAN,
    "byte-order mark": codecs.BOM_UTF8 + CLEAN.encode(),
    **{code: f"é,b,c\n{CLEAN}".encode(code) for code in ["utf-16", "utf-16-le", "utf-16-be"]},
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": f"Größe;µ;…\n{GERMAN}".encode("cp1252"),
    "shift-jis": f"表,ポ,値\n{CLEAN}".encode("shift-jis"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "empty rows": "\n" + CLEAN.replace("\n", "\n \n,,\n"),
    "tabs, names with spaces": "a 1\tb 2\tc 3\n" + CLEAN.replace(",", "\t"),
    "aligned": "   0.5   -1.25\t3.0\n1234.5    0.001  -7.75  \n",
    "space after comma": CLEAN.replace(",", ", "),
    "tab after comma": CLEAN.replace(",", ",\t"),
    "decimal commas": GERMAN,
    "decimal commas, spaces": GERMAN.replace(";", " "),
    "decimal commas, quoted": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "semicolons, points": CLEAN.replace(",", ";"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "empty first column": with_index("", ""),
    "minus sign": CLEAN.replace("-", "−"),
    "fortran": CLEAN.replace("0.001", "1.0D-03"),
    "header": f'a,"b, c",d\n{CLEAN}',
    "header with units": f"400nm,410nm,420nm\n{CLEAN}",
    "row of units": f"a,b,c\n-,mV,mV\n{CLEAN}",
    "title": f"Measurements, 2024\n\n{CLEAN}",
    "notes and header": f"Run 7,,\nSamples,2,\n,,\na,b,c\n{CLEAN}",
    "long title, spaces": f"The results of run 7 in May\n{SPACED}",
    "excel's sep line": f"sep=;\n{GERMAN}",
    "title, spaces, index": "The results of run 7 in May\n a b c\n"
    + with_index(0, 1, table=SPACED, delimiter=" "),
    "savetxt comments": f"# 1 2 3\n{SPACED}# the end\n",
    "pandas": ",0,1,2\n" + with_index(0, 1),
    "pandas, no index": f"0,1,2\n{CLEAN}",
    "pandas, title": f"My three words\n0 1 2\n{SPACED}",
    "pandas, names": ",a,b,c\n" + with_index(17, 4),
    "pandas, dates": ",a,b,c\n" + with_index("2024-01-01", "2024-01-02"),
    "pandas, named index": "id,0,1,2\n" + with_index(17, 4),
    "pandas, saved twice": ",Unnamed: 0,0,1,2\n" + with_index("0,0", "1,1"),
    "pandas, spaces": " 0 1 2\n" + with_index(0, 1, table=SPACED, delimiter=" "),
    "pandas, german": ";0;1;2\n" + with_index(0, 1, table=GERMAN, delimiter=";"),
    "row names": "name,a,b,c\n" + with_index("first", "v1.2"),
    "r": '"V1" "V2" "V3"\n' + with_index('"1"', '"2"', table=SPACED, delimiter=" "),
    "labels last": "a,b,c,kind\n" + with_labels("cat", "dog"),
    "labels last, no header": with_labels("cat", "dog"),
    "labels last, no name": ",a,b,c,\n" + with_index(17, 4, table=with_labels("cat", "dog")),
    "labels last, spaces": with_labels("cat", "dog").replace(",", " "),
    "labels last, pandas": "0,1,2,kind\n" + with_labels("cat", "dog"),
    "labels on both sides, pandas": ",0,1,2,kind\n" + with_index(0, 1, table=with_labels("x", "y")),
    "labels last, wavelengths": "400,410,420,label\n" + with_labels("cat", "dog"),
    "labels last, r": '"a" "b" "c" "kind"\n'
    + with_index('"1"', '"2"', table=with_labels('"x"', '"y"').replace(",", " "), delimiter=" "),
    "two columns of labels": "name,site,a,b,c\n" + with_index("x,north", "y,south"),
    "two columns of labels, no header": with_index("x,north", "y,3b"),
    "dates and times": "day,at,a,b,c\n" + with_index("31.01.2024,9:30", "01.02.2024,10:00"),
    "labels with long numbers": with_labels("batch 202401311200000", "batch 202402011200000"),
    "labels with spaces, tabs": with_index("run 7", "run 9").replace(",", "\t"),
    "labels in the middle": CLEAN.replace(".5,", ".5,ok,"),
    "remark on the first row": "a,b,c,remark\n" + with_labels('"odd, 1,5"', ""),
    "remark on the last row": "a,b,c,remark\n" + with_labels("", "odd"),
    "padded names": with_index("x\0\0", "yz\0"),
    "a name is missing": "name,a,b,c\n" + with_index("x", ""),
    "line break in a name": 'name,a,b,"c\n(mV)"\n' + with_index('"x\n1,2,3"', "y"),
    **{
        f"units {units}": f"a,b,c\n{units}\n{CLEAN}"
        for units in ["-,-,-", "mV,-,-", ",mV,mV", "mV,,", "1,mV,s", "1/s,%,°C", "[1],(s),10^3 m"]
    },
    "units, index": ",a,b,c\n,-,mV,\n" + with_index(17, 4),
    "units, names": "name,a,b,c\nunit,-,-,-\n" + with_index("x", "y"),
    "units, numbered header": f"0,1,2\nmV,mV,-\n{CLEAN}",
    "groups above the header": f",Right,\na,b,c\n{CLEAN}",
    "sodium": f"Na,K,Ca\n{CLEAN}",
    "empty column": CLEAN.replace(".5,", ".5,,"),
    "empty column, header": "a,,b,c\n" + CLEAN.replace(".5,", ".5,,"),
    "thousands, commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands, commas, tabs": CLEAN.replace(",", "\t").replace("1234", "1,234"),
    **{f"thousands, {mark!r}": GERMAN.replace("1234", f"1{mark}234") for mark in ". \xa0\u202f'’"},
    "thousands, spaces, tabs": GERMAN.replace(";", "\t").replace("1234", "1 234"),
    "brackets": re.sub(r"-([\d.]+)", r"(\1)", CLEAN),
    "brackets, german": re.sub(r"-([\d,]+)", r"(\1)", GERMAN),
    "minus last": re.sub(r"-([\d.]+)", r"\1-", CLEAN),
    "full-width digits": CLEAN.replace("0.5", "０．５"),
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_table_read_alike(save, form):
    assert read_matrix(save(SAME[form], "TABLE.CSV")).tolist() == TABLE


@pytest.mark.parametrize(
    ("text", "place", "answers"),
    [
        (
            "1,5\n2,25\n",
            "line 1",
            {"decimal comma": [[1.5], [2.25]], "delimiter comma": [[1, 5], [2, 25]]},
        ),
        (
            "1,234;5\n",
            "line 1, column 1",
            {"decimal comma": [[1.234, 5]], "decimal point": [[1234, 5]]},
        ),
        (
            "5;1.234\n",
            "line 1, column 2",
            {"decimal comma": [[5, 1234]], "decimal point": [[5, 1.234]]},
        ),
        ('"1,234",5\n', "line 1, column 1", {"decimal point": [[1234, 5]]}),
        ("a,b\n1,234.5,.5\n", "line 2 .* thousands", {"delimiter comma": [[1, 234.5, 0.5]]}),
        ("(1),(2)\n.5,(.5)\n", "line 1", {"header true": [[0.5, -0.5]]}),
        (",400,410\nx,.5,.25\n", "line 1", {"header true": [[0.5, 0.25]]}),
        (".5,1A\n.25,2B\n", "line 1, column 2", {"skip_columns 2": [[0.5], [0.25]]}),
        (".5,cat\n.25,7\n", "line 1, column 2", {"skip_columns 2": [[0.5], [0.25]]}),
        (
            "0,1,2\n7,8,9\n",
            "line 1",
            {"header true": [[7, 8, 9]], "header false": [[0, 1, 2], [7, 8, 9]]},
        ),
        ("1,2,3\n.5,.5,.5\n", "line 1", {"header true": [[0.5] * 3]}),
        ("0\n0.5\n", "line 1", {"header true": [[0.5]], "header false": [[0], [0.5]]}),
        (
            "0,.5\n1,.25\n",
            "line 1",
            {"index true": [[0.5], [0.25]], "index false": [[0, 0.5], [1, 0.25]]},
        ),
        ("t,a\n1,.5\n2,.25\n", "line 2", {"index true": [[0.5], [0.25]]}),
        (",400,410\n7,.5,.25\n", "line 1, column 1 is empty", {"header true": [[0.5, 0.25]]}),
        ("Year,2024\n.5,.25\n", "line 1, column 1", {"skip_lines COUNT": [[0.5, 0.25]]}),
        ("Run 3 today\n1 2 4\n", "line 1, column 1", {"skip_lines COUNT": [[1, 2, 4]]}),
        ("t,a\n0,.5\n", "line 2", {"index true": [[0.5]], "index false": [[0, 0.5]]}),
    ],
)
def test_ambiguity_names_the_place_and_options_that_settle_it(save, text, place, answers):
    with pytest.raises(ValueError, match=place) as refusal:
        read_matrix(save(text), flag="data.read")
    for answer, expected in answers.items():
        assert f"--data.read.{answer}" in str(refusal.value)
        name, value = answer.split()
        options = ReadOptions(
            **{name: {"true": True, "false": False, "COUNT": 1}.get(value, value)}
        )
        assert read_matrix(save(text), options).tolist() == expected


@pytest.mark.parametrize(
    "bad", ["", "NaN", "-inf", "n/a", "#DIV/0!", "1e999", "1_0", "O.5", "(-2)"]
)
@pytest.mark.parametrize("row", [0, 1])
@pytest.mark.parametrize("column", [0, 2])
def test_a_bad_cell_is_placed_wherever_it_is(save, bad, row, column):
    cells = [line.split(",") for line in CLEAN.splitlines()]
    cells[row][column] = bad
    with pytest.raises(ValueError, match=f"line {row + 1}, column {column + 1} is"):
        read_matrix(save("\n".join(map(",".join, cells))))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"NA,NA,NA\n{CLEAN}", "line 1, column 1 is 'NA'"),
        ("name,a,b,c\nx,1.5,,\ny,1,2,3\n", "line 2, column 3 is empty"),
        ("x,1.5,,\ny,1,2,3\nz,1,2,3\n", "line 1, column 3 is empty"),
        ("x,NA,NA\ny,1,2\nz,1,2\n", "line 1, column 2 is 'NA'"),
        ("0,1,2\n.5,.2,\n.5,.4,\n", "line 2, column 3 is empty"),
        ("a,b\nNA,NA\n.5,2\n", "line 2, column 1 is 'NA'"),
        ("a,b\n.5,NA\n.5,NA\n", "line 2, column 2 is 'NA'"),
        ("x,y,NA,NA\nz,w,.5,2\n", "line 1, column 3 is 'NA'"),
        ("NA,NA,x\n.5,2,y\n", "line 1, column 1 is 'NA'"),
        ("a,b\n.5,USD 1.50\n.5,USD 2.50\n", "line 2, column 2"),
        ("a,b\n.5,5%\n.5,7%\n", "line 2, column 2"),
        ("1.5 + 2i\n2.5 + 3i\n", "line 1, column 2"),
        ("0.5;2\n0,5;3\n", "line 2, column 1 is '0,5', but the table's decimal mark is '.'"),
        ('.5,"12,34.5"\n', "line 1, column 2"),
        ('v\n1.5\n""\n2.5\n', "line 3, column 1 is empty"),
        ("1.5.2\n2.5\n", "line 1, column 1"),
        (f"{CLEAN}1,2,3,4\n", "line 3 has 4 cells"),
        (f"{CLEAN}1,2", "line 3, column 3 is empty"),
        (f"{CLEAN}Total\n", "line 3, column 1"),
        ("a,b,c\n.5,2", "line 2, column 3 is empty"),
        ("1:2\n3:4\n", "line 1"),
        ("a,b,c\n", "no row of numbers"),
        ("\n\n", "no numbers"),
        ("", "is empty"),
        (b"PK\x03\x04\x14\0\0\0\x08\0\xff\xfe", "not plain text"),
        (CLEAN.encode("utf-16")[:-1], "--read.encoding"),
        (f"{CLEAN}\x1b[2J,1,2", re.escape(r"'\x1b[2J'")),
    ],
)
def test_a_faulty_table_is_refused(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(save(content))


def test_header_option_never_takes_a_row_of_data_for_a_header_that_is_there(save):
    assert read_matrix(save(f"a,b,c\n{CLEAN}"), ReadOptions(header=True)).tolist() == TABLE
    with pytest.raises(ValueError, match="skip_lines 1"):
        read_matrix(save(f"# a b c\n{SPACED}"), ReadOptions(header=True))


def test_given_delimiter_and_encoding(save):
    path = save(CLEAN.replace(",", ":").encode("cp037"))
    assert read_matrix(path, ReadOptions(delimiter=":", encoding="cp037")).tolist() == TABLE


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"1,250,000","2,345"\n', [[1250000, 2345]]),
        ("1.250.000\t2.345\n", [[1250000, 2345]]),
        ('"12,34,567.5","(1,234)"\n', [[1234567.5, -1234]]),
        ('"1,200",7\n35,8\n', [[1200, 7], [35, 8]]),
        ("1.234;0,5\n", [[1234, 0.5]]),
        ("1.234;0.5\n", [[1.234, 0.5]]),
        ("1,5 100,5\n", [[1.5, 100.5]]),
        ("5 100 200\n", [[5, 100, 200]]),
    ],
)
def test_other_numbers_show_what_groups_thousands(save, text, expected):
    assert read_matrix(save(text)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "news"),
    [
        ("a,b,c,remark\n" + with_labels("", ""), "'remark' is empty"),
        ("a,b,c,label\n" + with_labels(3, 0), "'label' was taken for labels"),
        ("sample_id,a,b,c\n" + with_index(1, 2), "'sample_id' was taken for labels"),
    ],
)
def test_a_doubtful_column_is_left_out_aloud_unless_the_length_confirms_it(save, text, news):
    with pytest.warns(UserWarning, match=news):
        assert read_matrix(save(text)).tolist() == TABLE
    with warnings.catch_warnings(action="error"):
        assert read_signals(save(text), 3).tolist() == TABLE


def test_a_doubtful_column_is_kept_when_it_is_needed(save):
    path = save("a,b,c,label\n" + with_labels(3, 0))
    assert read_signals(path, 4)[:, 3].tolist() == [3, 0]
    assert read_matrix(path, ReadOptions(index=False))[:, 3].tolist() == [3, 0]
    assert read_matrix(save("a,b,c,target\n" + with_labels(0.5, 2)))[:, 3].tolist() == [0.5, 2]
    with pytest.raises(ValueError, match="line 2, column 4 is empty"):
        read_signals(save("a,b,c,d\n" + with_labels("", "")), 4)


def test_columns_are_skipped_by_name_or_number(save):
    path = save(",t,a,b,c,age\n" + with_index(",9.5", ",8.5", table=with_labels(30, 40)))
    assert read_matrix(path, ReadOptions(skip_columns="2, age")).tolist() == TABLE
    with pytest.raises(ValueError, match=r"no column '7'.*from 1 to 6"):
        read_matrix(path, ReadOptions(skip_columns=7))


def test_a_row_of_totals_is_left_out_only_if_it_adds_up(save):
    table = with_index("x", "y")
    with pytest.warns(UserWarning, match="line [34] sums up"):
        path = save(f"{table}Total,1235,-1.25,-4.75\nMean,617.5,-0.62,-2.38\n")
        assert read_matrix(path).tolist() == TABLE
    assert read_matrix(save(f"{table}total,1,2,3\n")).tolist() == [*TABLE, [1, 2, 3]]


def test_small_integers_are_data(save):
    assert read_matrix(save("1,2,3\n4,5,6\n")).tolist() == [[1, 2, 3], [4, 5, 6]]
    assert read_matrix(save("100,200,300\n")).tolist() == [[100, 200, 300]]


def test_signal_length_settles_numeric_labels(save):
    assert read_signals(save(with_index(0, 1)), 3).tolist() == TABLE
    assert read_signals(save("0.5,0.25,cat\n"), 2).tolist() == [[0.5, 0.25]]
    assert read_signals(save("0\n0.5\n0.25\n"), 2).tolist() == [[0.5, 0.25]]
    assert read_signals(save("0\n0.5\n0.25\n"), 3).tolist() == [[0, 0.5, 0.25]]
    with pytest.raises(ValueError, match=r"--read\.index"):
        read_signals(save(with_index(0, 1)), 2)


def test_complex_cells_of_numpy_and_matlab(save):
    expected = [[3, 0], [1 - 2j, 0.5j]]
    np.savetxt(path := save(""), expected)
    assert read_matrix(path).tolist() == expected
    assert read_matrix(save("3,0\n1-2i,0+0.5i\n")).tolist() == expected


@settings(max_examples=150)
@given(
    table=arrays(
        float,
        array_shapes(min_dims=2, max_dims=2, max_side=4),
        elements=st.floats(allow_nan=False, allow_infinity=False)
        | st.sampled_from([0.0, 1.0, 2.0]),
    ),
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]),
    # The second title is wider than any table: one that has a number and lines up is refused.
    title=st.sampled_from(["", "Results\n", "Run 3 of the second day\n\n"]),
    header=st.sampled_from([None, "{}", "c{}"]),
    index=st.booleans(),
)
def test_a_saved_table_is_read_exactly_or_asked_about(
    tmp_path_factory, table, marks, title, header, index
):
    delimiter, decimal = marks
    rows = [[repr(value).replace(".", decimal) for value in row] for row in table.tolist()]
    if index and (header or len(rows) > 1):
        rows = [[str(i), *row] for i, row in enumerate(rows)]
    if header:
        rows.insert(0, [""] * index + [header.format(j) for j in range(table.shape[1])])
    path = tmp_path_factory.getbasetemp() / "property.csv"
    path.write_text(title + "\n".join(map(delimiter.join, rows)))
    try:
        result = read_matrix(path)
    except ValueError as error:
        assert "could" in str(error)
    else:
        assert result.tolist() == table.tolist()
