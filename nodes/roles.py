"""Carries out the controller's orders on one radio, as a source, a relay or a destination.

Times are ticks, the radio's own sample count. A window is received, and a burst is sent. Nothing
is sent unless the controller's lease still holds (see session.py).
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version

import numpy as np

from nodes import messages as m
from nodes.dsp.forward import forward, gate_powers, held_gates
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
# A radio cannot call a burst back, so the agent keeps each until it is this close.
_HAND_OVER_S = 0.25
_MOST_DC = 1e3  # the largest DC offset that an order may name, where full scale is 1
# A waiting job checks this often whether its lease still holds.
_LOOK_S = 0.1


@dataclass
class Task:
    """One order, with the means to report on it while it runs."""

    order: m.RadioOrder
    # A relay's gain, if one was set ahead of this order.
    gain: complex | None = None
    # Returns the gain for the window that starts at a tick, waiting up to the given seconds.
    await_gain: Callable[[int, float], complex | None] = lambda window, wait_s: None
    started: Callable[[], None] = lambda: None
    # Sends the result of one job of a series, given its position.
    report: Callable[[m.Result, int], None] = lambda result, part: None
    leased: Callable[[], bool] = lambda: False  # asked again just before anything is sent
    next_start: int | None = None  # in a series, the first tick of the job after the one in hand
    # How far ahead of its window and its burst the job in hand was. Negative if it was late.
    listen_slack_s: float | None = None
    send_slack_s: float | None = None


class Operator:
    """Works one radio. Every transmitted sample passes through `_transmit`."""

    def __init__(self, open_radio: OpenRadio, limits: Limits) -> None:
        self._open, self._limits = open_radio, limits
        self._radio: Radio | None = None
        self._rx_gain_db = 0.0

    def perform(self, task: Task) -> m.Result:
        """Carry out an order, and return its result. A radio's fault is a result too."""
        try:
            match task.order:
                case m.Configure(settings):
                    return self._configure(settings)
                case m.Release():
                    self.release()
                    return m.Done()
                case m.ReadClock():
                    return m.ClockReading(self._opened().now())
                case m.Series(jobs):
                    return self._do_series(self._opened(), jobs, task)
                case job:
                    return self._do_alone(self._opened(), job, task)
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

    def _do_series(self, radio: Radio, jobs: tuple[m.SeriesJob, ...], task: Task) -> m.Done:
        """Do the jobs in turn, and report each as soon as its burst is queued or analysed."""
        for job in jobs:
            _check_job(radio, job)
        with _working(radio, task):
            task.started()
            for part, job in enumerate(jobs):
                task.next_start = jobs[part + 1].start if part + 1 < len(jobs) else None
                if isinstance(job, m.Send | m.Forward):
                    task.report(self._emit(radio, job, task), part)
                else:
                    capture = _receive(radio, job, task)
                    task.report(analyse_capture(capture, job, self._rx_gain_db), part)
                task.listen_slack_s = task.send_slack_s = None
        return m.Done()

    def _do_alone(self, radio: Radio, job: m.Job, task: Task) -> m.Result:
        _check_job(radio, job)
        if isinstance(job, m.Send | m.Forward):
            with _working(radio, task):
                task.started()
                return self._emit(radio, job, task)
        if isinstance(job, m.Probe | m.Survey) and job.rx_gain_db not in (None, self._rx_gain_db):
            self._rx_gain_db = radio.set_rx_gain(job.rx_gain_db or 0.0)
        with _working(radio, task):
            capture = _receive(radio, job, task)
            turnaround_s = None
            if isinstance(job, m.Probe) and job.rehearse:
                self._limits.confine(forward(capture, (), job.count, HALF_BAND, 0.5)[1])
                turnaround_s = -_ahead_s(radio, job.start + job.count)
        if isinstance(job, m.Probe):
            level = power(capture - capture.mean())
            return m.Level(self._rx_gain_db, level, clipped_fraction(capture), turnaround_s)
        return analyse_capture(capture, job, self._rx_gain_db)

    def _emit(self, radio: Radio, job: m.Send | m.Forward, task: Task) -> m.Sent:
        if isinstance(job, m.Forward):
            return self._forward(radio, job, task)
        return m.Sent(self._transmit(radio, job.start, samples_to_send(job), job.leakage, task))

    def _forward(self, radio: Radio, job: m.Forward, task: Task) -> m.Sent:
        if job.weighted and not job.awaits_gain and task.gain is None:
            raise RadioFault("refused", "the relay has no gain for this round")
        if abs(complex(*job.dc)) > _MOST_DC:
            raise RadioFault("refused", "the DC offset to take out is far beyond full scale")
        capture = _receive(radio, job, task)
        samples = capture - np.complex64(complex(*job.dc))
        whole, powers = round(job.delay), gate_powers(samples, job.gates)
        # The filter is linear, so it runs before the gain has come, and only a product is left.
        gated, weighted = forward(
            samples, held_gates(job.gates, powers), job.weighted, job.passband, job.delay - whole
        )
        gain, waited = task.gain or 0, False
        if job.awaits_gain:
            gain, waited = _await_gain(radio, job.start, job.start + whole, task)
        tx_clipped = 0.0
        if job.gates or gain or not job.awaits_gain:
            out = gated + weighted * np.complex64(gain) if job.weighted else gated
            tx_clipped = self._transmit(radio, job.start + whole, out, job.leakage, task)
        received = power(samples[: job.weighted or job.count])
        return m.Sent(tx_clipped, clipped_fraction(capture), received, powers, waited)

    def _transmit(
        self, radio: Radio, start: int, samples: Samples, leakage: m.Pair, task: Task
    ) -> float:
        """Queue a burst within the agent's limits, and return the share of it that was cut down."""
        # The last sample stays zero, because some radios go on radiating it.
        samples[:-1] -= np.complex64(complex(*leakage))
        samples, clipped = self._limits.confine(samples)
        # Lateness is not left to the driver: some send a late burst at once, and say nothing.
        task.send_slack_s = _ahead_s(radio, start)
        _check_schedule(radio, task.send_slack_s, samples.size)
        # It must not be kept so long that the job after it is late.
        sooner = 0 if task.next_start is None else max(0, start - task.next_start)
        _hold(task.send_slack_s - sooner / radio.info.settings.sample_rate_hz - _HAND_OVER_S, task)
        radio.transmit(start, samples)
        return clipped


