"""The keys for CURVE, ZeroMQ's encryption and authentication, as small TOML files.

`NAME.key` is private, and holds all that one process needs: its name, its key pair, and the
controller's public key. `NAME.pub` tells the controller which key may use that name.
"""

import os
import re
import shlex
import struct
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import msgspec
import zmq
from zmq.utils import z85

from nodes.errors import InputError

CONTROLLER = "controller"

NODE_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_-]{0,63}")
_Z85 = Annotated[str, msgspec.Meta(pattern=r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}\Z")]


class PublicKey(msgspec.Struct, frozen=True):
    """A name and its public key, in ZeroMQ's Z85 text."""

    name: str
    public: _Z85


class PrivateKey(PublicKey, frozen=True):
    """A key pair, and the public key of the only controller that its holder obeys."""

    secret: _Z85
    controller: _Z85

    def __repr__(self) -> str:
        return f"PrivateKey({self.name!r})"


def make_keys(folder: Path, names: Iterable[str]) -> list[str]:
    """Make the keys that the folder lacks, the controller's too. Return their names."""
    names = list(dict.fromkeys([CONTROLLER, *names]))
    for name in names:
        if not NODE_NAME.fullmatch(name):
            raise InputError(f"{name!r} cannot name a node. Use up to 64 letters, digits, - and _.")
    made, controller = [], ""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name in names:
            private, listed = folder / f"{name}.key", folder / f"{name}.pub"
            if private.exists():
                public = read_private(private).public
            elif listed.exists() and name != CONTROLLER:
                continue  # its private file has been moved to the node
            elif name == CONTROLLER and any([*folder.glob("*.pub"), *folder.glob("*.key")]):
                raise InputError(
                    f"{private} is missing, and the keys in {folder} were made for it. "
                    "Put it back, or make all keys anew in an empty folder."
                )
            else:
                public, secret = (key.decode() for key in zmq.curve_keypair())
                _write(private, PrivateKey(name, public, secret, controller or public), 0o600)
                made.append(name)
            controller = controller or public
            if not listed.exists():
                _write(listed, PublicKey(name, public), 0o644)
    except OSError as error:
        raise InputError(f"Keys cannot be written to {folder}: {error.strerror}.") from error
    return made


def read_private(path: Path) -> PrivateKey:
    """Read a .key file. One that other users can read is refused."""
    fields = _read(path)
    if "secret" not in fields:
        raise InputError(f"{path} holds no private key. Give the .key file, not the .pub file.")
    if path.stat().st_mode & 0o077:
        fix = f"chmod 600 {shlex.quote(str(path))}"
        raise InputError(f"Other users can read the private key {path}. Run: {fix}")
    return checked_private(fields, path)


def checked_private(fields: object, origin: Path | str) -> PrivateKey:
    """Make a private key of decoded fields, and check it. An error names `origin`."""
    try:
        key = msgspec.convert(fields, PrivateKey)
        z85.decode(key.controller)
        if zmq.curve_public(key.secret.encode()).decode() != key.public:
            raise ValueError("its two halves do not match")
    except (ValueError, struct.error, zmq.ZMQError) as error:
        raise _damaged(origin, error) from error
    return key


def read_public(folder: Path) -> dict[str, str]:
    """Each node's public key, by name."""
    keys: dict[str, str] = {}
    for path in sorted(folder.glob("*.pub")):
        try:
            public = msgspec.convert(_read(path), PublicKey).public
            z85.decode(public)
        except (msgspec.ValidationError, struct.error) as error:
            raise _damaged(path, error) from error
        if twin := next((name for name, key in keys.items() if key == public), None):
            raise InputError(
                f"{path} and {twin}.pub hold the same key, and each node needs its own. "
                "Delete the copy, and make a new key with `relaybeam keys`."
            )
        keys[path.stem] = public
    return keys


def _read(path: Path) -> dict[str, object]:
    try:
        with path.open("rb") as file:
            raw = file.read(4096)
        utf16 = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(raw.decode("utf-16" if utf16 else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"The key {path} cannot be read: {error.strerror}. `relaybeam keys` makes keys."
        ) from error
    except ValueError as error:
        raise _damaged(path, error) from error


def _damaged(path: Path | str, error: Exception) -> InputError:
    return InputError(f"{path} is not a relaybeam key ({error}). Copy it again, or make a new one.")


def _write(path: Path, key: PublicKey, mode: int) -> None:
    # The mode is set at creation, so that the secret is never readable for an instant.
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        with os.fdopen(descriptor, "w") as file:
            file.writelines(f"{k} = '{v}'\n" for k, v in msgspec.structs.asdict(key).items())
    except BaseException:
        path.unlink()  # half a key would stand in the way of the next attempt
        raise
