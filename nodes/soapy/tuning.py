"""Set a radio's reference, rate, carrier and antennas, and read each one back.

Drivers clamp and ignore settings in silence, so nothing is taken on trust.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from msgspec.structs import replace

from nodes.radio import RadioFault, RadioSettings
from nodes.soapy.codes import RX, TX
from nodes.soapy.drivers import Driver

_WORD = {TX: "transmit", RX: "receive"}

# The relative errors allowed in the rate and carrier as read back. Rounding in a synthesiser acts
# as a little more reference error. A larger error means that the driver has clamped the setting.
_RATE_TOLERANCE = 2.5e-6
_CARRIER_TOLERANCE = 5e-6
# Half the coarsest step of a synthesiser: a UBX's is 50 MHz / 4095.
_CARRIER_STEP_HZ = 6200.0
# A larger relative error in the carrier takes up much of the frequency range searched for pilots.
_CARRIER_CAUTION = 15e-6
# A relay's directions drift apart by 0.7 degrees in 0.2 s at this difference.
_SPLIT_TOLERANCE_HZ = 0.01
_LOCK_WAIT_S = 3.0


def channels(device: Any, driver: Driver, settings: RadioSettings) -> dict[int, int]:
    """The channel of each direction that the role needs. Refuses one that the radio lacks."""
    needed = {}
    if settings.role != "source" or driver.clock_from_receiver:
        needed[RX] = settings.rx_channel
    if settings.role != "destination":
        needed[TX] = settings.tx_channel
    for direction, channel in needed.items():
        count = device.getNumChannels(direction)
        if channel >= count:
            fix = "Channels count from 0." if count else "Give this role to another radio."
            raise RadioFault(
                "refused",
                f"a {settings.role} needs {_WORD[direction]} channel {channel}, and the radio has "
                f"{count} {_WORD[direction]} channels. {fix}",
            )
    return needed


def tune(device: Any, driver: Driver, asked: RadioSettings, used: dict[int, int]) -> RadioSettings:
    """Apply all that must precede the streams. Returns the settings, with the rate as read back.

    The carrier is left to `read_carrier`, because a bladeRF tunes again when a stream is set up.
    """
    # The reference comes first: changing it unlocks everything that was tuned from it.
    got = replace(
        asked,
        clock_source=_set_reference(device, driver, asked.clock_source),
        time_source=_choose(
            "time_source",
            asked.time_source,
            device.listTimeSources(),
            device.setTimeSource,
            device.getTimeSource,
        ),
    )
    for direction, channel in used.items():
        device.setSampleRate(direction, channel, asked.sample_rate_hz)
    for direction, channel in used.items():
        _tune(device, driver, asked, direction, channel)
    # Only now are they read: the directions share clocks, so setting one can move the other.
    rates = [_rate(device, driver, asked, *where) for where in used.items()]
    if asked.role == "relay" and abs(rates[0] - rates[1]) > 1e-12 * rates[0]:
        raise _split(f"{rates[0]:.6f} S/s", f"{rates[1]:.6f} S/s", "rate")
    got = replace(got, sample_rate_hz=rates[0])
    if RX in used:
        antenna = _antenna(device, RX, used[RX], "rx_antenna", asked.rx_antenna)
        got = replace(got, rx_antenna=antenna)
    if TX in used:
        antenna = _antenna(device, TX, used[TX], "tx_antenna", asked.tx_antenna)
        got = replace(got, tx_antenna=antenna)
    return got


def read_carrier(device: Any, driver: Driver, asked: RadioSettings, used: dict[int, int]) -> float:
    """The carrier in Hz that the radio has locked to. A relay's two directions must agree."""
    carriers = {
        direction: _carrier(device, driver, asked, direction, channel)
        for direction, channel in used.items()
    }
    if asked.role == "relay" and abs(carriers[RX] - carriers[TX]) > _SPLIT_TOLERANCE_HZ:
        raise _split(f"{carriers[RX]:.3f} Hz", f"{carriers[TX]:.3f} Hz", "carrier")
    return carriers[TX if asked.role == "source" else RX]


