"""Starts the simulated air (air.py) in a process of its own, and directs it from its owner."""

import shutil
import socket
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import msgspec

from nodes.children import start_child, stop_children
from nodes.errors import InputError, RunError
from nodes.radio import Role
from sim_backend import directions
from sim_backend.air import AirStatus
from sim_backend.channels import Links, PackedTable, Room, link_gain
from sim_backend.directions import Moment
from sim_backend.profiles import Profile
from sim_backend.station import PlantedKind
from sim_backend.wire import AirLink, Op, ReplyStatus


class AirProcess:
    """The owner's handle on a running air. Devices attach at `path`.

    `profile` is that of every radio, or gives one for each by name.
    """

    def __init__(
        self,
        roles: Mapping[str, Role],
        profile: Profile | Mapping[str, Profile],
        seed: int,
        path: Path | None = None,
        *,
        room: Room | None = None,
        wall_clock: bool = False,
    ) -> None:
        profiles = dict.fromkeys(roles, profile) if isinstance(profile, Profile) else profile
        radios = {name: (role, profiles[name]) for name, role in roles.items()}
        # It is sent with the first other direction, so that the owner need not wait for the start.
        self._build: directions.BuildAir | None
        self._build = directions.BuildAir(radios, seed, room or Room(), wall_clock)
        # The air removes this private folder when it ends, even if its owner was killed.
        self.folder = Path(tempfile.mkdtemp(prefix="relaybeam-"))
        self.path = str(path or self.folder / "air")
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM) as listener:
            try:
                listener.bind(self.path)
            except OSError as error:
                self.folder.rmdir()
                raise InputError(
                    f"The air cannot listen at {self.path}: {error.strerror or error}. "
                    "It needs a free path of under 100 characters (see TMPDIR)."
                ) from error
            listener.listen(256)
            arguments = [str(listener.fileno()), str(self.folder)]
            self._child = start_child(
                "sim_backend.serving", arguments, pass_fds=[listener.fileno()]
            )
        self._link = AirLink(self.path)

    def __enter__(self) -> Self:
        try:
            self.status()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def set_links(
        self, links: Links, number: int = 0, start_s: float | None = None, draw: int = 0
    ) -> None:
        """Start round `number` on these links. `draw` chooses their fading and echoes.

        In virtual time the round starts no earlier than `start_s`.
        """
        flat = [(sender, receiver, link_gain(link)) for (sender, receiver), link in links.items()]
        self._direct(directions.SetLinks(flat, number, start_s, draw))

    def play_series(self, series: PackedTable) -> None:
        """Hand over recorded channels, which the links of later rounds can point into."""
        self._direct(directions.PlaySeries(series))

    def plant(
        self, node: str, kind: PlantedKind, size: float = 0.0, moment: Moment | None = None
    ) -> None:
        """Inject a fault (see station.py) until the next round, from `moment` or else at once."""
        self._direct(directions.PlantFault(node, kind, size, moment))

    def gains_met(self, moment: Moment) -> dict[tuple[str, str], complex]:
        """The true gain of each link, by (sender, receiver), for a burst of the present round."""
        answer = msgspec.msgpack.decode(self._direct(directions.AskGains(moment)))
        return {(sender, receiver): complex(*gain) for sender, receiver, *gain in answer}

    def status(self) -> AirStatus:
        return msgspec.msgpack.decode(self._direct(directions.AskStatus()), type=AirStatus)

    def close(self) -> None:
        self._link.close()
        stop_children([self._child])
        shutil.rmtree(self.folder, ignore_errors=True)

    def _direct(self, direction: directions.AirDirection) -> bytearray:
        if self._build:
            build, self._build = self._build, None
            self._direct(build)
        try:
            reply = self._link.call(Op.DIRECT, payload=msgspec.msgpack.encode(direction))
        except OSError as error:
            raise RunError(f"The simulated air has stopped ({error}).") from error
        if reply.status is not ReplyStatus.OK:
            raise RunError(f"The simulated air refused a direction: {reply.payload.decode()}.")
        return reply.payload
