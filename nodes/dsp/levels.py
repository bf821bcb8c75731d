"""Power, noise and clipping of a capture."""

import numpy as np
from numpy.typing import NDArray

from nodes.dsp.resample import fft
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL, matched_filter
from nodes.radio import Samples

# Just under the top code of an 8-bit converter.
_RAIL = 0.985
_SPECTRUM_BINS = 64
# Noise that moves the converter never leaves so many samples in a row equal.
_STUCK_RUN = 24


def power(samples: Samples) -> float:
    """Mean power per sample."""
    return float(np.vdot(samples, samples).real) / samples.size


def band_power(samples: Samples) -> NDArray[np.float64]:
    """Noise power after the matched filter, along the last axis.

    The scale is that of `power`: a waveform's power over this is its SNR per symbol. White noise
    of variance σ² reads σ²/2, because the symbol rate is half the sample rate.
    """
    size = samples.shape[-1]
    filtered = fft(samples) * matched_filter(size)
    total = np.sum(np.abs(filtered) ** 2, axis=-1, dtype=np.float64)
    mean: NDArray[np.float64] = total / size**2
    return mean


def power_spectrum(samples: Samples) -> NDArray[np.float64]:
    """The power density in 64 bins, from −0.5 to 0.5 cycles per sample.

    The scale is that of `band_power`: white noise reads the same here in every bin.
    """
    segments = np.resize(samples, (max(1, samples.size // _SPECTRUM_BINS), _SPECTRUM_BINS))
    window = np.hanning(_SPECTRUM_BINS).astype(np.float32)
    density = np.mean(np.abs(fft(segments * window)) ** 2, axis=0, dtype=np.float64)
    return np.fft.fftshift(density) / (SAMPLES_PER_SYMBOL * float(window @ window))


def converter_noise(samples: Samples) -> float:
    """The quantisation noise for the step seen in these samples, on the scale of `band_power`.

    Silence does not show it when the thermal noise is under one step.
    """
    steps = np.diff(np.unique(samples.real[:: max(1, samples.size // 2048)]))
    return float(steps.min()) ** 2 / 12 if steps.size else 0.0


def stuck_samples(samples: Samples) -> NDArray[np.bool_]:
    """Which samples lie in a run of equal ones, with which drivers fill a gap."""
    equal = samples[1:] == samples[:-1]
    if np.count_nonzero(equal) < _STUCK_RUN:
        return np.zeros(samples.size, bool)
    runs = np.concatenate([[0], np.cumsum(~equal)])
    stuck: NDArray[np.bool_] = np.bincount(runs)[runs] > _STUCK_RUN
    return stuck


def stuck_fraction(samples: Samples) -> float:
    return int(np.count_nonzero(stuck_samples(samples))) / samples.size


def clipped_fraction(samples: Samples) -> float:
    """The share of samples with I or Q at full scale."""
    rails = np.abs(samples.view(np.float32))
    if rails.max() < _RAIL:
        return 0.0
    return float(np.mean((rails.reshape(-1, 2) >= _RAIL).any(axis=1)))
