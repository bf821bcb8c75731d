"""What an agent needs from a radio, real or simulated.

Time is the radio's own sample count ("ticks"). Samples are contiguous complex64 arrays, with
full scale at 1.0 on each of I and Q. A window is a stretch of received samples, and a burst is a
stretch of transmitted ones.
"""

from typing import Annotated, Literal, Protocol

import msgspec
import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.complex64]
Role = Literal["source", "relay", "destination"]
Text = Annotated[str, msgspec.Meta(max_length=2000)]
Decibels = Annotated[float, msgspec.Meta(ge=-400, le=400)]
Hertz = Annotated[float, msgspec.Meta(gt=0, le=1e12)]
Channel = Annotated[int, msgspec.Meta(ge=0, le=63)]

FaultKind = Literal[
    "late",  # the burst's time had passed
    "overflow",  # received samples were lost, or their timestamps do not follow each other
    "underflow",  # the transmitter ran dry inside a burst
    "timeout",  # the radio did not deliver or take the samples in time
    "gone",  # the device is unplugged or broken, and must be opened again
    "refused",  # the radio or the agent's limits cannot do what was asked; retrying is useless
]


class RadioFault(Exception):
    """A radio could not do what was asked. The message gives the cause and the fix."""

    def __init__(self, kind: FaultKind, detail: str) -> None:
        super().__init__(detail)
        self.kind: FaultKind = kind


class RadioSettings(msgspec.Struct, frozen=True, kw_only=True):
    """How to set up a radio. An empty text leaves the driver's own choice."""

    role: Role
    carrier_hz: Hertz
    sample_rate_hz: Hertz
    args: Text = ""
    rx_gain_db: Decibels = 30.0
    tx_gain_db: Decibels = 0.0
    rx_antenna: Text = ""
    tx_antenna: Text = ""
    rx_channel: Channel = 0
    tx_channel: Channel = 0
    clock_source: Text = ""
    time_source: Text = ""


class RadioInfo(msgspec.Struct, frozen=True, kw_only=True):
    """What an open radio says of itself. `settings` holds values read back, not those asked for."""

    driver: Text
    hardware: Text
    settings: RadioSettings
    rx_gain_range_db: tuple[Decibels, Decibels]
    versions: Annotated[dict[Text, Text], msgspec.Meta(max_length=32)] = {}
    # False for a radio without timestamps. Its clock is a count of received samples, which is
    # coarse, and slips when samples are lost.
    timed: bool = True
    # How long after a window's end its samples may reach the host, as a driver fills its buffers.
    delivery_s: Annotated[float, msgspec.Meta(ge=0, le=10)] = 0.0
    # What the operator should know of a radio that was accepted, such as a lock that is unread.
    cautions: Annotated[tuple[Text, ...], msgspec.Meta(max_length=8)] = ()


class Radio(Protocol):
    """An open radio. It is silent until `transmit`, and one thread uses it.

    Work comes in jobs: `begin`, any number of `receive` and `transmit` calls in time order, then
    always `finish`. Every method but `close` may raise `RadioFault`.
    """

    @property
    def info(self) -> RadioInfo: ...

    def now(self) -> int:
        """Read the radio's clock, in ticks."""

    def set_rx_gain(self, gain_db: float) -> float:
        """Set the receive gain, within the radio's range, and return it as read back."""

    def begin(self) -> None:
        """Start a job. Simulated time cannot pass a radio that has begun and not finished."""

    def receive(self, start: int, count: int) -> Samples:
        """Return exactly the `count` samples from tick `start` on."""

    def transmit(self, start: int, samples: Samples) -> None:
        """Queue one burst whose first sample leaves at tick `start`. Do not wait for it."""

    def rest(self, tick: int) -> None:
        """Promise that this job starts no further burst before `tick`.

        Hardware ignores it. Simulated time can then go on while a relay waits for its gain.
        """

    def finish(self) -> None:
        """End the job. Wait for queued bursts, and raise if one did not leave whole and on time."""

    def close(self) -> None:
        """Turn the transmitter down and release the device. Safe to call twice; never raises."""
