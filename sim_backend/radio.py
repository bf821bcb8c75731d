"""A simulated `Radio` (nodes/radio.py), which passes its work to the simulated air (air.py)."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import msgspec
import numpy as np

from nodes.radio import RadioFault, RadioInfo, RadioSettings, Samples
from sim_backend import wire
from sim_backend.wire import AirLink, AirReply, Op, ReplyStatus


class SimRadio:
    """A radio called `name` in the air that listens at `path`, on whichever clock that air has."""

    def __init__(self, path: str, name: str, settings: RadioSettings) -> None:
        try:
            link = AirLink(path)
        except OSError as error:
            raise RadioFault("refused", f"there is no simulated air at {path}") from error
        self._calls = calls = _Calls(link)
        try:
            wall = calls.call(Op.ATTACH, payload=name.encode()).value == 1
            rate = round(settings.sample_rate_hz)
            calls.call(Op.TUNE, count=rate, value=settings.carrier_hz)
            in_force = msgspec.structs.replace(
                settings,
                sample_rate_hz=float(rate),
                rx_gain_db=self.set_rx_gain(settings.rx_gain_db),
                tx_gain_db=calls.call(Op.TX_GAIN, value=settings.tx_gain_db).value,
            )
            self._jobs = _WallClockJobs(calls) if wall else _VirtualJobs(calls)
        except RadioFault:
            link.close()
            raise
        self.info = RadioInfo(
            driver="simulated",
            hardware=name,
            settings=in_force,
            rx_gain_range_db=wire.RX_GAIN_RANGE_DB,
        )

    def now(self) -> int:
        return self._jobs.now()

    def set_rx_gain(self, gain_db: float) -> float:
        return self._calls.call(Op.RX_GAIN, value=gain_db).value

    def begin(self) -> None:
        self._jobs.begin()

    def receive(self, start: int, count: int) -> Samples:
        reply = self._jobs.receive(start, count)
        if reply.tick != start:
            raise RadioFault("overflow", "the timestamps of its samples do not follow each other")
        return np.frombuffer(reply.payload, np.complex64)

    def transmit(self, start: int, samples: Samples) -> None:
        self._jobs.transmit(start, np.asarray(samples, np.complex64))

    def rest(self, tick: int) -> None:
        self._jobs.rest(tick)

    def finish(self) -> None:
        self._jobs.finish()

    def close(self) -> None:
        with suppress(RadioFault):
            self._calls.call(Op.TX_GAIN, value=wire.TX_GAIN_RANGE_DB[0])
        self._calls.link.close()


class _Calls:
    """Requests to the air, with their failures as `RadioFault`s."""

    def __init__(self, link: AirLink) -> None:
        self.link = link
        self._unanswered: deque[Op] = deque()
        self._fault: RadioFault | None = None

    def call(
        self, op: Op, tick: int = 0, count: int = 0, value: float = 0.0, payload: bytes = b""
    ) -> AirReply:
        """Send a request, and wait for its reply."""
        with _air_present():
            self.link.send(op, tick, count, value, payload)
            while self._unanswered:
                self._collect()
            reply = self.link.read_reply()
        if fault := _fault_in(reply, op):
            raise fault
        return reply

    def post(self, op: Op, tick: int, value: float = 0.0, payload: bytes = b"") -> None:
        """Send a request without waiting. `check_posted` raises if it failed."""
        with _air_present():
            self.link.send(op, tick, 0, value, payload)
        self._unanswered.append(op)

    def check_posted(self) -> None:
        """Raise the first fault among the replies that have come to posted requests."""
        with _air_present():
            while self._unanswered and self.link.has_reply():
                self._collect()
        fault, self._fault = self._fault, None
        if fault:
            raise fault

    def _collect(self) -> None:
        fault = _fault_in(self.link.read_reply(), self._unanswered.popleft())
        self._fault = self._fault or fault


class _VirtualJobs:
    """A radio's jobs in virtual time, which the air keeps."""

    def __init__(self, calls: _Calls) -> None:
        self._calls = calls
        # The present tick while in a job. It moves only with a receive, so `now` needs no call.
        self._in_job: int | None = None

    def now(self) -> int:
        return self._calls.call(Op.NOW).tick if self._in_job is None else self._in_job

    def begin(self) -> None:
        self._in_job = round(self._calls.call(Op.BEGIN).value)

    def receive(self, start: int, count: int) -> AirReply:
        reply = self._calls.call(Op.RECEIVE, start, count)
        if self._in_job is not None:
            self._in_job = round(reply.value)
        return reply

    def transmit(self, start: int, samples: Samples) -> None:
        self._calls.call(Op.TRANSMIT, start, payload=samples.tobytes())

    def rest(self, tick: int) -> None:
        self._calls.call(Op.REST, tick)

    def finish(self) -> None:
        self._in_job = None
        self._calls.call(Op.FINISH)


class _WallClockJobs:
    """A radio's jobs on the wall clock. Only a receive waits for the air.

    When the air was behind in handing over a window, the radio's time within jobs stays behind by
    as much until it next waits. So the air's own slowness makes no punctual host late.
    """

    def __init__(self, calls: _Calls) -> None:
        self._calls = calls
        reply = calls.call(Op.NOW)
        self._tick, self._at_s = reply.tick, reply.value
        self._ticks_per_s: float = wire.CLOCK_RATE.unpack(reply.payload)[0]
        self._in_job = False
        self._lag_s = self._lag_ends_s = self._sends_until_s = 0.0

    def now(self) -> int:
        if not self._in_job:
            # The answer may be slow, but what it says of the clock is exact.
            self._tick, self._at_s = self._calls.call(Op.NOW)[1:3]
        return self._tick + round((self._own_time_s() - self._at_s) * self._ticks_per_s)

    def begin(self) -> None:
        self._in_job = True

    def receive(self, start: int, count: int) -> AirReply:
        reply = self._calls.call(Op.RECEIVE, start, count, self._own_time_s())
        self._lag_s, self._lag_ends_s = reply.value, time.monotonic() + wire.MOST_LAG_S
        return reply

    def transmit(self, start: int, samples: Samples) -> None:
        called_s = self._own_time_s()
        if self._time_of(start) < called_s:
            raise RadioFault("late", "the radio was too late to transmit")
        self._calls.post(Op.TRANSMIT, start, called_s, samples.tobytes())
        self._sends_until_s = max(self._sends_until_s, self._time_of(start + samples.size))

    def rest(self, tick: int) -> None:
        pass

    def finish(self) -> None:
        self._in_job = False
        if (left_s := self._sends_until_s - time.monotonic()) > 0:
            time.sleep(left_s)
            self._lag_s = 0.0
        self._calls.check_posted()

    def _time_of(self, tick: int) -> float:
        return self._at_s + (tick - self._tick) / self._ticks_per_s

    def _own_time_s(self) -> float:
        now_s = time.monotonic()
        return now_s - self._lag_s if self._in_job and now_s < self._lag_ends_s else now_s


@contextmanager
def _air_present() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RadioFault("gone", "the simulated air has stopped") from error


def _fault_in(reply: AirReply, op: Op) -> RadioFault | None:
    if reply.status is ReplyStatus.LATE:
        return RadioFault("late", f"the radio was too late to {op.name.lower()}")
    if reply.status is ReplyStatus.REFUSED:
        return RadioFault("refused", reply.payload.decode())
    return None
