"""Finds a waveform anywhere in a recording, at any frequency offset, and decides if it is there.

Products of samples a fixed lag apart do not depend on the offset, so they give a shortlist of
delays, and one FFT for each gives its frequency. Trying every cell (one pair of delay and
frequency), as `nodes.dsp.search` does, would be too slow: a recording has up to 10¹² cells.

The template is the waveform that is sought, and `flat` is a capture after `flatten`. Delays are in
samples, and frequencies in cycles per sample.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from nodes.dsp.resample import fast_size, tone
from nodes.dsp.search import Peak, search
from nodes.radio import Samples

_WHITENING_BINS = 256
_WHITE_ENOUGH = 1.5  # a spectrum whose bins differ by less than this ratio is left as it is
_LEVELLING_SAMPLES, _LEVELLING_STEP = 128, 16
# These bound the time: samples times lags, and FFT points times shortlisted delays.
_LAG_WORK = 2**27
SHORTLIST_WORK = 2**23
_KEPT_SPECTRUM_POINTS = 2**22
_MAX_BLOCKS = 128
# A delay counts if the template's energy inside the capture is at least this share of its maximum.
_MIN_OVERLAP = 0.3
# ln(1 / the chance of a false find in one recording), with a margin as the blocks are not ideal.
_LOG_FALSE_ALARM_ODDS = 18.0


def flatten(capture: Samples) -> Samples:
    """Level the spectrum and then the envelope, so that spurs and bursts cannot hide a signal."""
    flat = _whitened(capture) if capture.size >= 8 * _WHITENING_BINS else capture
    power = _local_power(flat)
    floor = max(float(np.median(power)), 1e-4 * float(power.max()), 1e-30)
    gains = np.repeat(np.maximum(power, floor) ** -0.5, _LEVELLING_STEP)[: flat.size]
    return np.asarray(flat * gains, np.complex64)


def _local_power(samples: Samples) -> NDArray[np.float32]:
    """The mean power over `_LEVELLING_SAMPLES`, once for each `_LEVELLING_STEP` samples."""
    padded = np.pad(samples, (0, -samples.size % _LEVELLING_STEP), "reflect")
    rails = padded.view(np.float32).reshape(-1, 2 * _LEVELLING_STEP)
    power = np.einsum("ij,ij->i", rails, rails) / _LEVELLING_STEP
    return np.asarray(ndimage.uniform_filter1d(power, _LEVELLING_SAMPLES // _LEVELLING_STEP))


def _whitened(capture: Samples) -> Samples:
    """The capture through a filter that is the inverse of its own spectrum."""
    pieces = capture[: capture.size - capture.size % _WHITENING_BINS].reshape(-1, _WHITENING_BINS)
    window = signal.get_window("blackmanharris", _WHITENING_BINS).astype(np.float32)
    density = np.mean(np.abs(fft.fft(pieces * window)) ** 2, axis=0)
    if density.max() <= _WHITE_ENOUGH * density.min():
        return capture
    # The floor keeps a filter's empty stopband from being raised to the signal's level.
    floor = 1e-4 * np.quantile(density, 0.9) + 1e-9 * density.max() + 1e-30
    taps = fft.fftshift(fft.ifft(1 / np.sqrt(density + floor))) * window
    return np.asarray(signal.oaconvolve(capture, taps[1:], mode="same"), np.complex64)


class LagCorrelator:
    """Scores each delay of a template, whatever the frequency offset.

    It correlates the products x[n + lag] · conj(x[n]) of the capture with those of the template,
    and adds up the powers for several lags. An offset only turns each product by a fixed angle.
    """

    def __init__(self, template: Samples, searched: int) -> None:
        """`searched` is the number of samples in all. A longer search gets fewer lags."""
        step = max(1, round(correlation_samples(template) / 2))
        longest = min(searched, template.size) // 2
        wanted = min(max(_LAG_WORK // searched, 3), 64)
        self._template = template
        self._lags = range(min(step, longest), longest + 1, step)[:wanted]
        self._fft_size = fast_size(
            min(
                max(8 * min(template.size, 2**15), 2 * template.size, 4096),
                searched + 2 * template.size,
            )
        )
        self._spectra: dict[int, Samples] = {}

    def scores(self, flat: Samples) -> NDArray[np.float32]:
        """One score for each delay from 1 − len(template) to len(flat) − 1."""
        size, lead = self._fft_size, self._template.size - 1
        hop, count = size - lead, flat.size + lead
        rows = -(-count // hop)
        # Overlap-save, with many short FFTs in each call, which is the quickest way to run them.
        padded = np.pad(flat, (lead, rows * hop + self._lags[-1] - flat.size))
        windows = sliding_window_view(padded, size + self._lags[-1])[::hop]
        earlier = windows[:, :size].conj()
        total = np.zeros((rows, 2 * hop), np.float32)
        for lag in self._lags:
            spectra = fft.fft(windows[:, lag : lag + size] * earlier, overwrite_x=True)
            spectra *= self._spectrum(lag)
            match = fft.ifft(spectra, overwrite_x=True).view(np.float32)[:, : 2 * hop]
            total += np.square(match, out=match)
        return np.asarray(total[:, ::2] + total[:, 1::2]).ravel()[:count]

    def _spectrum(self, lag: int) -> Samples:
        """The matched filter for the template's products at this lag."""
        if lag in self._spectra:
            return self._spectra[lag]
        known = self._template[lag:] * self._template[:-lag].conj()
        spectrum = np.asarray(fft.fft(known - known.mean(), self._fft_size).conj(), np.complex64)
        if len(self._spectra) * self._fft_size < _KEPT_SPECTRUM_POINTS:
            self._spectra[lag] = spectrum
        return spectrum


