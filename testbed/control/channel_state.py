"""Keeps a round's channel state information (CSI) fresh: calibrates, sounds and tracks.

`calibration` aligns the radios' frequencies and clocks. A sounding then measures each path, from a
source through one relay to the destination, and `tracking` predicts the paths for the data burst.
"""

from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np

from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from nodes.radio import RadioInfo
from testbed.beamforming.model import Real
from testbed.control.bench import Bench, BurstFailed
from testbed.control.calibration import Calibration, calibrate
from testbed.control.hidden_faults import ClockSlipped
from testbed.control.schedule import Schedule
from testbed.control.sounding import calibrated_powers
from testbed.control.tracking import Tracker
from testbed.runs.records import (
    UNHEARD_POWER,
    Estimate,
    Failure,
    NodeCalibration,
    Repeat,
    Sounding,
    Tracking,
)

# Kinds of failure that are never repeated: that cannot mend them, or would bias the SINR upwards.
FINAL = ("weak", "algorithm", "refused")

# Data follows at least so many soundings, which show how fast the paths move, and predict them.
_LEAST_SOUNDINGS = 3
# A prediction further ahead than the first time gets one more sounding, with a pause after it. The
# second time limits that pause, since agents refuse one of several seconds.
_FAR_S, _LONGEST_PAUSE_S = 0.08, 1.0
# Clocks and frequencies drift, so a long round is calibrated again after this time.
_CALIBRATION_LIFE_S = 3.0
# After so many faults of one node in a row, the calibration is in doubt. Before the round's first
# data, a relay with so many that are not merely late sits the round out.
_STRIKES = 3
# A link of this linear SNR per symbol is far above the least that the calibration can hear.
_CLEAR_SNR = 0.3


