"""Timed bursts on SoapySDR streams. Nothing counts as done until its timestamps or status agree.

The binding checks no buffer and takes no numpy integer, so both are made right here.
"""

import time
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np

from nodes.radio import FaultKind, RadioFault, Samples
from nodes.soapy.drivers import Driver
from nodes.soapy.tuning import RX, TX, locked

# SoapySDR's return codes and flags.
_TIMEOUT, _STREAM_ERROR, _CORRUPTION, _OVERFLOW = -1, -2, -3, -4
_NOT_SUPPORTED, _TIME_ERROR, _UNDERFLOW = -5, -6, -7
_END_BURST, _HAS_TIME = 2, 4

# How long after its due time a radio is given up on.
_PATIENCE_S = 1.0
_FURTHEST_S = 60.0
# The report of a late burst comes back over USB, some time after the burst.
_REPORT_S = 0.005
_MOST_EVENTS = 10_000
# Some converters hold a burst's last sample, so every burst ends with these.
_TAIL = np.zeros(32, np.complex64)
# 1.0 is one step too many for a 12-bit converter, and wraps round to -1.
_LARGEST = 2047 / 2048

_RATE_FIX = "Lower the sample rate, or give the radio a USB or network port of its own."


def gone(cause: object) -> RadioFault:
    return RadioFault("gone", f"the radio stopped answering ({cause}). Check its cable and power.")


class Clock:
    """The device's time, in ticks."""

    def __init__(self, soapy: ModuleType, device: Any, driver: Driver, rate_hz: float) -> None:
        self._soapy = soapy
        self._device = device
        self._driver = driver
        self.rate_hz = rate_hz
        # Stamps can lie between ticks. This keeps a stamp halfway from rounding both ways.
        self._bias_ns = round(0.0137e9 / rate_hz)
        self._last: int | None = None

    def to_ns(self, tick: int) -> int:
        return int(self._soapy.ticksToTimeNs(tick, self.rate_hz))

    def to_tick(self, time_ns: int) -> int:
        return int(self._soapy.timeNsToTicks(time_ns - self._bias_ns, self.rate_hz))

    def read(self) -> int:
        self._last = self.to_tick(self._device.getHardwareTime())
        return self._last

    def wait_s(self, now: int, tick: int) -> float:
        wait_s = (tick - now) / self.rate_hz
        if wait_s > _FURTHEST_S:
            raise RadioFault(
                "refused",
                f"the burst ends {wait_s:.0f} s from now, and the limit is {_FURTHEST_S:.0f} s. "
                "Read the radio's clock again.",
            )
        return max(wait_s, 0.0)

    def read_live(self) -> int:
        """A driver that keeps the time on the host goes on answering when it is unplugged."""
        before, now = self._last, self.read()
        frozen = self._driver.always_receives and now == before
        if frozen and not locked(self._device, (), self._driver.reference_sensor):
            raise gone("its clock has stopped")
        return now

    def stalled(self, since: int, what: str) -> RadioFault:
        """The fault to raise after waiting in vain from tick `since`."""
        if self.read() == since:
            return gone("its clock has stopped")
        return RadioFault("timeout", f"the radio did not {what} in time. {_RATE_FIX}")


class _Stream:
    def __init__(
        self, device: Any, driver: Driver, clock: Clock, direction: int, channel: int
    ) -> None:
        self._device = device
        self._driver = driver
        self._clock = clock
        args = driver.rx_stream_args if direction == RX else {}
        self._stream = device.setupStream(direction, "CF32", [channel], args)

    def close(self) -> None:
        with suppress(Exception):
            self._device.deactivateStream(self._stream)
        self._device.closeStream(self._stream)

    def _activate(self, flags: int = 0, time_ns: int = 0, count: int = 0) -> None:
        code = self._device.activateStream(self._stream, flags, time_ns, count)
        if code == _NOT_SUPPORTED:
            raise RadioFault("refused", "the driver has no timed bursts. Use another radio.")
        if code == _TIME_ERROR:
            raise RadioFault("late", "the time to receive had passed")
        if code:
            raise gone(f"error {code} on starting a stream")

    def _events(self) -> set[int]:
        """Empty the stream's status without waiting."""
        codes: set[int] = set()
        for _ in range(_MOST_EVENTS):
            code = self._device.readStreamStatus(self._stream, 0).ret
            if code in (_TIMEOUT, _NOT_SUPPORTED):
                break
            codes.add(code)
        return codes


