"""Plays a few rounds for `doctor --transmit`, and names the faults that their samples show.

A round calibrates the radios, estimates the channels from pilots (a sounding), and measures the
SINR of data bursts that the relays beamform.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np
from msgspec.structs import replace

from nodes.errors import RunError
from testbed.analysis.causes import Diagnosis
from testbed.analysis.diagnoses import diagnose
from testbed.control.checkup import EVERY_NODE, CheckResult
from testbed.control.fleet import Fleet
from testbed.control.observer import Capture, Observer, Observers
from testbed.control.run import Controller
from testbed.experiment.algorithms import Algorithms
from testbed.runs.records import Round
from testbed.scenario.plan import plan_rounds
from testbed.scenario.schema import Scenario

_CHECK = "trial rounds"
# This algorithm's deep nulls on the interferers are the first to suffer from any fault.
_ALGORITHM = "max-sinr"
# Motion shows only between the soundings of one round, so each round has several bursts.
_ROUNDS, _STEPS = 3, 3
# A run waits minutes for a node that has gone, but `doctor` only reports it.
_WAIT_S = 5.0


class _RoundKeeper(Observer):
    """Keeps the finished rounds in memory."""

    def __init__(self) -> None:
        self.rounds: list[Round] = []

    def finished(self, record: Round, captures: Sequence[Capture]) -> None:
        self.rounds.append(record)


def play_trial(
    scenario: Scenario, fleet: Fleet, observer: Observer
) -> tuple[CheckResult, Sequence[Diagnosis]]:
    """Play the first point of the scenario's sweep briefly, and store nothing."""
    trial = replace(
        scenario,
        algorithms=(_ALGORITHM,),
        rounds=_ROUNDS,
        loop=replace(scenario.loop, steps=_STEPS),
        control=replace(scenario.control, start_timeout_s=_WAIT_S, recovery_timeout_s=_WAIT_S),
    )
    keeper = _RoundKeeper()
    try:
        controller = Controller(fleet, Algorithms(trial), Observers(observer, keeper))
        controller.run(islice(plan_rounds(trial), _ROUNDS))
    except RunError as error:
        # The advice to resume is for a stored run.
        cause = str(error).partition("The finished rounds are kept")[0]
        return CheckResult(EVERY_NODE, _CHECK, "problem", " ".join(cause.split())), ()
    return _judge(keeper.rounds), diagnose(trial, keeper.rounds)


def _judge(rounds: Sequence[Round]) -> CheckResult:
    """Report the median SINR. It is a problem if no round gave one, and a warning if some fail."""
    rows = [record.measurements[0] for record in rounds]
    if failures := [row.failure for row in rows if row.failure]:
        text = f"{len(failures)} of {len(rows)} rounds gave no SINR."
        every = len(failures) == len(rows)
        node, reason = failures[0].node or EVERY_NODE, failures[0].reason
        return CheckResult(node, _CHECK, "problem" if every else "warning", text, reason)
    measured_db = np.median([row.reception.sinr_db for row in rows if row.reception])
    predicted_db = np.median([row.predicted_sinr_db or 0.0 for row in rows])
    text = (
        f"In {len(rows)} rounds of {_ALGORITHM}, the median SINR was {measured_db:.1f} dB, "
        f"against {predicted_db:.1f} dB predicted."
    )
    return CheckResult(EVERY_NODE, _CHECK, "ok", text)
