"""Lets the relays agree on one set of gains: hands out their rows, and judges their reports.

A relay's row is its own part of the estimated channels: f from each source, and g to the
destination. The relays find the MMSE gains by exchanging messages along a tree (`edges`), whose
root is the leader. `nodes.consensus.step` has the method. The controller's own, central solution
serves to check the result.
"""

import secrets
import zlib
from collections.abc import Mapping

import numpy as np

from nodes import messages as m
from nodes.consensus.agreement import GRACE_S, HOP_S
from testbed.beamforming.algorithms import Solution
from testbed.beamforming.built_in import MMSE_FAMILY
from testbed.beamforming.model import Network
from testbed.beamforming.options import Consensus
from testbed.control.bench import Bench, BurstFailed, raise_fault, result_of
from testbed.control.calibration import Calibration
from testbed.control.edges import Edges
from testbed.control.fleet import Ticket
from testbed.control.forwarded_pilots import digital_scale
from testbed.runs.records import Agreement
from testbed.scenario.plan import Setup

# Gains that are further than this from the controller's solution, relative to its norm, fail.
TOLERANCE = 1e-6
# How often one step is tried again after a failed agreement, within `loop.max_repeats`.
MAX_REPEATS = 2
# About the least time from the end of a sounding until the relays have their rows.
_ROWS_S = 0.001
# Few agreements take more Newton steps than this.
_USUAL_ITERATIONS = 5


def is_agreed_by_relays(setup: Setup, algorithm: str) -> bool:
    return setup.consensus.runs_on == "relays" and algorithm in MMSE_FAMILY


def expected_agreement_s(settings: Consensus, edges: Edges) -> float:
    """About how long an agreement takes from a cold start, with the scenario's delay and loss."""
    resends = settings.loss / (1 - settings.loss) if settings.loss < 1 else 0.0
    hop_s = HOP_S + settings.delay_s + resends * settings.resend_s
    return _ROWS_S + min((2 * _USUAL_ITERATIONS + 1) * edges.depth * hop_s, settings.timeout_s)


