import pytest

from benchmarks.adaptive import shortfalls_db


@pytest.mark.slow
def test_feedback_alone_brings_four_equal_relays_within_1_db_of_co_phased(tmp_path):
    (under_db,) = shortfalls_db(tmp_path, rounds=1)
    assert (under_db[:, 0] > 3).all()
    assert (abs(under_db[:, -1]) < 1).all()
