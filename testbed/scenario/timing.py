"""The lengths of a round's bursts, and whether the relays can forward them in time.

A relay receives a window of samples, and sends it on `loop.forward_delay_s` later. In a sounding
(`testbed.control.sounding`), the relays forward pilots one at a time, each in its own slots. A
frame is a run of slots that is short enough to be received whole before it is sent on.
"""

from typing import TYPE_CHECKING

from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from nodes.errors import InputError
from nodes.limits import HORIZON_S
from nodes.messages import MAX_SAMPLES
from testbed.scenario.schema import LoopTable, Scenario

if TYPE_CHECKING:
    from testbed.scenario.plan import Setup

# Samples on each side of a sounding slot, for its ramps and the relay's filter.
SLOT_GUARD = 16
# Samples by which each hop's window is shorter, on each side, than the burst that it takes in.
MARGIN = 32
# The longest pilot of the calibration (`testbed.control.survey`), which a weak link gets.
SURVEY_SYMBOLS = 4096

# The least time that a relay's host needs between receiving a window and sending it on.
_TURNAROUND_S = 0.003


def slot_symbols(loop: LoopTable) -> int:
    """Each relay forwards each pilot in two slots of this many symbols."""
    return loop.pilot_symbols // 2


def slot_pitch(loop: LoopTable) -> int:
    """The samples from the start of one slot to the start of the next."""
    return SAMPLES_PER_SYMBOL * slot_symbols(loop) + 2 * SLOT_GUARD


def frame_samples(scenario: "Scenario | Setup") -> int:
    """The longest sounding frame. It leaves the relays at least half the forward delay to work."""
    delay_s = scenario.loop.forward_delay_s
    return int(min(delay_s / 2, delay_s - _TURNAROUND_S) * scenario.radio.sample_rate_hz)


def check_timing(scenario: Scenario) -> None:
    """Refuse bursts that a half-duplex relay could not forward in time."""
    loop, rate_hz = scenario.loop, scenario.radio.sample_rate_hz
    data_s = (SAMPLES_PER_SYMBOL * loop.data_symbols + 6 * MARGIN) / rate_hz
    if data_s + _TURNAROUND_S > loop.forward_delay_s:
        raise InputError(
            f"A data burst lasts {data_s * 1e3:.1f} ms, and a relay needs {_TURNAROUND_S * 1e3:g} "
            f"ms to send it on, but loop.forward_delay_s is {loop.forward_delay_s * 1e3:g} ms. "
            "Raise that, or lower loop.data_symbols."
        )
    smallest = 4 * slot_pitch(loop) + 4 * MARGIN
    if smallest > frame_samples(scenario):
        raise InputError(
            f"Sounding two relays takes {smallest / rate_hz * 1e3:.1f} ms, which is over half of "
            "loop.forward_delay_s. Raise that, or lower loop.pilot_symbols."
        )
    if loop.lead_s < 3 * loop.clock_error_s:
        raise InputError(
            f"loop.lead_s is {loop.lead_s:g}, so an error in reading the clocks could make a burst "
            f"late. Set it to at least {3 * loop.clock_error_s:g}, three times loop.clock_error_s."
        )
    # The sources' pilots lie between guards, which a slow network can widen threefold.
    guard = 6 * loop.clock_error_s * rate_hz
    survey = (len(scenario.names("source")) + 2) * (guard + SAMPLES_PER_SYMBOL * SURVEY_SYMBOLS)
    if survey > MAX_SAMPLES or loop.lead_s + survey / rate_hz > HORIZON_S:
        raise InputError(
            f"Calibration would need a window of up to {survey:,.0f} samples, which is too long. "
            "Lower loop.clock_error_s, or use fewer sources."
        )
    if loop.lead_s + loop.forward_delay_s + data_s > HORIZON_S - 1:
        raise InputError(
            f"Agents schedule no burst that ends over {HORIZON_S:g} s ahead. "
            "Lower loop.lead_s or loop.forward_delay_s."
        )
