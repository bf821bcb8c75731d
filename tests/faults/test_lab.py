"""A lab's agents die, hang, come back and get in each other's way."""

import json
import signal

import pytest

from nodes.keys import make_keys
from testbed.control.observer import Observer
from testbed.control.run import Controller
from testbed.experiment.algorithms import Algorithms
from testbed.experiment.conduct import lab_fleet
from testbed.scenario.plan import plan_rounds
from tests.lab import TOLERANCE_DB, wait_until


def running(lab, *agent_flags):
    lab.all_agents(*agent_flags)
    controller = lab.controller()
    lab.more_rounds(controller, 1)
    return controller


def stop(lab, controller):
    """End an endless run without the wait for its report, and check every row."""
    controller.ctrl_c()
    wait_until(lambda: lab.stored().status == "interrupted", "the run's end")
    controller.kill()
    assert "Traceback" not in controller.output
    return lab.checked_rounds()


def stretches(values):
    return [value for i, value in enumerate(values) if i == 0 or value != values[i - 1]]


def test_a_killed_relay_is_left_out_and_taken_back_and_its_twins_are_refused(make_lab, cli):
    lab = make_lab(sources=2, relays=3)
    # Here the controller starts first, and elsewhere the agents do.
    controller = lab.controller()
    wait_until((lab.folder / "run").exists, "the controller")
    lab.all_agents()
    lab.more_rounds(controller, 1)
    lab.agents["relay2"].kill()
    controller.wait_for("relay2 is lost")
    lab.more_rounds(controller, 2)
    first = lab.agent("relay2")
    controller.wait_for("relay2 is back")
    for twin in [lab.agent("relay2"), lab.agent("relay2")]:
        assert "another agent named relay2 is running" in twin.ends(1)
    lab.more_rounds(controller, 2)
    assert first.running
    records = stop(lab, controller)
    assert stretches([record.available for record in records]) == [(0, 1, 2), (0, 2), (0, 1, 2)]
    assert lab.events("lost", "repeated", "returned", "refused") == [
        ("lost", "relay2"),
        ("repeated", None),
        ("returned", "relay2"),
        ("refused", "relay2"),
    ]
    short = sum(record.available == (0, 2) for record in records)
    told = " ".join(cli("compare", lab.folder / "run").stdout.split())
    assert f"lacked a relay: relay2 in {short} rounds" in told
    # Ctrl-C has turned the radios off, well before their leases would have.
    assert not any(radio.attached for radio in lab.air.status().radios.values())
    assert all(agent.running for name, agent in lab.agents.items() if name != "relay2")


@pytest.mark.parametrize("freezes", [1, pytest.param(6, marks=pytest.mark.slow)])
def test_a_frozen_relay_spoils_no_row_when_it_hangs_or_when_it_wakes(make_lab, freezes):
    lab = make_lab(sources=2, relays=3)
    controller = running(lab, "--lease-s", 60)
    for turn in range(1, freezes + 1):
        lab.agents["relay1"].signal(signal.SIGSTOP)
        controller.wait_for("relay1 is lost: it was silent", turn)
        lab.more_rounds(controller, 2)
        lab.agents["relay1"].signal(signal.SIGCONT)
        controller.wait_for("relay1 is back", turn)
        lab.more_rounds(controller, 2)
    present = stretches([record.available for record in stop(lab, controller)])
    assert present == [(0, 1, 2), *[(1, 2), (0, 1, 2)] * freezes]


@pytest.mark.slow
def test_a_burst_that_is_late_while_a_relay_wakes_is_played_again(make_lab):
    lab = make_lab(rounds=2)
    lab.all_agents("--lease-s", 60)
    records, repeats = [], []

    class Script(Observer):
        def finished(self, record, captures):
            records.append(record)
            lab.agents["relay2"].signal(signal.SIGSTOP)

        def happened(self, event):
            if event.kind == "repeated":
                repeats.append(event.text)
                lab.lay_air()

        def before_data(self, plan, sent_tick):
            if len(repeats) == 1:
                lab.agents["relay2"].signal(signal.SIGCONT)
                wait_until(lambda: fleet.muster()["relay2"].state == "queued", "relay2")
                lab.air.plant("relay1", "late")

    with lab_fleet(lab.scenario) as fleet:
        Controller(fleet, Algorithms(lab.scenario), Script()).run(plan_rounds(lab.scenario))
    assert len(repeats) == 2 and "relay2: it woke during the round" in repeats[1]
    assert [abs(lab.error_db(record)) < TOLERANCE_DB for record in records] == [True, True]


@pytest.mark.slow
def test_the_run_waits_for_its_source_its_destination_and_enough_relays(make_lab):
    lab = make_lab(selection__min_relays=2)
    controller = running(lab)
    for name in ("source1", "destination", "relay1"):
        lab.agents[name].kill()
        controller.wait_for(f"Waiting 600 s for {name}.")
        lab.agent(name)
        lab.more_rounds(controller, 2)
    assert {record.available for record in stop(lab, controller)} == {(0, 1)}


