"""The signal processing of each order: the samples that it sends, or what it finds in a capture.

An order is an instruction from the controller. nodes/messages defines each, with its fields.
"""

from collections.abc import Sequence
from itertools import compress

import msgspec
import numpy as np

from nodes import messages as m
from nodes.dsp.levels import clipped_fraction, converter_noise, stuck_fraction
from nodes.dsp.reception import measure_burst
from nodes.dsp.sounding import estimate_slots
from nodes.dsp.survey import find_pilot, measure_silence, shows_noise
from nodes.dsp.waveform import RAMP, SAMPLES_PER_SYMBOL, burst, pilot, reference_of
from nodes.radio import Samples

# A payload or a calibration pilot is examined in blocks, and so needs this many samples.
_LEAST_PERIOD = 256


def samples_to_send(job: m.Send) -> Samples:
    """The whole burst: the signal, and then its marker (a short closing pilot) if it has one."""
    marker = job.marker
    if marker is None:
        return burst(reference_of(job), job.lead_in, job.count, job.amplitude)
    samples = np.zeros(job.count, np.complex64)
    sent, marked = marker.data_count, job.count - marker.offset
    samples[:sent] = burst(reference_of(job), job.lead_in, sent, job.amplitude)
    samples[-marked:] = burst(pilot(marker.pattern, marker.symbols), 0, marked, job.amplitude)
    return samples


def fits_window(job: m.Job) -> bool:
    """Whether all that an order names lies inside its own window or burst."""
    match job:
        case m.Send():
            marker = job.marker
            return _is_whole(job) and (
                marker is None or marker.data_count <= marker.offset <= job.count - 2 * RAMP
            )
        case m.Forward():
            # A relay is half duplex, so its burst must follow its window.
            spans = [(gate.offset, gate.count) for gate in job.gates]
            spans += [(0, job.data_count)] if job.data_count else []
            return job.delay > job.count and all(
                2 * RAMP <= count <= job.count - offset for offset, count in spans
            )
        case m.Survey():
            return job.quiet <= job.count and all(
                _LEAST_PERIOD <= SAMPLES_PER_SYMBOL * p.symbols <= p.count <= job.count - p.offset
                and p.span >= 0
                for p in job.pilots
            )
        case m.Sound():
            return _hold_their_slots(job.blocks, job.count)
        case m.Measure():
            period = SAMPLES_PER_SYMBOL * job.sources[0].symbols
            return (
                _LEAST_PERIOD <= period <= (job.data_count or job.count) <= job.count
                and all(map(_is_whole, job.sources))
                and _hold_their_slots(job.markers, job.count)
            )
    return True


def _is_whole(signal: m.Send | m.Expected) -> bool:
    """Whether a user's waveform, if there is one, consists of whole and finite samples."""
    data = signal.waveform
    return len(data) % 8 == 0 and bool(np.isfinite(np.frombuffer(data, np.float32)).all())


def _hold_their_slots(blocks: Sequence[m.Block], count: int) -> bool:
    return all(max(b.slots) + SAMPLES_PER_SYMBOL * b.source.symbols <= count for b in blocks)


def analyse_capture(
    capture: Samples, job: m.Survey | m.Sound | m.Measure, rx_gain_db: float
) -> m.Result:
    """The answer to an order, from the window that it asked for."""
    match job:
        case m.Survey():
            silence = measure_silence(capture[: job.quiet])
            centred = capture - np.complex64(silence.dc)
            pilots = tuple(find_pilot(centred, sought) for sought in job.pilots)
            places = [
                (heard.delay, SAMPLES_PER_SYMBOL * sought.symbols)
                for heard, sought in zip(pilots, job.pilots, strict=True)
                if heard
            ]
            return m.Surveyed(
                rx_gain_db=rx_gain_db,
                noise=max(silence.noise, converter_noise(capture)),
                dc=m.pair(silence.dc),
                clipped=clipped_fraction(capture),
                pilots=pilots,
                tones=tuple(silence.tones),
                hit_share=silence.hit_share,
                stuck=stuck_fraction(capture),
                shows_noise=shows_noise(capture, places),
            )
        case m.Sound():
            centred = capture - np.complex64(complex(*job.dc))
            blocks = tuple(estimate_slots(centred, block, job.carriers) for block in job.blocks)
            return m.Sounded(clipped_fraction(capture), blocks, stuck_fraction(capture))
        case m.Measure():
            data = capture[: job.data_count or job.count]
            measured = measure_burst(data, job.sources, job.track_frequency, job.carriers)
            centred = capture - np.complex64(complex(*job.dc))
            leaking = list(compress(job.carriers, measured.tones))
            return msgspec.structs.replace(
                measured,
                samples=data.tobytes() if job.keep_samples else b"",
                markers=tuple(estimate_slots(centred, block, leaking) for block in job.markers),
                stuck=stuck_fraction(capture),
            )
