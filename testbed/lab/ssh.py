"""Starts an agent on another host through the system's `ssh`, and says why that failed.

The user's own ssh_config applies, so aliases, ports, identities and jump hosts work as usual.
"""

import json
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from importlib.metadata import distribution
from pathlib import Path
from typing import IO
from urllib.parse import unquote, urlsplit

# Where `install_command` puts relaybeam, below the remote home folder.
_ENVIRONMENT = ".relaybeam"
_NOT_FOUND, _SSH_FAILED = 127, 255

# The login shell, which may be csh or fish, only has to pass this line on to `sh`. So the line has
# no single quote, backslash or exclamation mark. A login without a terminal gets a short PATH.
_START = (
    f'PATH="$HOME/{_ENVIRONMENT}/bin:$PATH:$HOME/.local/bin:/opt/relaybeam/bin"; '
    f'command -v relaybeam >/dev/null || exit {_NOT_FOUND}; exec relaybeam "$@"'
)
_OPTIONS = (
    # An agent is restarted when nobody is there to type a password.
    "BatchMode=yes",
    "ConnectTimeout=10",
    # With these, an ssh whose link is cut ends even if `up` has been killed.
    "ServerAliveInterval=3",
    "ServerAliveCountMax=4",
    # An open master connection is used, but no agent's ssh becomes one on which others depend.
    "ControlMaster=no",
    # A command that the user's configuration runs at login would rule ours out.
    "RemoteCommand=none",
)
# The fix for each of ssh's own errors. {ssh} and {copy_id} are commands that name the host.
_FIXES = {
    "HOST IDENTIFICATION HAS CHANGED": "Its host key has changed. To see what to do, run: {ssh}",
    "Host key verification failed": "Log in once, to accept its host key: {ssh}",
    "Permission denied|authentication failures": (
        "`up` cannot ask for a password or a passphrase. Load your key with ssh-add, or install "
        "one there: {copy_id}"
    ),
    "Bad owner or permissions|[Bb]ad configuration": "Correct that file, until this logs in: {ssh}",
    "Could not resolve|invalid|Bad ": "Correct the node's `host` in the lab file.",
    "Connection refused": "Start its SSH server, or give its port in ~/.ssh/config.",
    "": "Check that the host is on and connected, until this logs in: {ssh}",
}


def start_remote(host: str, arguments: Sequence[str], log: IO[bytes]) -> subprocess.Popen[bytes]:
    """Run `relaybeam` with these arguments on `host`. All that it prints goes to `log`."""
    options = [word for option in _OPTIONS for word in ("-o", option)]
    remote = shlex.join(["exec", "sh", "-c", _START, "sh", *arguments])
    return subprocess.Popen(
        # After "--", a host that begins with a dash cannot be taken for an option.
        ["ssh", "-T", *options, "--", host, remote],
        stdin=subprocess.PIPE,
        stdout=log,
        stderr=log,
        # Without a terminal, Ctrl-C reaches `up` alone, and a jump host cannot prompt either.
        start_new_session=True,
    )


def explain_failure(host: str, status: int, output: Sequence[str]) -> str:
    """Give the cause and the fix for a start that ended with this status and these last lines."""
    last, text = output[-1].rstrip(".") if output else f"status {status}", "\n".join(output)
    if status == _SSH_FAILED:
        fix = next(fix for pattern, fix in _FIXES.items() if re.search(pattern, text))
        commands = {"ssh": _typed("ssh", host), "copy_id": _typed("ssh-copy-id", host)}
        return f"ssh failed ({last}). {fix.format(**commands)}"
    if status == _NOT_FOUND and "relaybeam" not in text:
        cause = "relaybeam is not installed there."
    elif re.search("No such (option|command)", text):
        cause = "The relaybeam there is too old."
    elif last.startswith("Error: "):
        return f"{last.removeprefix('Error: ')}."
    else:
        cause = f"relaybeam does not start there ({last})."
    return f"{cause} Install this host's version with:\n{install_command(host)}"


def install_command(host: str) -> str:
    """A shell command that installs relaybeam on `host` from where this host's copy came."""
    own = distribution("relaybeam")
    # pip records there the URL, folder or file of anything that did not come from an index.
    origin = json.loads(own.read_text("direct_url.json") or "{}")
    url = origin.get("url", "")
    install = f"python3 -m venv --clear {_ENVIRONMENT} && {_ENVIRONMENT}/bin/pip install"
    if not url.startswith("file:"):
        if vcs := origin.get("vcs_info"):
            url = f"{vcs['vcs']}+{url}@{vcs['commit_id']}"
        requirement = url or f"relaybeam=={own.version}"
        return _typed("ssh", host, f"{install} {shlex.quote(requirement)}")
    # The other host cannot see a local file or folder, so a wheel is sent through ssh.
    source, wheel = Path(unquote(urlsplit(url).path)), f"relaybeam-{own.version}-py3-none-any.whl"
    send = _typed("ssh", host, f"cat > {wheel} && {install} {wheel} && rm {wheel}")
    if not source.exists():
        return f"cd YOUR-CLONE-OF-RELAYBEAM && python3 -m pip wheel --no-deps . && {send} < {wheel}"
    if source.suffix == ".whl":
        return f"{send} < {shlex.quote(str(source))}"
    build = shlex.join([sys.executable, "-m", "pip", "wheel", "--no-deps", str(source)])
    return f"{build} && {send} < {wheel}"


def _typed(program: str, host: str, *more: str) -> str:
    """A command as the user would type it."""
    return shlex.join([program, *(["--"] if host.startswith("-") else []), host, *more])
