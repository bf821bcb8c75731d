"""Cuts windows out of a receive stream that never pauses, for radios that take no timed request.

A thread reads the stream all the time, because these drivers drop what is not read. A tick is a
sample's position in the stream: its timestamp if there is one (LimeSuiteNG), and otherwise the
count of the samples before it (RTL-SDR, HackRF, Pluto). A count cannot show samples that were lost
in silence. All later ticks then slip, which only the pilots in the samples can reveal.
"""

import threading
import time
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from nodes.radio import RadioFault, Samples
from nodes.soapy import codes
from nodes.soapy.clocks import PATIENCE_S, DeviceClock, SampleCount
from nodes.soapy.drivers import Driver, buffer_samples
from nodes.soapy.stream import Stream

_BLOCK_S = 0.004  # one read asks for at least this long a block
_READ_S = 0.1  # the timeout of one read
# After this many reads in a row without samples, the radio has gone.
_MOST_EMPTY_READS = 20
# The stream runs for this long on opening, to set the clock and measure the buffering.
_SETTLE_S = 0.3
_STOP_S = 10.0
_VIRTUAL_BLOCK = 1 << 18  # samples in one read of a simulated device


class StreamClock(DeviceClock):
    """The clock of a `ContinuousReceiver`: the position in its stream of the present sample."""

    def __init__(self, soapy: ModuleType, device: Any, rate_hz: float) -> None:
        super().__init__(soapy, device, rate_hz)
        self.receiver: ContinuousReceiver | None = None

    def read(self) -> int:
        assert self.receiver is not None
        return self.receiver.now()


@dataclass
class _Window:
    """The samples that `receive` waits for, as far as they have come.

    LimeSuiteNG fills a read across lost packets and stamps only its first sample. So a stamped
    block is known to be whole only when the next one's stamp follows on.
    """

    start: int
    samples: Samples
    filled: int = 0
    done: bool = False

    @property
    def next_tick(self) -> int:
        return self.start + self.filled

    @property
    def missing(self) -> int:
        return len(self.samples) - self.filled

    def take(self, first: int, block: Samples) -> bool:
        """Copy this window's part of a block that starts at tick `first`. False shows a gap."""
        skip = self.next_tick - first
        if skip < 0 or (skip and self.filled):
            return False
        part = block[skip : skip + self.missing]
        self.samples[self.filled : self.filled + len(part)] = part
        self.filled += len(part)
        return True


