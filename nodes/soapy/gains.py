"""Set a radio's gains and read them back, and stop the loops that would change its response.

The response must hold from a sounding, which estimates the channel from pilots, until the data.
"""

import math
from contextlib import suppress
from typing import Any

from nodes.radio import RadioFault
from nodes.soapy.codes import RX, TX
from nodes.soapy.drivers import Driver

# The coarsest receive gain steps are 3 dB.
_RX_TOLERANCE_DB = 3.0
_TX_TOLERANCE_DB = 0.01
# A driver may round a transmit gain up. The request is then lowered by each of these in turn.
_BACK_OFF_DB = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0)
_DEFAULT_TX_DB = 0.0
# For each direction: Lime's setting, what it calibrates, and what to do if that fails.
_CALIBRATIONS = {
    TX: ("CALIBRATE_TX", "transmitter", "Raise tx_gain_db, with an attenuator if need be."),
    RX: ("CALIBRATE_RX", "receiver", "Choose an rx_antenna that suits the carrier."),
}


def gain_range_db(device: Any, direction: int, channel: int) -> tuple[float, float]:
    """The lowest and highest gain, on the driver's own scale."""
    span = device.getGainRange(direction, channel)
    return float(span.minimum()), float(span.maximum())


def turn_down(device: Any, channel: int) -> None:
    """Set the lowest transmit gain, at which even an idle mixer leaks the least."""
    # SoapyBladeRF would round a bladeRF 2.0's -23.75 dB down to -24. Before its stream exists,
    # that leaves the board muted for good, while every later gain reads back as if it were set.
    device.setGain(TX, channel, float(math.ceil(gain_range_db(device, TX, channel)[0])))


def turn_all_down(device: Any) -> None:
    """Turn down every transmit channel, also those that the role does not use.

    LimeSuiteNG opens a LimeSDR-USB with both enabled at full gain, where their mixers leak.
    """
    for channel in range(device.getNumChannels(TX)):
        with suppress(RuntimeError):  # a channel that cannot be set must not stop the others
            turn_down(device, channel)


def find_tx_gain(device: Any, channel: int, wanted_db: float) -> tuple[float, float]:
    """Set the radio's transmit gain to its nearest step that is no higher than `wanted_db`.

    Returns the request that gives it, and the gain as read back. The default of 0 dB stands for
    the lowest gain on a radio whose scale starts above 0, as a bladeRF x40's does at 17 dB.
    """
    low_db, high_db = gain_range_db(device, TX, channel)
    if wanted_db == _DEFAULT_TX_DB:
        wanted_db = max(wanted_db, low_db)
    for back_off_db in _BACK_OFF_DB:
        request_db = float(max(min(wanted_db, high_db) - back_off_db, low_db))
        device.setGain(TX, channel, request_db)
        got_db = float(device.getGain(TX, channel))
        if got_db <= wanted_db + _TX_TOLERANCE_DB:
            return request_db, got_db
        if not got_db <= wanted_db + _BACK_OFF_DB[-1]:
            break
    raise _too_high(device, channel, got_db, wanted_db)


def restore_tx_gain(device: Any, channel: int, request_db: float, gain_db: float) -> None:
    """Repeat a request from `find_tx_gain`, and check that it gives no more than it did."""
    device.setGain(TX, channel, request_db)
    if not (got_db := float(device.getGain(TX, channel))) <= gain_db + _TX_TOLERANCE_DB:
        raise _too_high(device, channel, got_db, gain_db)


def _too_high(device: Any, channel: int, got_db: float, wanted_db: float) -> RadioFault:
    turn_down(device, channel)
    low_db, high_db = gain_range_db(device, TX, channel)
    return RadioFault(
        "refused",
        f"the transmit gain reads back as {got_db:g} dB, above the {wanted_db:g} dB asked for. "
        f"Set tx_gain_db to one of the radio's steps, from {low_db:g} to {high_db:g} dB.",
    )


def set_rx_gain(device: Any, driver: Driver, channel: int, gain_db: float) -> float:
    """Set the receive gain, within the radio's range, and return it as read back."""
    low_db, high_db = gain_range_db(device, RX, channel)
    wanted_db = float(min(max(gain_db, low_db), high_db))
    if driver.rx_stages:
        for stage, stage_db in driver.rx_stages(wanted_db).items():
            device.setGain(RX, channel, stage, float(stage_db))
    else:
        device.setGain(RX, channel, wanted_db)
    got_db = float(device.getGain(RX, channel))
    # Some drivers deny that automatic gain is on. Then this is the only sign of it.
    if not abs(got_db - wanted_db) <= _RX_TOLERANCE_DB:
        raise RadioFault(
            "refused",
            f"the receive gain reads back as {got_db:g} dB, not the {wanted_db:g} dB asked for. "
            "Automatic gain may still be on: update the radio's driver and firmware.",
        )
    return got_db


def stop_automatic_gain(device: Any, channel: int) -> None:
    """Turn off automatic gain, which would change the receiver between a sounding and its data."""
    if device.hasGainMode(RX, channel):
        device.setGainMode(RX, channel, False)
        if device.getGainMode(RX, channel):
            raise RadioFault(
                "refused",
                "automatic gain stays on, and would change the channel between sounding and data. "
                "Update the radio's driver and firmware.",
            )


def stop_tracking(device: Any, driver: Driver, channel: int) -> None:
    """Turn off the loops that track the receiver's DC offset and IQ imbalance.

    Each would change the receiver between a sounding and its data. A fixed DC offset does no
    harm, because every round measures and subtracts it.
    """
    # A radio without such a loop may raise here, whatever its driver says that it has.
    with suppress(RuntimeError):
        if device.hasDCOffsetMode(RX, channel):
            device.setDCOffsetMode(RX, channel, False)
    with suppress(RuntimeError, AttributeError):  # the binding has this from version 0.8
        if driver.hides_iq_tracking or device.hasIQBalanceMode(RX, channel):
            device.setIQBalanceMode(RX, channel, False)


def calibrate(device: Any, direction: int, channel: int, rate_hz: float) -> str:
    """Run a Lime's calibration of leakage and image at the present gain. Returns any caution.

    LimeSuite would run it anyway when a stream starts, but would hide a failure. LimeSuiteNG runs
    it only on this request, and hides a failure even then.
    """
    setting, part, fix = _CALIBRATIONS[direction]
    try:
        device.writeSetting(direction, channel, setting, f"{max(1.25 * rate_hz, 2.5e6):.0f}")
    except RuntimeError as error:
        return (
            f"The {part}'s calibration failed ({str(error)[:200]}), so its carrier leakage "
            f"and IQ image are uncorrected. {fix}"
        )
    return ""
