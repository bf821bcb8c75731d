import csv

import numpy as np
import pytest

from testbed.files.tables import write_csv


def written(tmp_path, *cells, delimiter=","):
    write_csv(tmp_path / "t.csv", ["=head"] * len(cells), [cells])
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def test_numbers_stay_numbers_and_gaps_are_empty(tmp_path):
    row = written(tmp_path, -3, -1 / 3, np.float64(-2.5), np.int64(-7), None, np.nan, -np.inf)[1]
    assert row == ["-3", "-0.3333333333333333", "-2.5", "-7", "", "", ""]


def test_plain_text_is_unchanged(tmp_path):
    cells = ["max-sinr", 'a "b", c', "Büro\n2", "relay1+relay2"]
    assert written(tmp_path, *cells)[1] == cells


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "\t=A1", "x;=A1", "\r=A1"]
)
def test_no_cell_starts_a_formula_in_any_locale(tmp_path, text, delimiter):
    cells = [cell for row in written(tmp_path, 1, text, delimiter=delimiter) for cell in row]
    assert not any(cell.strip().startswith(tuple("=+-@")) for cell in cells)
    assert written(tmp_path, text)[1][0].replace("'", "") == text
