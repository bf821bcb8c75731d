"""How the SoapySDR drivers differ. docs/soapysdr.md names the source that each entry comes from."""

from msgspec import Struct


class Driver(Struct, frozen=True, kw_only=True):
    """The defaults are the careful choices, for a driver that is not in the table."""

    # What follows `driver=`.
    name: str
    # What getDriverKey() returns. UHD gives the product family and Lime the USB or PCIe bridge.
    keys: tuple[str, ...] = ()
    # The arguments that list its radios without searching the network.
    usb_search: str = ""
    # Why it can fill no role.
    untimed: str = ""
    # Timed bursts are taken on trust. Otherwise they are tried when the device opens.
    trusted: bool = False
    # A late receive returns STREAM_ERROR, which elsewhere means a broken device.
    late_is_stream_error: bool = False
    # Samples asked for ahead of a window and dropped, where the receiver restarts at each burst.
    lead_in: int = 0
    # The stream status marks the end of every burst.
    acknowledges: bool = False
    # It reports samples that reached it too late. Otherwise only its clock can tell.
    reports_late: bool = False
    # It reports an underflow whenever the transmitter is idle, so that report means nothing.
    idle_underflows: bool = False
    # Each write needs its own time, not just the first of a burst.
    stamps_every_write: bool = False
    # It converts times at the rate that was asked for, not at the rate that it reads back.
    stamps_at_asked_rate: bool = False
    # Its clock is the receiver's sample count, so a source needs its receiver too.
    clock_from_receiver: bool = False
    # That count moves only while the receive stream is active, which must never stop.
    always_receives: bool = False
    # Each direction has its own count. Setting the clock restarts both together, on a whole sample.
    zero_clock: bool = False
    # Arguments of the receive stream.
    rx_stream_args: dict[str, str] = {}
    # The digital tuner's phase restarts at each burst, so it must stay at 0 Hz.
    zero_digital_tuner: bool = False
    # Sensors for the lock of the reference, and of each direction's synthesiser.
    reference_sensor: str = "ref_locked"
    synthesiser_sensor: str = "lo_locked"


_UNTIMED = "ignores transmit times and puts no time on received samples"

DRIVERS = (
    Driver(
        name="uhd",
        usb_search="driver=uhd,type=b200",
        keys=("b100", "b200", "e3xx", "n3xx", "usrp2", "x300", "x4xx"),
        trusted=True,
        late_is_stream_error=True,
        lead_in=128,
        acknowledges=True,
        reports_late=True,
        zero_digital_tuner=True,
    ),
    Driver(
        name="bladerf",
        usb_search="driver=bladerf",
        keys=("bladeRF",),
        trusted=True,
        acknowledges=True,
        clock_from_receiver=True,
        zero_clock=True,
        # An idle receiver overruns, and then drops its transfers in flight: 65 ms of the next job
        # at 1 MS/s, with the default of 16.
        rx_stream_args={"transfers": "4"},
    ),
    Driver(
        name="lime",
        usb_search="driver=lime",
        keys=("FX3", "FT601", "PCIEXillybus"),
        trusted=True,
        reports_late=True,
        idle_underflows=True,
        stamps_every_write=True,
        stamps_at_asked_rate=True,
        clock_from_receiver=True,
        always_receives=True,
        reference_sensor="clock_locked",
        # On one frequency both directions use the transmit synthesiser, and the other is off.
        synthesiser_sensor="",
    ),
    Driver(name="hackrf", usb_search="driver=hackrf", keys=("HackRF",), untimed=_UNTIMED),
    Driver(name="plutosdr", keys=("PlutoSDR",), untimed=_UNTIMED),
    Driver(
        name="rtlsdr",
        usb_search="driver=rtlsdr",
        keys=("RTLSDR",),
        untimed="cannot transmit, nor start receiving at a given time: its clock is only the "
        "driver's count of whole buffers",
    ),
)


def identify(key: str, name: str) -> Driver:
    """Choose by the key that the device reports, and failing that by its `driver=` argument."""
    by_key = (driver for driver in DRIVERS if key in driver.keys)
    by_name = (driver for driver in DRIVERS if name == driver.name)
    return next(by_key, None) or next(by_name, None) or Driver(name=name)
