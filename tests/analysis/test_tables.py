import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ammust import InputError
from analysis.files.tables import read_table, write_table
from analysis.timeseries.confounds import read_confounds

PLAIN = "région\tcsf\n0.5\t-1.25\nn/a\t1e-05\n1.5\t3\n"
SAVED_AS = {
    "tsv": PLAIN.encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "code page": PLAIN.encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "commas": PLAIN.replace("\t", ", ").encode(),
    "spaces": PLAIN.replace("\t", "   ").encode(),
    "decimal commas": PLAIN.replace("\t", ";").replace(".", ",").encode(),
    "quoted decimal commas": 'région,csf\n"0,5","−1,25"\n,1E-05\n"1,5",3\n'.encode(),
    "declared": ("sep=|\n" + PLAIN.replace("\t", "|")).encode(),
    "title and blanks": ("Run 1\t\t\n\t\t\n" + PLAIN.replace("\n", "\t\n\n")).encode(),
    "row numbers": ",région,csf\n0,0.5,-1.25\n1,,1e-05\n2,1.5,3\n".encode(),
}


@pytest.fixture
def file(tmp_path):
    def holding(content):
        path = tmp_path / "table.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return holding


@pytest.mark.parametrize("form", SAVED_AS)
def test_spreadsheets_save_the_same_confounds(file, form):
    confounds = read_confounds(file(SAVED_AS[form]), [], 3)
    assert confounds.names == ("région", "csf")
    assert confounds.values.tolist() == [[0.5, -1.25], [1, 1e-5], [1.5, 3]]
    assert any("encoding" in each for each in confounds.assumptions) == (form == "code page")


@pytest.mark.parametrize(
    ("text", "columns", "rows"),
    [
        ("path\nmy data/a.h5\nb, c.h5\n", ("path",), [["my data/a.h5"], ["b, c.h5"]]),
        ("fd\n0,5\n0,25\n", ("fd",), [["0,5"], ["0,25"]]),
        ("path,tr\na.h5\nb.h5,2\n", ("path", "tr"), [["a.h5", ""], ["b.h5", "2"]]),
        ("path,tr\na.h5\nb.h5\n", ("path", "tr"), [["a.h5", ""], ["b.h5", ""]]),
    ],
)
def test_lone_columns_and_short_rows(file, text, columns, rows):
    table = read_table(file(text))
    assert (table.columns, table.rows) == (columns, rows)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.text("=+-@'\"\t\r\n ;,|#1aé", min_size=1), min_size=1, max_size=3))
def test_text_reads_back_as_it_was(tmp_path_factory, cells):
    path, columns = tmp_path_factory.getbasetemp() / "back.tsv", tuple("abc"[: len(cells)])
    write_table(path, columns, [cells, cells])
    table = read_table(path)
    assert (table.columns, table.rows) == (columns, [cells, cells])


def test_formulas_are_written_as_text_and_numbers_as_numbers(tmp_path):
    row = ["=1+1", "-left", -0.5, np.float32("nan"), None, np.True_, 3]
    write_table(tmp_path / "t.tsv", list("abcdefg"), [row])
    written = (tmp_path / "t.tsv").read_text().splitlines()[1]
    assert written == "'=1+1\t'-left\t-0.5\tn/a\tn/a\ttrue\t3"


def test_fmriprep_default_patterns_and_gaps(file):
    motion = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    names = ["global_signal", "csf", "white_matter", *motion, "trans_x_derivative1", "empty"]
    rows = [[str(frame)] * 9 + [step, "n/a"] for frame, step in enumerate(["n/a", "4", "6"])]
    path = file("\n".join("\t".join(row) for row in [names, *rows]))
    assert read_confounds(path, [], 3).names == (*motion, "white_matter", "csf")
    chosen = read_confounds(path, ["trans_x*", "CSF", "trans_x", "empty"], 3)
    assert chosen.names == ("trans_x", "trans_x_derivative1", "csf")
    assert chosen.values[:, 1].tolist() == [4, 4, 6]
    assert "trans_x_derivative1 (1)" in chosen.assumptions[0] and "empty" in chosen.assumptions[1]


def test_motion_file_keeps_its_first_row(file):
    path = file("# 3dvolreg\n  1.0e-02  -2.0  0\n  3.0e-02   4.0  0\n")
    assert read_confounds(path, [], 2).values.tolist() == [[0.01, -2, 0], [0.03, 4, 0]]
    assert read_confounds(path, ["2"], 2).values.tolist() == [[-2], [4]]


@pytest.mark.parametrize(
    ("content", "columns", "message"),
    [
        ("a\n1\n2\n3\n", [], "3 rows of values, but the run has 2 frames"),
        ("trans_x\n1\n2\n", ["trans_q"], "No column .* trans_x"),
        ("a\tb\n1\t2\n#DIV/0!\t3\n", [], "Value 2 of column 'a'"),
        ("a\tb\n1,234\t2\n5.5\t3\n", [], "grouping of thousands"),
        ("a\tb\n1\t2\t3\n4\t5\n", [], "3 cells"),
        ("a\tb\nn/a\t1\nn/a\t2\n", ["a"], "no numbers"),
        (b"PK\x03\x04", [], "workbook"),
        (bytes(range(256)), [], "not a table of text"),
        ("\n\n", [], "empty"),
    ],
)
def test_bad_confounds(file, content, columns, message):
    with pytest.raises(InputError, match=message):
        read_confounds(file(content), columns, 2)
