"""The controller and each agent on a host of its own, joined by a network that fails."""

import json
import os
import shutil
import subprocess
from contextlib import ExitStack

import pytest

ROUNDS = 24
LOSS_PERCENT = 2
HOSTS = ("controller", "source1", "source2", "relay1", "relay2", "relay3", "destination")


class Network:
    """Network namespaces round a bridge in one more. Nothing is changed outside them."""

    def __init__(self, stack):
        self._switch = self._add("switch", stack)
        self._ip(self._switch, "link add hub up type bridge")
        for number, host in enumerate(HOSTS, 1):
            space = self._add(host, stack)
            self._ip(space, f"link add eth0 type veth peer name port{number} netns {self._switch}")
            self._ip(self._switch, f"link set port{number} master hub up")
            self._ip(space, f"address add {self.address(host)}/24 dev eth0")
            self._ip(space, "link set eth0 up")
            self._nft(
                host,
                f"""table ip faults {{
                    set cut {{ type ipv4_addr; }}
                    counter lost {{}}
                    chain incoming {{
                        type filter hook input priority 0;
                        ip saddr @cut drop
                        numgen random mod 100 < {LOSS_PERCENT} counter name lost drop
                    }}
                }}""",
            )

    def address(self, host):
        return f"10.57.0.{HOSTS.index(host) + 1}"

    def on(self, host):
        return ["ip", "netns", "exec", f"relaybeam-{os.getpid()}-{host}"]

    def cut(self, host, verb="add"):
        for here, there in ((host, "controller"), ("controller", host)):
            self._nft(here, f"{verb} element ip faults cut {{ {self.address(there)} }}")

    def heal(self, host):
        self.cut(host, "delete")

    def packets_lost(self, host):
        listing = subprocess.check_output([*self.on(host), "nft", "-j", "list", "counters"])
        return json.loads(listing)["nftables"][-1]["counter"]["packets"]

    def _add(self, host, stack):
        space = self.on(host)[-1]
        subprocess.run(["ip", "netns", "add", space], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", space], check=True)
        return space

    def _ip(self, space, command):
        subprocess.run(["ip", "-netns", space, *command.split()], check=True)

    def _nft(self, host, rules):
        subprocess.run([*self.on(host), "nft", "-f", "-"], input=rules, text=True, check=True)


@pytest.fixture
def network(require):
    tools = all(map(shutil.which, ("ip", "nft", "unshare")))
    possible = tools and os.geteuid() == 0 and not subprocess.call(["unshare", "--net", "true"])
    require(possible, "network namespaces need root, iproute2 and nftables")
    with ExitStack() as stack:
        yield Network(stack)


@pytest.mark.slow
def test_a_run_completes_through_packet_loss_and_partitions(network, make_lab):
    address = f"tcp://{network.address('controller')}:5750"
    lab = make_lab(sources=2, relays=3, rounds=ROUNDS, address=address, selection__min_relays=2)
    for name in lab.roles:
        lab.agent(name, prefix=network.on(name))
    controller = lab.controller(prefix=network.on("controller"))
    lab.more_rounds(controller, 2)

    network.cut("relay3")
    controller.wait_for("relay3 is lost")
    lab.more_rounds(controller, 2)
    assert not lab.radio("relay3").attached

    # Now the controller is alone. Every lease runs out, and the air falls silent.
    for name in HOSTS[1:]:
        if name != "relay3":
            network.cut(name)
    controller.wait_for("Waiting 600 s")
    for name in lab.roles:
        lab.agents[name].wait_for("The lease has ended")
    assert not any(radio.attached for radio in lab.air.status().radios.values())

    # The destination comes last, so that no round is played before all are back.
    for name in HOSTS[1:]:
        network.heal(name)
        controller.wait_for(f"{name} is back")
    controller.ends(0)

    records = lab.checked_rounds()
    assert lab.stored().status == "complete" and len(records) == ROUNDS
    assert (0, 1) in [record.available for record in records]
    assert records[-1].available == (0, 1, 2)
    assert not any(record.point for record in records)
    assert network.packets_lost("controller") > 0 < network.packets_lost("destination")
