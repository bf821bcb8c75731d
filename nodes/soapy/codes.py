"""SoapySDR's directions, return codes and flags, and the radio faults that they stand for."""

from nodes.radio import FaultKind, RadioFault

TX, RX = 0, 1
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW = -1, -2, -3, -4
NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = -5, -6, -7
END_BURST, HAS_TIME = 2, 4

RATE_FIX = "Lower the sample rate, or give the radio a USB or network port of its own."


def gone(cause: object) -> RadioFault:
    """The fault of a device that is unplugged or broken."""
    return RadioFault("gone", f"the radio stopped answering ({cause}). Check its cable and power.")


def late_window() -> RadioFault:
    """The fault of a window that was asked for after its start."""
    return RadioFault("late", "the time to receive had passed")


def lost(cause: str) -> RadioFault:
    """The fault of a window that lacks some of its samples."""
    return RadioFault("overflow", f"received samples were lost: {cause}. {RATE_FIX}")


def unsent(code: int) -> RadioFault:
    """The fault of a burst for which the driver gave this return code or status."""
    known: dict[int, tuple[FaultKind, str]] = {
        TIME_ERROR: ("late", "the burst reached the radio after its time"),
        UNDERFLOW: ("underflow", f"the transmitter ran dry inside a burst. {RATE_FIX}"),
        CORRUPTION: ("underflow", f"part of a burst was lost on its way out. {RATE_FIX}"),
    }
    return RadioFault(*known[code]) if code in known else gone(f"error {code} on transmitting")
