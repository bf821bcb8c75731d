"""The line between `relaybeam up` and one of its agents: the agent's standard input and output.

`up` first writes the agent's private key, as one line of JSON, so that the secret is never on a
command line or on another host's disk. The agent writes `ECHO` once it has started. From then on
`up` writes one byte every `PING_S`, and the agent echoes each. The agent leaves when its input
ends or stays silent. The silence matters over SSH: a cut cable closes no connection, and a remote
process does not end with its `ssh`.
"""

import logging
import os
import select
import threading
from contextlib import suppress

import msgspec

from nodes.errors import InputError
from nodes.keys import PrivateKey, checked_private

_log = logging.getLogger("relaybeam")

PING = b"."
# ASCII's "acknowledge". It stands out wherever it falls in the agent's log.
ECHO = b"\x06"
PING_S = 1.0
# The agent leaves after this long without a ping.
SILENCE_S = 10.0
# `up` kills an agent after this many pings without an echo. That takes longer than `SILENCE_S`,
# so an agent whose link was cut has already left.
MAX_UNANSWERED = 12

_INPUT, _OUTPUT = 0, 1
_MAX_KEY_BYTES = 4096


def key_line(key: PrivateKey) -> bytes:
    """What `up` writes first."""
    return msgspec.json.encode(key) + b"\n"


def receive_key() -> PrivateKey:
    """Read the agent's private key from standard input."""
    line = b""
    while not line.endswith(b"\n") and len(line) < _MAX_KEY_BYTES and (more := _read()):
        line += more
    try:
        return checked_private(msgspec.json.decode(line), "The first line of standard input")
    except msgspec.DecodeError:
        raise InputError(
            "No key arrived on standard input. Check that the login scripts on this host do not "
            "read their input."
        ) from None


def answer_pings() -> int:
    """Echo pings in the background. Return a descriptor that closes when the agent must leave."""
    ended, alive = os.pipe()

    def echo() -> None:
        with suppress(OSError):
            os.write(_OUTPUT, ECHO)
            while _read():
                os.write(_OUTPUT, ECHO)
        os.close(alive)

    threading.Thread(target=echo, name="lifeline", daemon=True).start()
    return ended


def _read() -> bytes:
    """What `up` has written, or nothing if it has gone or is silent."""
    if select.select([_INPUT], [], [], SILENCE_S)[0]:
        return os.read(_INPUT, _MAX_KEY_BYTES)
    _log.warning("`relaybeam up` has been silent for %g s, so this agent ends.", SILENCE_S)
    return b""
