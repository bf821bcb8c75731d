import socket
from contextlib import closing

import pytest

from nodes.keys import make_keys
from tests.lab import Desk


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--key keys/relay2.key", "belongs to relay2, not relay1"),
        ("--key nowhere.key", "`relaybeam keys` makes keys"),
        ("--band-hz 902 928 --max-tx-gain-db 0", "in hertz"),
        ("--band-hz 902e6 928e6", "needs both"),
        ("--band-hz 902e6 928e6 --max-tx-gain-db nan", "finite"),
        ("--controller 127.0.0.1:5750", "tcp://HOST:PORT"),
        ("--controller tcp://127.0.0.1:70000", "tcp://HOST:PORT"),
        ("--controller tcp://*:5750", "tcp://HOST:PORT"),
    ],
)
def test_an_agent_refuses_bad_flags_before_it_connects(cli, tmp_path, flags, message):
    make_keys(tmp_path / "keys", ["relay1", "relay2"])
    usual = ("node", "--name", "relay1", "--controller", "tcp://127.0.0.1:5750")
    assert message in cli(*usual, *flags.split(), status=2, timeout=60).stderr


def test_a_port_that_accepts_and_closes_is_named_as_a_possible_tunnel(tmp_path):
    make_keys(tmp_path / "keys", ["relay1"])
    with socket.create_server(("127.0.0.1", 0)) as tunnel, closing(Desk(tmp_path)) as desk:
        address = f"tcp://127.0.0.1:{tunnel.getsockname()[1]}"
        agent = desk.start("agent", "node", "--name", "relay1", "--controller", address)
        tunnel.settimeout(60)
        tunnel.accept()[0].close()
        agent.wait_for("The handshake failed")
        advice = agent.output.partition("The handshake failed")[2]
        assert agent.running and address in advice and "tunnel" in advice