class Receiver(_Stream):
    def __init__(self, device: Any, driver: Driver, clock: Clock, channel: int) -> None:
        super().__init__(device, driver, clock, RX, channel)

    def start(self) -> None:
        if self._driver.always_receives:
            self._activate()

    def receive(self, start: int, count: int) -> Samples:
        try:
            return self._receive(start, count)
        except RadioFault:
            # What is left of the request would otherwise answer the next one.
            if not self._driver.always_receives:
                with suppress(Exception):
                    self._device.deactivateStream(self._stream)
            raise

    def _receive(self, start: int, count: int) -> Samples:
        now = self._clock.read()
        # One wait covers the whole window: after a timeout, bladeRF forgets the start time.
        timeout_us = round(1e6 * (self._clock.wait_s(now, start + count) + _PATIENCE_S))
        lead_in = self._driver.lead_in
        self._activate(_HAS_TIME | _END_BURST, self._clock.to_ns(start - lead_in), count + lead_in)
        self._events()  # losses while idle do not matter

        late = RadioFault("late", "the time to receive had passed")
        samples = np.empty(count, np.complex64)
        block = np.empty(count + lead_in, np.complex64)
        filled = skipped = 0
        while filled < count:
            room = count - filled if filled else len(block)
            result = self._device.readStream(self._stream, [block], room, 0, timeout_us)
            size = result.ret
            if size == _TIME_ERROR or (size == _STREAM_ERROR and self._driver.late_is_stream_error):
                raise _lost("the stream broke off") if filled else late
            if size in (_TIMEOUT, 0):
                if skipped and self._clock.read() != now:
                    raise _lost("the window never arrived whole")
                raise self._clock.stalled(now, "deliver its samples")
            if size in (_OVERFLOW, _CORRUPTION):
                if filled:
                    raise _lost("the driver reported an overflow")
                # It may date from before the window. The timestamps will tell.
                size = first = 0
            elif size < 0:
                raise gone(f"error {size} on reading")
            elif not result.flags & _HAS_TIME:
                raise RadioFault(
                    "refused", "the driver puts no time on received samples. Use another radio."
                )
            else:
                first = start + filled - self._clock.to_tick(result.timeNs)
            if first < 0 and not filled and now > start:
                raise late
            if first < 0 or (first and filled):
                raise _lost(f"a block's timestamp is {-first:+d} samples from where it belongs")
            # Anything from before the window is a lead-in, or left from an earlier capture.
            part = block[first:size][: count - filled]
            samples[filled : filled + len(part)] = part
            filled += len(part)
            skipped += not len(part)
            if skipped > _MOST_EVENTS:
                raise _lost("only old samples arrived")
        # Lime joins the two sides of a gap into one block, and owns up only here.
        if self._events() & {_TIME_ERROR, _OVERFLOW, _CORRUPTION}:
            raise _lost("the stream's status reported a loss")
        return samples


