"""The quick writer of tables against the plain one."""

import numpy as np

from analysis.files.tables import read_table, write_table
from analysis.output.large_tables import cells_of, write_blocks
from analysis.output.matrix_files import write_matrix

EDGES = [0, -0.0, 1, -1, 0.5, 0.1, 1e-4, 1e-5, 0.999999996, 9.99999996e-5, 9.9999999e-5, 9.95, 10]
EDGES += [1e-100, 1.5e-300, 5e-324, 1.0001, 0.10000001, 1e9, -123.456, np.nan, np.inf, -np.inf]


def test_the_text_is_that_of_the_plain_writer(tmp_path):
    rng = np.random.default_rng(0)
    spread = rng.standard_normal(6000) * 10.0 ** rng.integers(-320, 12, 6000)
    values = np.r_[EDGES, spread, rng.uniform(-1, 1, 6000), rng.uniform(-1, 1, 2000).round(4)]
    names = rng.choice(["=1+1", "é\tü", 'a "b"', "", "plain"], len(values))
    columns = [names, values, values > 0, np.arange(len(values)), values.astype(np.float32)]
    headings = ["+name", "value", "flag", "count", "single"]
    write_table(tmp_path / "plain.tsv", headings, zip(*columns, strict=True))
    halves = [[cells_of(each[part]) for each in columns] for part in (np.s_[:99], np.s_[99:])]
    write_blocks(tmp_path / "quick.tsv", headings, halves)
    plain, quick = ((tmp_path / f"{each}.tsv").read_bytes() for each in ("plain", "quick"))
    assert quick.split(b"\n") == plain.split(b"\n")


def test_a_matrix_of_several_blocks_is_read_back(tmp_path):
    matrix = np.random.default_rng(1).uniform(-1, 1, (200, 200))
    names = [f"-region {each}" for each in range(200)]
    write_matrix(tmp_path / "matrix.tsv", names, matrix)
    table = read_table(tmp_path / "matrix.tsv")
    assert list(table.columns[1:]) == [row[0] for row in table.rows] == names
    np.testing.assert_allclose(np.array([row[1:] for row in table.rows], float), matrix, rtol=1e-7)
