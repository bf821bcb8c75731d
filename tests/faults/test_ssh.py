"""`up` starts agents through real SSH servers, on hosts whose links and installs fail."""

import os
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest

from nodes.keys import read_private
from testbed.experiment.loopback import soapy_environment
from tests.lab import is_alive, require_soapy, wait_until, write_lab
from tests.network import SSHD, SshHosts, script

LIMITS = "--band-hz", 902e6, 928e6, "--max-tx-gain-db", 0
SMALL = {"source1": "source", "relay1": "relay", "destination": "destination"}


@pytest.fixture
def network(make_network):
    return make_network(("controller", "bench1", "bench2", "bench3"))


@pytest.fixture
def ssh(network, tmp_path, require):
    present = Path(SSHD).exists() and shutil.which("ssh") and shutil.which("tcsh")
    require(present, "this needs openssh-server, openssh-client and tcsh")
    with ExitStack() as stack:
        yield SshHosts(stack, network, tmp_path / "ssh")


def up(desk, network, ssh, **env):
    options = {"prefix": network.on("controller"), "env": ssh.client_env | env}
    return desk.start("up", "up", "lab.toml", *LIMITS, **options)


@pytest.mark.slow
def test_an_agent_behind_a_cut_link_exits_and_rejoins(network, ssh, make_lab, require):
    require_soapy(require)
    soapy = soapy_environment()
    homes = ssh.serve("bench1", env=soapy), ssh.serve("bench2", shell="/bin/tcsh", env=soapy)
    # The agents have to find the controller's address themselves, and the relays each other's.
    settings = {"algorithms": ["consensus"], "consensus__runs_on": "relays"}
    lab = make_lab(relays=3, address="tcp://0.0.0.0:5750", **settings)
    lab.place({"source1": "bench1", "relay1": "bench1", "relay2": "bench2"})
    agents = up(lab, network, ssh, **soapy)
    agents.wait_for("ready")
    controller = lab.controller(prefix=network.on("controller"))
    lab.more_rounds(controller, 2)
    assert network.agents("bench1").keys() == {"source1", "relay1"}
    assert network.agents("controller").keys() == {"relay3", "destination"}

    secrets = [read_private(path).secret for path in lab.keys.glob("*.key")]
    pids = [pid for host in ("controller", "bench1", "bench2") for pid in network.processes(host)]
    exposed = [Path(f"/proc/{pid}/{part}") for pid in pids for part in ("cmdline", "environ")]
    exposed += [path for home in homes for path in home.rglob("*") if path.is_file()]
    text = agents.output + "".join(path.read_text(errors="replace") for path in exposed)
    assert len(secrets) == 6 and not any(secret in text for secret in secrets)

    first = network.agents("bench2")["relay2"]
    network.cut("bench2")
    controller.wait_for("relay2 is lost")
    wait_until(lambda: not is_alive(first), "the agent to exit", 60)
    assert not lab.radio("relay2").attached and not network.agents("bench2")
    bursts = lab.radio("relay2").bursts
    lab.more_rounds(controller, 2)
    agents.wait_for("Starting it again")
    assert lab.radio("relay2").bursts == bursts
    network.heal("bench2")
    controller.wait_for("relay2 is back")
    lab.more_rounds(controller, 2)

    agents.ctrl_c()
    agents.ends(130)
    hosts = "controller", "bench1", "bench2"
    wait_until(lambda: not any(map(network.agents, hosts)), "every agent to end", 5)
    controller.kill()
    available = [record.available for record in lab.checked_rounds()]
    assert available[0] == (0, 1, 2) and (0, 2) in available
    assert (0, 1, 2) in available[available.index((0, 2)) :]


def test_a_killed_up_leaves_nothing_on_any_host(network, ssh, desk):
    ssh.serve("bench1")
    address = "tcp://eth0:5750"
    hosts = {"source1": "bench1", "relay1": "bench1"}
    write_lab(desk.folder, SMALL, hosts=hosts, radio__carrier_hz=915e6, control__address=address)
    agents = up(desk, network, ssh)
    agents.wait_for("ready")
    assert agents.output.count(f"controller at tcp://{network.address('controller')}:5750") == 3
    os.kill(network.agents("bench1")["relay1"], 9)
    agents.wait_for("Calling the controller", 4)
    assert network.agents("bench1").keys() == {"source1", "relay1"}
    agents.kill()
    wait_until(lambda: not network.processes("controller"), "the local processes to end", 30)
    wait_until(lambda: len(network.processes("bench1")) == 1, "only the SSH server to be left", 30)


def test_all_failed_nodes_are_reported_at_once_each_with_its_fix(network, ssh, desk):
    ssh.serve("bench1")
    ssh.serve("bench2", shell="/bin/tcsh", installed=False)
    old = ssh.serve("bench3", installed=False) / ".local/bin/relaybeam"
    script(old, "echo \"Error: No such option '--supervised'.\" >&2; exit 2")
    ssh.alias("locked", "bench1", IdentityFile=desk.folder / "ssh/stranger")
    ssh.alias("unseen", "bench1", HostKeyAlias="another")
    ssh.alias("closed", "bench1", Port=2222)
    expected = {
        "bench1": f'Set control.address = "tcp://{network.address("controller")}:5750"',
        "bench2": "relaybeam is not installed there",
        "bench3": "is too old",
        "locked": "ssh-copy-id locked",
        "unseen": "accept its host key: ssh unseen",
        "closed": "Start its SSH server",
        "-oProxyCommand=touch x": "ssh failed",
        "it's; touch x": "ssh failed",
    }
    hosts = {f"relay{number}": host for number, host in enumerate(expected, 1)}
    roles = {"source1": "source", **dict.fromkeys(hosts, "relay"), "destination": "destination"}
    write_lab(desk.folder, roles, hosts=hosts, radio__carrier_hz=915e6, algorithms=["max-sinr"])
    output = up(desk, network, ssh).ends(1)
    assert "ready" not in output and not (desk.folder / "x").exists()
    message = output.partition("Error: 8 of 10 agents did not start")[2]
    entries = dict(zip(hosts.values(), message.split("\nrelay")[1:], strict=True))
    for host, fix in expected.items():
        assert f" on {host}:\n" in entries[host] and fix in entries[host]
    assert all(f"ssh {host} '" in entries[host] for host in ("bench2", "bench3"))
    assert not network.processes("controller")
