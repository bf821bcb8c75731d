import json

import numpy as np
import pytest

from nodes.conformance import check_radio
from nodes.radio import RadioFault


def failures(findings):
    return {finding.check: finding.detail for finding in findings if not finding.passed}


@pytest.mark.parametrize(("role", "checks"), [("source", 7), ("relay", 13), ("destination", 9)])
@pytest.mark.parametrize("driver", ["sim", "uhd", "bladerf", "lime", "limesuiteng", "other"])
def test_every_radio_conforms(request, tcxo_bench, driver, role, checks):
    if driver != "sim":
        request.getfixturevalue("module")
    findings = check_radio(lambda: tcxo_bench.open(driver, role), transmit=True)
    assert failures(findings) == {}
    assert len(findings) == checks
    assert tcxo_bench.status(role).peak < 1e-6


@pytest.mark.usefixtures("module")
def test_a_bladerf_x40_conforms_in_every_role_with_a_caution_for_a_relay(tcxo_bench):
    for role in ("destination", "source", "relay"):
        findings = check_radio(lambda role=role: tcxo_bench.open("bladerf1", role), transmit=True)
        assert failures(findings) == {}
        assert ("1 MHz apart" in findings[0].detail) == (role == "relay")


def test_nothing_is_sent_unless_asked(tcxo_bench):
    before = tcxo_bench.status("relay").bursts
    assert not failures(check_radio(lambda: tcxo_bench.open("sim", "relay"), transmit=False))
    assert tcxo_bench.status("relay").bursts == before


class Broken:
    """A good radio with one method replaced."""

    def __init__(self, radio, name, method):
        self._radio = radio
        setattr(self, name, lambda *arguments: method(radio, *arguments))

    def __getattr__(self, name):
        return getattr(self._radio, name)


def ignoring_faults(radio, start, samples):
    try:
        radio.transmit(start, samples)
    except RadioFault:
        return


def receiving_at_once(radio, _, count):
    return radio.receive(radio.now() + 3000, count)


@pytest.mark.parametrize(
    ("name", "method", "check"),
    [
        ("now", lambda radio: np.int64(radio.now()), "clock"),
        ("receive", lambda radio, start, n: radio.receive(start, min(n, 9000)), "receives"),
        ("receive", lambda radio, *window: radio.receive(*window).astype(complex), "receives"),
        ("receive", lambda radio, *window: 0 * radio.receive(*window), "fresh samples"),
        (
            "receive",
            lambda radio, start, n: np.arange(n, dtype=np.complex64),
            "fresh samples",
        ),
        ("receive", receiving_at_once, "receives on time"),
        ("receive", receiving_at_once, "late receive"),
        ("set_rx_gain", lambda radio, gain_db: gain_db, "receive gain"),
        ("set_rx_gain", lambda radio, gain_db: min(max(gain_db, 0), 76), "receive gain"),
        ("transmit", ignoring_faults, "late transmit"),
        ("transmit", lambda radio, start, samples: None, "transmits"),
        ("transmit", lambda radio, start, samples: 1 / 0, "two bursts"),
        ("close", lambda radio: None, "closes"),
        ("close", lambda radio: None, "opens again"),
    ],
)
def test_a_broken_radio_fails_the_check_for_its_fault(tcxo_bench, name, method, check):
    findings = check_radio(
        lambda: Broken(tcxo_bench.open("sim", "relay"), name, method), transmit=True
    )
    assert check in failures(findings)


@pytest.mark.usefixtures("module")
def test_the_command_checks_a_device_and_transmits_only_when_told(tcxo_bench, cli):
    command = ("conform", tcxo_bench.args("lime", "relay"), "--carrier-hz", "915e6")
    before = tcxo_bench.status("relay").bursts
    assert "ok       late receive" in cli(*command).stdout
    assert tcxo_bench.status("relay").bursts == before
    findings = json.loads(cli(*command, "--transmit", "--json").stdout)["findings"]
    assert {finding["check"]: finding["verdict"] for finding in findings}["turnaround"] == "ok"
    assert tcxo_bench.status("relay").bursts > before


@pytest.mark.usefixtures("module")
def test_the_command_fails_a_device_that_loses_samples(tcxo_bench, cli):
    args = tcxo_bench.args("uhd", "relay", "fault=gap,at=2")
    done = cli("conform", args, "--carrier-hz", "915e6", status=1)
    assert "problem  receives          overflow" in done.stdout
    assert "The radio failed: receives." in done.stderr


def test_the_command_needs_a_usable_carrier(cli):
    assert "--carrier-hz" in cli("conform", "driver=null", status=2).stderr
    done = cli("conform", "driver=null", "--carrier-hz", "nan", status=2)
    assert "--carrier-hz is out of range" in done.stderr
