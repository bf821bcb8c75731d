"""The `Radio` on a SoapySDR device: opening it, its jobs, and a clean close."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np
from msgspec.structs import replace

from nodes.radio import Radio, RadioFault, RadioInfo, RadioSettings, Samples
from nodes.soapy import gains, tuning
from nodes.soapy.binding import driver_versions, load_binding, parse_args
from nodes.soapy.clocks import DeviceClock
from nodes.soapy.codes import RX, TX, gone
from nodes.soapy.continuous_receiver import ContinuousReceiver, StreamClock
from nodes.soapy.drivers import Driver, identify
from nodes.soapy.timed_receiver import TimedReceiver
from nodes.soapy.transmitter import Transmitter

# A simulated device lists this setting, and is told of each job's "begin", "rest" and "finish".
_JOB_SETTING = "relaybeam_job"
_FIT = "Use a radio with timed bursts, such as a USRP, a bladeRF or a LimeSDR."


def open_radio(settings: RadioSettings) -> Radio:
    """Open and set up the device of `settings.args`, or raise a "refused" `RadioFault`."""
    soapy = load_binding()
    args = parse_args(soapy, settings.args)
    name = args["driver"]
    versions = driver_versions(soapy, name)
    # A USRP can take these among its arguments and then ignore them, so they are set and checked.
    settings = replace(
        settings,
        clock_source=settings.clock_source or args.get("clock_source", ""),
        time_source=settings.time_source or args.get("time_source", ""),
    )
    try:
        radio = SoapyRadio(_make(soapy, settings.args, name))
        try:
            radio._set_up(soapy, name, settings, versions)
        except BaseException:
            radio.close()
            raise
    except RadioFault as fault:
        raise RadioFault("refused", str(fault)) from fault
    except (RuntimeError, ValueError) as error:
        raise RadioFault(
            "refused",
            f"the driver could not set up {settings.args!r}: {str(error)[:500]}. Check those "
            "arguments and the radio's settings, and that no other program has the radio open.",
        ) from error
    return radio


def _make(soapy: ModuleType, args: str, name: str) -> Any:
    """Open the one device that matches `args`."""
    # A networked radio is listed once for each of its addresses.
    serials = {dict(found).get("serial", "") for found in soapy.Device.enumerate(args)}
    if not serials:
        needs = identify("", name).needs
        raise RadioFault(
            "refused",
            f"no device matches {args!r}. Check its cable, its power and this user's permission "
            "to use it. `SoapySDRUtil --find=driver=NAME` lists what a driver sees."
            + (needs and f" Such a radio also needs {needs}."),
        )
    if len(serials) > 1:
        raise RadioFault(
            "refused",
            f"{len(serials)} devices match {args!r}. Add serial= with one of: "
            f"{', '.join(sorted(serials))}.",
        )
    return soapy.Device(args)


class SoapyRadio:
    """A `Radio` on a SoapySDR device, made by `open_radio`. `Radio` describes the methods.

    After `close` it never touches the device, because that would crash the process.
    """

    def __init__(self, device: Any) -> None:
        self._device = device
        self._channels: dict[int, int] = {}
        self._receiver: TimedReceiver | ContinuousReceiver | None = None
        self._transmitter: Transmitter | None = None
        self._in_job = False
        self._gain_is_up = False

    def _set_up(
        self, soapy: ModuleType, name: str, asked: RadioSettings, versions: dict[str, str]
    ) -> None:
        device = self._device
        driver = identify(device.getDriverKey(), name)
        if not driver.untimed and not device.hasHardwareTime():
            driver = replace(driver, untimed="has no clock to time its bursts by")
        self._info = self._start(soapy, driver, asked, versions)
        if driver.trusted or driver.untimed:
            return
        if untimed := self._try_timed_bursts():
            self._close_streams()
            info = self._start(soapy, replace(driver, untimed=untimed), asked, versions)
            caution = f"The radio {untimed}, so its samples are counted in place of timestamps."
            self._info = replace(info, cautions=(*info.cautions, caution))

    def _start(
        self, soapy: ModuleType, driver: Driver, asked: RadioSettings, versions: dict[str, str]
    ) -> RadioInfo:
        """Apply the settings and start the streams, in the order that every driver accepts."""
        device, self._driver = self._device, driver
        gains.turn_all_down(device)
        hardware = str(device.getHardwareKey())
        if driver.untimed and asked.role != "destination":
            raise RadioFault(
                "refused",
                f"{hardware} ({driver.name}) cannot be a {asked.role}: it {driver.untimed}. "
                f"It can be the destination. {_FIT}",
            )
        self._channels = used = tuning.channels(device, driver, asked)
        began_s = time.monotonic()
        got = tuning.tune(device, driver, asked, used)
        self._make_streams(soapy, (asked if driver.stamps_at_asked_rate else got).sample_rate_hz)
        got = replace(got, carrier_hz=tuning.read_carrier(device, driver, asked, used))
        cautions = tuning.cautions(device, driver, asked, got)

        # Gains follow the streams: a bladeRF 2.0 takes none until a stream enables its channel.
        rx_range_db = (got.rx_gain_db, got.rx_gain_db)
        if RX in used:
            gains.stop_automatic_gain(device, used[RX])
            gain_db = gains.set_rx_gain(device, driver, used[RX], asked.rx_gain_db)
            got = replace(got, rx_gain_db=gain_db)
            rx_range_db = gains.gain_range_db(device, RX, used[RX])
            if driver.needs_calibration and asked.role != "source":
                cautions.append(gains.calibrate(device, RX, used[RX], got.sample_rate_hz))
        if TX in used:
            self._tx_request_db, gain_db = gains.find_tx_gain(device, used[TX], asked.tx_gain_db)
            got = replace(got, tx_gain_db=gain_db)
            if driver.needs_calibration:
                cautions.append(gains.calibrate(device, TX, used[TX], got.sample_rate_hz))
            else:
                gains.turn_down(device, used[TX])

        # Starting a stream can calibrate the radio for a second, so it is not left to a job.
        for stream in (self._receiver, self._transmitter):
            if stream is not None:
                stream.start()
        if TX in used and driver.needs_calibration:
            gains.turn_down(device, used[TX])
        # This follows every calibration, because a Lime's switches its DC tracking back on.
        if RX in used:
            gains.stop_tracking(device, driver, used[RX])
        if driver.zero_clock:
            device.setHardwareTime(0)
            # Buffered samples keep the stamps of the old count, which began when the rate was set.
            # Until the new count has passed them, a window would be late, or be filled from them.
            time.sleep(time.monotonic() - began_s)
        return RadioInfo(
            driver=driver.name,
            hardware=hardware,
            settings=got,
            rx_gain_range_db=rx_range_db,
            versions=versions,
            timed=not driver.untimed,
            delivery_s=self._receiver.delivery_s if self._receiver else 0.0,
            cautions=tuple(filter(None, cautions)),
        )

    def _make_streams(self, soapy: ModuleType, rate_hz: float) -> None:
        device, driver, used = self._device, self._driver, self._channels
        self._job_words = next(
            (tuple(item.options) for item in device.getSettingInfo() if item.key == _JOB_SETTING),
            None,
        )
        self._clock: DeviceClock
        if driver.untimed or driver.continuous:
            self._clock = clock = StreamClock(soapy, device, rate_hz)
            self._receiver = ContinuousReceiver(device, driver, clock, used[RX])
        else:
            self._clock = DeviceClock(soapy, device, rate_hz)
            if RX in used:
                self._receiver = TimedReceiver(device, driver, self._clock, used[RX])
        if TX in used:
            self._transmitter = Transmitter(device, driver, self._clock, used[TX])

    def _try_timed_bursts(self) -> str:
        """Test a driver that is not in the table. Returns why it cannot time a burst, or ""."""
        self.begin()
        try:
            if self._receiver is not None:
                self._receiver.receive(self.now() + self._clock.ticks(0.2), 1000)
            if self._transmitter is None or self._transmitter.notices_late_bursts():
                return ""
        except RadioFault as fault:
            if fault.kind == "gone":
                raise
            return f"failed a timed receive ({str(fault).partition('. ')[0]})"
        finally:
            self.finish()
        return "took a burst whose time had passed, so it may ignore transmit times"

    @property
    def info(self) -> RadioInfo:
        return self._info

    def now(self) -> int:
        with self._open():
            before, now = self._clock.last_read, self._clock.read()
            # A driver that keeps the time on the host goes on answering when it is unplugged.
            sensor = self._driver.presence_sensor
            if sensor and now == before and not tuning.locked(self._device, (), sensor):
                raise gone("its clock has stopped")
            return now

    def set_rx_gain(self, gain_db: float) -> float:
        with self._open():
            if RX not in self._channels:
                return self._info.settings.rx_gain_db
            return gains.set_rx_gain(self._device, self._driver, self._channels[RX], gain_db)

    def begin(self) -> None:
        with self._open():
            self._in_job = True
            self._mark("begin")

    def receive(self, start: int, count: int) -> Samples:
        with self._open():
            if self._receiver is None or self._info.settings.role == "source":
                raise RadioFault("refused", "a source does not receive. Give it another role.")
            self._check_burst(count)
            return self._receiver.receive(int(start), int(count))

    def transmit(self, start: int, samples: Samples) -> None:
        with self._open():
            if self._transmitter is None:
                raise RadioFault(
                    "refused", "a destination does not transmit. Give it another role."
                )
            self._check_burst(len(samples))
            if samples.ndim != 1 or not np.isfinite(samples).all():
                raise RadioFault("refused", "a burst must be one row of finite samples.")
            # The gain is at its lowest until the first burst, to keep an idle mixer's leakage down.
            # After that it stays, because changing it would move a relay's phase.
            if not self._gain_is_up:
                gain_db = self._info.settings.tx_gain_db
                gains.restore_tx_gain(
                    self._device, self._channels[TX], self._tx_request_db, gain_db
                )
                self._gain_is_up = True
            self._transmitter.transmit(int(start), samples)

    def rest(self, tick: int) -> None:
        with self._open():
            if "rest" in (self._job_words or ()):
                first = int(tick) - self._clock.ticks(self._driver.warm_up_s)
                self._device.writeSetting(_JOB_SETTING, f"rest {self._clock.to_ns(first)}")

    def finish(self) -> None:
        with self._open():
            if not self._in_job:
                return
            self._in_job = False
            try:
                if self._transmitter is not None:
                    self._transmitter.wait()
            finally:
                self._mark("finish")

    def close(self) -> None:
        device, self._device = self._device, None
        if device is None:
            return
        # Each step is tried even if one before it failed. Only the final one ends a Lime's carrier.
        if TX in self._channels:
            with suppress(Exception):
                gains.turn_down(device, self._channels[TX])
        self._close_streams()
        with suppress(Exception):
            device.close()

    def _close_streams(self) -> None:
        # Closing either stream of LimeSuiteNG frees the buffers of both, even under a reader.
        if isinstance(self._receiver, ContinuousReceiver):
            self._receiver.stop_reading()
        for stream in (self._transmitter, self._receiver):
            if stream is not None:
                with suppress(Exception):
                    stream.close()
        self._transmitter = self._receiver = None

    def _mark(self, edge: str) -> None:
        if self._job_words is not None:
            self._device.writeSetting(_JOB_SETTING, edge)

    def _check_burst(self, count: int) -> None:
        if not self._in_job:
            raise RadioFault("refused", "a burst belongs in a job. Call begin() first.")
        if count < 1:
            raise RadioFault("refused", "a burst needs at least one sample.")

    @contextmanager
    def _open(self) -> Iterator[None]:
        """Guard a call on the device: refuse it after `close`, and translate its exceptions."""
        if self._device is None:
            raise RadioFault("gone", "the radio is closed. Open it again.")
        try:
            yield
        except RuntimeError as error:  # what the binding makes of a driver's exceptions
            raise gone(str(error)[:500]) from error
