"""Receives each window by a timed request, and checks every block's timestamp against it.

A window is `count` samples from tick `start`, and a tick is one count of the radio's sample clock.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from nodes.radio import RadioFault, Samples
from nodes.soapy import codes
from nodes.soapy.clocks import PATIENCE_S, DeviceClock
from nodes.soapy.drivers import Driver
from nodes.soapy.stream import MOST_CALLS, Stream

# With `short_reads`, no read waits longer than this past the window's end.
_SHORT_READ_S = 0.005


class TimedReceiver(Stream):
    """The receiver of a radio that starts on a given tick.

    `receive` blocks, so only one request is ever outstanding. That matters: a USRP drops a request
    without a word when its queue is full, and a Lime keeps only the last.
    """

    # These drivers' buffers are short enough to count among a host's ordinary delays.
    delivery_s = 0.0

    def __init__(self, device: Any, driver: Driver, clock: DeviceClock, channel: int) -> None:
        super().__init__(device, driver, clock, codes.RX, channel)

    def start(self) -> None:
        if self._driver.always_receives:
            self._activate()

    def receive(self, start: int, count: int) -> Samples:
        """Return the `count` samples from tick `start` on, or raise `RadioFault`."""
        now = self._clock.read()
        if now > start:
            raise codes.late_window()
        wait_s = self._clock.wait_s(now, start + count)
        lead_in = self._driver.lead_in
        try:
            flags = codes.HAS_TIME | codes.END_BURST
            self._activate(flags, self._clock.to_ns(start - lead_in), count + lead_in)
            self._drain_status()  # losses while idle do not matter
            samples = self._gather(start, count, now, wait_s)
            # Lime joins the two sides of a gap into one block, and reports it only here.
            if self._drain_status() & {codes.TIME_ERROR, codes.OVERFLOW, codes.CORRUPTION}:
                raise codes.lost("the stream's status reported a loss")
        except RadioFault:
            # What is left of the request would otherwise answer the next one.
            if not self._driver.always_receives:
                with suppress(Exception):
                    self._device.deactivateStream(self._stream)
            raise
        return samples

    def _gather(self, start: int, count: int, asked_at: int, wait_s: float) -> Samples:
        samples = np.empty(count, np.complex64)
        block = np.empty(count + self._driver.lead_in, np.complex64)
        filled = skipped = 0
        while filled < count:
            result = self._read(block, count - filled if filled else len(block), wait_s)
            size = result.ret
            if size == codes.TIME_ERROR or (
                size == codes.STREAM_ERROR and self._driver.late_is_stream_error
            ):
                raise codes.lost("the stream broke off") if filled else codes.late_window()
            if size in (codes.TIMEOUT, 0):
                if skipped and self._clock.read() != asked_at:
                    raise codes.lost("the window never arrived whole")
                raise self._clock.stalled(asked_at, "deliver its samples")
            if size in (codes.OVERFLOW, codes.CORRUPTION):
                if filled:
                    raise codes.lost("the driver reported an overflow")
                # It may date from before the window. The timestamps will tell.
                size = first = 0
            elif size < 0:
                raise codes.gone(f"error {size} on reading")
            elif not result.flags & codes.HAS_TIME:
                raise RadioFault(
                    "refused", "the driver puts no time on received samples. Use another radio."
                )
            else:
                first = start + filled - self._clock.to_tick(result.timeNs)
            if first < 0 or (first and filled):
                raise codes.lost(
                    f"a block's timestamp is {-first:+d} samples from where it belongs"
                )
            # Anything from before the window is a lead-in, or left from an earlier capture.
            part = block[first:size][: count - filled]
            samples[filled : filled + len(part)] = part
            filled += len(part)
            skipped += not len(part)
            if skipped > MOST_CALLS:
                raise codes.lost("only old samples arrived")
        return samples

    def _read(self, block: Samples, room: int, wait_s: float) -> Any:
        """Read one block, giving the radio `wait_s` and then `PATIENCE_S` more."""
        # Otherwise one read covers the whole wait: after a timeout, bladeRF forgets the start time.
        step_s = _SHORT_READ_S if self._driver.short_reads else PATIENCE_S
        for _ in range(round(PATIENCE_S / step_s)):
            timeout_us = round(1e6 * (wait_s + step_s))
            result = self._device.readStream(self._stream, [block], room, 0, timeout_us)
            if result.ret not in (codes.TIMEOUT, 0):
                break
            wait_s = 0.0
        return result
