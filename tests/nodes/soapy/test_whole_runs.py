"""Whole experiments, with every agent on the real library and the driver module."""

import json
import signal
import statistics
import subprocess
import sys
import time

import pytest

from nodes.children import start_child, stop_children
from nodes.keys import make_keys
from testbed.runs.reader import open_run

pytestmark = pytest.mark.usefixtures("module")

DRIVERS = ("uhd", "bladerf", "lime")
NETWORK = "[network]\nrelays = 2\nsources = 2\n"
SMALL = f'algorithms = ["consensus", "max-sinr"]\n{NETWORK}'


@pytest.fixture
def run(cli, tmp_path):
    def run(driver, rounds, faults=None, tables=SMALL, status=0, **extra):
        extra |= {node: f"fault={args}" for node, args in (faults or {}).items()}
        planted = ", ".join(f'{node} = "{args}"' for node, args in extra.items())
        (tmp_path / "s.toml").write_text(
            f'rounds = {rounds}\n{tables}[sim]\nradios = "tcxo"\nsoapy = "{driver}"\n'
            f"soapy_args = {{ {planted} }}\n"
        )
        done = cli("run", "s.toml", "--out", "run", status=status)
        return done.stderr if status else json.loads(cli("compare", "run", "--json").stdout)

    return run


def errors_db(rows):
    valid = [row for row in rows if row["measured_sinr_db"] is not None]
    return [abs(row["measured_sinr_db"] - row["ideal_sinr_db"]) for row in valid]


def assert_no_wrong_sinr(result):
    # Sound bursts are off by tenths of a dB. One that lacks a relay or slips is off by several.
    assert result["status"] == "complete"
    assert max(errors_db(result["rows"])) < 1


def failures(result, folder):
    """The node, kind and reason of all that failed, whether or not a repeat then made up for it."""
    repeated = [repeat.failure for each in open_run(folder).rounds() for repeat in each.repeats]
    rows = [row for row in result["rows"] if row["failure"]]
    return [(failure.node, failure.kind, failure.reason) for failure in repeated] + [
        (row["failure_node"], row["failure"], row["reason"]) for row in rows
    ]


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_short_run_measures_what_the_model_gives_despite_faults_that_are_handled(run, driver):
    handled = {
        "source1": "held-sample",
        "relay1": "leftovers,every=1",
        "relay2": "held-sample",
        "destination": "leftovers,every=2",
    }
    result = run(driver, 2, handled)
    assert len(errors_db(result["rows"])) == 4
    assert_no_wrong_sinr(result)


@pytest.mark.slow
@pytest.mark.parametrize("radio", ["rtlsdr", "hackrf", "pluto"])
def test_a_destination_without_timestamps_measures_within_1_db_of_the_model(run, radio):
    result = run("uhd", 4, destination=f"imitate={radio}")
    assert len(errors_db(result["rows"])) == 8
    assert_no_wrong_sinr(result)


@pytest.mark.slow
@pytest.mark.parametrize("radio", ["x300", "limesuiteng"])
def test_a_source_a_relay_and_the_destination_may_be_of_another_kind(run, radio):
    kinds = dict.fromkeys(("source1", "relay1", "destination"), f"imitate={radio}")
    result = run("uhd", 2, tables=f"{SMALL}[radio]\ncarrier_hz = 900e6\n", **kinds)
    assert len(errors_db(result["rows"])) == 4
    assert_no_wrong_sinr(result)


@pytest.mark.slow
def test_a_destination_whose_synthesiser_misses_the_carrier_still_measures_the_model(run):
    # An X310 is 6.1 kHz off here, and its sample clock does not share that error.
    tables = f"{SMALL}[radio]\ncarrier_hz = 915e6\n"
    result = run("uhd", 2, tables=tables, destination="imitate=x300")
    assert len(errors_db(result["rows"])) == 4
    assert_no_wrong_sinr(result)


@pytest.mark.slow
def test_an_rtl_sdr_that_loses_samples_too_often_to_calibrate_again_still_measures(run):
    result = run("uhd", 4, destination="imitate=rtlsdr,fault=silent-loss,at=3,every=4")
    assert len(errors_db(result["rows"])) == 8
    assert_no_wrong_sinr(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "node", "fault", "kind", "words"),
    [
        *((driver, "relay1", "late-transmit", "late", "after its time") for driver in DRIVERS),
        ("bladerf", "source2", "late-transmit", "late", "after its time"),
        ("uhd", "destination", "late-receive", "late", "time to receive had passed"),
        ("bladerf", "relay2", "underflow", "samples-lost", "ran dry"),
        ("uhd", "relay1", "overflow", "samples-lost", "overflow"),
        ("lime", "destination", "gap", "samples-lost", "timestamp"),
        ("bladerf", "relay1", "wild-timestamp", "samples-lost", "timestamp"),
        ("lime", "relay2", "hidden-loss", "samples-lost", "status reported a loss"),
        ("bladerf", "destination", "stall", "samples-lost", "in time"),
    ],
)
def test_a_fault_is_recorded_with_its_reason_and_spoils_no_measurement(
    run, tmp_path, driver, node, fault, kind, words
):
    # A fault in a round's calibration would restart the round, which is stored without a repeat.
    # Four algorithms make the rounds long enough for most of the faults to strike after it.
    tables = f'algorithms = ["consensus", "lmmsec-g", "smmsec-g", "max-sinr"]\n{NETWORK}'
    result = run(driver, 2, {node: f"{fault},at=8,every=7"}, tables)
    found = failures(result, tmp_path / "run")
    assert any((who, what) == (node, kind) and words in why for who, what, why in found), found
    assert_no_wrong_sinr(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "node"), [("uhd", "relay1"), ("bladerf", "destination"), ("lime", "source1")]
)
def test_a_run_outlasts_an_unplugged_device(run, driver, node):
    result = run(driver, 4, {node: "unplug,at=12,for_s=0.1"})
    lost = [event for event in result["events"] if event["kind"] == "lost"]
    assert [event["node"] for event in lost] == [node]
    assert "Check its cable" in lost[0]["text"]
    assert len(errors_db(result["rows"])) == 8
    assert_no_wrong_sinr(result)


