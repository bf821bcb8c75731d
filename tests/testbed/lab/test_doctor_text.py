import click
import pytest

from testbed.control.checkup import CheckResult
from testbed.lab.doctor_text import DoctorReport, as_json, as_text

CHECKS = "reachable", "radio", "noise floor", "clock", "turnaround", "links", "phase stability"


def lines_of(results, details=False):
    return click.unstyle(as_text(DoctorReport(results, False), details=details)).splitlines()


@pytest.mark.parametrize("count", [9, 81])
def test_a_lab_in_which_everything_fails_differently_fits_the_screen(count):
    results = [
        CheckResult(f"relay{n}", check, "problem", "It fails. " * 20, f"Mend {check} {n}.", "1 dB")
        for n in range(count)
        for check in CHECKS
    ]
    lines = lines_of(results)
    assert lines[0].startswith(f"{len(results)} of the checks found a problem")
    # The command adds the verdict again, as its error.
    assert len(lines) <= 43 and max(map(len, lines)) <= 100
    everything = " ".join(" ".join(lines_of(results, details=True)).split())
    assert all(result.fix in everything for result in results)


def test_nodes_that_need_one_fix_share_an_entry_and_failed_nodes_keep_their_rows():
    results = [CheckResult(f"relay{n}", "reachable", "ok", "Yes.") for n in range(30)]
    results += [CheckResult(f"relay{n}", "clock", "problem", f"{n} ms.", "Wait.") for n in (3, 29)]
    lines = lines_of(results)
    assert "Problem at relay3, relay29 (clock). relay3: 3 ms. Wait." in lines
    assert ["relay29", "problem"] in [line.split() for line in lines]


def test_a_radios_words_cannot_steer_the_terminal():
    words = "a\x1b[2J\nb"
    results = [
        CheckResult("relay1", "reachable", "ok", "Yes."),
        CheckResult("relay1", "radio", "problem", words, figure=words),
    ]
    for details in (False, True):
        assert "\x1b[2J" not in as_text(DoctorReport(results, False), details=details)


def test_a_warning_is_no_problem_and_stays_out_of_the_findings():
    results = [
        CheckResult("relay1", "reachable", "ok", "Yes."),
        CheckResult("relay1", "radio", "warning", "The lock cannot be read.", "Look."),
    ]
    assert lines_of(results)[0] == "No problem was found, but see the warning."
    document = as_json(DoctorReport(results, False))
    assert document["findings"] == [
        {"node": "relay1", "check": "reachable", "verdict": "ok", "detail": "Yes."}
    ]
    assert [each["detail"] for each in document["warnings"]] == ["The lock cannot be read. Look."]
