import html
import json
import os
import re
import select
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from msgspec.structs import replace

from testbed.analysis.summary import analyse
from testbed.report.figures import plots
from testbed.report.page import write_report
from testbed.runs.records import Event, Failure
from tests.testbed.runs.modelled import modelled_round, stored

MARKUP = '<img src="missing.png" onerror="document.title=1"><script>x()</script> {{ 7 * 7 }}'
ALGORITHM = r"_my$\frac$ <b>実験.py:gains"
FIGURES = ["sinr", "measured-predicted", "time", "distribution", "account", "relays"]
FIGURES += ["ber", "health", "constellation"]
# Chromium takes commands on descriptor 3 and answers on 4, so the test opens no port.
WITH_PIPES = "import os, sys; os.dup2(0, 3); os.dup2(1, 4); os.execv(sys.argv[1], sys.argv[1:])"


@contextmanager
def browser(chromium, profile):
    """Yield a function that calls the DevTools protocol, and the list of events seen so far."""
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--host-resolver-rules=MAP * ~NOTFOUND", "--remote-debugging-pipe"),
        f"--user-data-dir={profile}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
    ]
    process = subprocess.Popen(
        [sys.executable, "-c", WITH_PIPES, chromium, *flags, "about:blank"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        bufsize=0,
    )
    messages, pending = [], bytearray()
    deadline = time.monotonic() + 180

    def wait_for(key, value):
        while not (found := [message for message in messages if message.get(key) == value]):
            assert select.select([process.stdout], [], [], max(deadline - time.monotonic(), 0))[0]
            chunk = process.stdout.read(1 << 20)
            assert chunk, "Chromium ended"
            *whole, pending[:] = (pending + chunk).split(b"\0")
            messages.extend(json.loads(message) for message in whole)
        return found[0]

    def call(method, session=None, **params):
        number = sum("id" in message for message in messages) + 1
        command = {"id": number, "method": method, "params": params}
        command |= {"sessionId": session} if session else {}
        process.stdin.write(json.dumps(command).encode() + b"\0")
        return wait_for("id", number)["result"]

    with process:
        try:
            yield call, wait_for, messages
            call("Browser.close")
            process.wait(30)
        finally:
            process.kill()


def renamed(record):
    first, *rest = record.measurements
    return replace(record, measurements=(replace(first, algorithm=ALGORITHM), *rest))


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """A run in which every piece of text tries to be markup."""
    fail = {"smmsec-g": Failure(kind="late", node="<i>relay", reason=MARKUP)}
    rounds = [renamed(modelled_round(i, fail=fail if i == 2 else None)) for i in range(6)]
    event = Event(time_unix_s=1.8e9, round=2, kind="lost", node=None, text=MARKUP)
    folder = tmp_path_factory.mktemp("page") / "run"
    return write_report(stored(folder, rounds, name=MARKUP, notes=MARKUP, events=[event]).folder)


def test_chromium_shows_every_figure_with_no_error_and_no_request(page, tmp_path, require):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "needs Chromium")
    alone = tmp_path / "alone.html"
    shutil.copy(page, alone)
    with browser(chromium, tmp_path / "profile") as (call, wait_for, messages):
        target = call("Target.createTarget", url="about:blank")["targetId"]
        session = call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
        for domain in ("Page", "Network", "Log", "Runtime"):
            call(f"{domain}.enable", session)
        call("Page.navigate", session, url=alone.as_uri())
        wait_for("method", "Network.requestWillBeSent")
        script = """new Promise(done => document.readyState == 'complete' ? done() : onload = done)
            .then(() => ({
                images: [...document.images].map(i => [i.parentNode.id, i.naturalWidth > 1000]),
                planted: document.querySelectorAll('script, i, td b').length,
                text: document.body.innerText,
            }))"""
        shown = call(
            "Runtime.evaluate", session, expression=script, awaitPromise=True, returnByValue=True
        )["result"]["value"]
    assert shown["images"] == [[name, True] for name in FIGURES]
    assert shown["planted"] == 0
    assert shown["text"].count(MARKUP) == 4
    for phrase in (ALGORITHM, "Nothing was on the air", "17 valid and 1 failed"):
        assert phrase in shown["text"]
    requests = [
        message["params"]["request"]["url"]
        for message in messages
        if message.get("method") == "Network.requestWillBeSent"
    ]
    assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
    complaints = ("Log.entryAdded", "Runtime.exceptionThrown", "Network.loadingFailed")
    assert [message for message in messages if message.get("method") in complaints] == []


def test_every_figure_is_saved_as_png_and_pdf(page):
    for name in FIGURES:
        assert (page.parent / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (page.parent / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    assert not list(page.parent.glob(".report-*"))


def test_the_sweep_figure_draws_the_summarys_numbers(tmp_path):
    points = [{"snr_db": snr, "inr_db": inr} for snr in (20.0, 0.0, 10.0) for inr in (0.0, 10.0)]
    rounds = [
        modelled_round(index, point=points[index // 3], algorithms=("consensus",), offset_db=-2)
        for index in range(18)
    ]
    run = stored(tmp_path / "run", rounds)
    plot = next(plots(run, *analyse(run)))
    assert [axes.get_title() for axes in plot.figure.axes] == ["inr_db = 0", "inr_db = 10"]
    axes = plot.figure.axes[1]
    marks, line = axes.containers[0][0], axes.lines[0]
    assert list(marks.get_xdata()) == [0, 10, 20]
    here = [[r.measurements[0] for r in rounds[start : start + 3]] for start in (9, 15, 3)]
    means = [sum(m.reception.sinr_db for m in point) / 3 for point in here]
    assert list(marks.get_ydata()) == pytest.approx(means)
    assert line.get_ydata() == pytest.approx([sum(m.ideal_sinr_db for m in p) / 3 for p in here])


def test_a_run_without_rounds_reports_its_cause(tmp_path, cli):
    stored(tmp_path / "run", [], status="failed", cause="relay2 & relay3 never came.")
    assert cli("report", "run").stdout.strip() == "run/report.html"
    text = html.unescape((tmp_path / "run/report.html").read_text())
    assert "relay2 & relay3 never came." in text
    assert "No round was completed" in text


def test_a_run_in_which_everything_failed_counts_the_failures(tmp_path):
    rounds = [modelled_round(index, fail="sounding") for index in range(2)]
    text = write_report(stored(tmp_path / "run", rounds, status="interrupted").folder).read_text()
    assert "Interrupted: 2 rounds, 0 valid and 6 failed" in text
    assert "No pilot was heard." in text
    assert re.findall(r'<figure id="(.*?)"', text) == ["time", "health"]


@pytest.mark.filterwarnings("error")
def test_an_odd_run_is_drawn_without_a_warning(tmp_path):
    late = {"consensus": Failure(kind="late", node=None, reason="Late.")}
    how = {"relays": 12, "sources": 1, "algorithms": ("consensus", "smmsec-g"), "fail": late}
    rounds = [modelled_round(i, point={"relay_sets": "a+$b$" * (i + 1)}, **how) for i in range(2)]
    text = write_report(stored(tmp_path / "run", rounds).folder).read_text()
    assert re.findall(r'<figure id="(.*?)"', text) == ["sweep", *FIGURES[1:]]
