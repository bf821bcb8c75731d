import socket

import pytest

from nodes.errors import InputError
from testbed.lab.addresses import address_from_here, numeric_address
from tests.lab import free_address

REMOTE = "192.0.2.1 40000 192.0.2.7 22"


@pytest.mark.parametrize(("host", "numeric"), [("*", "0.0.0.0"), ("lo", "127.0.0.1")])
def test_an_interface_becomes_its_address(host, numeric):
    assert numeric_address(f"tcp://{host}:5750") == f"tcp://{numeric}:5750"


@pytest.mark.parametrize(
    ("login", "listens", "dialled"),
    [
        (REMOTE, "0.0.0.0", "192.0.2.1"),
        (REMOTE, "192.0.2.9", "192.0.2.9"),
        ("", "0.0.0.0", "127.0.0.1"),
        ("::1 40000 ::1 22", "0.0.0.0", "127.0.0.1"),
        ("192.0.2.1 40000 192.0.2.1 22", "127.0.0.1", "127.0.0.1"),
    ],
)
def test_an_agent_finds_the_controller_from_its_login(monkeypatch, login, listens, dialled):
    monkeypatch.setenv("SSH_CONNECTION", login)
    assert address_from_here(f"tcp://{listens}:5750") == f"tcp://{dialled}:5750"


def test_a_login_over_ipv6_cannot_show_the_controllers_address(monkeypatch):
    monkeypatch.setenv("SSH_CONNECTION", "fe80::1%eth0 40000 fe80::7%eth0 22")
    with pytest.raises(InputError, match="IPv6"):
        address_from_here("tcp://0.0.0.0:5750")


def test_another_host_calls_loopback_only_through_a_forwarded_port(monkeypatch):
    monkeypatch.setenv("SSH_CONNECTION", REMOTE)
    with pytest.raises(InputError, match=r"tcp://192\.0\.2\.1:"):
        address_from_here(free_address())
    with socket.create_server(("127.0.0.1", 0)) as tunnel:
        address = f"tcp://127.0.0.1:{tunnel.getsockname()[1]}"
        assert address_from_here(address) == address
