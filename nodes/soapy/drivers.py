"""How the SoapySDR drivers differ. docs/soapysdr.md names the source that each entry comes from."""

import math
from collections.abc import Callable

from msgspec import Struct
from msgspec.structs import replace

# Gives a stream's arguments for a sample rate in S/s.
StreamArgs = Callable[[float], dict[str, str]]


def buffer_samples(rate_hz: float, seconds: float) -> int:
    """The smallest power of two, from 2048 up, that holds `seconds` of samples."""
    return max(2048, 1 << math.ceil(math.log2(rate_hz * seconds)))


class Driver(Struct, frozen=True, kw_only=True):
    """What relaybeam must allow for in one driver. The defaults suit one that it does not know."""

    # What follows `driver=`.
    name: str
    # What getDriverKey() returns. UHD gives the product family and Lime the USB or PCIe bridge.
    keys: tuple[str, ...] = ()
    # The arguments that list its radios without searching the network, if there are such.
    usb_search: str = ""
    # What its radios need, besides the driver, before they can be found.
    needs: str = ""
    # Why it cannot time a burst, and so can only be the destination. Empty if it can.
    untimed: str = ""
    # Timed bursts are taken on trust. Otherwise they are tried when the device opens.
    trusted: bool = False
    rx_stream_args: StreamArgs = lambda _: {}
    tx_stream_args: StreamArgs = lambda _: {}

    # It takes no request for a window, so its stream is read without a pause.
    continuous: bool = False
    # Its buffers are long and of a fixed size. Reading one in parts would delay its last sample.
    whole_buffers: bool = False
    # A late receive returns STREAM_ERROR, which elsewhere means a broken device.
    late_is_stream_error: bool = False
    # It may report a late receive only when a read times out, so reads must be short.
    short_reads: bool = False
    # Samples asked for ahead of a window and dropped, where the receiver restarts at each burst.
    lead_in: int = 0

    # Zeros are sent for this long ahead of a burst, while the amplifier switches on.
    warm_up_s: float = 0.0
    # A burst must not be written earlier than this before its time.
    furthest_write_s: float = math.inf
    # The stream status marks the end of every burst.
    acknowledges: bool = False
    # It reports samples that reached it too late. Otherwise only its clock can tell.
    reports_late: bool = False
    # It reports an underflow whenever the transmitter is idle, so that report means nothing.
    idle_underflows: bool = False
    # Its stream status repeats the first fault for ever, so it is not read.
    stuck_status: bool = False
    # Each write needs its own time, not just the first of a burst.
    stamps_every_write: bool = False

    # It converts times at the rate that was asked for, not at the rate that it reads back.
    stamps_at_asked_rate: bool = False
    # Its clock is the receiver's sample count, so a source needs its receiver too.
    clock_from_receiver: bool = False
    # That count moves only while the receive stream is active, so the stream must never stop.
    always_receives: bool = False
    # Each direction has its own count. Setting the clock restarts both together, on a whole sample.
    zero_clock: bool = False

    # The digital tuner's phase restarts at each burst, so it must stay at 0 Hz.
    zero_digital_tuner: bool = False
    # Shares a receive gain in dB among named stages, where the driver does that wrongly.
    rx_stages: Callable[[float], dict[str, int]] | None = None
    # It may track the IQ imbalance while it denies having that mode.
    hides_iq_tracking: bool = False
    # Its leakage and IQ image need a calibration at the working gains, which fails at a low one.
    needs_calibration: bool = False
    # Sensors for the lock of the reference, and of each direction's synthesiser.
    reference_sensor: str = "ref_locked"
    synthesiser_sensor: str = "lo_locked"
    # A sensor that turns false when the device is unplugged, where nothing else shows that.
    presence_sensor: str = ""


def _bladerf_buffers(rate_hz: float, transfers: int) -> dict[str, str]:
    # A window arrives, and a burst is padded, up to the end of a buffer, so buffers are short.
    length = buffer_samples(rate_hz, 0.002)
    return {"buflen": str(length), "buffers": "128", "transfers": str(transfers)}