class Transmitter(_Stream):
    def __init__(self, device: Any, driver: Driver, clock: Clock, channel: int) -> None:
        super().__init__(device, driver, clock, TX, channel)
        self._part = max(int(device.getStreamMTU(self._stream)), 4096)
        self._queued: list[range] = []

    def start(self) -> None:
        self._activate()

    def transmit(self, start: int, samples: Samples) -> None:
        burst = np.concatenate([samples, _TAIL], dtype=np.complex64)
        rails = burst.view(np.float32)
        np.clip(rails, -_LARGEST, _LARGEST, out=rails)
        if not self._queued:
            self._events()  # these belong to a job that has already failed
        now = self._clock.read()
        wait_s = self._clock.wait_s(now, start + len(burst))
        if now > start or (self._queued and start < self._queued[-1].stop):
            raise _unsent(_TIME_ERROR)
        sent = 0
        try:
            while sent < len(burst):
                size = self._write(start, burst, sent, wait_s + _PATIENCE_S)
                if size in (_TIMEOUT, 0):
                    raise self._clock.stalled(now, "take the burst")
                if size < 0:
                    raise _unsent(size)
                due, sent = start + sent, sent + size
                if not self._driver.reports_late and self._clock.read() > due:
                    raise _unsent(_TIME_ERROR if due == start else _UNDERFLOW)
        except RadioFault:
            if 0 < sent < len(burst):
                # An open burst would hold its last sample, and swallow the next burst's time.
                with suppress(Exception):
                    self._device.writeStream(self._stream, [_TAIL], len(_TAIL), _END_BURST)
            raise
        self._queued.append(range(start, start + len(burst)))

    def _write(self, start: int, burst: Samples, sent: int, timeout_s: float) -> int:
        part = burst[sent : sent + self._part]
        flags = _END_BURST if sent + len(part) == len(burst) else 0
        if not sent or self._driver.stamps_every_write:
            flags |= _HAS_TIME
        time_ns = self._clock.to_ns(start + sent)
        result = self._device.writeStream(
            self._stream, [part], len(part), flags, time_ns, round(1e6 * timeout_s)
        )
        return int(result.ret)

    def wait(self) -> None:
        """Return when every queued burst has left, and raise if one went wrong."""
        queued, self._queued = self._queued, []
        if not queued:
            return
        end = queued[-1].stop + round(_REPORT_S * self._clock.rate_hz)
        owed = len(queued)
        began = now = self._clock.read()
        patience_s = self._clock.wait_s(now, end) + _PATIENCE_S
        for _ in range(_MOST_EVENTS):
            wait_s = max((end - now) / self._clock.rate_hz, _REPORT_S)
            event = self._device.readStreamStatus(self._stream, round(1e6 * wait_s) + 1)
            if event.ret == _NOT_SUPPORTED:
                time.sleep(wait_s)
            if event.ret in (_TIMEOUT, _NOT_SUPPORTED):
                patience_s -= wait_s
            elif event.ret:
                self._judge({event.ret})
            elif event.flags & _END_BURST and self._driver.acknowledges:
                dated = event.flags & _HAS_TIME
                owed -= not dated or self._clock.to_tick(event.timeNs) >= queued[0].start
                if not owed:
                    return
            now = self._clock.read()
            if now >= end and not self._driver.acknowledges:
                self._judge(self._events())
                return
            if patience_s < 0:
                break
        raise self._clock.stalled(began, "confirm its burst")

    def notices_late_bursts(self) -> bool:
        """Offer zeros for a time that has passed. A driver that ignores times sends them."""
        past = max(self._clock.read() - round(0.05 * self._clock.rate_hz), 1)
        code = self._write(past, _TAIL, 0, _PATIENCE_S)
        if code >= 0:
            code = self._device.readStreamStatus(self._stream, round(1e6 * _PATIENCE_S)).ret
        return _TIME_ERROR in {code, *self._events()}

    def _judge(self, codes: set[int]) -> None:
        harmless = {0, _UNDERFLOW} if self._driver.idle_underflows else {0}
        if faults := codes - harmless:
            raise _unsent(_TIME_ERROR if _TIME_ERROR in faults else min(faults))


def _lost(cause: str) -> RadioFault:
    return RadioFault("overflow", f"received samples were lost: {cause}. {_RATE_FIX}")


def _unsent(code: int) -> RadioFault:
    known: dict[int, tuple[FaultKind, str]] = {
        _TIME_ERROR: ("late", "the burst reached the radio after its time"),
        _UNDERFLOW: ("underflow", f"the transmitter ran dry inside a burst. {_RATE_FIX}"),
        _CORRUPTION: ("underflow", f"part of a burst was lost on its way out. {_RATE_FIX}"),
    }
    return RadioFault(*known[code]) if code in known else gone(f"error {code} on transmitting")
