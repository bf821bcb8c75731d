"""What a lab's scenario must state: its nodes, its carrier and the controller's address.

A lab is a scenario that lists its radios as [[nodes]].
"""

import ipaddress
import re
from typing import Any

from nodes.keys import NODE_NAME
from testbed.files.text import quote
from testbed.scenario.toml_text import BadKey
from testbed.sizes import MAX_RELAYS, MAX_SOURCES

# A lab's default `loop.lead_s`, the time from the controller's decision to a burst's first sample.
# Commands cross a real network, and real drivers need time to queue a burst.
LAB_LEAD_S = 0.05

_DRIVER = re.compile(r"(^|,)\s*driver\s*=\s*[^\s,]")
_ADDRESS = re.compile(r"tcp://(.+):([0-9]{1,5})")
_INTERFACE = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,14}(\.[0-9]{1,4})?")


def resolve_lab(data: dict[str, Any]) -> dict[str, int]:
    """Check a lab, fill in its defaults, and return its numbers of relays and sources."""
    if "carrier_hz" not in data["radio"]:
        raise BadKey(
            "radio.carrier_hz",
            "is not set, and real radios have no default carrier. Under [radio], set carrier_hz "
            "to a frequency in hertz on which you are allowed to transmit.",
        )
    _check_nodes(data["nodes"])
    if "address" in data["control"]:
        _check_address(data["control"]["address"])
    data["loop"].setdefault("lead_s", LAB_LEAD_S)
    counts = {}
    for role, limit in (("source", MAX_SOURCES), ("relay", MAX_RELAYS), ("destination", 1)):
        count = sum(node["role"] == role for node in data["nodes"])
        if count == 0:
            raise BadKey("nodes", f'has no {role}. Add a [[nodes]] table with role = "{role}".')
        if count > limit:
            raise BadKey("nodes", f"has {count} {role}s, and the limit is {limit}. Remove some.")
        counts[role] = count
    return {"relays": counts["relay"], "sources": counts["source"]}


def _check_nodes(nodes: list[dict[str, Any]]) -> None:
    """Refuse a node whose name is not usable or not unique, or whose radio names no driver."""
    # Some file systems ignore letter case, and so do references to nodes.
    taken = {"controller": "the controller"}
    for index, node in enumerate(nodes):
        name = node["name"]
        # A name is also that of its key's file, and an argument on a command line.
        if not NODE_NAME.fullmatch(name):
            raise BadKey(
                ("nodes", index, "name"),
                f"is {quote(name)}. Use up to 64 letters, digits, - and _, and no - at the start.",
            )
        if name.lower() in taken:
            raise BadKey(
                ("nodes", index, "name"),
                f"is {quote(name)}, which is taken by {taken[name.lower()]}. Choose another.",
            )
        taken[name.lower()] = f"nodes[{index}]"
        if not _DRIVER.search(node.get("args", "")):
            raise BadKey(
                ("nodes", index, "args"),
                f"must name the driver of {name}, or SoapySDR opens any device that it finds. "
                'Write, say, "driver=uhd,serial=..."; SoapySDRUtil --find lists the devices.',
            )
        if node.get("edge_address") and not _is_edge_address(node["edge_address"]):
            raise BadKey(
                ("nodes", index, "edge_address"),
                f"is {quote(node['edge_address'])}. Write tcp://IP:PORT or tcp://IP:*, with an IP "
                f"address at which the neighbours of {name} can reach its host.",
            )


def _is_edge_address(address: str) -> bool:
    """Whether a relay could listen here for its neighbours' consensus messages."""
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    try:
        is_one_host = not ipaddress.ip_address(host.strip("[]")).is_unspecified
        return (
            is_one_host and address.startswith("tcp://") and (port == "*" or 0 < int(port) < 2**16)
        )
    except ValueError:
        return False


def _check_address(address: str) -> None:
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match[2]) < 2**16 or not _can_listen_on(match[1]):
        raise BadKey(
            "control.address",
            f"is {quote(address)}. Write tcp://HOST:PORT, where HOST is an IPv4 address of the "
            "controller, one of its interfaces or *, but not a host name: "
            'for instance "tcp://192.168.1.10:5750".',
        )


def _can_listen_on(host: str) -> bool:
    try:
        ipaddress.IPv4Address(host)
    except ValueError:
        return host == "*" or (host.lower() != "localhost" and bool(_INTERFACE.fullmatch(host)))
    return True
