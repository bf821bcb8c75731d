"""Hosts in network namespaces of their own, with a network that fails and real SSH servers."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from tests.lab import wait_until

SSHD = "/usr/sbin/sshd"


def can_make_namespaces():
    tools = all(map(shutil.which, ("ip", "nft", "unshare")))
    return tools and os.geteuid() == 0 and not subprocess.call(["unshare", "--net", "true"])


class Network:
    """Network namespaces round a bridge in one more. Nothing is changed outside them."""

    def __init__(self, stack, hosts, loss_percent=0):
        self._hosts = hosts
        self._switch = self._add("switch", stack)
        self._ip(self._switch, "link add hub up type bridge")
        loss = f"numgen random mod 100 < {loss_percent} counter name lost drop"
        for number, host in enumerate(hosts, 1):
            space = self._add(host, stack)
            self._ip(space, f"link add eth0 type veth peer name port{number} netns {self._switch}")
            self._ip(self._switch, f"link set port{number} master hub up")
            self._ip(space, f"address add {self.address(host)}/24 dev eth0")
            self._ip(space, "link set eth0 up")
            self._ip(space, "link set lo up")
            self._nft(
                host,
                f"""table ip faults {{
                    set cut {{ type ipv4_addr; }}
                    counter passed {{}}
                    counter lost {{}}
                    chain incoming {{
                        type filter hook input priority 0;
                        ip saddr @cut drop
                        {loss if loss_percent else ""}
                    }}
                }}""",
            )

    def address(self, host):
        return f"10.57.0.{self._hosts.index(host) + 1}"

    def on(self, host):
        return ["ip", "netns", "exec", f"relaybeam-{os.getpid()}-{host}"]

    def cut(self, host, verb="add", other="controller"):
        """Drop every packet between two hosts, so that no connection closes."""
        for here, there in ((host, other), (other, host)):
            self._nft(here, f"{verb} element ip faults cut {{ {self.address(there)} }}")

    def heal(self, host, other="controller"):
        self.cut(host, "delete", other)

    def lose_between(self, hosts, percent):
        """Drop this share of the packets among these hosts, and count those that carry data."""
        rule = f"add rule ip faults incoming ip saddr {{ {', '.join(map(self.address, hosts))} }}"
        for host in hosts:
            self._nft(host, f"{rule} numgen random mod 100 < {percent} counter name lost drop")
            self._nft(host, f"{rule} ip length > 80 counter name passed")

    def packets_lost(self, host):
        return self._count(host, "lost")

    def messages_between(self, host):
        """How many packets with data this host has had from the others of `lose_between`."""
        return self._count(host, "passed")

    def processes(self, host):
        """The command line of each process on this host, by process id."""
        found = {}
        for pid in subprocess.check_output(["ip", "netns", "pids", self.on(host)[-1]]).split():
            with suppress(OSError):
                found[int(pid)] = Path(f"/proc/{int(pid)}/cmdline").read_text().split("\0")
        return found

    def agents(self, host):
        """The process id of each agent on this host, by its name."""
        lines = self.processes(host).items()
        return {words[words.index("--name") + 1]: pid for pid, words in lines if "--name" in words}

    def _count(self, host, name):
        command = [*self.on(host), "nft", "-j", "list", "counter", "ip", "faults", name]
        return json.loads(subprocess.check_output(command))["nftables"][-1]["counter"]["packets"]

    def _add(self, host, stack):
        space = self.on(host)[-1]
        subprocess.run(["ip", "netns", "add", space], check=True)
        stack.callback(subprocess.run, ["ip", "netns", "delete", space], check=True)
        stack.callback(self._empty, host)
        return space

    def _empty(self, host):
        """All that runs in one of these namespaces was started by the test."""
        for pid in self.processes(host):
            with suppress(ProcessLookupError):
                os.kill(pid, 9)

    def _ip(self, space, command):
        subprocess.run(["ip", "-netns", space, *command.split()], check=True)

    def _nft(self, host, rules):
        subprocess.run([*self.on(host), "nft", "-f", "-"], input=rules, text=True, check=True)


class SshHosts:
    """SSH servers on a `Network`, and a client's configuration. All their files are in `folder`."""

    def __init__(self, stack, network, folder):
        self._stack, self._network, self._folder = stack, network, folder
        (folder / "bin").mkdir(parents=True)
        for name in ("host", "user", "stranger"):
            command = ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name]
            subprocess.run(command, check=True)
        (folder / "known_hosts").write_text(f"bench {(folder / 'host.pub').read_text()}")
        self._config = folder / "ssh_config"
        self._config.touch()
        # ssh finds its configuration by the password file, so it has to be told of this one.
        client = shlex.join([shutil.which("ssh"), "-F", str(self._config)])
        script(folder / "bin/ssh", f'exec {client} "$@"')
        self.client_env = {"PATH": f"{folder / 'bin'}{os.pathsep}{os.environ['PATH']}"}

    def alias(self, name, host, **options):
        """Add an entry to the client's configuration."""
        options = {
            "HostName": self._network.address(host),
            "User": "bench",
            "IdentityFile": self._folder / "user",
            "IdentitiesOnly": "yes",
            "IdentityAgent": "none",
            "HostKeyAlias": "bench",
            "UserKnownHostsFile": self._folder / "known_hosts",
            "GlobalKnownHostsFile": os.devnull,
        } | options
        with self._config.open("a") as config:
            config.write(f"Host {name}\n" + "".join(f"  {k} {v}\n" for k, v in options.items()))

    def serve(self, host, *, shell="/bin/sh", installed=True, env=None):
        """Start a server for the user `bench`, and return that user's home folder.

        An `installed` relaybeam is in ~/.local/bin, which is not on the PATH of a login.
        """
        folder = self._folder / f"{host}.d"
        home = folder / "home"
        (home / ".local/bin").mkdir(parents=True)
        if installed:
            python = shlex.quote(sys.executable)
            script(home / ".local/bin/relaybeam", f'exec {python} -P -m relaybeam "$@"')
        users = f"bench:*:0:0::{home}:{shell}\nsshd:*:65534:65534::/run/sshd:/bin/false\n"
        (folder / "passwd").write_text(users)
        variables = {"PATH": "/usr/bin:/bin", **(env or {})}
        settings = {
            "ListenAddress": self._network.address(host),
            "HostKey": self._folder / "host",
            "AuthorizedKeysFile": self._folder / "user.pub",
            "PermitRootLogin": "yes",
            "StrictModes": "no",
            "PidFile": "none",
            "SetEnv": " ".join(f'"{name}={value}"' for name, value in variables.items()),
        }
        (folder / "config").write_text("".join(f"{k} {v}\n" for k, v in settings.items()))
        # The mounts are private to this server: the machine's own users and /run are untouched.
        start = (
            "mount --bind passwd /etc/passwd && mount -t tmpfs run /run && mkdir -m 755 /run/sshd"
            f' && exec {SSHD} -D -f "$PWD/config" -E "$PWD/log"'
        )
        command = [*self._network.on(host), "unshare", "--mount", "sh", "-c", start]
        server = self._stack.enter_context(subprocess.Popen(command, cwd=folder))
        self._stack.callback(server.kill)
        log = folder / "log"
        wait_until(lambda: log.exists() and "Server listening" in log.read_text(), "sshd", 30)
        self.alias(host, host)
        return home


def script(path, line):
    path.write_text(f"#!/bin/sh\n{line}\n")
    path.chmod(0o755)
