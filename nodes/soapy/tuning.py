"""Apply a radio's settings and read each one back, since drivers clamp and ignore in silence."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from msgspec.structs import replace

from nodes.radio import RadioFault, RadioSettings
from nodes.soapy.drivers import Driver

# SoapySDR's directions.
TX, RX = 0, 1
_WORD = {TX: "transmit", RX: "receive"}

# Rounding in a synthesiser passes as a little more reference error. More than this is a clamp.
_RATE_TOLERANCE = 1e-6
_CARRIER_TOLERANCE = 5e-6
# A relay's directions drift apart by 0.7 degrees in 0.2 s at this difference.
_SPLIT_TOLERANCE_HZ = 0.01
# The coarsest gain steps are 3 dB.
_RX_GAIN_TOLERANCE_DB = 3.0
_LOCK_WAIT_S = 3.0


def channels(settings: RadioSettings, driver: Driver) -> dict[int, int]:
    """The channel of each direction that the role needs."""
    needed = {}
    if settings.role != "source" or driver.clock_from_receiver:
        needed[RX] = settings.rx_channel
    if settings.role != "destination":
        needed[TX] = settings.tx_channel
    return needed


def configure(device: Any, driver: Driver, asked: RadioSettings) -> RadioSettings:
    """Return the settings as read back. The transmitter is left at its lowest gain."""
    used = channels(asked, driver)
    for direction, channel in used.items():
        count = device.getNumChannels(direction)
        if channel >= count:
            fix = "Channels count from 0." if count else "Give this role to another radio."
            raise RadioFault(
                "refused",
                f"a {asked.role} needs {_WORD[direction]} channel {channel}, and the radio has "
                f"{count} {_WORD[direction]} channels. {fix}",
            )
    if TX in used:
        turn_down(device, used[TX])

    # The reference comes first: changing it unlocks everything that was tuned from it.
    got = replace(
        asked,
        clock_source=_choose(
            "clock_source",
            asked.clock_source,
            device.listClockSources(),
            device.setClockSource,
            device.getClockSource,
        ),
        time_source=_choose(
            "time_source",
            asked.time_source,
            device.listTimeSources(),
            device.setTimeSource,
            device.getTimeSource,
        ),
    )
    if asked.clock_source not in ("", "internal"):
        _await_lock(
            device,
            (),
            driver.reference_sensor,
            f"the radio did not lock to its {asked.clock_source} reference. "
            "Check that reference's cable and level, or leave clock_source out.",
        )

    for direction, channel in used.items():
        device.setSampleRate(direction, channel, asked.sample_rate_hz)
    for direction, channel in used.items():
        _tune(device, driver, asked, direction, channel)
    # Only now are they read: the directions share clocks, so setting one can move the other.
    rates = [_rate(device, asked, *where) for where in used.items()]
    carriers = [_carrier(device, driver, asked, *where) for where in used.items()]
    if asked.role == "relay" and (
        abs(carriers[0] - carriers[1]) > _SPLIT_TOLERANCE_HZ
        or abs(rates[0] - rates[1]) > 1e-12 * rates[0]
    ):
        raise RadioFault(
            "refused",
            f"the radio receives at {carriers[0]:.3f} Hz and {rates[0]:.6f} S/s but transmits at "
            f"{carriers[1]:.3f} Hz and {rates[1]:.6f} S/s, so a relay's phase would not hold. "
            "Choose a carrier and rate that both directions reach exactly.",
        )
    got = replace(got, sample_rate_hz=rates[0], carrier_hz=carriers[0])

    if RX in used:
        antenna = _antenna(device, RX, used[RX], "rx_antenna", asked.rx_antenna)
        _stop_automatic_gain(device, used[RX])
        gain_db = set_rx_gain(device, used[RX], asked.rx_gain_db)
        got = replace(got, rx_antenna=antenna, rx_gain_db=gain_db)
    if TX in used:
        antenna = _antenna(device, TX, used[TX], "tx_antenna", asked.tx_antenna)
        gain_db = set_tx_gain(device, used[TX], asked.tx_gain_db)
        turn_down(device, used[TX])
        got = replace(got, tx_antenna=antenna, tx_gain_db=gain_db)
    return got


def gain_range_db(device: Any, direction: int, channel: int) -> tuple[float, float]:
    span = device.getGainRange(direction, channel)
    return float(span.minimum()), float(span.maximum())


def turn_down(device: Any, channel: int) -> None:
    device.setGain(TX, channel, gain_range_db(device, TX, channel)[0])


def set_tx_gain(device: Any, channel: int, gain_db: float) -> float:
    device.setGain(TX, channel, float(min(gain_db, gain_range_db(device, TX, channel)[1])))
    got_db = float(device.getGain(TX, channel))
    if not got_db <= gain_db + 0.01:
        turn_down(device, channel)
        low_db, high_db = gain_range_db(device, TX, channel)
        raise RadioFault(
            "refused",
            f"the transmit gain reads back as {got_db:g} dB, above the {gain_db:g} dB asked for. "
            f"Set tx_gain_db to one of the radio's steps, from {low_db:g} to {high_db:g} dB.",
        )
    return got_db


def set_rx_gain(device: Any, channel: int, gain_db: float) -> float:
    low_db, high_db = gain_range_db(device, RX, channel)
    wanted_db = float(min(max(gain_db, low_db), high_db))
    device.setGain(RX, channel, wanted_db)
    got_db = float(device.getGain(RX, channel))
    # Some drivers deny that automatic gain is on. Then this is the only sign of it.
    if not abs(got_db - wanted_db) <= _RX_GAIN_TOLERANCE_DB:
        raise RadioFault(
            "refused",
            f"the receive gain reads back as {got_db:g} dB, not the {wanted_db:g} dB asked for. "
            "Automatic gain may still be on: update the radio's driver and firmware.",
        )
    return got_db


def locked(device: Any, where: tuple[int, ...], sensor: str) -> bool:
    """Read a lock sensor of the device, or of a (direction, channel). No sensor counts as lock."""
    if sensor not in device.listSensors(*where):
        return True
    return str(device.readSensor(*where, sensor)).lower() in ("true", "1")


def _await_lock(device: Any, where: tuple[int, ...], sensor: str, complaint: str) -> None:
    deadline = time.monotonic() + _LOCK_WAIT_S
    while not locked(device, where, sensor):
        if time.monotonic() > deadline:
            raise RadioFault("refused", complaint)
        time.sleep(0.02)


def _choose(
    key: str,
    asked: str,
    offered: Sequence[str],
    put: Callable[[str], None],
    get: Callable[[], str],
) -> str:
    if not asked:
        return get() if offered else ""
    if asked not in offered:
        fix = f"Choose from: {', '.join(offered)}." if offered else "It has none: leave that out."
        raise RadioFault("refused", f"the radio has no {key} {asked!r}. {fix}")
    put(asked)
    if (got := get()) != asked:
        raise RadioFault(
            "refused",
            f"the radio's {key} stays at {got!r}, not the {asked!r} asked for. "
            f"Update its driver, or leave {key} out.",
        )
    return got


def _antenna(device: Any, direction: int, channel: int, key: str, asked: str) -> str:
    return _choose(
        key,
        asked,
        device.listAntennas(direction, channel),
        lambda name: device.setAntenna(direction, channel, name),
        lambda: device.getAntenna(direction, channel),
    )


def _tune(device: Any, driver: Driver, asked: RadioSettings, direction: int, channel: int) -> None:
    if driver.zero_digital_tuner:
        device.setFrequency(direction, channel, asked.carrier_hz, {"OFFSET": "0"})
        device.setFrequency(direction, channel, "BB", 0.0)
    else:
        device.setFrequency(direction, channel, asked.carrier_hz)
    # Left alone, an analogue filter can be tens of megahertz wide, and all of that aliases in.
    wanted_hz = 1.25 * asked.sample_rate_hz
    wide_enough = [
        max(span.minimum(), wanted_hz)
        for span in device.getBandwidthRange(direction, channel)
        if span.maximum() >= wanted_hz
    ]
    if wide_enough:
        device.setBandwidth(direction, channel, min(wide_enough))


def _rate(device: Any, asked: RadioSettings, direction: int, channel: int) -> float:
    rate_hz = float(device.getSampleRate(direction, channel))
    if not abs(rate_hz / asked.sample_rate_hz - 1) <= _RATE_TOLERANCE:
        raise RadioFault(
            "refused",
            f"the radio runs at {rate_hz:.9g} S/s, not the {asked.sample_rate_hz:.9g} S/s asked "
            "for. Set radio.sample_rate_hz to a rate that every radio supports.",
        )
    return rate_hz


def _carrier(
    device: Any, driver: Driver, asked: RadioSettings, direction: int, channel: int
) -> float:
    carrier_hz = float(device.getFrequency(direction, channel))
    if not abs(carrier_hz / asked.carrier_hz - 1) <= _CARRIER_TOLERANCE:
        raise RadioFault(
            "refused",
            f"the radio's {_WORD[direction]} carrier is {carrier_hz:.0f} Hz, not the "
            f"{asked.carrier_hz:.0f} Hz asked for. Set radio.carrier_hz to a frequency that "
            "every radio reaches.",
        )
    _await_lock(
        device,
        (direction, channel),
        driver.synthesiser_sensor,
        f"the {_WORD[direction]} synthesiser did not lock at {carrier_hz:.0f} Hz. "
        "Check the radio's reference, or choose another carrier.",
    )
    return carrier_hz


def _stop_automatic_gain(device: Any, channel: int) -> None:
    if not device.hasGainMode(RX, channel):
        return
    device.setGainMode(RX, channel, False)
    if device.getGainMode(RX, channel):
        raise RadioFault(
            "refused",
            "automatic gain stays on, and would change the channel between sounding and data. "
            "Update the radio's driver and firmware.",
        )