def locate(flat: Samples, template: Samples) -> Peak:
    """The delay and frequency of the best match in a flattened capture.

    The template may hang over either end, so the delay may be negative.
    """
    template = template - template.mean()
    scores = LagCorrelator(template, flat.size).scores(flat)
    # Normalise by the score that noise alone would give, which depends on both envelopes.
    power = np.repeat(_local_power(flat), _LEVELLING_STEP)[: flat.size]
    expected = signal.oaconvolve(power**2, np.abs(template[::-1]) ** 4)
    scores /= expected + 0.05 * expected.max() + 1e-30
    # A sliver of the template, such as a preamble, may be a plain tone or anyone's packet.
    energies = signal.oaconvolve(np.ones(flat.size, np.float32), np.abs(template[::-1]) ** 2)
    enough = energies >= _MIN_OVERLAP * energies.max()
    scores[~enough] = -1
    count = min(
        int(enough.sum()), max(8, SHORTLIST_WORK // (2 * min(flat.size, template.size))), 2048
    )
    delays = np.argpartition(scores, -count)[-count:] - (template.size - 1)
    best = max((best_frequency(flat, template, int(d)) for d in delays), key=lambda p: p.score)
    # For a chirp, an offset looks just like a delay. Of equal matches, prefer that with no offset.
    if flat.size >= template.size:
        at_zero_offset = best_frequency(flat, template, search(flat, template).delay)
        if at_zero_offset.score > 0.98 * best.score and abs(at_zero_offset.frequency) < abs(
            best.frequency
        ):
            return at_zero_offset
    return best


def overlap(count: int, template: Samples, delay: int) -> tuple[slice, Samples]:
    """Where a template at this delay meets a capture of `count` samples, and that part of it."""
    first, last = max(delay, 0), min(delay + template.size, count)
    return slice(first, last), template[first - delay : last - delay]


def best_frequency(flat: Samples, template: Samples, delay: int) -> Peak:
    """The frequency at which the template matches best at this delay, by one interpolated FFT."""
    span, part = overlap(flat.size, template, delay)
    product = flat[span] * part.conj()
    size = fft.next_fast_len(2 * product.size)
    spectrum = np.abs(fft.fft(product, size))
    index = int(np.argmax(spectrum))
    before, top, after = (float(spectrum[(index + k) % size]) for k in (-1, 0, 1))
    shift = (after - before) / (2 * (2 * top - before - after) + 1e-30)
    height = top + (after - before) * shift / 4
    score = height**2 / (float(np.vdot(product, product).real) + 1e-30)
    return Peak(delay, ((index + shift) / size + 0.5) % 1 - 0.5, score)


def correlation_samples(waveform: Samples) -> float:
    """How many neighbouring samples carry the same information: about the samples per symbol.

    It is mean(S²) / mean(S)² for the power spectrum S, or the sample rate over the bandwidth.
    """
    length = min(max(waveform.size // 8, 1), 256)
    pieces = waveform[: waveform.size - waveform.size % length].reshape(-1, length)
    density = np.mean(np.abs(fft.fft(pieces)) ** 2, axis=0, dtype=np.float64)
    return float(np.mean(density**2) / np.mean(density) ** 2) if density.any() else 1.0


def block_gains(
    capture: Samples, waveform: Samples, period: int | None = None
) -> tuple[NDArray[np.complex128], NDArray[np.float64]]:
    """The waveform's gain in successive blocks of about equal energy, and those energies.

    A block's gain is Σ capture · conj(waveform) / Σ |waveform|². With a `period`, in samples, a
    block takes in the same part of every period.
    """
    power, product = np.abs(waveform).astype(np.float64) ** 2, capture * waveform.conj()
    if period is not None and period < waveform.size:
        spare = (0, -waveform.size % period)
        power = np.pad(power, spare).reshape(-1, period).sum(axis=0)
        product = np.pad(product, spare).reshape(-1, period).sum(axis=0)
    running = np.cumsum(power)
    if not running[-1] > 0:
        return np.zeros(1, np.complex128), np.ones(1)
    busy = np.count_nonzero(power > 0.01 * running[-1] / power.size)
    blocks = int(np.clip(busy / (2 * correlation_samples(waveform[:period])), 4, _MAX_BLOCKS))
    starts = np.unique(np.searchsorted(running, np.arange(blocks) * running[-1] / blocks, "right"))
    energies = np.add.reduceat(power, starts)
    sums = np.add.reduceat(product, starts, dtype=np.complex128)
    return np.asarray(sums / energies, np.complex128), energies


def without_tone(waveform: Samples, of: Samples) -> Samples:
    """The waveform, less what it has at the frequency of the strongest tone in `of`."""
    line = tone(best_frequency(of, np.ones_like(of), 0).frequency, of.size)
    return waveform - line * np.complex64(np.vdot(line, waveform) / line.size)


def is_present(capture: Samples, template: Samples, peak: Peak, period: int, cells: int) -> bool:
    """Whether the template is really at `peak`, which was the best of `cells` searched cells.

    A correlation peak proves little: spurs, coloured noise and a stranger's packet with the same
    preamble all make one. But only the waveform itself has the same gain in block after block.
    With B blocks of anything else, the share of their energy that one gain explains exceeds x
    with a probability of about (1 − x)^(B − 1), whatever the level and colour. Periods are folded
    together first, because a spur also matches every period alike. `period` is their length in
    samples: the template may be several repeats of one waveform.
    """
    span, part = overlap(capture.size, template, peak.delay)
    # Framing and a mean put lines into a waveform's spectrum, and a spur would match any of them.
    waveform = without_tone((part - part.mean()) * tone(peak.frequency, part.size), capture[span])
    gains, energies = block_gains(capture[span], waveform, period)
    total = float(energies @ np.abs(gains) ** 2)
    if not total > 0:
        return False
    share = abs(energies @ gains) ** 2 / (energies.sum() * total)
    return (
        -(gains.size - 1) * math.log(max(1 - share, 1e-12))
        > math.log(cells) + _LOG_FALSE_ALARM_ODDS
    )
