"""`up` with every agent on this host. tests/faults/test_ssh.py has the other hosts."""

import os
import signal
from contextlib import closing

import pytest

from nodes.keys import make_keys, read_public
from tests.lab import Desk, free_address, is_alive, wait_until, write_lab

ROLES = {"source1": "source", "relay1": "relay", "destination": "destination"}


@pytest.fixture
def desk(tmp_path):
    write_lab(tmp_path, ROLES, radio__carrier_hz=915e6, control__address=free_address())
    with closing(Desk(tmp_path)) as desk:
        yield desk


def test_agents_that_die_or_hang_are_restarted_and_all_end_with_up(desk, cli):
    # As in the background of a script, where SIGINT starts out ignored.
    up = desk.start("up", "up", "lab.toml", prefix=["sh", "-c", 'trap "" INT; exec "$@"', "sh"])
    up.wait_for("ready")
    assert read_public(desk.folder / "keys").keys() == {"controller", *ROLES}
    assert "no source or relay may transmit" in up.output
    assert "Another `relaybeam up` is running" in cli("up", "lab.toml", status=2).stderr
    first = up.children()
    os.kill(first["relay1"], signal.SIGKILL)
    os.kill(first["source1"], signal.SIGSTOP)
    up.wait_for("relay1      | Its agent was ended by signal 9")
    up.wait_for("source1     | Its agent does not answer")
    up.wait_for("Calling the controller", 5)
    second = up.children()
    assert [name for name in ROLES if second[name] == first[name]] == ["destination"]
    up.ctrl_c()
    up.ends(130)
    assert not any(map(is_alive, [*first.values(), *second.values()]))


def test_the_agents_get_the_stated_limits_and_end_when_up_is_killed(desk, cli):
    up = desk.start("up", "up", "lab.toml", "--band-hz", 430e6, 440e6, "--max-tx-gain-db", -3)
    up.wait_for("ready")
    assert "source1, relay1 will refuse to transmit: the signal would span" in up.output
    told = " ".join(cli("doctor", "lab.toml", "--wait-s", 120, status=1).stdout.split())
    assert "source1, relay1 (radio). The signal would span" in told and "430 to 440 MHz" in told
    agents = up.children().values()
    up.kill()
    wait_until(lambda: not any(map(is_alive, agents)), "the agents to end", 30)
    assert len(agents) == 3


def test_every_unusable_key_is_named_before_anything_starts(desk, cli):
    for folder in ("keys", "other"):
        make_keys(desk.folder / folder, ROLES)
    (desk.folder / "keys/source1.key").unlink()
    (desk.folder / "other/relay1.key").replace(desk.folder / "keys/relay1.key")
    error = cli("up", "lab.toml", status=2, timeout=60).stderr
    assert "source1.key is not in this folder" in error and "relay1.pub belongs to" in error


@pytest.mark.parametrize(
    ("settings", "flags", "message"),
    [
        ({"control__address": "tcp://absent0:5750"}, [], "this host has no address or interface"),
        ({"hosts": {"relay1": "bench"}}, [], "need the ssh command"),
        ({}, ["--max-tx-gain-db", 0], "needs both"),
    ],
)
def test_bad_input_starts_nothing(tmp_path, cli, settings, flags, message):
    write_lab(tmp_path, ROLES, radio__carrier_hz=915e6, **settings)
    done = cli("up", "lab.toml", *flags, status=2, timeout=60, env={"PATH": str(tmp_path)})
    assert message in done.stderr
