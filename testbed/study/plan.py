"""What a study asks for, and the networks that it draws."""

from dataclasses import dataclass, field
from typing import Literal

from nodes.errors import InputError
from sim_backend.propagation import Propagation, draw_channels
from testbed.beamforming.algorithms import DEFAULT, check
from testbed.beamforming.model import Network, from_db, relay_limits, source_powers
from testbed.beamforming.options import Options

Kind = Literal["snr", "relays", "consensus"]

# Results are summed batch by batch. A fixed size keeps their last digits the same on any machine.
_BATCH_DRAWS = 25


@dataclass(frozen=True, kw_only=True)
class Study:
    """`kind` names the axis that is swept. The other axis holds one value."""

    kind: Kind
    relays: tuple[int, ...]
    snr_db: tuple[float, ...]
    inr_db: float
    sources: int = 3
    total_power_dbw: float = 1.0
    relay_power_dbw: float | tuple[float, ...] | None = None
    algorithms: tuple[str, ...] = DEFAULT
    draws: int = 1000
    seed: int = 1
    propagation: Propagation = field(default_factory=Propagation)
    options: Options = field(default_factory=Options)

    @property
    def points(self) -> list[tuple[int, float]]:
        """The number of relays and the SNR in dB at each point."""
        return [(relays, snr_db) for relays in self.relays for snr_db in self.snr_db]

    @property
    def batches(self) -> list[range]:
        starts = range(0, self.draws, _BATCH_DRAWS)
        return [range(start, min(start + _BATCH_DRAWS, self.draws)) for start in starts]

    def networks(self, draw: int) -> list[Network]:
        """One draw at each point. Each has all the relays, of which a point uses the first."""
        relays = max(self.relays)
        F, g = draw_channels(self.propagation, relays, self.sources, self.seed, draw)
        budget, limits = from_db(self.total_power_dbw), relay_limits(self.relay_power_dbw, relays)
        return [
            Network(F, g, source_powers(snr_db, self.inr_db, self.sources), budget, limits)
            for _, snr_db in self.points
        ]

    def check(self) -> None:
        """Refuse, before any worker starts, what could only fail later."""
        for axis, flag, values in (
            ("relays", "--relays", self.relays),
            ("snr", "--snr-db", self.snr_db),
        ):
            if axis != self.kind and len(values) != 1:
                raise InputError(f"study {self.kind} does not sweep {flag}. Give it one value.")
            if len(set(values)) < len(values):
                raise InputError(f"{flag} lists a value twice. List each once.")
        check(self.algorithms, max(self.relays), self.options)
        # An edge list describes the largest network, and is bridged for the smaller ones.
        smallest = Options(selection=self.options.selection, files=self.options.files)
        check(self.algorithms, min(self.relays), smallest)
        self.networks(0)


SNR_STUDY = Study(kind="snr", relays=(5,), snr_db=(0.0, 5.0, 10.0, 15.0, 20.0), inr_db=10.0)
RELAYS_STUDY = Study(kind="relays", relays=tuple(range(2, 11)), snr_db=(0.0,), inr_db=0.0)
# At 20 dB the budget nearly always binds, so the relays have something to agree on.
CONSENSUS_STUDY = Study(
    kind="consensus",
    relays=(5,),
    snr_db=(20.0,),
    inr_db=10.0,
    algorithms=("consensus", "consensus-printed"),
    draws=200,
)
