"""A radio's time in ticks (sample periods): read from the device, or counted from its samples."""

import statistics
import threading
import time
from collections import deque
from types import ModuleType
from typing import Any

from nodes.radio import RadioFault
from nodes.soapy.codes import RATE_FIX, gone

# How long after its due time a radio is given up on.
PATIENCE_S = 1.0
_FURTHEST_S = 60.0
# A simulated device in virtual time lists this setting, and lets time pass when it is written.
_SLEEP_SETTING = "relaybeam_sleep"
# How far back `SampleCount` looks for the least delayed block: this long, or this many buffers.
_MEMORY_S = 0.3
_MEMORY_BUFFERS = 8


class DeviceClock:
    """The device's own clock, and the conversion between ticks and SoapySDR's nanoseconds."""

    def __init__(self, soapy: ModuleType, device: Any, rate_hz: float) -> None:
        self._soapy = soapy
        self._device = device
        self.rate_hz = rate_hz
        self.last_read: int | None = None
        self.virtual = any(item.key == _SLEEP_SETTING for item in device.getSettingInfo())
        # Timestamps can lie between ticks. With this bias of 0.0137 ticks, those that lie halfway
        # all round the same way.
        self._bias_ns = round(0.0137e9 / rate_hz)

    def ticks(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def to_ns(self, tick: int) -> int:
        return int(self._soapy.ticksToTimeNs(tick, self.rate_hz))

    def to_tick(self, time_ns: int) -> int:
        return int(self._soapy.timeNsToTicks(time_ns - self._bias_ns, self.rate_hz))

    def read(self) -> int:
        """The present tick."""
        self.last_read = self.to_tick(self._device.getHardwareTime())
        return self.last_read

    def sleep(self, seconds: float) -> None:
        """Let the radio's time pass."""
        if self.virtual:
            self._device.writeSetting(_SLEEP_SETTING, str(round(1e6 * seconds)))
        else:
            time.sleep(seconds)

    def wait_s(self, now: int, tick: int) -> float:
        """The seconds from tick `now` until `tick`, or 0. An absurdly long wait is refused."""
        wait_s = (tick - now) / self.rate_hz
        if wait_s > _FURTHEST_S:
            raise RadioFault(
                "refused",
                f"the burst ends {wait_s:.0f} s from now, and the limit is {_FURTHEST_S:.0f} s. "
                "Read the radio's clock again.",
            )
        return max(wait_s, 0.0)

    def stalled(self, since: int, what: str) -> RadioFault:
        """The fault to raise after waiting in vain, from tick `since`, for a radio to do `what`."""
        if self.read() == since:
            return gone("its clock has stopped")
        return RadioFault("timeout", f"the radio did not {what} in time. {RATE_FIX}")


class SampleCount:
    """Tells which sample is at the antenna now, from when earlier ones reached the host.

    Samples arrive in blocks, each some time after its last sample was taken. Of the recent
    blocks, the one with the least delay gives the best link between the count and the host's
    clock, which then fills in between blocks. The result lags by that least delay.

    One thread may call `note` while another calls `tick_at`.
    """

    def __init__(self, rate_hz: float) -> None:
        self.count = 0  # the tick that follows the last sample received
        self._rate_hz = rate_hz
        self._memory_s = _MEMORY_S
        self._block_s = 0.0  # the longest so far
        self._lock = threading.Lock()
        # For each block: when it arrived, and when tick 0 was, had it come without any delay.
        self._arrivals: deque[tuple[float, float]] = deque()

    def note(self, first: int, size: int, arrived_s: float) -> None:
        """Record that `size` samples, from tick `first` on, came at host time `arrived_s`."""
        with self._lock:
            self.count = end = first + size
            self._block_s = max(self._block_s, size / self._rate_hz)
            self._arrivals.append((arrived_s, arrived_s - end / self._rate_hz))
            while self._arrivals[0][0] < arrived_s - self._memory_s:
                self._arrivals.popleft()

    def forget(self) -> None:
        """Drop the earlier blocks, which no longer fit the count once samples have been lost."""
        with self._lock:
            self._arrivals.clear()

    def tick_at(self, host_s: float) -> int:
        """The tick at the antenna at a time on the host's clock."""
        with self._lock:
            if not self._arrivals:
                return self.count
            origin_s = min(origin_s for _, origin_s in self._arrivals)
            return max(self.count, round((host_s - origin_s) * self._rate_hz))

    def learn_delivery_s(self) -> float:
        """Measure how long the driver's buffers can hold a sample back, and allow for that."""
        with self._lock:
            origins_s = [origin_s for _, origin_s in self._arrivals] or [0.0]
        # A block waits for half a buffer on average, and the median ignores a busy host.
        delivery_s = 2 * (statistics.median(origins_s) - min(origins_s)) + self._block_s
        self._memory_s = max(_MEMORY_S, _MEMORY_BUFFERS * delivery_s)
        return delivery_s
