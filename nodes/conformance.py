"""What every `Radio` must do, as checks that run on a simulated radio or on a real one.

They need one radio and no signal. So they cannot see when a burst really reaches the antenna, nor
a relay's phase: `relaybeam doctor` measures those between radios. Times are in ticks, the radio's
own sample count, and a job is its work from `begin` to `finish` (see nodes/radio.py).
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np
from msgspec import Struct

from nodes.radio import Radio, RadioFault, Samples

# From one sample up to the longest burst of a round, with sizes just past the drivers' packets.
_SIZES = (1, 500, 1021, 4097, 70_000)
_LEAD_S = 0.1
_FORWARD_DELAY_S = 0.020


class ConformanceResult(Struct, frozen=True):
    """How one check went: what was seen if it passed, and otherwise what was wrong."""

    check: str
    passed: bool
    detail: str


class _Nonconforming(Exception):
    """The radio did not do what `Radio` promises."""


def check_radio(open_it: Callable[[], Radio], *, transmit: bool) -> list[ConformanceResult]:
    """Run every check that the radio's role allows. Only with `transmit` is anything sent: zeros.

    A check that fails does not stop the others.
    """
    try:
        radio = open_it()
    except RadioFault as fault:
        return [ConformanceResult("opens", False, str(fault))]
    try:
        role = radio.info.settings.role
        checks = [("opens", _opens), ("clock", _clock)]
        if role != "source":
            checks += _RECEIVING
        if transmit and role != "destination":
            checks += _TRANSMITTING
        if transmit and role == "relay":
            checks += [("turnaround", _turnaround)]
        results = [_run(name, check, radio) for name, check in [*checks, ("closes", _closes)]]
    finally:
        with suppress(Exception):
            radio.close()
    return [*results, _run("opens again", lambda _: _opens_again(open_it), radio)]


def _run(name: str, check: Callable[[Radio], str], radio: Radio) -> ConformanceResult:
    """Run one check, which returns what it saw or raises what was wrong."""
    try:
        return ConformanceResult(name, True, check(radio))
    except RadioFault as fault:
        return ConformanceResult(name, False, f"{fault.kind}: {fault}")
    except _Nonconforming as broken:
        return ConformanceResult(name, False, str(broken))
    except Exception as error:  # an agent survives only a RadioFault
        return ConformanceResult(
            name, False, f"raised {type(error).__name__}, not RadioFault: {error}"
        )


def _expect(condition: object, otherwise: str) -> None:
    if not condition:
        raise _Nonconforming(otherwise)


def _ticks(radio: Radio, seconds: float) -> int:
    return round(seconds * radio.info.settings.sample_rate_hz)


def _slack(radio: Radio) -> int:
    """How many ticks off a reading of the clock may be: a trip over USB, and two packets."""
    return _ticks(radio, 0.003) + 2048


@contextmanager
def _job(radio: Radio, lead_s: float = _LEAD_S) -> Iterator[int]:
    """Yield the tick `lead_s` from now, inside a job."""
    start = radio.now() + _ticks(radio, lead_s)
    try:
        radio.begin()
        yield start
    except BaseException:
        with suppress(RadioFault):
            radio.finish()
        raise
    radio.finish()


def _capture(radio: Radio, count: int) -> Samples:
    with _job(radio) as start:
        return radio.receive(start, count)


def _send(radio: Radio, count: int) -> int:
    """Send `count` zeros in a job of their own, and return the tick at which they end."""
    with _job(radio) as start:
        radio.transmit(start, np.zeros(count, np.complex64))
    return start + count


def _opens(radio: Radio) -> str:
    info, settings = radio.info, radio.info.settings
    low_db, high_db = info.rx_gain_range_db
    _expect(
        low_db <= settings.rx_gain_db <= high_db,
        f"its receive gain of {settings.rx_gain_db:g} dB is outside its own range",
    )
    text = (
        f"{info.hardware} ({info.driver}) at {settings.carrier_hz / 1e6:.6f} MHz "
        f"and {settings.sample_rate_hz:.0f} S/s"
    )
    if not info.timed:
        text += ", without timestamps, so only as the destination"
    return " ".join([f"{text}.", *info.cautions]) if info.cautions else text


def _clock(radio: Radio) -> str:
    readings = [radio.now() for _ in range(20)]
    _expect(all(type(tick) is int for tick in readings), "now() did not return an int")
    back = -int(np.diff(readings).min())
    _expect(back <= _slack(radio), f"the clock went back by {back} samples")
    return "20 readings, in order"


def _receives(radio: Radio) -> str:
    for count in _SIZES:
        samples = _capture(radio, count)
        _expect(samples.shape == (count,), f"asked for {count} samples and got {samples.shape}")
        _expect(samples.dtype == np.complex64, f"samples are {samples.dtype}, not complex64")
        _expect(samples.flags.c_contiguous, "samples are not contiguous")
        _expect(np.isfinite(samples).all(), "some samples are not finite")
    return f"windows of {_SIZES[0]} to {_SIZES[-1]} samples"


def _receives_on_time(radio: Radio) -> str:
    with _job(radio) as start:
        for first in (start, start + 2000 + _ticks(radio, 0.2)):
            radio.receive(first, 2000)
            early = first + 2000 - radio.now()
            _expect(early <= _slack(radio), f"a window came {early} samples before its end")
    return "two windows in one job, neither before its time"


def _at_gain(radio: Radio, gain_db: float) -> tuple[float, Samples]:
    """The gain as read back and a capture made at it. The radio's own gain is then restored."""
    try:
        return radio.set_rx_gain(gain_db), _capture(radio, 8192)
    finally:
        radio.set_rx_gain(radio.info.settings.rx_gain_db)