def hackrf_stages(gain_db: float) -> dict[str, int]:
    """Share a receive gain of 0 to 116 dB among a HackRF's stages, each on one of its steps.

    SoapyHackRF's own sharing ignores the steps, so the true gain can be 8 dB under what it reads
    back. The front amplifier overloads easily, and is used only where the others do not suffice.
    """
    amplifier_db = 14 if gain_db > 102 else 0
    rest_db = 2 * round((gain_db - amplifier_db) / 2)
    lna_db = min(8 * ((rest_db + 8) // 16), 40)
    return {"AMP": amplifier_db, "LNA": lna_db, "VGA": rest_db - lna_db}


_LIME = Driver(
    name="lime",
    keys=("FX3", "FT601", "PCIEXillybus"),
    usb_search="driver=lime",
    needs="its udev rules (on Debian: limesuite-udev)",
    trusted=True,
    # One packet in each transfer keeps the clock, which is the last packet's stamp, fresh.
    rx_stream_args=lambda rate_hz: {"latency": "0"} if rate_hz <= 2.5e6 else {},
    reports_late=True,
    idle_underflows=True,
    stamps_every_write=True,
    stamps_at_asked_rate=True,
    clock_from_receiver=True,
    always_receives=True,
    needs_calibration=True,
    # `clock_locked` is of the chip's own clock generator, which locks without any reference.
    reference_sensor="",
    presence_sensor="clock_locked",
    # On one frequency both directions use the transmit synthesiser, and the other is off.
    synthesiser_sensor="",
)
_IGNORES_TIMES = "ignores transmit times, so its bursts cannot be aligned with the other radios'"

DRIVERS = (
    Driver(
        name="uhd",
        keys=("b100", "b200", "e3xx", "n3xx", "usrp2", "x300", "x4xx"),
        usb_search="driver=uhd,type=b200",
        needs="UHD's udev rules and images (on Debian: uhd-host, then run uhd_images_downloader)",
        trusted=True,
        # A B200 or N200 then drops the whole of a late burst. The newer USRPs ignore this and drop
        # only the late packets, so every packet carries its time.
        tx_stream_args=lambda _: {"underflow_policy": "next_burst"},
        stamps_every_write=True,
        late_is_stream_error=True,
        short_reads=True,
        lead_in=128,
        warm_up_s=200e-6,
        acknowledges=True,
        reports_late=True,
        zero_digital_tuner=True,
        hides_iq_tracking=True,
    ),
    Driver(
        name="bladerf",
        keys=("bladeRF",),
        usb_search="driver=bladerf",
        needs="its udev rules and the board's FPGA image",
        trusted=True,
        # An idle receiver overruns, and then drops its transfers in flight, so those are few.
        rx_stream_args=lambda rate_hz: _bladerf_buffers(rate_hz, transfers=4),
        tx_stream_args=lambda rate_hz: _bladerf_buffers(rate_hz, transfers=16),
        # A USB transfer that the board has not taken after 1 s ends the stream.
        furthest_write_s=0.5,
        acknowledges=True,
        clock_from_receiver=True,
        zero_clock=True,
    ),
    _LIME,
    replace(
        _LIME,
        name="limesuiteng",
        keys=("limesuiteng",),
        usb_search="driver=limesuiteng",
        rx_stream_args=lambda _: {},
        continuous=True,
        reports_late=False,
        stuck_status=True,
    ),
    Driver(
        name="hackrf",
        keys=("HackRF",),
        usb_search="driver=hackrf",
        untimed=_IGNORES_TIMES,
        whole_buffers=True,
        rx_stages=hackrf_stages,
    ),
    Driver(
        name="plutosdr",
        keys=("PlutoSDR",),
        untimed=_IGNORES_TIMES,
        # The board holds only a few buffers and drops the rest in silence, so they are not short.
        rx_stream_args=lambda rate_hz: {"bufflen": str(buffer_samples(rate_hz, 0.016))},
    ),
    Driver(
        name="rtlsdr",
        keys=("RTLSDR",),
        usb_search="driver=rtlsdr",
        untimed="cannot transmit",
        # The length is in bytes. The default would hold each sample back for up to 131 ms.
        rx_stream_args=lambda rate_hz: {
            "bufflen": str(2 * buffer_samples(rate_hz, 0.004)),
            "buffers": "256",
            "asyncBuffs": "32",
        },
    ),
)


def identify(key: str, name: str) -> Driver:
    """Choose by the key that the device reports, and failing that by its `driver=` argument."""
    by_key = (driver for driver in DRIVERS if key in driver.keys)
    by_name = (driver for driver in DRIVERS if name == driver.name)
    return next(by_key, None) or next(by_name, None) or Driver(name=name)
