"""The relays' own consensus between real processes: its connections, and networks that fail."""

import itertools
import os
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import relaybeam
from tests.lab import TOLERANCE_DB, wait_until

RELAYS = ("relay1", "relay2", "relay3")


def connected_pairs(pids):
    """The pairs of these processes, by name, that have a TCP connection. Each counts once."""
    owners = {}
    for name, pid in pids.items():
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                owners[os.readlink(descriptor)] = name  # noqa: PTH115
    ends = {}
    for table in ("tcp", "tcp6"):
        for line in Path("/proc/net", table).read_text().splitlines()[1:]:
            _, here, there, state, *_, inode = line.split()[:10]
            if state == "01" and (owner := owners.get(f"socket:[{inode}]")):
                ends[here, there] = owner
    pairs = [(owner, ends.get((there, here))) for (here, there), owner in ends.items()]
    return sorted((a, b) for a, b in pairs if b and a < b)


def is_dialling(pid):
    """Whether a connection from this process's host waits for an answer to its SYN."""
    rows = Path(f"/proc/{pid}/net/tcp").read_text().splitlines()[1:]
    return any(row.split()[3] == "02" for row in rows)


@pytest.mark.slow
def test_a_line_of_five_relays_has_four_connections_and_follows_ideal(desk):
    (desk.folder / "line.toml").write_text(
        'rounds = 30\nalgorithms = ["consensus", "lmmsec-g", "smmsec-g"]\n'
        '[consensus]\nruns_on = "relays"\ntopology = "line"\n'
    )
    run = desk.start("run", "run", "line.toml", "--out", "run")
    desk.more_rounds(run, 1)
    relays = {name: pid for name, pid in run.children().items() if name.startswith("relay")}
    assert len(relays) == 5
    assert connected_pairs(relays) == list(itertools.pairwise(sorted(relays)))
    run.ends(0)
    rows = relaybeam.compare(desk.folder / "run")["rows"]
    assert all(row["agreement_s"] > 0 for row in rows)
    gaps_db = np.abs([row["measured_sinr_db"] - row["ideal_sinr_db"] for row in rows])
    medians_db = np.median(gaps_db.reshape(30, 3), axis=0)
    print(f"\nline of five: {medians_db.round(2)} dB")
    assert medians_db.max() <= 0.3


@pytest.mark.slow
def test_relays_on_hosts_of_their_own_agree_through_loss_a_death_and_a_split(
    make_network, make_lab
):
    network = make_network(("controller", *RELAYS))
    lab = make_lab(
        sources=2,
        relays=3,
        address=f"tcp://{network.address('controller')}:5750",
        algorithms=["consensus"],
        consensus__runs_on="relays",
        consensus__topology="line",
        consensus__delay_s=0.05,
    )

    def on(name):
        return {"prefix": network.on(name if name in RELAYS else "controller")}

    for name in lab.roles:
        lab.agent(name, **on(name))
    network.cut("relay1", other="relay2")
    checks = lab.start("doctor", "doctor", "lab.toml", "--details", **on("controller")).ends(1)
    assert "relay1 cannot reach relay2" in checks and "relay2 reaches relay3" in checks
    # Lost packets can hold a handshake up for seconds, and that edge is not broken.
    doctor = lab.start("doctor", "doctor", "lab.toml", "--details", **on("controller"))
    wait_until(lambda: is_dialling(lab.agents["relay1"].pid), "relay1 to dial")
    time.sleep(6)
    network.heal("relay1", other="relay2")
    assert "relay1 reaches relay2" in doctor.ends(0)

    network.lose_between(RELAYS, percent=10)
    controller = lab.controller(**on("controller"))
    lab.more_rounds(controller, 5)
    # The leader, relay2, has just sent its first proposal, and four more hops of 50 ms must follow.
    before = network.messages_between("relay3")
    wait_until(lambda: network.messages_between("relay3") > before, "an agreement to begin")
    lab.agents["relay2"].kill()
    controller.wait_for("relay2 is lost")
    lab.more_rounds(controller, 2)
    lab.agent("relay2", **on("relay2"))
    controller.wait_for("relay2 is back")
    lab.more_rounds(controller, 3)
    available = [record.available for record in lab.checked_rounds()]
    assert (0, 2) in available and available[-1] == (0, 1, 2)
    assert sum(map(network.packets_lost, RELAYS)) > 0

    network.cut("relay1", other="relay2")
    controller.wait_for("relay1 cannot reach relay2")
    network.heal("relay1", other="relay2")
    lab.more_rounds(controller, 2)
    controller.kill()
    records = list(lab.stored().rounds())
    assert [record.index for record in records] == list(range(len(records)))
    rows = [record.measurements[0] for record in records]
    failed = [row for row in rows if row.failure]
    assert failed and rows[-1].failure is None
    for row in failed:
        assert row.failure.kind == "agreement" and "split into relay1 and" in row.failure.reason
        assert row.reception is None and not row.gains.any()
    for record, row in zip(records, rows, strict=True):
        assert row.power <= record.budget
        assert row.failure or abs(lab.error_db(record)) < TOLERANCE_DB