class RelayAgreement:
    """The agreement for one data burst, among the relays that `edges` has connected.

    Of the `central` solution, the relays are told only whether each is selected. Once `reach` has
    ended, even in failure, `gains` holds the gain that each relay reports, and `record` holds the
    time and the messages that it took.
    """

    def __init__(
        self,
        bench: Bench,
        calibration: Calibration,
        edges: Edges,
        algorithm: str,
        network: Network,
        central: Solution,
    ) -> None:
        self._bench, self._calibration, self._edges = bench, calibration, edges
        self._algorithm, self._network, self._central = algorithm, network, central
        self._id = secrets.token_bytes(8)
        self.gains = np.zeros_like(central.gains)
        self.record: Agreement | None = None
        # The least time that it can have taken, by the model of `nodes.consensus.agreement`.
        self.least_s = 0.0
        self.overran = False  # it was reached, but later than the schedule had allowed for

    def reach(self, windows: Mapping[str, int]) -> None:
        """Have the relays agree on their gains. Raises BurstFailed.

        `windows` gives the tick at which each relay's window of data starts. A relay that it does
        not list uses its gain for the next window that it forwards.
        """
        if self._edges.split:
            raise BurstFailed("agreement", None, self._edges.split)
        reports = self._reports(self._orders(windows))
        bench, central = self._bench, self._central.gains
        for name, report in reports.items():
            self.gains[bench.relay_names.index(name)] = complex(*report.gain or (0, 0))
        complete = all(report.gain for report in reports.values())
        distance = float(np.linalg.norm(self.gains - central) / (np.linalg.norm(central) or 1.0))
        residuals = max((report.residuals for report in reports.values()), key=len)
        modelled_s = max(report.modelled_s for report in reports.values())
        self.least_s = _ROWS_S + min(modelled_s, bench.setup.consensus.timeout_s)
        self.record = Agreement(
            duration_s=max(report.elapsed_s for report in reports.values()),
            iterations=len(residuals),
            messages=sum(report.messages for report in reports.values()),
            bytes=sum(report.size for report in reports.values()),
            distance=distance if complete else None,
            residuals=residuals if complete else (),
            depth=self._edges.depth,
        )
        # A relay that was not heard has no calibration, so it stays silent whatever was agreed.
        self.gains *= [name in self._calibration.relays for name in bench.relay_names]
        if not complete:
            raise BurstFailed("agreement", None, f"The relays did not agree: {self._why(reports)}.")
        if distance > TOLERANCE:
            reason = f"The relays' gains are off the controller's solution by {distance:.2g} of it."
            raise BurstFailed("agreement", None, reason)

    def check_fits(self, allowed_s: float) -> None:
        """Raise BurstFailed if the gains cannot have been ready within `allowed_s`."""
        if self.least_s > allowed_s:
            reason = (
                f"The relays needed {self.least_s * 1e3:.1f} ms to agree, "
                f"and the data had to leave after {allowed_s * 1e3:.1f} ms."
            )
            self.overran = True
            raise BurstFailed("agreement", None, reason)

    def reuse(self) -> None:
        """Have each relay use its agreed gain for one more burst."""
        self._bench.run(dict.fromkeys(self._calibration.relays, m.ReuseGain(self._id)))

    def _orders(self, windows: Mapping[str, int]) -> dict[str, m.Agree]:
        settings, parents = self._bench.setup.consensus, self._edges.parents
        # Every estimate has noise of its own, which a simulation draws from the scenario's seed.
        seed = zlib.crc32(self._network.F.tobytes()) << 16
        return {
            name: m.Agree(
                id=self._id,
                row=self._row(name),
                parent=parents[name],
                children=tuple(child for child in parents if parents[child] == name),
                timeout_s=settings.timeout_s,
                window=windows.get(name),
                topic=self._algorithm,
                faults=m.EdgeFaults(settings.delay_s, settings.loss, settings.resend_s, seed + n),
            )
            # The leader's goes first, since the others have nothing to do until it has begun.
            for n, name in enumerate(sorted(parents, key=lambda name: parents[name] is not None))
        }

    def _row(self, name: str) -> m.OwnRow:
        network, relay = self._network, self._bench.relay_names.index(name)
        heard = name in self._calibration.relays
        return m.OwnRow(
            f=tuple(map(m.pair, network.F[relay].tolist())),
            g=m.pair(network.g[relay]),
            powers=tuple(network.powers.tolist()),
            selected=relay in self._central.selected,
            limit=None if network.limits is None else min(1e18, float(network.limits[relay])),
            budget=float(network.budget),
            scale=digital_scale(self._bench, self._calibration, name) if heard else 0.0,
        )

    def _reports(self, orders: Mapping[str, m.Agree]) -> dict[str, m.Agreed]:
        """Send the orders and wait for every report. Once one relay gives up, all are stopped."""
        fleet, number = self._bench.fleet, self._bench.plan.index
        takes_s = self._bench.setup.consensus.timeout_s + GRACE_S
        tickets = fleet.post(orders, number=number)
        try:
            fleet.wait(tickets.values(), takes_s=takes_s, unless=_has_given_up)
        finally:
            busy = [name for name, ticket in tickets.items() if not ticket.reply]
            fleet.notify(dict.fromkeys(busy, m.StopAgreement()), number)
        fleet.wait(tickets.values())
        results = {name: ticket.result for name, ticket in tickets.items() if ticket.result}
        raise_fault(results)
        return {name: result_of(results, name, m.Agreed) for name in self._edges.parents}

    def _why(self, reports: Mapping[str, m.Agreed]) -> str:
        for name, report in reports.items():
            if report.problem:
                return f"{name} gave up, since {m.printable(report.problem)}"
        self._edges.doubt()
        # An edge is at fault if a relay waits for a neighbour that waits for it, or has finished.
        for name, report in reports.items():
            for other in reports.keys() & report.awaited:
                if name in reports[other].awaited or reports[other].gain:
                    return f"the edge between {name} and {other} fell silent"
        return "their messages were too slow for consensus.timeout_s"


def _has_given_up(ticket: Ticket) -> bool:
    result = ticket.result
    if isinstance(result, m.Agreed):
        return result.gain is None or bool(result.problem)
    return result is not None