class ChannelState:
    """What the controller knows of the channels during one round.

    `known` and `tracking` are from the last round. `calibration`, `schedule` and `tracker` exist
    once `fresh` has returned.
    """

    calibration: Calibration
    schedule: Schedule
    tracker: Tracker

    def __init__(
        self,
        bench: Bench,
        known: Mapping[str, NodeCalibration],
        radios: Mapping[str, RadioInfo],
        new_schedule: Callable[[Calibration], Schedule],
        tracking: Tracking | None = None,
    ) -> None:
        self._tracking = tracking
        self._bench, self._radios, self._new_schedule = bench, radios, new_schedule
        self.known = dict(known)
        unheard = np.full(len(bench.source_names), UNHEARD_POWER)
        self.powers: Real = unheard if bench.plan.powers is None else bench.plan.powers
        self.history: list[Sounding] = []
        self.repeats: list[Repeat] = []
        self.left_out: list[Failure] = []
        self.has_started = False  # an estimate has been given out, so the relays and powers stay
        self._expires: float | None = None  # the calibration's end, in samples; None without one
        self._clearly_heard: set[str] = set()
        self._strikes: tuple[str | None, int] = None, 0  # a node, and its faults in a row
        self._bad_bursts = 0  # bursts out of place since the last good data, of no one node

    def fresh(self, algorithm: str) -> Estimate:
        """Return the channels for the next data burst, sounding first if need be.

        A calibration or sounding whose fault may pass is tried again, `loop.max_repeats` times.
        Raises BurstFailed.
        """
        loop, faults, earlier = self._bench.loop, 0, len(self.repeats)
        if self._expires and self.is_due_for_calibration and self.schedule.data_time is None:
            self._drop_calibration()
        while self._expires is None or self.schedule.data_time is None:
            calibrating = self._expires is None
            try:
                if calibrating:
                    self._calibrate()
                else:
                    self._sound_towards_data()
                faults = 0
            except BurstFailed as error:
                faults += 1
                # Soundings that keep contradicting each other must not go on for ever either.
                spent = len(self.repeats) - earlier >= (_LEAST_SOUNDINGS + 1) * loop.max_repeats
                if self._leaves_out(error.failure):
                    faults = 0
                elif error.failure.kind in FINAL or faults > loop.max_repeats or spent:
                    raise
                else:
                    self.repeat(
                        "calibration" if calibrating else "sounding", algorithm, error.failure
                    )
        if not self.has_started:
            self.has_started, self._clearly_heard = True, _clearly_heard(self.calibration)
        if not loop.predict:
            return self.tracker.latest(self.powers)
        return self.tracker.predicted(self.schedule.data_time / self._bench.rate_hz, self.powers)

    def recheck(self, for_data: bool) -> Estimate | None:
        """Sound once after a data burst, and return that sounding alone, or None if it failed."""
        before = len(self.history)
        try:
            self._sound(for_data)
        except BurstFailed as error:
            if for_data:
                self.repeat("sounding", None, error.failure)
        if len(self.history) == before:
            return None
        return self.tracker.estimate_of(self.history[-1], self.powers)

    def repeat(
        self,
        part: Literal["calibration", "sounding", "data"],
        algorithm: str | None,
        failure: Failure,
    ) -> None:
        """Record that a part is done again, and calibrate first if the fault calls for it."""
        self.repeats.append(Repeat(part=part, algorithm=algorithm, failure=failure))
        node, count = self._strikes
        doubted = False
        if failure.node is not None and failure.kind != "late":
            self._strikes = failure.node, count + 1 if node == failure.node else 1
            doubted = self._strikes[1] % _STRIKES == 0
        if failure.kind in ("samples-lost", "missing") and (part == "data" or not failure.node):
            self._bad_bursts += 1
            doubted |= self._bad_bursts % _STRIKES == 0
        if doubted or failure.kind == "clipped":
            self._drop_calibration()

    def succeeded(self) -> None:
        """Note a data burst without a fault."""
        self._strikes, self._bad_bursts = (None, 0), 0

    @property
    def is_due_for_calibration(self) -> bool:
        return self._expires is None or self._bench.last_time > self._expires

    def silence(self) -> None:
        """Free the relays that wait for a gain, when the round ends early. It does not wait."""
        if self._expires is not None:
            self.schedule.silence()

    def _leaves_out(self, failure: Failure) -> bool:
        """Take a relay that keeps failing out of the round, if that has not started."""
        bench, (node, count) = self._bench, self._strikes
        needed = max(bench.setup.selection.min_relays, bench.setup.selection.fixed_relays or 0)
        if self.has_started or failure.node not in bench.relays or len(bench.relays) <= needed:
            return False
        own = sum(repeat.failure.node == failure.node for repeat in self.repeats)
        # A late relay gets longer, since the margins and the frames are still adapting.
        enough = min(
            _STRIKES * (2 if failure.kind == "late" else 1), max(1, bench.loop.max_repeats)
        )
        hopeless = failure.kind == "refused" or enough <= own == len(self.repeats)
        if not (hopeless or (node == failure.node and count > _STRIKES)):
            return False
        bench.relays.remove(failure.node)
        self.left_out.append(failure)
        self._drop_calibration()
        self._strikes = None, 0
        return True

    def _drop_calibration(self) -> None:
        if self._expires is not None:
            self.schedule.drain()
            self._tracking = self.tracker.summary() or self._tracking
        self._expires = None

    def _calibrate(self) -> None:
        bench = self._bench
        # Another receive gain can move a relay's phase, which would undo what feedback has found.
        keep_gains = self.has_started and not (
            self.repeats and self.repeats[-1].failure.kind == "clipped"
        )
        try:
            calibration = calibrate(bench, self.known, self._radios, keep_gains=keep_gains)
        except BurstFailed as error:
            if error.failure.kind == "weak" and self.has_started:
                raise _vanished(self._suspect()) from error
            raise
        # Going on without a node that has fallen silent would be another experiment.
        if lost := sorted(self._clearly_heard - {*calibration.sources, *calibration.relays}):
            raise _vanished(lost[0])
        self.calibration = calibration
        self.known = calibration.nodes
        heard = calibrated_powers(bench, calibration)
        if bench.plan.powers is None and not self.has_started:
            rows = [bench.relay_names.index(relay) for relay in calibration.relays]
            self.powers = np.maximum(heard[rows].mean(axis=0), UNHEARD_POWER)
        self.schedule = self._new_schedule(calibration)
        self.tracker = Tracker(heard, SAMPLES_PER_SYMBOL * bench.loop.pilot_symbols, self._tracking)
        self._expires = bench.last_time + bench.samples(
            _CALIBRATION_LIFE_S + 8 * bench.loop.extra_age_s
        )

    def _suspect(self) -> str | None:
        """The node of the latest fault that named one."""
        return next((r.failure.node for r in reversed(self.repeats) if r.failure.node), None)

    def _sound_towards_data(self) -> None:
        """Sound once. Data is planned to follow as soon as there are soundings enough.

        A few soundings in quick succession cannot tell a still room from a slow turn that would
        matter after a long wait. So a far prediction gets one more, made as much earlier.
        """
        wait_s = self.schedule.wait_s
        is_far = self._bench.loop.predict and wait_s > _FAR_S
        self._sound(for_data=len(self.tracker) + 1 >= _LEAST_SOUNDINGS + is_far)
        if is_far and len(self.tracker) == 1:
            self.schedule.pause(min(wait_s, _LONGEST_PAUSE_S))

    def _sound(self, for_data: bool) -> None:
        try:
            sounding = self.schedule.sound(for_data, meanwhile=self.tracker.prepare)
        except ClockSlipped as slip:
            # Following the slip takes one sounding. A calibration may not fit between two losses.
            self.calibration.memory.slipped += slip.samples
            self._strikes, self._bad_bursts = (None, 0), 0
            raise
        except BurstFailed as error:
            # Without timestamps, any other fault may be a slip that the pilots could not measure.
            # That includes an outside burst, since another slot's pilot looks like one.
            if not self.calibration.timed and error.failure.kind != "late":
                self._drop_calibration()
            raise
        self.history.append(sounding)
        if (row := self.tracker.add(sounding)) is not None:
            self.schedule.drain()
            relay = self._bench.relay_names[row]
            reason = f"The paths through {relay} jumped between two soundings."
            raise BurstFailed("inconsistent", relay, reason)


def _clearly_heard(calibration: Calibration) -> set[str]:
    """The sources and relays whose pilots were too strong to be missed by chance."""
    senders = {sender for (sender, _), snr in calibration.snr.items() if snr > _CLEAR_SNR}
    return senders & {*calibration.sources, *calibration.relays}


def _vanished(node: str | None) -> BurstFailed:
    reason = f"{node or 'A node'} was heard at the round's start, and has fallen silent since."
    return BurstFailed("missing", node, f"{reason} Check its radio, cables and antenna.")
