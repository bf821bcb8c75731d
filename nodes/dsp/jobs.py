"""The signal processing of each order: the samples that it sends, or what it finds in a capture."""

import msgspec
import numpy as np

from nodes import messages as m
from nodes.dsp.levels import band_power, clipped_fraction, converter_noise
from nodes.dsp.reception import measure_burst
from nodes.dsp.sounding import estimate_slots
from nodes.dsp.survey import find_pilot
from nodes.dsp.waveform import RAMP, SAMPLES_PER_SYMBOL, burst, payload
from nodes.radio import Samples


def samples_to_send(job: m.Send) -> Samples:
    return burst(payload(job.pattern, job.symbols), job.lead_in, job.count, job.amplitude)


def fits_window(job: m.Job) -> bool:
    match job:
        case m.Forward():
            # A relay is half duplex, so its burst must follow its window.
            return job.delay > job.count and all(
                2 * RAMP <= gate.count <= job.count - gate.offset for gate in job.gates
            )
        case m.Survey():
            return job.quiet <= job.count and all(
                SAMPLES_PER_SYMBOL * p.symbols <= p.count <= job.count - p.offset and p.span >= 0
                for p in job.pilots
            )
        case m.Sound():
            return all(
                max(b.slots) + SAMPLES_PER_SYMBOL * b.source.symbols <= job.count
                for b in job.blocks
            )
        case m.Measure():
            return SAMPLES_PER_SYMBOL * job.sources[0].symbols <= job.count
    return True


def analyse_capture(
    capture: Samples, job: m.Survey | m.Sound | m.Measure, rx_gain_db: float
) -> m.Result:
    match job:
        case m.Survey():
            dc = capture[: job.quiet].mean()
            centred = capture - dc
            return m.Surveyed(
                rx_gain_db=rx_gain_db,
                noise=max(float(band_power(centred[: job.quiet])), converter_noise(capture)),
                dc=m.pair(complex(dc)),
                clipped=clipped_fraction(capture),
                pilots=tuple(find_pilot(centred, sought) for sought in job.pilots),
            )
        case m.Sound():
            centred = capture - np.complex64(complex(*job.dc))
            blocks = tuple(estimate_slots(centred, block) for block in job.blocks)
            return m.Sounded(clipped_fraction(capture), blocks)
        case m.Measure():
            measured = measure_burst(capture, job.sources, job.track_frequency)
            samples = capture.tobytes() if job.keep_samples else b""
            return msgspec.structs.replace(measured, samples=samples)
