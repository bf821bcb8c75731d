"""Follows each node through a run, and the relays' agreements through their iterations.

An agreement is one run of the consensus in which the relays find their gains among themselves. Its
residual is the relative error of their total power in one iteration.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from testbed.runs.records import Real, Round
from testbed.runs.store import Run
from testbed.scenario.sweep import scenario_at

_MOST_ROUNDS = 400


@dataclass(frozen=True)
class NodeHealth:
    """One node in each of the R rounds that were looked at. What it did not report is NaN."""

    name: str
    offset_hz: Real  # (R,): its carrier, less the destination's
    level_dbfs: Real  # of the calibration pilots, as it received them
    noise_dbfs: Real  # per symbol, at that round's receive gain
    rx_gain_db: Real
    slack_s: Real  # its least time to spare before a deadline. Negative when it was late

    def at_0_db(self, levels_dbfs: Real) -> Real:
        """Levels (R,) less each round's receive gain, so that rounds can be compared."""
        return levels_dbfs - np.nan_to_num(self.rx_gain_db)


def sample_rounds(run: Run) -> list[Round]:
    """Up to 400 evenly spaced rounds, with the first and the last."""
    if run.rounds_done <= _MOST_ROUNDS:
        return list(run.rounds())
    places = np.linspace(0, run.rounds_done - 1, _MOST_ROUNDS).round().astype(int)
    return [run.round(run.indices[place]) for place in places]


def node_health(run: Run, rounds: Sequence[Round]) -> list[NodeHealth]:
    """The nodes that reported anything in these rounds, in the scenario's order."""
    found = []
    for name in (node.name for node in run.scenario.roster):
        values = np.full((5, len(rounds)), np.nan)
        for r, record in enumerate(rounds):
            if (own := record.calibration.get(name)) is not None:
                known = (own.offset_hz, own.evidence.level_dbfs, own.noise_dbfs, own.rx_gain_db)
                values[:4, r] = np.array(known, dtype=float)
            values[4, r] = record.slack_s.get(name, np.nan)
        if np.isfinite(values).any():
            found.append(NodeHealth(name, *np.where(np.isfinite(values), values, np.nan)))
    return found


def spectrum_db(rounds: Sequence[Round]) -> tuple[Real, Real] | None:
    """The median and the highest power density of the data bursts, in dB over the noise floor."""
    spectra = [
        each.reception.evidence.spectrum_db
        for record in rounds
        for each in record.measurements
        if each.reception and each.reception.evidence.spectrum_db
    ]
    if not spectra:
        return None
    alike = np.array([spectrum for spectrum in spectra if len(spectrum) == len(spectra[0])])
    return np.median(alike, axis=0), alike.max(axis=0)


def convergence(run: Run, rounds: Sequence[Round]) -> dict[tuple[str, int], Real]:
    """The residuals (agreements, iterations) of the relays' agreements, by topology and depth.

    The depth is the most hops from the leader to a relay. An agreement that ended early keeps its
    last residual.
    """
    curves: dict[tuple[str, int], list[tuple[float, ...]]] = defaultdict(list)
    for record in rounds:
        graph = scenario_at(run.scenario, record.point).consensus
        name = graph.topology if graph.edges is None else f"{len(graph.edges)} given edges"
        for each in record.measurements:
            if each.agreement and each.agreement.residuals:
                curves[name, each.agreement.depth].append(each.agreement.residuals)
    return {
        name: np.abs([np.pad(one, (0, max(map(len, own)) - len(one)), "edge") for one in own])
        for name, own in curves.items()
    }