def cautions(device: Any, driver: Driver, asked: RadioSettings, got: RadioSettings) -> list[str]:
    """What the operator should know of a tuning that was accepted."""
    found = []
    external = asked.clock_source not in ("", "internal")
    if external and driver.reference_sensor not in device.listSensors():
        found.append(
            f"The driver cannot tell whether the radio has locked to its {got.clock_source} "
            "reference. `relaybeam doctor --transmit` shows it: locked radios have no frequency "
            "offset between them."
        )
    if abs(miss := got.carrier_hz / asked.carrier_hz - 1) > _CARRIER_CAUTION:
        found.append(
            f"The synthesiser's nearest step is {got.carrier_hz:.0f} Hz, {1e6 * abs(miss):.0f} ppm "
            "from the carrier. Set radio.carrier_hz to that, or raise loop.max_offset_ppm."
        )
    if asked.role == "relay" and device.getHardwareKey().endswith("bladerf1"):
        found.append(
            "Nuand advises tuning this board's two directions 1 MHz apart, which a relay cannot "
            "do. Check its phase with `relaybeam doctor --transmit`, or give it another role."
        )
    return found


def _split(receive: str, transmit: str, what: str) -> RadioFault:
    return RadioFault(
        "refused",
        f"the radio receives at {receive} but transmits at {transmit}, so a relay's phase would "
        f"not hold. Choose a {what} that both directions reach exactly.",
    )


def _set_reference(device: Any, driver: Driver, asked: str) -> str:
    """Select a clock source, wait for its lock, and return its name in the driver's words."""
    offered = device.listClockSources()
    if not offered and asked == "internal":
        return asked
    if not offered and asked and driver.name in ("bladerf", "lime"):
        raise RadioFault(
            "refused",
            f"this version of the driver cannot select the clock_source {asked!r}. That needs "
            "SoapyBladeRF 0.4.2 or LimeSuite 23.10. Install that, or leave clock_source out.",
        )
    # A bladeRF 2.0 has its own name for the reference input.
    name = "ref_in" if asked == "external" and "ref_in" in offered else asked
    got = _choose("clock_source", name, offered, device.setClockSource, device.getClockSource)
    if asked not in ("", "internal"):
        _await_lock(
            device,
            (),
            driver.reference_sensor,
            f"the radio did not lock to its {asked} reference. "
            "Check that reference's cable and level, or leave clock_source out.",
        )
    return got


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
    """Select one of the `offered` names and read it back. With none asked, read the default."""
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
    offered = device.listAntennas(direction, channel)
    if asked == "Auto" and asked in offered:
        # A LimeSDR Mini then reads back the port that it chose for the carrier.
        device.setAntenna(direction, channel, asked)
        asked = ""
    return _choose(
        key,
        asked,
        offered,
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


def _rate(device: Any, driver: Driver, asked: RadioSettings, direction: int, channel: int) -> float:
    rate_hz = float(device.getSampleRate(direction, channel))
    if not abs(rate_hz / asked.sample_rate_hz - 1) <= _RATE_TOLERANCE:
        master_hz = float(device.getMasterClockRate()) if driver.name == "uhd" else 0.0
        raise RadioFault(
            "refused",
            f"the radio runs at {rate_hz:.9g} S/s, not the {asked.sample_rate_hz:.9g} S/s asked "
            "for. Set radio.sample_rate_hz to a rate that every radio supports."
            + _rate_advice(master_hz, asked.sample_rate_hz),
        )
    return rate_hz


def _rate_advice(master_hz: float, asked_hz: float) -> str:
    """Name the nearest whole rates that a USRP's master clock gives, and any clock that fits."""
    # Above 256, a decimation must be a multiple of the half-band filters' 8.
    divisors = (d for d in range(2, 1025, 2) if d <= 256 or d % 8 == 0)
    rates = [master_hz / d for d in divisors if master_hz and master_hz % d == 0]
    nearest = (
        max((rate for rate in rates if rate < asked_hz), default=0),
        min((rate for rate in rates if rate > asked_hz), default=0),
    )
    if not any(nearest):
        return ""
    advice = f" This one supports {' and '.join(f'{rate:.0f}' for rate in nearest if rate)} S/s."
    # The models that run at a multiple of 122.88 MHz also run at that multiple of 125 MHz.
    other_hz = master_hz / 122.88e6 * 125e6
    if master_hz % 122.88e6 == 0 and math.isclose(other_hz / asked_hz, round(other_hz / asked_hz)):
        advice += f" Or add master_clock_rate={other_hz / 1e6:g}e6 to its args."
    return advice


def _carrier(
    device: Any, driver: Driver, asked: RadioSettings, direction: int, channel: int
) -> float:
    carrier_hz = float(device.getFrequency(direction, channel))
    tolerance_hz = max(_CARRIER_TOLERANCE * asked.carrier_hz, _CARRIER_STEP_HZ)
    if not abs(carrier_hz - asked.carrier_hz) <= tolerance_hz:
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
