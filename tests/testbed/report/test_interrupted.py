"""Ctrl-C or `kill` comes while a report or an export is being written."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from nodes.errors import InputError
from testbed.report.export import export_run
from testbed.report.page import write_report
from tests.testbed.runs.modelled import modelled_round, stored

FILE_CALLS = (os.mkdir, os.open, os.replace, os.rmdir, os.unlink)


@contextmanager
def ctrl_c_at(moment):
    """Interrupt just before or just after one call that changes a folder. Yields those so far."""
    passed = []

    def watch(_frame, event, function):
        if event in ("c_call", "c_return") and function in FILE_CALLS:
            passed.append((event, function.__name__))
            if len(passed) == moment:
                raise KeyboardInterrupt

    sys.setprofile(watch)
    try:
        yield passed
    finally:
        sys.setprofile(None)


def interrupted_at_each_moment(write, result):
    """Interrupt `write` at every moment in turn, and yield what its folder then has more."""
    before = set(result.parent.iterdir())
    write()  # so that no import is among the calls
    result.unlink()
    with ctrl_c_at(None) as moments:
        write()
    assert moments
    for number, moment in enumerate(moments, 1):
        result.unlink(missing_ok=True)
        with pytest.raises(KeyboardInterrupt), ctrl_c_at(number):
            write()
        yield moment, set(result.parent.iterdir()) - before


def test_a_report_leaves_no_draft_whenever_ctrl_c_comes(tmp_path):
    stored(tmp_path / "run", [])
    page = tmp_path / "run/report.html"
    for moment, left in interrupted_at_each_moment(lambda: write_report(page.parent), page):
        assert left <= {page}, moment
        assert not left or page.read_text().rstrip().endswith("</html>")


def test_an_export_is_whole_or_absent_whenever_ctrl_c_comes(tmp_path):
    stored(tmp_path / "run", [modelled_round(index) for index in range(2)])
    whole, out = tmp_path / "whole.csv", tmp_path / "out.csv"
    export_run(tmp_path / "run", whole)
    for moment, left in interrupted_at_each_moment(lambda: export_run(tmp_path / "run", out), out):
        assert left <= {out}, moment
        assert not left or out.read_bytes() == whole.read_bytes(), moment


# Runs a command that sends itself a signal as soon as it has opened the named file for writing.
SIGNALLED = """
import io, os, sys
from testbed.cli.main import main
number, name = int(sys.argv.pop(1)), sys.argv.pop(1)
def opening(path, mode="r", *rest, real=io.open, **options):
    file = real(path, mode, *rest, **options)
    if "w" in mode and str(path).endswith(name):
        os.kill(os.getpid(), number)
    return file
io.open = opening
main()
"""


def signalled(folder, number, name, *arguments):
    command = [sys.executable, "-P", "-c", SIGNALLED, str(int(number)), name, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("report.html", ["report", "run"]), ("out.csv", ["export", "run", "--out", "out.csv"])],
)
def test_sigterm_leaves_nothing_behind(tmp_path, name, arguments):
    stored(tmp_path / "run", [])
    before = set(tmp_path.rglob("*"))
    done = signalled(tmp_path, signal.SIGTERM, name, *arguments)
    assert (done.returncode, done.stderr.strip()) == (130, "Interrupted.")
    assert set(tmp_path.rglob("*")) == before


def test_kill_9_leaves_no_part_of_an_export_under_its_name(tmp_path):
    stored(tmp_path / "run", [modelled_round(0)])
    done = signalled(tmp_path, signal.SIGKILL, "out.csv", "export", "run", "--out", "out.csv")
    assert done.returncode == -signal.SIGKILL
    assert not (tmp_path / "out.csv").exists()


def test_a_file_that_appears_during_an_export_is_kept(tmp_path, monkeypatch):
    stored(tmp_path / "run", [modelled_round(0)])
    out = tmp_path / "out.csv"

    def write_beside_another_program(path, *_):
        path.write_text("ours")
        out.write_text("theirs")

    monkeypatch.setattr("testbed.report.export.write_csv", write_beside_another_program)
    with pytest.raises(InputError, match="already exists"):
        export_run(tmp_path / "run", out)
    assert out.read_text() == "theirs"
