"""Sends timed bursts. A burst counts as sent only once the driver's status or clock confirms it.

Times are ticks, the radio's own sample count. A job is its work from `Radio.begin` to `finish`.
"""

import time
from contextlib import suppress
from typing import Any

import numpy as np

from nodes.radio import RadioFault, Samples
from nodes.soapy import codes
from nodes.soapy.clocks import PATIENCE_S, DeviceClock
from nodes.soapy.drivers import Driver
from nodes.soapy.stream import MOST_CALLS, Stream

# The report of a late burst comes back over USB within this time of the write.
_REPORT_S = 0.005
# Samples need this long to reach the radio. It is allowed for where the driver reports nothing.
_TRANSFER_S = 0.0005
_POLL_S = 0.0005
# Some converters hold a burst's last sample, so every burst ends with these.
_TAIL = np.zeros(32, np.complex64)
# 1.0 is one step too many for a 12-bit converter, and wraps round to -1.
_LARGEST = 2047 / 2048


class Transmitter(Stream):
    """The transmit stream. `transmit` queues a burst, and `wait` learns what became of them all."""

    def __init__(self, device: Any, driver: Driver, clock: DeviceClock, channel: int) -> None:
        super().__init__(device, driver, clock, codes.TX, channel)
        self._write_size = max(int(device.getStreamMTU(self._stream)), 4096)
        self._queued: list[range] = []  # the ticks of each burst of this job
        self._written_s = 0.0

    def start(self) -> None:
        self._activate()

    def transmit(self, start: int, samples: Samples) -> None:
        """Queue a burst whose first sample leaves at tick `start`, after those already queued."""
        clock = self._clock
        if not self._queued:
            self._drain_status()  # these belong to a job that has already failed
        now = clock.read()
        clock.wait_s(now, start + len(samples))
        if (early_s := (start - now) / clock.rate_hz - self._driver.furthest_write_s) > 0:
            clock.sleep(early_s)
            now = clock.read()
        free = max(now, self._queued[-1].stop) if self._queued else now
        if start < free or self._is_overdue(start, now):
            raise codes.unsent(codes.TIME_ERROR)
        warm_up = min(clock.ticks(self._driver.warm_up_s), (start - free) // 2)
        burst = np.zeros(warm_up + len(samples) + len(_TAIL), np.complex64)
        burst[warm_up : warm_up + len(samples)] = samples
        rails = burst.view(np.float32)
        np.clip(rails, -_LARGEST, _LARGEST, out=rails)
        self._write_burst(start - warm_up, burst, now)
        self._queued.append(range(start - warm_up, start - warm_up + len(burst)))
        self._written_s = time.monotonic()

    def wait(self) -> None:
        """Return as soon as every queued burst has left, and raise if one went wrong."""
        queued, self._queued = self._queued, []
        if queued and self._driver.acknowledges:
            self._await_acknowledgements(queued)
        elif queued:
            self._await_clock(queued[-1].stop)

    def notices_late_bursts(self) -> bool:
        """Offer zeros for a time that has passed. A driver that ignores times sends them."""
        past = max(self._clock.read() - self._clock.ticks(0.05), 1)
        code = self._write(past, _TAIL, 0, PATIENCE_S)
        if code >= 0:
            code = self._device.readStreamStatus(self._stream, round(1e6 * PATIENCE_S)).ret
        return codes.TIME_ERROR in {code, *self._drain_status()}

    def _is_overdue(self, due: int, now: int) -> bool:
        """Whether samples for tick `due` may reach the radio late without any report of it.

        A bladeRF then sends them at once, so this is asked before the first write and after each.
        """
        return not self._driver.reports_late and now + self._clock.ticks(_TRANSFER_S) > due

    def _write_burst(self, start: int, burst: Samples, now: int) -> None:
        clock = self._clock
        timeout_s = clock.wait_s(now, start + len(burst)) + PATIENCE_S
        sent = 0
        try:
            while sent < len(burst):
                size = self._write(start, burst, sent, timeout_s)
                if size in (codes.TIMEOUT, 0):
                    raise clock.stalled(now, "take the burst")
                if size == codes.TIME_ERROR and not sent and self._queued:
                    gap = start - self._queued[-1].stop
                    raise RadioFault(
                        "late",
                        f"the burst came after its time, or too soon ({gap} samples) after the "
                        "last one, which a bladeRF pads to the end of a buffer",
                    )
                if size < 0:
                    raise codes.unsent(size)
                due, sent = start + sent, sent + size
                if not self._driver.reports_late and self._is_overdue(due, clock.read()):
                    raise codes.unsent(codes.TIME_ERROR if due == start else codes.UNDERFLOW)
        except RadioFault:
            if 0 < sent < len(burst):
                # An open burst would hold its last sample, and swallow the next burst's time.
                with suppress(Exception):
                    self._write(start + sent, _TAIL, 0, PATIENCE_S, continues=True)
            raise

    def _write(
        self, start: int, burst: Samples, sent: int, timeout_s: float, continues: bool = False
    ) -> int:
        """Offer the next part of a burst. Returns the samples taken, or an error code."""
        part = burst[sent : sent + self._write_size]
        flags = codes.END_BURST if sent + len(part) == len(burst) else 0
        if not (sent or continues) or self._driver.stamps_every_write:
            flags |= codes.HAS_TIME
        time_ns = self._clock.to_ns(start + sent)
        result = self._device.writeStream(
            self._stream, [part], len(part), flags, time_ns, round(1e6 * timeout_s)
        )
        return int(result.ret)

    def _await_acknowledgements(self, queued: list[range]) -> None:
        began = self._clock.read()
        timeout_us = round(1e6 * (self._clock.wait_s(began, queued[-1].stop) + PATIENCE_S))
        owed = len(queued)
        for _ in range(MOST_CALLS):
            event = self._device.readStreamStatus(self._stream, timeout_us)
            if event.ret in (codes.TIMEOUT, codes.NOT_SUPPORTED):
                break
            self._judge({event.ret})
            if event.flags & codes.END_BURST:
                # One from before this job's first burst belongs to a job that failed.
                dated = event.flags & codes.HAS_TIME
                owed -= not dated or self._clock.to_tick(event.timeNs) >= queued[0].start
                if not owed:
                    return
        raise self._clock.stalled(began, "confirm its burst")

    def _await_clock(self, end: int) -> None:
        """Wait until tick `end`, and until any complaint about the last write must have come."""
        clock = self._clock
        began = clock.read()
        end = max(end, began + clock.ticks(self._written_s + _REPORT_S - time.monotonic()))
        clock.sleep(clock.wait_s(began, end))
        # A clock that follows the received packets lags, and moves in steps.
        for _ in range(round(PATIENCE_S / _POLL_S)):
            if clock.read() >= end:
                self._judge(self._drain_status())
                return
            clock.sleep(_POLL_S)
        raise clock.stalled(began, "confirm its burst")

    def _judge(self, found: set[int]) -> None:
        harmless = {0, codes.UNDERFLOW} if self._driver.idle_underflows else {0}
        if faults := found - harmless:
            raise codes.unsent(codes.TIME_ERROR if codes.TIME_ERROR in faults else min(faults))
