"""What a source, a relay and a destination do with their radio when ordered."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np

from nodes import messages as m
from nodes.dsp.forward import forward
from nodes.dsp.jobs import analyse_capture, fits_window, samples_to_send
from nodes.dsp.levels import clipped_fraction, power
from nodes.dsp.waveform import HALF_BAND
from nodes.limits import HORIZON_S, Limits
from nodes.radio import Radio, RadioFault, RadioSettings, Role, Samples

OpenRadio = Callable[[RadioSettings], Radio]

_JOBS: dict[Role, tuple[type, ...]] = {
    "source": (m.Send,),
    "relay": (m.Send, m.Forward, m.Probe, m.Survey),
    "destination": (m.Probe, m.Survey, m.Sound, m.Measure),
}


@dataclass(frozen=True)
class Task:
    order: m.Configure | m.ReadClock | m.Release | m.Job
    gain: complex | None = None  # the relay's, if one was set for this order's round
    started: Callable[[], None] = lambda: None
    leased: Callable[[], bool] = lambda: False  # asked again just before anything is sent


class Operator:
    """Works one radio. Every transmitted sample passes through `_transmit`."""

    def __init__(self, open_radio: OpenRadio, limits: Limits) -> None:
        self._open, self._limits = open_radio, limits
        self._radio: Radio | None = None
        self._rx_gain_db = 0.0

    def perform(self, task: Task) -> m.Result:
        try:
            match task.order:
                case m.Configure(settings):
                    return self._configure(settings)
                case m.Release():
                    self.release()
                    return m.Done()
                case m.ReadClock():
                    return m.Clock(self._opened().now())
                case job:
                    return self._work(self._opened(), job, task)
        except RadioFault as fault:
            if fault.kind == "gone":
                self.release()
            return m.Fault(fault.kind, str(fault)[:2000])

    def release(self) -> None:
        radio, self._radio = self._radio, None
        if radio:
            radio.close()

    def _opened(self) -> Radio:
        if self._radio is None:
            raise RadioFault("gone", "the radio is not open")
        return self._radio

    def _configure(self, settings: RadioSettings) -> m.Configured:
        self.release()
        self._limits.check(settings)
        self._radio = radio = self._open(settings)
        try:
            self._limits.check(radio.info.settings)
        except RadioFault:
            self.release()
            raise
        self._rx_gain_db = radio.info.settings.rx_gain_db
        return m.Configured(radio.info, version("relaybeam"))

    def _work(self, radio: Radio, job: m.Job, task: Task) -> m.Result:
        role = radio.info.settings.role
        if not isinstance(job, _JOBS[role]):
            raise RadioFault("refused", f"a {role} does not take {type(job).__name__} orders")
        if not fits_window(job):
            raise RadioFault("refused", "the order reaches outside its own window")
        if isinstance(job, m.Send | m.Forward):
            with _working(radio):
                task.started()
                if isinstance(job, m.Send):
                    return self._send(radio, job, task)
                return self._forward(radio, job, task)
        if isinstance(job, m.Probe | m.Survey) and job.rx_gain_db not in (None, self._rx_gain_db):
            self._rx_gain_db = radio.set_rx_gain(job.rx_gain_db or 0.0)
        with _working(radio):
            capture = _receive(radio, job)
            turnaround_s = None
            if isinstance(job, m.Probe) and job.rehearse:
                self._limits.confine(forward(capture, (), 1, HALF_BAND, 0.5))
                after = radio.now() - job.start - job.count
                turnaround_s = after / radio.info.settings.sample_rate_hz
        if isinstance(job, m.Probe):
            level = power(capture - capture.mean())
            return m.Level(self._rx_gain_db, level, clipped_fraction(capture), turnaround_s)
        return analyse_capture(capture, job, self._rx_gain_db)

    def _send(self, radio: Radio, job: m.Send, task: Task) -> m.Sent:
        samples = samples_to_send(job)
        return m.Sent(self._transmit(radio, job.start, samples, job.leakage, task))

    def _forward(self, radio: Radio, job: m.Forward, task: Task) -> m.Sent:
        if not job.gates and task.gain is None:
            raise RadioFault("refused", "the relay has no gain for this round")
        capture = _receive(radio, job)
        samples = capture - np.complex64(complex(*job.dc))
        whole = round(job.delay)
        out = forward(samples, job.gates, task.gain or 0, job.passband, job.delay - whole)
        tx_clipped = self._transmit(radio, job.start + whole, out, job.leakage, task)
        return m.Sent(tx_clipped, clipped_fraction(capture), power(samples))

    def _transmit(
        self, radio: Radio, start: int, samples: Samples, leakage: m.Pair, task: Task
    ) -> float:
        # The last sample stays zero, because some radios go on radiating it.
        samples[:-1] -= np.complex64(complex(*leakage))
        samples, clipped = self._limits.confine(samples)
        # Not left to the driver: some send a late burst at once, and say nothing.
        _check_schedule(radio, start, samples.size)
        if not task.leased():
            raise RadioFault("refused", "the lease has ended, so nothing was sent")
        radio.transmit(start, samples)
        return clipped


@contextmanager
def _working(radio: Radio) -> Iterator[None]:
    try:
        radio.begin()
        yield
    except BaseException:
        with suppress(RadioFault):
            radio.finish()
        raise
    radio.finish()


def _check_schedule(radio: Radio, start: int, count: int) -> None:
    rate_hz = radio.info.settings.sample_rate_hz
    ahead_s = (start - radio.now()) / rate_hz
    if ahead_s < 0:
        raise RadioFault("late", f"the burst was {-ahead_s * 1e3:.1f} ms late")
    if ahead_s + count / rate_hz > HORIZON_S:
        raise RadioFault("refused", f"the burst would end over {HORIZON_S:g} s from now")


def _receive(radio: Radio, job: m.Job) -> Samples:
    _check_schedule(radio, job.start, job.count)
    capture = radio.receive(job.start, job.count)
    if not np.isfinite(power(capture)):
        raise RadioFault("overflow", "the radio delivered samples that are not finite")
    return capture