class ContinuousReceiver(Stream):
    """The receiver of a radio that only streams, and the source of that radio's clock.

    A simulated device in virtual time moves on only when it is asked to, so there the caller reads
    the stream itself, and no thread runs.
    """

    def __init__(self, device: Any, driver: Driver, clock: StreamClock, channel: int) -> None:
        super().__init__(device, driver, clock, codes.RX, channel)
        clock.receiver = self
        # How long after a window's end its samples may reach the host.
        self.delivery_s = 0.0
        size = _VIRTUAL_BLOCK if clock.virtual else buffer_samples(clock.rate_hz, _BLOCK_S)
        if driver.whole_buffers:
            size = max(size, int(device.getStreamMTU(self._stream)))
        self._block = np.empty(size, np.complex64)
        self._count = SampleCount(clock.rate_hz)
        self._thread = threading.Thread(target=self._keep_reading, name="receiver", daemon=True)
        self._stopping = threading.Event()
        # The thread changes the next three under this condition.
        self._changed = threading.Condition()
        self._window: _Window | None = None
        self._loss = ""  # why the next window cannot be trusted
        self._broken: RadioFault | None = None
        self._in_use = False

    def start(self) -> None:
        """Start the stream, and return once the clock is set."""
        self._activate()
        if self._clock.virtual:
            return
        self._thread.start()
        with self._changed:
            self._changed.wait_for(lambda: self._count.count or self._broken, _STOP_S)
        buffer_s = self._device.getStreamMTU(self._stream) / self._clock.rate_hz
        time.sleep(min(max(_SETTLE_S, 3 * buffer_s), 2.0))
        self.now()
        self.delivery_s = self._count.learn_delivery_s()

    def stop_reading(self) -> None:
        """End the thread, and return when it has left the driver."""
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join(_STOP_S)

    def close(self) -> None:
        self.stop_reading()
        super().close()

    def now(self) -> int:
        """The tick of the sample that is at the antenna."""
        if self._broken:
            raise RadioFault(self._broken.kind, str(self._broken))
        if not self._clock.virtual:
            return self._count.tick_at(time.monotonic())
        while self._read(len(self._block), 0.0):
            pass
        return self._count.count

    def receive(self, start: int, count: int) -> Samples:
        """Return the `count` samples from tick `start` on, or raise `RadioFault`."""
        window = _Window(start, np.empty(count, np.complex64))
        with self._changed:
            now = self.now()
            if now > start:
                raise codes.late_window()
            patience_s = self._clock.wait_s(now, start + count) + self.delivery_s + PATIENCE_S
            self._window, self._in_use = window, True
            try:
                if self._clock.virtual:
                    self._read_virtual(window)
                else:
                    self._changed.wait_for(
                        lambda: window.done or self._loss or self._broken, patience_s
                    )
            finally:
                self._window = None
            if self._loss:
                loss, self._loss = self._loss, ""
                raise codes.lost(loss)
        if not window.done:
            raise self._clock.stalled(now, "deliver its samples")
        return window.samples

    def _read_virtual(self, window: _Window) -> None:
        """Read up to the window's start and then to its end, since each read moves time on."""
        empty_reads = 0
        while not window.done and not self._loss and empty_reads < _MOST_EMPTY_READS:
            ahead = window.start - self._count.count
            room = min(ahead if ahead > 0 else max(window.missing, 1), len(self._block))
            empty_reads += not self._read(room, _READ_S)

    def _keep_reading(self) -> None:
        empty_reads = 0
        try:
            while not self._stopping.is_set():
                # One more sample is enough to bring the stamp that a full window waits for.
                window = self._window
                confirming = window and not window.missing and not window.done
                size = self._read(1 if confirming else len(self._block), _READ_S)
                empty_reads = 0 if size > 0 else empty_reads + 1
                if empty_reads > _MOST_EMPTY_READS:
                    raise codes.gone("its stream of samples has stopped")
                # A driver that never blocks would otherwise keep a whole core busy.
                if size < len(self._block) // 8:
                    time.sleep(0.0005 if size else _READ_S / 10)
        except Exception as error:  # the caller must hear of it, whatever the driver raised
            with self._changed:
                self._broken = error if isinstance(error, RadioFault) else codes.gone(error)
                self._changed.notify()

    def _read(self, room: int, timeout_s: float) -> int:
        """Take one block from the driver. Returns its size, 0 if none came, or an overflow code."""
        result = self._device.readStream(
            self._stream, [self._block], room, 0, round(1e6 * timeout_s)
        )
        arrived_s, size = time.monotonic(), int(result.ret)
        if size in (codes.TIMEOUT, 0):
            return 0
        if size < 0 and size not in (codes.OVERFLOW, codes.CORRUPTION):
            raise codes.gone(f"error {size} on reading")
        # An RTL-SDR's stamps are only its driver's count, which older versions get wrong.
        stamped = not self._driver.untimed
        with self._changed:
            window, was_empty = self._window, not self._count.count
            if size > 0:
                first = self._clock.to_tick(result.timeNs) if stamped else self._count.count
                follows_on = first == self._count.count
                self._count.note(first, size, arrived_s)
                if window and not window.done:
                    self._fill(window, first, self._block[:size], follows_on)
            elif not stamped:
                # Even between windows, the loss moves this clock against every other radio's.
                self._count.forget()
                if self._in_use:
                    self._loss = "the driver reported an overflow, so the radio's clock has slipped"
            if was_empty or (window and (self._loss or window.done)):
                self._changed.notify()
        return size

    def _fill(self, window: _Window, first: int, block: Samples, follows_on: bool) -> None:
        """Give the window a block that starts at tick `first`, or note that samples were lost."""
        if not window.missing and follows_on:
            window.done = True
        elif window.missing and window.take(first, block):
            window.done = not window.missing and bool(self._driver.untimed)
        else:
            self._loss = "the timestamps show a gap"
