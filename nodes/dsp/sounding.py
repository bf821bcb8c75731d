"""The destination's estimate of each relay's path, from the slots in which it forwarded a pilot.

The relays take turns to forward one source's periodic pilot, and a `Block` lists their slots. A
slot is one period, so its FFT gives the match at every delay at once. SNRs here are linear.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from nodes.dsp.resample import frequencies, phasor, tone
from nodes.dsp.tones import tones
from nodes.dsp.waveform import matched_filter, pilot
from nodes.messages import Block, Slots, pair
from nodes.messages.signals import SlotMatch
from nodes.radio import Samples

# The SNR over all slots from which their common timing is better measured than predicted.
_RETIME_SNR = 100.0
# The slots' common delay is looked for within this many samples of the predicted one.
_RETIME_SAMPLES = 4.5
# Only slots above this SNR vote on the common delay.
_CLEAR_SNR = 20.0
# The delays, in samples from a slot's best one, whose copies of the pilot count as its echo.
_ECHO_DELAYS = (-2, -1, 1, 2, 4)


def estimate_slots(capture: Samples, block: Block, carriers: Sequence[float] = ()) -> Slots:
    """Each slot's complex gain and its variance, at one frequency and one delay for all slots.

    `matches` gives each slot's own best delay, power, echo and noise. Interfering tones at
    `carriers`, in cycles per sample, are removed first.
    """
    source = block.source
    spectrum, basis = _pilot_terms(source.pattern, source.symbols)
    length = spectrum.size
    first, count = min(block.slots), max(block.slots) - min(block.slots) + length
    starts = np.array(block.slots) - first
    middles = starts + (length - count) / 2  # of the slots, from that of the block
    slots = np.array([capture[start : start + length] for start in block.slots])
    slots *= tone(-source.frequency, length)
    slots *= np.exp(-2j * np.pi * source.frequency * middles).astype(np.complex64)[:, None]
    delays = source.delay - first - starts - source.stretch * middles
    if len(carriers):
        slots = _without_tones(slots, np.array(carriers) - source.frequency, spectrum, delays)
    aligned = np.fft.fft(slots, norm="forward") * _advance(delays, length)

    late = _best_delays(aligned * spectrum.conj())
    matched = aligned * _advance(late, length)
    powers = np.abs(matched @ spectrum.conj()) ** 2
    filtered = matched * matched_filter(length)
    parts = filtered @ basis.conj().T
    noise = _energies(filtered - parts @ basis) * source.symbols / (source.symbols - len(basis))
    noise += 1e-30
    echoes = np.maximum(_energies(parts[:, 1:]) - (len(basis) - 1) * noise / source.symbols, 0)

    snr = powers * source.symbols / noise
    weights = snr * ((snr > _CLEAR_SNR) & (np.abs(late) < _RETIME_SAMPLES))
    if weights.sum() > _RETIME_SNR:
        aligned *= _advance(np.array([weights @ late / weights.sum()]), length)
    gains = aligned @ spectrum.conj()
    rest = (aligned - gains[:, None] * spectrum) * matched_filter(length)
    variances = _energies(rest) / (source.symbols - 1) + 1e-30
    matches = np.array([late, powers, echoes, noise]).T.tolist()
    return Slots(
        gains=tuple(pair(gain) for gain in gains.tolist()),
        variances=tuple(variances.tolist()),
        matches=tuple(SlotMatch(*match) for match in matches),
    )


@lru_cache(maxsize=64)
def _pilot_terms(pattern: str, symbols: int) -> tuple[Samples, Samples]:
    """The pilot's spectrum at unit energy, and an orthonormal basis of it and its echoes.

    The basis is of spectra after the matched filter, and its first row is the pilot alone.
    """
    spectrum = np.fft.fft(pilot(pattern, symbols).samples, norm="forward").astype(np.complex64)
    # A very short pilot has no symbols to spare for echoes.
    delays = np.array([0, *(_ECHO_DELAYS if symbols >= 32 else ())])
    copies = spectrum * matched_filter(spectrum.size) * _advance(-delays, spectrum.size)
    return spectrum, np.linalg.qr(copies.T.astype(np.complex128))[0].T.astype(np.complex64)


def _advance(delays: NDArray[np.floating], length: int) -> Samples:
    """For each delay in samples, the factors on a periodic signal's FFT that undo it."""
    radians = (2 * np.pi * ((delays + length / 2) % length - length / 2)).astype(np.float32)
    return phasor(radians[:, None] * frequencies(length))


def _best_delays(cross_spectra: NDArray[np.complexfloating]) -> NDArray[np.float64]:
    """Where each row's circular correlation peaks, by a parabola through its top three values."""
    sizes = np.abs(np.fft.ifft(cross_spectra))
    length, peaks = sizes.shape[1], np.argmax(sizes, axis=1)
    before, top, after = np.take_along_axis(sizes, (peaks[:, None] + [-1, 0, 1]) % length, 1).T
    fraction = (after - before) / (4 * top - 2 * before - 2 * after + 1e-30)
    delays: NDArray[np.float64] = (peaks + fraction + length / 2) % length - length / 2
    return delays


def _without_tones(
    slots: Samples, carriers: NDArray[np.float64], spectrum: Samples, delays: NDArray[np.float64]
) -> Samples:
    """Remove the tones at `carriers` from the slots, (slots, samples), and keep the pilot.

    Each slot has its own tones, since a relay forwards what it hears only in its own slots.
    """
    length = slots.shape[1]
    rows = tones(carriers, length)
    # Carriers closer than a slot can resolve share their terms.
    sizes, mixes = np.linalg.eigh((rows @ rows.conj().T).astype(np.complex128))
    needed = sizes > 1e-4 * sizes[-1]
    basis = ((mixes[:, needed] / np.sqrt(sizes[needed])).conj().T @ rows).astype(np.complex64)
    pilots = np.fft.ifft(spectrum * _advance(-delays, length), norm="forward")
    clear = pilots - pilots @ basis.conj().T @ basis
    gains = np.sum(slots * clear.conj(), axis=1) / (_energies(clear) + 1e-30)
    rest = slots - gains[:, None].astype(np.complex64) * pilots
    cleaned: Samples = slots - rest @ basis.conj().T @ basis
    return cleaned


def _energies(rows: NDArray[np.complexfloating]) -> NDArray[np.float64]:
    energies: NDArray[np.float64] = np.einsum("ij,ij->i", rows, rows.conj()).real.astype(float)
    return energies