@pytest.mark.slow
def test_a_node_whose_radio_blocks_for_longer_than_the_silence_is_not_lost(run):
    tables = f"{SMALL}[control]\nsilence_s = 3\n"
    result = run("uhd", 2, {"relay1": "slow-activation,at=5,for_s=4"}, tables)
    assert not [event for event in result["events"] if event["kind"] == "lost"]
    assert len(errors_db(result["rows"])) == 4
    assert_no_wrong_sinr(result)


def test_a_run_names_every_radio_whose_settings_do_not_hold(run):
    faults = {"source2": "high-gain", "relay1": "clamped-rate", "destination": "stuck-agc"}
    error = run("bladerf", 1, faults, status=1)
    assert "source2: the transmit gain reads back as 6 dB" in error
    assert "relay1: the radio runs at 1041667 S/s, not the 1000000 S/s" in error
    assert "destination: automatic gain stays on" in error


CONTROLLER = """
import pathlib, sys
from nodes import messages as m
from nodes.radio import RadioSettings
from testbed.control.fleet import Fleet
from testbed.control.observer import Observer
from testbed.control.run import gather

settings = RadioSettings(role="source", carrier_hz=915e6, sample_rate_hz=1e6, args=sys.argv[2])
with Fleet("tcp://127.0.0.1:*", pathlib.Path(sys.argv[1]), {"source": settings}, 30) as fleet:
    print(fleet.address, flush=True)
    gather(fleet, 60, Observer())
    now = fleet.ask({"source": m.ReadClock()})["source"].result.tick
    order = m.Send(now + 10_000, 2000, "pilot", 256, 0, 0.25, (0.0, 0.0))
    print(type(fleet.ask({"source": order})["source"].result).__name__, flush=True)
    sys.stdin.read()
"""


def test_the_air_is_silent_after_a_lease_expires(bench, tmp_path):
    make_keys(tmp_path, ["source"])
    args = bench.args("lime", "source", "fault=stuck-carrier")
    command = [sys.executable, "-c", CONTROLLER, tmp_path, args]
    children = [subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)]
    controller = children[0]
    try:
        arguments = [
            *("node", "--name", "source", "--key", str(tmp_path / "source.key"), "--child"),
            *("--controller", controller.stdout.readline().decode().strip(), "--lease-s", "2"),
            *("--band-hz", "902e6", "928e6", "--max-tx-gain-db", "0"),
        ]
        children.append(start_child("relaybeam", arguments))
        assert controller.stdout.readline() == b"Sent\n"
        before = bench.status("source")
        assert (before.attached, before.tx_gain_db) == (True, 0)

        controller.send_signal(signal.SIGSTOP)
        deadline = time.monotonic() + 60
        while bench.status("source").attached and time.monotonic() < deadline:
            time.sleep(0.05)
        after = bench.status("source")
        assert (after.attached, after.radiating, after.bursts) == (False, False, before.bursts)
        assert children[1].poll() is None
        # The stuck carrier is there, and only the gain keeps it off the air.
        bench.open("sim", "source")
        assert bench.status("source").radiating
    finally:
        controller.kill()
        controller.stdout.close()
        stop_children(children)
    bench.release()
    bench.open("lime", "source").close()  # a sound device powers down, for the tests that follow


@pytest.mark.slow
@pytest.mark.timeout(1200)
@pytest.mark.parametrize("driver", DRIVERS)
def test_100_rounds_of_the_papers_network_are_within_0_4_db_of_ideal(run, driver):
    rows = run(driver, 100, tables="")["rows"]
    for algorithm in ("consensus", "lmmsec-g", "smmsec-g", "exhaustive", "max-sinr"):
        errors = errors_db([row for row in rows if row["algorithm"] == algorithm])
        print(f"{driver} {algorithm}: {statistics.median(errors):.3f} dB in {len(errors)} rounds")
        assert len(errors) >= 90
        assert statistics.median(errors) <= 0.4
