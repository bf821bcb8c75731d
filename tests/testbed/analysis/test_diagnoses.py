"""How evidence becomes a diagnosis. test_planted_faults.py has the same from samples."""

import json
import math

import pytest
from msgspec.structs import replace

from testbed.analysis.diagnoses import diagnose
from testbed.report.json_output import run_document
from testbed.report.terminal import print_summary
from testbed.runs.evidence import (
    BurstEvidence,
    Distortions,
    IdleCarrier,
    LinkEvidence,
    NodeEvidence,
    Term,
)
from testbed.runs.records import Failure, NodeCalibration, Repeat
from tests.testbed.analysis.tracked import tracked_round
from tests.testbed.runs.modelled import scenario_for, stored

CLEAN = [tracked_round(index) for index in range(6)]
RELAYS = [f"relay{m}" for m in range(1, 5)]
LINKS = [(s, r) for s in ("source1", "source2") for r in RELAYS]
LINKS += [(relay, "destination") for relay in RELAYS]


def found(rounds):
    return diagnose(scenario_for(rounds), rounds)


def named(rounds):
    return {each.cause: each.node for each in found(rounds)}


def distorted(record, loss_db, term=None, sigma=50):
    """Every burst loses this much, to noise that one fitted term explains, or that none does."""

    def burst(measurement):
        old = measurement.reception
        more = (10 ** (loss_db / 10) - 1) * (old.noise + old.interference)
        terms = {term: Term(share=more / (old.noise + more), sigma=sigma)} if term else {}
        evidence = BurstEvidence(distortions=Distortions(**terms))
        new = replace(old, sinr_db=old.sinr_db - loss_db, noise=old.noise + more, evidence=evidence)
        return replace(measurement, reception=new)

    return replace(record, measurements=tuple(map(burst, record.measurements)))


def with_links(record, term, level_db, faulty):
    links = {sender: {} for sender, _ in LINKS}
    for link in LINKS:
        terms = {term: Term(power=10 ** (level_db / 10), sigma=20)} if faulty(*link) else {}
        links[link[0]][link[1]] = LinkEvidence(snr=100, distortions=Distortions(**terms))
    nodes = {name: NodeCalibration(evidence=NodeEvidence(links=own)) for name, own in links.items()}
    return replace(record, calibration=nodes)


def repeated(record, kind, node):
    failure = Failure(kind=kind, node=node, reason=f"It was {kind}.")
    return replace(record, repeats=(Repeat(part="data", algorithm=None, failure=failure),))


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("image", "iq-image"),
        ("echo", "multipath"),
        ("compression", "compression"),
        ("settling", "settling"),
        ("phase_noise", "oscillator"),
    ],
)
def test_a_distortion_is_priced_and_a_small_one_is_no_cause(term, cause):
    (diagnosis,) = found([distorted(record, 3, term) for record in CLEAN])
    assert diagnosis.cause == cause
    assert diagnosis.cost_db == pytest.approx(3, abs=0.15)
    assert found([distorted(record, 0.2, term) for record in CLEAN]) == ()


def test_noise_that_no_term_explains_came_from_outside():
    assert named([distorted(record, 4) for record in CLEAN]) == {"outside-interference": None}


@pytest.mark.parametrize(
    ("faulty", "node"),
    [
        (lambda sender, listener: sender == "relay3", "relay3"),
        (lambda sender, listener: sender == "source2", "source2"),
        (lambda sender, listener: listener == "destination", "destination"),
        (lambda sender, listener: "relay2" in (sender, listener), "relay2"),
        (lambda sender, listener: True, None),
    ],
)
def test_the_pilots_name_the_node_even_when_the_prediction_was_met(faulty, node):
    rounds = [with_links(record, "compression", -18, faulty) for record in CLEAN]
    assert named(rounds) == {"compression": node}
    assert (node or "each radio") in found(rounds)[0].advice
    assert named([with_links(record, "compression", -40, faulty) for record in CLEAN]) == {}


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("late", {"slow-host": "relay2"}),
        ("samples-lost", {"slow-host": "relay2"}),
        ("interference", {"outside-interference": None}),
        ("clipped", {"compression": "relay2"}),
    ],
)
def test_a_fault_that_a_repeat_survived_is_named_unless_it_happened_once(kind, expected):
    assert named([repeated(record, kind, "relay2") for record in CLEAN]) == expected
    assert named([repeated(CLEAN[0], kind, "relay2"), *CLEAN[1:]]) == {}


@pytest.mark.parametrize(
    ("sender", "power", "expected"),
    [
        ("relay4", 2.0, {"idle-carrier": "relay4"}),
        ("relay4", 0.02, {}),
        (None, 2.0, {"outside-interference": None}),
    ],
)
def test_a_tone_in_the_silence_is_ours_or_somebody_elses(sender, power, expected):
    tone = IdleCarrier(offset_hz=900, power=power, sender=sender)
    heard = {"destination": NodeCalibration(evidence=NodeEvidence(carriers=(tone,)))}
    assert named([replace(record, calibration=heard) for record in CLEAN]) == expected


def test_compare_shows_diagnoses_and_repeats_without_the_truth(tmp_path, capsys):
    rounds = [repeated(distorted(record, 6, "image"), "late", "relay1") for record in CLEAN]
    rounds = [replace(record, truth=None) for record in rounds]
    run = stored(tmp_path / "run", rounds, nodes=scenario_for(rounds).roster)
    document = json.loads(run_document(run))
    summary = document["summary"]
    assert [(d["cause"], d["node"]) for d in summary["diagnoses"]] == [
        ("iq-image", None),
        ("slow-host", "relay1"),
    ]
    assert {row["account"]["diagnosis"] for row in document["rows"]} == {"iq-image"}
    assert [(r["part"], r["kind"], r["count"]) for r in summary["repeats"]] == [("data", "late", 6)]
    assert math.isclose(document["rows"][0]["age_s"], 0.027)
    print_summary(run)
    text = capsys.readouterr().out
    for phrase in ("slow-host at relay1", "loop.lead_s", "It was late.", "median age", "27.0"):
        assert phrase in text