@pytest.mark.slow
def test_rounds_without_an_interferer_are_summarised_apart(make_lab, cli):
    lab = make_lab(sources=2, relays=2)
    controller = running(lab)
    lab.agents["source2"].kill()
    lab.more_rounds(controller, 4)
    lab.agent("source2")
    controller.wait_for("source2 is back")
    lab.more_rounds(controller, 2)
    records = stop(lab, controller)
    assert stretches([record.point for record in records]) == [{}, {"absent": "source2"}, {}]
    compared = json.loads(cli("compare", "run", "--json").stdout)
    assert [row["point"] for row in compared["rows"]] == [record.point for record in records]
    assert "source2" in cli("compare", "run").stdout
    assert "source2" in json.dumps(compared["summary"])
    cli("export", "run", "--format", "csv", "--out", "rows.csv")
    assert "source2" in (lab.folder / "rows.csv").read_text()
    cli("report", "run")


def test_a_start_that_times_out_names_every_missing_node_and_why(make_lab):
    lab = make_lab(relays=3, control__start_timeout_s=4)
    agents = [
        lab.agent("source1"),
        lab.agent("relay1", "--band-hz", 430e6, 440e6),
        lab.agent("relay2", "--max-tx-gain-db", -10),
    ]
    for agent in agents:
        agent.wait_for("Calling the controller")
    problems = lab.controller().ends(1).partition("These nodes are not ready")[2]
    assert "relay1: the signal would span 914.5 to 915.5 MHz, outside" in problems
    assert "relay2: a transmit gain of 0 dB is over this agent's limit of -10 dB" in problems
    assert "relay3: it has not connected" in problems
    assert "destination: it has not connected" in problems
    assert "source1" not in problems
    assert lab.stored().status == "failed"
    assert not any(radio.bursts for radio in lab.air.status().radios.values())


@pytest.mark.slow
def test_a_lab_is_resumed_after_kill_9_even_with_a_relay_gone(make_lab):
    lab = make_lab(relays=3, rounds=40, control__start_timeout_s=10)
    lab.all_agents("--lease-s", 3)
    for agent in lab.agents.values():
        agent.wait_for("Calling the controller")
    controller = lab.controller()
    lab.more_rounds(controller, 2)
    controller.kill()
    wait_until(lambda: not any(r.attached for r in lab.air.status().radios.values()), "silence")
    lab.agents["relay3"].kill()
    lab.controller("--resume").ends(0)
    records = lab.checked_rounds()
    assert len(records) == 40
    assert stretches([record.available for record in records]) == [(0, 1, 2), (0, 1)]


@pytest.mark.slow
@pytest.mark.usefixtures("real_time")
def test_on_the_wall_clock_a_killed_relay_or_controller_loses_no_committed_round(make_lab):
    # The margins are wide, since other tests share the machine. A late burst may still fail a row.
    slack = {"loop__lead_s": 0.15, "loop__forward_delay_s": 0.15, "loop__clock_error_s": 0.005}
    lab = make_lab(relays=3, sim__clock="wall", sim__radios="ideal", **slack)

    def committed():
        return [(r.index, r.time_unix_s, lab.error_db(r)) for r in lab.stored().rounds()]

    controller = running(lab)
    snapshots = [committed()]
    lab.agents["relay2"].kill()
    controller.wait_for("relay2 is lost")
    lab.more_rounds(controller, 2)
    snapshots.append(committed())
    controller.kill()
    lab.agent("relay2")
    resumed = lab.controller("--resume")
    lab.more_rounds(resumed, 3)
    resumed.kill()
    rows = committed()
    assert [index for index, _, _ in rows] == list(range(len(rows)))
    assert all(rows[: len(snapshot)] == snapshot for snapshot in snapshots)
    errors_db = [error_db for _, _, error_db in rows if error_db is not None]
    assert errors_db and max(map(abs, errors_db)) < TOLERANCE_DB
    present = [record.available for record in lab.stored().rounds() if record.available]
    assert (0, 2) in present and (0, 1, 2) in present


@pytest.mark.slow
def test_agents_with_bad_keys_are_told_so_and_disturb_nothing(make_lab):
    lab = make_lab()
    controller = running(lab)
    make_keys(lab.keys, ["relay9"])  # after the controller has read the folder
    make_keys(lab.folder / "foreign", ["relay1"])
    unlisted = lab.agent("relay9")
    foreign = lab.agent("relay1", "--key", "foreign/relay1.key")
    assert "refused the key of relay9" in unlisted.ends(1)
    controller.wait_for("Refused the unknown key")
    foreign.wait_for("made for another controller")
    lab.more_rounds(controller, 2)
    assert {record.available for record in stop(lab, controller)} == {(0, 1)}
    assert not lab.events("lost")
