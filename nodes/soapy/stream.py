"""What the receive and transmit streams of a SoapySDR device have in common.

SoapySDR's Python binding does not check buffers and does not accept numpy integers, so the streams
must pass buffers of the right type and size, and plain ints.
"""

from contextlib import suppress
from typing import Any

from nodes.radio import RadioFault
from nodes.soapy import codes
from nodes.soapy.clocks import DeviceClock
from nodes.soapy.drivers import Driver

# No loop over a driver's answers runs longer than this.
MOST_CALLS = 10_000


class Stream:
    """One direction of one channel. Making it enables the channel, and `start` lets it run."""

    def __init__(
        self, device: Any, driver: Driver, clock: DeviceClock, direction: int, channel: int
    ) -> None:
        self._device = device
        self._driver = driver
        self._clock = clock
        args = driver.rx_stream_args if direction == codes.RX else driver.tx_stream_args
        self._stream = device.setupStream(direction, "CF32", [channel], args(clock.rate_hz))

    def close(self) -> None:
        with suppress(Exception):
            self._device.deactivateStream(self._stream)
        self._device.closeStream(self._stream)

    def _activate(self, flags: int = 0, time_ns: int = 0, count: int = 0) -> None:
        code = self._device.activateStream(self._stream, flags, time_ns, count)
        if code == codes.NOT_SUPPORTED:
            raise RadioFault("refused", "the driver has no timed bursts. Use another radio.")
        if code == codes.TIME_ERROR:
            raise codes.late_window()
        if code:
            raise codes.gone(f"error {code} on starting a stream")

    def _drain_status(self) -> set[int]:
        """Empty the stream's status without waiting, and return the codes that it held."""
        found: set[int] = set()
        for _ in range(0 if self._driver.stuck_status else MOST_CALLS):
            code = self._device.readStreamStatus(self._stream, 0).ret
            if code in (codes.TIMEOUT, codes.NOT_SUPPORTED):
                break
            found.add(code)
        return found
