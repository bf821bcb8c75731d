"""Chooses each receiver's gain before a round, so that it neither clips nor loses its noise."""

import math
from collections.abc import Mapping, Sequence

from nodes import messages as m
from nodes.dsp.waveform import RAMP
from nodes.radio import RadioInfo
from testbed.control.bench import Bench, Clock, result_of
from testbed.runs.records import NodeCalibration

_WINDOW = 1024
_SYMBOLS = 128
_TRIES = 6
# A probe starts this far under the last round's gain, since the channel may be new.
_CAUTION_DB = 12.0
_FIRST_GAIN_DB = 30.0
_OVERLOADED = 0.02
_OVERLOAD_STEP_DB = 20.0
# Under this level, an 8-bit converter's steps hide the true power.
_FAINT_DBFS = -44.0
_FAINT_STEP_DB = 20.0
# The destination's gain allows for every relay adding in phase, which is rare. So it aims higher.
_DESTINATION_BOOST_DB = 3.0


def choose_gains(
    bench: Bench,
    clocks: Mapping[str, Clock],
    known: Mapping[str, NodeCalibration],
    radios: Mapping[str, RadioInfo],
) -> dict[str, float]:
    """The receive gain of each relay and the destination, unless the scenario fixes it."""
    target_dbfs = bench.setup.radio.rx_level_dbfs
    share = 1 / len(bench.relays)
    hops = (
        ({name: bench.amplitude(name) for name in bench.sources}, bench.relays, target_dbfs),
        (
            {name: bench.relay_amplitude(name, share) for name in bench.relays},
            [bench.destination],
            target_dbfs + 10 * math.log10(share) + _DESTINATION_BOOST_DB * (1 - share),
        ),
    )
    fixed = {node.name for node in bench.setup.roster if node.rx_gain_db is not None}
    chosen: dict[str, float] = {}
    for amplitudes, listeners, aim_dbfs in hops:
        trying = {
            name: _FIRST_GAIN_DB if (last := known[name].rx_gain_db) is None else last - _CAUTION_DB
            for name in listeners
            if name not in fixed
        }
        for _ in range(_TRIES):
            if not trying:
                break
            for name, level in _probe(bench, clocks, amplitudes, trying).items():
                gain_db, settled = _next_gain(level, aim_dbfs, radios[name].rx_gain_range_db)
                chosen[name] = trying[name] = gain_db
                if settled:
                    del trying[name]
    return chosen


def _next_gain(level: m.Level, aim_dbfs: float, range_db: Sequence[float]) -> tuple[float, bool]:
    """The gain to use or to try next, and whether it is final."""
    level_dbfs = 10 * math.log10(level.power + 1e-20)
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
) -> dict[str, m.Level]:
    """All senders at once, for long enough to cover every listener's coarse clock."""
    start, cover = bench.soon(), bench.tolerance + RAMP
    count = _WINDOW + 2 * cover
    results = bench.run(
        {
            name: m.Send(clocks[name].tick(start), count, name, _SYMBOLS, 0, amplitude, (0, 0))
            for name, amplitude in amplitudes.items()
        },
        {
            name: m.Probe(clocks[name].tick(start + cover), _WINDOW, gain_db)
            for name, gain_db in gains_db.items()
        },
        until=start + count,
    )
    return {name: result_of(results, name, m.Level) for name in gains_db}