@contextmanager
def _working(radio: Radio, task: Task) -> Iterator[None]:
    """One job of the radio. If the session ends meanwhile, the radio is closed without waiting."""
    try:
        radio.begin()
        yield
    except BaseException:
        with suppress(RadioFault):
            radio.finish() if task.leased() else radio.close()
        raise
    radio.finish()


def _check_job(radio: Radio, job: m.Job) -> None:
    role = radio.info.settings.role
    if not isinstance(job, _JOBS[role]):
        raise RadioFault("refused", f"a {role} does not take {type(job).__name__} orders")
    if not fits_window(job):
        raise RadioFault("refused", "the order reaches outside its own window")


def _check_lease(task: Task) -> None:
    if not task.leased():
        raise RadioFault("refused", "the lease has ended, so nothing was sent")


def _ahead_s(radio: Radio, tick: int) -> float:
    return (tick - radio.now()) / radio.info.settings.sample_rate_hz


def _check_schedule(radio: Radio, ahead_s: float, count: int) -> None:
    if ahead_s < 0:
        raise RadioFault("late", f"the burst was {-ahead_s * 1e3:.1f} ms late")
    if ahead_s + count / radio.info.settings.sample_rate_hz > HORIZON_S:
        raise RadioFault("refused", f"the burst would end over {HORIZON_S:g} s from now")


def _receive(radio: Radio, job: m.Job, task: Task) -> Samples:
    task.listen_slack_s = _ahead_s(radio, job.start)
    _check_schedule(radio, task.listen_slack_s, job.count)
    capture = radio.receive(job.start, job.count)
    if not np.isfinite(power(capture)):
        raise RadioFault("overflow", "the radio delivered samples that are not finite")
    return capture


def _hold(wait_s: float, task: Task) -> None:
    """Keep a burst back for `wait_s`, and raise as soon as the session has ended."""
    until_s = time.monotonic() + wait_s
    _check_lease(task)
    while (left_s := until_s - time.monotonic()) > 0:
        time.sleep(min(left_s, _LOOK_S))
        _check_lease(task)


def _await_gain(radio: Radio, window: int, due: int, task: Task) -> tuple[complex, bool]:
    """Wait for the gain of a burst due at tick `due`. Also return whether the clock ran on."""
    gain = task.await_gain(window, 0.0)
    task.send_slack_s = first_slack_s = _ahead_s(radio, due)
    while gain is None:
        _check_lease(task)
        if task.send_slack_s < 0:
            raise RadioFault("late", "its gain did not come in time, so it stayed silent")
        radio.rest(due)
        gain = task.await_gain(window, min(task.send_slack_s + 1e-4, _LOOK_S))
        task.send_slack_s = _ahead_s(radio, due)
    return gain, task.send_slack_s < first_slack_s
