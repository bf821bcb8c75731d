"""What the process that started the simulated air (air.py) can tell it, or ask it.

Each of these directions is the payload of a DIRECT call (wire.py).
"""

from msgspec import Struct

from nodes.radio import Role
from sim_backend.channels import LinkGain, PackedTable, Room
from sim_backend.profiles import Profile
from sim_backend.station import PlantedKind


class Moment(Struct, frozen=True):
    """When a sample crosses the two hops.

    It leaves `source` at `tick` on that radio's clock, and the relays `forward_delay_s` later.
    """

    source: str
    tick: int
    forward_delay_s: float


class BuildAir(Struct, tag=True):
    """The first direction: which radios there are, in what room, and on which clock."""

    radios: dict[str, tuple[Role, Profile]]
    seed: int
    room: Room
    wall_clock: bool


class PlaySeries(Struct, tag=True):
    """Recorded channels, for the links of later rounds to follow."""

    series: PackedTable


class SetLinks(Struct, tag=True):
    """The arguments of `Air.set_links`."""

    links: list[tuple[str, str, LinkGain]]
    number: int
    start_s: float | None
    draw: int


class PlantFault(Struct, tag=True):
    """The arguments of `Air.plant`."""

    node: str
    kind: PlantedKind
    size: float
    moment: Moment | None


class AskGains(Struct, tag=True):
    """Answered with (sender, receiver, real, imaginary) for each link's true gain."""

    moment: Moment


class AskStatus(Struct, tag=True):
    """Answered with an `AirStatus`."""


AirDirection = BuildAir | PlaySeries | SetLinks | PlantFault | AskGains | AskStatus
