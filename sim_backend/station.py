"""One radio in the simulated air: its hardware, what it has sent, and its injected faults."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from nodes.radio import Role, Samples
from sim_backend.channels import LinkChannel
from sim_backend.hardware import Hardware
from sim_backend.oscillator import Direction

PlantedKind = Literal["phase-step", "gain-step", "noise-step", "late", "mute"]


class Planted(NamedTuple):
    """A fault that holds until the round ends, for the windows and bursts after these times."""

    kind: PlantedKind
    size: float  # degrees for a phase step, and dB for a gain or noise step
    from_s: dict[Direction, float]


class SentBurst(NamedTuple):
    """A burst as it leaves the antenna, on its sender's sample clock."""

    start_s: float
    end_s: float
    samples: Samples


@dataclass(eq=False)
class Station:
    """All that the air knows about one radio."""

    name: str
    role: Role
    hardware: Hardware
    attached: bool = False
    hears: dict["Station", LinkChannel] = field(default_factory=dict)  # by sender
    bursts: list[SentBurst] = field(default_factory=list)  # the recent ones
    sent: int = 0
    peak: float = 0.0
    held: complex = 0j  # the sample that its driver radiates between bursts
    planted: list[Planted] = field(default_factory=list)
    stream_end: int | None = None  # the tick after its last window

    def faults(self, direction: Direction, time_s: float) -> dict[PlantedKind, float]:
        """The size of each planted fault that holds for a window or burst centred on `time_s`."""
        sizes: dict[PlantedKind, float] = {}
        for fault in self.planted:
            if time_s >= fault.from_s[direction]:
                sizes[fault.kind] = sizes.get(fault.kind, 0.0) + fault.size
        return sizes
