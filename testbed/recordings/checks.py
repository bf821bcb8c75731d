"""Faults of a recording that make its SINR mislead. Each check returns a warning, or None.

The reference is the known waveform that was sent, and `burst` is the part of the capture that
holds it. `signal` is the fitted reference, and `rest` the residual: the capture minus `signal`.
`stored` is the file's sample type, and a rail is I or Q alone.
"""

import numpy as np
from numpy.typing import NDArray

from nodes.dsp.resample import tone
from nodes.dsp.search import search
from nodes.radio import Samples
from testbed.files.samples import SampleType
from testbed.recordings import detection
from testbed.recordings.fitting import decibels, energy, power_ratio

_MAX_CLIPPED = 1e-3  # as a share of the samples
# The losses of SINR that earn a warning: from a changing gain, and from the reference's own DC.
_MAX_UNSTEADY_DB = 1.0
_MAX_OWN_MEAN_DB = 0.5
# Fewer levels than this are a noiseless modulation's, whose extremes are common by design.
_MIN_LEVELS = 32


def clipping(capture: Samples, burst: slice, stored: SampleType | None) -> str | None:
    """Warn if samples sit at a converter's limits, in the burst or in the whole capture.

    `capture` is as it was read. The limits are those of an integer type, or any others at which
    values pile up, as those of a 12-bit converter do in a 16-bit or floating-point file.
    """
    clipped = np.zeros(capture.size, bool)
    for rail in (capture.real, capture.imag):
        for limit in _piled_up_limits(rail):
            clipped |= rail == limit
        if stored and stored.dtype.kind != "f":
            clipped |= (rail == -1) | (rail >= 1 - 2.0 ** (1 - 8 * stored.dtype.itemsize))
    share = max(clipped.mean(), clipped[burst].mean())
    if share <= _MAX_CLIPPED:
        return None
    return (
        f"{share:.1%} of the samples are clipped at the converter's full scale, and clipping "
        "counts as noise. Record with less gain."
    )


def _piled_up_limits(rail: NDArray[np.float32]) -> list[float]:
    """The lowest and the highest value, each if it is far commoner than the value next to it."""
    limits = []
    for side in (rail, -rail):
        top = side.max()
        at_top = np.count_nonzero(side == top)
        # A clean sine has 2.4 times as many values in its last step as in the step before.
        if at_top > 4 * np.count_nonzero(side == side.max(where=side < top, initial=-np.inf)):
            limits.append(float(top if side is rail else -top))
    return limits if limits and np.unique(rail).size >= _MIN_LEVELS else []


def wrong_sign(capture: Samples, stored: SampleType | None) -> str | None:
    """Warn if signed integers look like unsigned ones, or the reverse.

    Read as the other kind, small values land at both ends of the range. Enough of the signal
    survives that to give a plausible figure.
    """
    if stored is None or stored.dtype.kind == "f" or np.abs(capture.view(np.float32)).mean() < 0.6:
        return None
    other = f"c{'s' if stored.dtype.kind == 'u' else 'u'}{8 * stored.dtype.itemsize}"
    return (
        f"Most values lie near the ends of the range of {stored.name}. Unless the recording is "
        f"that loud, its type is {other}, and the figure is wrong. Check the type."
    )


def reference_mean(sinr_db: float, dc_free_db: float) -> str | None:
    """Warn if the reference's own DC limits the SINR. `dc_free_db` is the SINR without that DC."""
    if dc_free_db - sinr_db < _MAX_OWN_MEAN_DB:
        return None
    return (
        "The reference has a mean of its own, which is missing once the recording's DC is removed, "
        f"and so counts as error. With it left out of both, the SINR is {dc_free_db:.2f} dB."
    )


def unsteady_gain(signal: Samples, rest: Samples) -> str | None:
    """Warn if one gain does not fit the whole signal, and estimate what that costs."""
    errors, energies = detection.block_gains(rest, signal)
    # `errors` is each block's departure from the fitted gain. Noise is independent between blocks,
    # so neighbours' differences measure it. Any further scatter is a slow change of the gain.
    scaled = errors * np.sqrt(energies)
    scatter, noise = np.mean(np.abs(scaled) ** 2), np.mean(np.abs(np.diff(scaled)) ** 2) / 2
    if errors.size < 32 or scatter < 2 * noise + 1e-8 * energies.mean():
        return None
    moved = min(float(scatter - noise) * errors.size, 0.999 * energy(rest))
    steady = (energy(signal) + moved) / (energy(rest) - moved + 1e-300)
    cost_db = decibels(steady) - decibels(power_ratio(signal, rest))
    if cost_db < _MAX_UNSTEADY_DB:
        return None
    return (
        "The signal's phase or level changes during the recording, which lowers the figure by "
        f"about {cost_db:.1f} dB. Measure a shorter part with --samples."
    )


def find_other_copy(
    rest: Samples, reference: Samples, burst: slice, frequency: float
) -> int | None:
    """The sample at which a second whole copy of the reference starts, outside `burst`, or None.

    `frequency` is the fitted copy's frequency offset, in cycles per sample.
    """
    if rest.size < 2 * reference.size:
        return None
    elsewhere = rest.copy()
    elsewhere[burst] = 0
    peak = search(elsewhere, reference * tone(frequency, reference.size))
    peak = peak._replace(frequency=frequency)
    present = detection.is_present(elsewhere, reference, peak, reference.size, rest.size)
    return peak.delay if present else None


def other_copy(start: int) -> str:
    """The warning for a reference that was sent again from this sample on."""
    return (
        f"The reference also starts at sample {start}, but is not looped throughout. Other "
        "copies count as interference. Measure each one alone with --samples."
    )
