"""The settings of a Monte Carlo study, and the random networks ("draws") that it runs on.

`F` holds the channels from the sources to the relays, and `g` those on to the destination, as in
`beamforming/model.py`. "The paper" is Ruan and de Lamare, arXiv 1707.00953.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from nodes.errors import InputError
from sim_backend.propagation import Propagation, draw_channel_batch, draw_estimates
from testbed.beamforming.algorithms import BUILT_IN, DEFAULT, check
from testbed.beamforming.model import Network, NetworkBatch, from_db, relay_limits, source_powers
from testbed.beamforming.options import Options
from testbed.study.workers import Batches

Kind = Literal["snr", "relays", "consensus"]

# Results are summed batch by batch. The size depends on the study alone, which keeps the last
# digits the same on any number of workers. Slow studies have small batches, to share them evenly.
_QUICK_BATCH_DRAWS, _SLOW_BATCH_DRAWS = 1000, 25
_QUICK_RELAYS, _QUICK_STEPS = 10, 200  # the most that a quick study has
# Starting a process takes as long as about so many solutions in a quick study.
_SOLUTIONS_FOR_A_PROCESS = 100_000


@dataclass(frozen=True, kw_only=True)
class Study:
    """The settings of a study. `kind` names the axis that is swept; the other holds one value."""

    kind: Kind
    relays: tuple[int, ...]
    snr_db: tuple[float, ...]
    inr_db: float
    sources: int = 3
    total_power_dbw: float = 1.0  # the relays' shared budget, where a receiver's noise is 0 dBW
    relay_power_dbw: float | tuple[float, ...] | None = None  # a further limit on each relay
    algorithms: tuple[str, ...] = DEFAULT
    draws: int = 1000
    seed: int = 1
    propagation: Propagation = field(default_factory=Propagation)
    options: Options = field(default_factory=Options)
    steps: int = 1  # on each draw, for algorithms that take feedback
    csi_error_db: float | None = None  # each link's estimation error, relative to its own power
    outage_db: float | None = None  # a draw with a lower SINR is an outage

    @property
    def points(self) -> list[tuple[int, float]]:
        """The number of relays and the SNR in dB at each point."""
        return [(relays, snr_db) for relays in self.relays for snr_db in self.snr_db]

    @property
    def batches(self) -> Batches:
        """The portions in which the draws go to the workers."""
        quick = (
            self.kind != "consensus"
            and set(self.algorithms) <= set(BUILT_IN)
            and self.relay_power_dbw is None
            and max(self.relays) <= _QUICK_RELAYS
            and self.steps <= _QUICK_STEPS
        )
        if not quick:
            return Batches(self.draws, _SLOW_BATCH_DRAWS)
        solutions = self.draws * len(self.points) * len(self.algorithms) * self.steps
        return Batches(self.draws, _QUICK_BATCH_DRAWS, 1 + solutions // _SOLUTIONS_FOR_A_PROCESS)

    def draw(self, draws: range) -> Iterator[tuple[NetworkBatch, NetworkBatch]]:
        """Yield these draws at each point: the true networks, and what the algorithms know.

        The two are one object unless the study has channel errors. They have the most relays of
        any point, and a point with n relays uses the first n.
        """
        relays = max(self.relays)
        F, g = draw_channel_batch(self.propagation, relays, self.sources, self.seed, draws)
        budget, limits = from_db(self.total_power_dbw), relay_limits(self.relay_power_dbw, relays)
        if self.csi_error_db is not None:
            seen_F, seen_g = draw_estimates(F, g, self.csi_error_db, self.seed, draws)
            # Errors of relative power ε in both hops multiply a path's mean power by (1 + ε)², and
            # the rise is the error's variance. It is taken from the estimate, so that it tells the
            # algorithms nothing about the true channels.
            share = 1 - (1 + from_db(self.csi_error_db)) ** -2
            variance = share * np.abs(seen_g[..., None] * seen_F) ** 2
        for _, snr_db in self.points:
            powers = source_powers(snr_db, self.inr_db, self.sources)
            true = NetworkBatch(F, g, powers, budget, limits)
            if self.csi_error_db is None:
                yield true, true
            else:
                yield true, NetworkBatch(seen_F, seen_g, powers, budget, limits, variance)

    def networks(self, draw: int) -> list[Network]:
        """Return one draw's true network at each point."""
        return [true.network(0) for true, _ in self.draw(range(draw, draw + 1))]

    def check(self) -> None:
        """Raise InputError for settings that cannot work, before any worker starts."""
        if self.kind == "consensus" and (self.csi_error_db, self.outage_db) != (None, None):
            raise InputError(
                "study consensus measures no SINR. Drop --csi-error-db and --outage-db, "
                "or use study snr or study relays."
            )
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
PAPER_STUDIES: dict[str, Study] = {
    study.kind: study for study in (SNR_STUDY, RELAYS_STUDY, CONSENSUS_STUDY)
}
