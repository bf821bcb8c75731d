"""The `Radio` on a SoapySDR device: opening it, its jobs, and a clean close."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np
from msgspec.structs import replace

from nodes.radio import Radio, RadioFault, RadioInfo, RadioSettings, Samples
from nodes.soapy import tuning
from nodes.soapy.binding import driver_versions, load_binding
from nodes.soapy.drivers import identify
from nodes.soapy.streams import Clock, Receiver, Transmitter, gone
from nodes.soapy.tuning import RX, TX

# A device that lists this setting is told "begin" and "finish" around each job.
_JOB_SETTING = "relaybeam_job"
_FIT = "Use a radio with timed bursts, such as a USRP, a bladeRF or a LimeSDR."


def open_radio(settings: RadioSettings) -> Radio:
    """Open and set up the device of `settings.args`, or raise a "refused" `RadioFault`."""
    soapy = load_binding()
    args = dict(soapy.KwargsFromString(settings.args))
    name = args.get("driver", "")
    if not name:
        # Without it SoapySDR probes with every module, some of which search the network.
        raise RadioFault(
            "refused",
            f"the SoapySDR arguments {settings.args!r} name no driver. "
            'Begin them with one, as in "driver=uhd,serial=31A92F0".',
        )
    versions = driver_versions(soapy, name)
    # A USRP can take these among its arguments and then ignore them, so they are set and checked.
    settings = replace(
        settings,
        clock_source=settings.clock_source or args.get("clock_source", ""),
        time_source=settings.time_source or args.get("time_source", ""),
    )
    try:
        radio = SoapyRadio(_make(soapy, settings.args))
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


def _make(soapy: ModuleType, args: str) -> Any:
    # A networked radio is listed once for each of its addresses.
    serials = {dict(found).get("serial", "") for found in soapy.Device.enumerate(args)}
    if not serials:
        raise RadioFault(
            "refused",
            f"no device matches {args!r}. Check its cable, its power and this user's permission "
            "to use it. `SoapySDRUtil --find=driver=NAME` lists what a driver sees.",
        )
    if len(serials) > 1:
        raise RadioFault(
            "refused",
            f"{len(serials)} devices match {args!r}. Add serial= with one of: "
            f"{', '.join(sorted(serials))}.",
        )
    return soapy.Device(args)


class SoapyRadio:
    """Made by `open_radio`. After `close` it never touches the device: that would crash."""

    def __init__(self, device: Any) -> None:
        self._device = device
        self._channels: dict[int, int] = {}
        self._receiver: Receiver | None = None
        self._transmitter: Transmitter | None = None
        self._in_job = False
        self._gain_is_up = False

    def _set_up(
        self, soapy: ModuleType, name: str, asked: RadioSettings, versions: dict[str, str]
    ) -> None:
        device = self._device
        driver = identify(device.getDriverKey(), name)
        hardware = str(device.getHardwareKey())
        if driver.untimed or not device.hasHardwareTime():
            reason = driver.untimed or "has no clock to time its bursts by"
            raise RadioFault(
                "refused",
                f"{hardware} ({driver.name}) cannot be a {asked.role}: it {reason}. {_FIT}",
            )
        self._channels = used = tuning.channels(asked, driver)
        got = tuning.configure(device, driver, asked)
        rate_hz = (asked if driver.stamps_at_asked_rate else got).sample_rate_hz
        self._clock = Clock(soapy, device, driver, rate_hz)
        self._marks_jobs = any(item.key == _JOB_SETTING for item in device.getSettingInfo())
        self._info = RadioInfo(
            driver=driver.name,
            hardware=hardware,
            settings=got,
            rx_gain_range_db=(
                tuning.gain_range_db(device, RX, used[RX])
                if RX in used
                else (got.rx_gain_db, got.rx_gain_db)
            ),
            versions=versions,
        )
        if RX in used:
            self._receiver = Receiver(device, driver, self._clock, used[RX])
        if TX in used:
            self._transmitter = Transmitter(device, driver, self._clock, used[TX])
        # Starting a stream can calibrate the radio for a second, so it is not left to a job.
        for stream in (self._receiver, self._transmitter):
            if stream is not None:
                stream.start()
        if driver.zero_clock:
            device.setHardwareTime(0)
        if not driver.trusted:
            self._try_timed_bursts()

    def _try_timed_bursts(self) -> None:
        cannot = f"{self._info.hardware} cannot be a {self._info.settings.role}"
        self.begin()
        try:
            if self._receiver is not None:
                self._receiver.receive(self.now() + round(0.2 * self._clock.rate_hz), 1000)
            timed = self._transmitter is None or self._transmitter.notices_late_bursts()
        except RadioFault as fault:
            cause = str(fault).partition(". ")[0]
            raise RadioFault(
                "refused", f"{cannot}: a timed receive failed ({cause}). {_FIT}"
            ) from fault
        finally:
            self.finish()
        if not timed:
            raise RadioFault(
                "refused",
                f"{cannot}: it took a burst whose time had passed without complaint, so it may "
                f"ignore transmit times. {_FIT}",
            )

    @property
    def info(self) -> RadioInfo:
        return self._info

    def now(self) -> int:
        with self._open():
            return self._clock.read_live()

    def set_rx_gain(self, gain_db: float) -> float:
        with self._open():
            if RX not in self._channels:
                return self._info.settings.rx_gain_db
            return tuning.set_rx_gain(self._device, self._channels[RX], gain_db)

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
            # Until now, even the carrier that leaks from an idle mixer was kept down. From now on
            # the gain stays, because changing it would move a relay's phase.
            if not self._gain_is_up:
                tuning.set_tx_gain(self._device, self._channels[TX], self._info.settings.tx_gain_db)
                self._gain_is_up = True
            self._transmitter.transmit(int(start), samples)

    def rest(self, tick: int) -> None:
        with self._open():
            self._mark(f"rest {self._clock.to_ns(int(tick))}")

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
        # Each step is tried whatever became of the last. A Lime's carrier ends only with the last.
        if TX in self._channels:
            with suppress(Exception):
                tuning.turn_down(device, self._channels[TX])
        for stream in (self._transmitter, self._receiver):
            if stream is not None:
                with suppress(Exception):
                    stream.close()
        with suppress(Exception):
            device.close()

    def _mark(self, edge: str) -> None:
        if self._marks_jobs:
            self._device.writeSetting(_JOB_SETTING, edge)

    def _check_burst(self, count: int) -> None:
        if not self._in_job:
            raise RadioFault("refused", "a burst belongs in a job. Call begin() first.")
        if count < 1:
            raise RadioFault("refused", "a burst needs at least one sample.")

    @contextmanager
    def _open(self) -> Iterator[None]:
        if self._device is None:
            raise RadioFault("gone", "the radio is closed. Open it again.")
        try:
            yield
        except RuntimeError as error:  # what the binding makes of a driver's exceptions
            raise gone(str(error)[:500]) from error