def _fresh(radio: Radio) -> str:
    """Look for a driver that delivers old samples, or reuses the buffer that it returned."""
    high_db = radio.info.rx_gain_range_db[1]
    first = _at_gain(radio, high_db)[1]
    kept = first.copy()
    second = _at_gain(radio, high_db)[1]
    _expect(np.array_equal(first, kept), "a capture was overwritten by the next")
    _expect(np.ptp(second.real) > 0, "a capture at full gain has no noise in it")
    # Noise never repeats for a whole packet.
    repeated = (kept == second).reshape(-1, 256).all(axis=1).any()
    _expect(not repeated, "a capture repeats samples of the one before")
    return "no capture repeats or overwrites another"


def _gain(radio: Radio) -> str:
    """Check that the receive gain keeps to its range, and that the noise level follows it."""
    low_db, high_db = radio.info.rx_gain_range_db
    least_db, quiet = _at_gain(radio, low_db - 20)
    most_db, loud = _at_gain(radio, high_db + 20)
    _expect(
        low_db <= least_db <= low_db + 3 and high_db - 3 <= most_db <= high_db,
        f"gains beyond {low_db:g} and {high_db:g} dB read back as {least_db:g} and {most_db:g} dB",
    )
    # The converter's own noise hides much of the range, so this asks for little of it.
    _expect(
        np.var(loud) > 4 * np.var(quiet) or high_db - low_db < 20,
        "the received level does not follow the gain: automatic gain may be on, or the input "
        "may be overloaded",
    )
    return f"{least_db:g} to {most_db:g} dB, and the level follows"


def _reports_late(radio: Radio, burst: Callable[[int], object]) -> None:
    """Check that `burst`, given a tick in the past, ends in a "late" fault."""
    try:
        with _job(radio, lead_s=-_LEAD_S) as start:
            burst(start)
    except RadioFault as fault:
        _expect(fault.kind == "late", f"reported as {fault.kind}, not as late: {fault}")
    else:
        raise _Nonconforming("a burst whose time had passed was not reported")


def _late_receive(radio: Radio) -> str:
    _reports_late(radio, lambda start: radio.receive(start, 1000))
    _capture(radio, 1000)
    return "reported, and the next job works"


def _transmits(radio: Radio) -> str:
    for count in _SIZES:
        early = _send(radio, count) - radio.now()
        _expect(early <= _slack(radio), f"finish() returned {early} samples before the burst's end")
    return f"bursts of {_SIZES[0]} to {_SIZES[-1]} zeros, each gone when its job ends"


def _two_bursts(radio: Radio) -> str:
    zeros = np.zeros(1000, np.complex64)
    with _job(radio) as start:
        radio.transmit(start, zeros)
        # bladeRF pads a burst to the end of its buffer.
        radio.transmit(start + 8192 + _ticks(radio, 0.02), zeros)
    return "queued in one job"


def _late_transmit(radio: Radio) -> str:
    _reports_late(radio, lambda start: radio.transmit(start, np.zeros(1000, np.complex64)))
    _send(radio, 1000)
    return "reported, and the next job works"


def _turnaround(radio: Radio) -> str:
    """Do a relay's job: forward two windows, asking for the second while a burst is queued."""
    count, delay = _ticks(radio, _FORWARD_DELAY_S / 4), _ticks(radio, _FORWARD_DELAY_S)
    spare = delay
    for _ in range(5):
        with _job(radio) as first:
            for start in (first, first + delay + count + _ticks(radio, 0.001)):
                samples = radio.receive(start, count)
                spare = min(spare, start + delay - radio.now())
                radio.transmit(start + delay, np.zeros_like(samples))
    spare_ms = 1e3 * spare / radio.info.settings.sample_rate_hz
    return f"10 bursts with a {1e3 * _FORWARD_DELAY_S:g} ms delay, {spare_ms:.1f} ms to spare"


def _closes(radio: Radio) -> str:
    radio.close()
    radio.close()
    try:
        radio.now()
    except RadioFault:
        return "twice, and refuses work afterwards"
    raise _Nonconforming("the radio still answers after close()")


def _opens_again(open_it: Callable[[], Radio]) -> str:
    radio = open_it()
    try:
        radio.now()
    finally:
        radio.close()
    return "the device was released"


_RECEIVING = [
    ("receives", _receives),
    ("receives on time", _receives_on_time),
    ("fresh samples", _fresh),
    ("receive gain", _gain),
    ("late receive", _late_receive),
]
_TRANSMITTING = [
    ("transmits", _transmits),
    ("two bursts", _two_bursts),
    ("late transmit", _late_transmit),
]
