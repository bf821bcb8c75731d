"""Chooses each receive gain: low enough not to clip, high enough to mask quantisation noise.

A probe measures a listener's level while all the senders of its hop transmit at once. The gain is
stepped from probe to probe, towards `radio.rx_level_dbfs`.
"""

import math
from collections.abc import Mapping, Sequence

from nodes import messages as m
from nodes.dsp.waveform import RAMP, SAMPLES_PER_SYMBOL
from nodes.radio import RadioInfo
from testbed.control.bench import CLIPPED, Bench, Clock, result_of
from testbed.runs.records import NodeCalibration

# A radio without timestamps receives a burst between these many seconds after its clock says.
UNTIMED_S = (-0.010, 0.060)

_WINDOW = 1024  # samples in a probe
_SYMBOLS = 128
_TRIES = 6
# A probe starts this far under the last round's gain, since the channel may be new.
_CAUTION_DB = 12.0
_FIRST_GAIN_DB = 30.0
# A probe with a larger share of clipped samples is tried again, one step lower.
_OVERLOADED = 0.02
_OVERLOAD_STEP_DB = 20.0
# Under this level, an 8-bit converter's steps hide the true power.
_FAINT_DBFS = -44.0
_FAINT_STEP_DB = 20.0
# The destination's gain allows for every relay adding in phase, which is rare. So it aims higher.
_DESTINATION_BOOST_DB = 3.0
# A gain is too high when the survey's pilots add up to this much more than it was set for.
_TOO_LOUD_DB = 3.0
_CLIPPED_STEP_DB = 10.0
# Links fade if a relay's level changed by this much from its probe to its survey. All gains then
# leave this much more room, which later rounds without such a change give back step by step.
_FADING_DB = 1.5
_HEADROOM_DB = 7.0
_HEADROOM_STEP_DB = 1.0


class ReceiveGains:
    """The receive gain of each relay and the destination, unless the scenario fixes it."""

    def __init__(self, bench: Bench, known: Mapping[str, NodeCalibration]) -> None:
        self._bench, self._known = bench, known
        self._headroom_db = known[bench.destination].evidence.headroom_db
        self._target_dbfs = bench.setup.radio.rx_level_dbfs - self._headroom_db
        # What each relay's probe would have read at a gain of 0 dB.
        self._probed_dbfs: dict[str, float] = {}
        self._fading = False
        self.chosen_db: dict[str, float] = {}

    def choose(
        self, clocks: Mapping[str, Clock], radios: Mapping[str, RadioInfo], keep: bool
    ) -> None:
        """Set each gain from the level of all the senders of its hop at once, or `keep` it."""
        bench, known = self._bench, self._known
        share = 1 / len(bench.relays)
        hops = (
            ({name: bench.amplitude(name) for name in bench.sources}, bench.relays, 0.0),
            (
                {name: bench.relay_amplitude(name, share) for name in bench.relays},
                [bench.destination],
                10 * math.log10(share) + _DESTINATION_BOOST_DB * (1 - share),
            ),
        )
        fixed = {node.name for node in bench.setup.roster if node.rx_gain_db is not None}
        for amplitudes, listeners, offset_db in hops:
            last_db = {name: known[name].rx_gain_db for name in listeners if name not in fixed}
            self.chosen_db |= {name: db for name, db in last_db.items() if keep and db is not None}
            trying = {
                name: _FIRST_GAIN_DB if gain_db is None else gain_db - _CAUTION_DB
                for name, gain_db in last_db.items()
                if name not in self.chosen_db
            }
            timed = all(radios[name].timed for name in listeners)
            for _ in range(_TRIES):
                if not trying:
                    break
                for name, level in _probe(bench, clocks, amplitudes, trying, timed).items():
                    range_db = radios[name].rx_gain_range_db
                    gain_db, settled = _next_gain(level, self._target_dbfs + offset_db, range_db)
                    self.chosen_db[name] = trying[name] = gain_db
                    self._probed_dbfs[name] = _dbfs(level.power) - level.rx_gain_db
                    if settled:
                        del trying[name]

    def turn_down(self, surveys: Mapping[str, m.Surveyed]) -> bool:
        """Lower the gains that the surveys show to be too high, and return whether any changed.

        A survey is the calibration's capture of every sender's pilot.
        A link may have come out of a fade since the probe, or a probe's burst never left.
        """
        lowered = False
        for name, found in surveys.items():
            # A radio that did not take the last step down is at the end of its range.
            if found.rx_gain_db > self.chosen_db.get(name, -math.inf) + _TOO_LOUD_DB:
                continue
            level_dbfs = _dbfs(heard_level(found))
            excess_db = level_dbfs - self._target_dbfs
            if name not in self._probed_dbfs:
                excess_db = 0.0
            elif name == self._bench.destination:
                excess_db -= _DESTINATION_BOOST_DB
            elif all(found.pilots):
                change_db = level_dbfs - found.rx_gain_db - self._probed_dbfs[name]
                self._fading |= abs(change_db) > _FADING_DB
            if found.clipped > CLIPPED:
                excess_db = max(excess_db, _CLIPPED_STEP_DB)
            if excess_db > _TOO_LOUD_DB + self._headroom_db / 2:
                self.chosen_db[name], lowered = found.rx_gain_db - excess_db, True
        return lowered

    def next_headroom_db(self) -> float:
        """How far under radio.rx_level_dbfs the next calibration should aim."""
        return _HEADROOM_DB if self._fading else max(0.0, self._headroom_db - _HEADROOM_STEP_DB)


def heard_level(found: m.Surveyed) -> float:
    """The power per sample that a listener would receive from all its senders at once."""
    pilots = sum(heard.power for heard in found.pilots if heard)
    return pilots + sum(tone.power for tone in found.tones) + SAMPLES_PER_SYMBOL * found.noise


def _dbfs(power: float) -> float:
    return 10 * math.log10(power + 1e-20)


def _next_gain(level: m.Level, aim_dbfs: float, range_db: Sequence[float]) -> tuple[float, bool]:
    """The gain to use or to try next, and whether it is final."""
    level_dbfs = _dbfs(level.power)
    step_db, settled = aim_dbfs - level_dbfs, True
    if level.clipped > _OVERLOADED:
        step_db, settled = -_OVERLOAD_STEP_DB, False
    elif level_dbfs < _FAINT_DBFS and step_db > 3:
        step_db, settled = min(step_db, _FAINT_STEP_DB), False
    gain_db = min(max(level.rx_gain_db + step_db, range_db[0]), range_db[1])
    return gain_db, settled or abs(gain_db - level.rx_gain_db) < 1


def _probe(
    bench: Bench,
    clocks: Mapping[str, Clock],
    amplitudes: Mapping[str, float],
    gains_db: Mapping[str, float],
    timed: bool,
) -> dict[str, m.Level]:
    """Measure each listener's level. The senders' bursts cover any error of the coarse clocks."""
    start, cover = bench.soon(), bench.tolerance + RAMP
    earliest, latest = (0, 0) if timed else map(bench.samples, UNTIMED_S)
    count = _WINDOW + 2 * cover + latest - earliest
    results = bench.run(
        {
            name: m.Send(clocks[name].tick(start), count, name, _SYMBOLS, 0, amplitude, (0, 0))
            for name, amplitude in amplitudes.items()
        },
        {
            name: m.Probe(clocks[name].tick(start + cover + latest), _WINDOW, gain_db)
            for name, gain_db in gains_db.items()
        },
        until=start + count,
    )
    return {name: result_of(results, name, m.Level) for name in gains_db}
