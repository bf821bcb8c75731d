"""Splits the error of a fit, which is its residual `Fit.rest`, by physical cause.

Each cause adds something that follows the known waveforms in its own way, so each is found by
fitting further terms to the error:

    IQ image       the waveforms' conjugates, mirrored about a radio's carrier
    echo           a gain of its own in each part of the band
    compression    third-order products of the waveforms
    settling       a gain of its own in each of the first blocks of time
    phase noise    a gain of its own in every block of time

All fits are made at one sample a symbol after the matched filter. The noise is white there, so
each fitted term takes one symbol's worth of it, which is subtracted.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodes.dsp.fit import Fit, Mask
from nodes.dsp.outside import hit_blocks
from nodes.dsp.resample import fft, tone
from nodes.dsp.tones import tones
from nodes.dsp.waveform import ROLL_OFF, SAMPLES_PER_SYMBOL, matched_filter
from nodes.messages.signals import Distortions, Term
from nodes.radio import Samples

_BLOCK_SYMBOLS = 64  # the longest block of time
_LEAST_BLOCKS = 16  # a short burst gets shorter blocks, to make about this many
_SUB_BANDS = 16  # the parts of the band for the echo
# Only the first few sources get further terms, since their products grow with the cube.
_MOST_SOURCES = 6
_MOST_MIXED = 3  # the sources in the third-order products
_MOST_IMAGES = 32
_IMAGE_SNR = 9.0  # linear, over the whole burst. Only an image above it is fitted
_SIGNIFICANT = 3.0  # standard deviations
# A gain that moves also moves within each block, which leaves up to this share unexplained.
_WITHIN_BLOCK = 0.5
# A block in which the waveform is louder than usual may hold this share of that as distortion.
_LOUD_DISTORTION = 0.1
# Phase noise and errors in the carriers leave up to this share of the images unfitted.
_UNFITTED_IMAGE = 0.15
# A source has dropped out of a block in which it keeps under this share of its amplitude.
_DROPPED = 0.3
_DROPPED_SNR = 30.0  # the linear SNR that it needs at full amplitude, over a run of blocks


class _Pieces(NamedTuple):
    """A fit of K waveforms, with separate gains in each of B blocks of time or of frequency."""

    gains: NDArray[np.complexfloating]  # (B, K)
    energies: NDArray[np.float64]  # (B, K): of each waveform in each piece
    explained: NDArray[np.float64]  # (B,): the energy that the gains account for
    noise: NDArray[np.float64]  # (B,): the power of one value of what is left


class _Images(NamedTuple):
    """The IQ images in an error."""

    total: Term
    each: list[Term]  # about each carrier
    spectrum: Samples | None  # of their sum, if any was found


class FitError:
    """The error that a fit left, in the band of its first waveform.

    `carriers` are the frequencies, in cycles per sample, about which a radio may mirror the signal.
    """

    def __init__(self, found: Fit, carriers: Sequence[float]) -> None:
        self._carriers = np.array(carriers)
        count = found.rest.size // SAMPLES_PER_SYMBOL * SAMPLES_PER_SYMBOL
        self._frequency = found.paths[0].frequency
        turn = tone(-self._frequency, count)
        self._gains = found.gains[:_MOST_SOURCES]
        self._waveforms = found.waveforms[:_MOST_SOURCES, :count] * turn
        self._rest = found.rest[:count] * turn
        # Row 0 is the error, and the others are the waveforms.
        self._spectra = _symbol_spectra(np.concatenate([self._rest[None], self._waveforms]))
        self._symbols = self._spectra.shape[1]
        self._energy = float(np.vdot(self._spectra[0], self._spectra[0]).real) + 1e-30
        self._signal = abs(complex(self._gains[0])) ** 2 * self._symbols + 1e-30
        least = max(self._symbols // _LEAST_BLOCKS, 4 * self._gains.size)
        self._block = min(_BLOCK_SYMBOLS, least)
        self.block_samples = SAMPLES_PER_SYMBOL * self._block

    @cached_property
    def _in_time(self) -> _Pieces:
        return _fit_pieces(np.fft.ifft(self._spectra, norm="ortho"), self._block)

    def hit_blocks(self) -> tuple[Mask, float]:
        """The blocks of `block_samples` that outside interference hit, and the power in them."""
        hit = self._hit(self._in_time, 0.0)
        if hit.any() and (images := self._images.spectrum) is not None:
            # Several radios' images beat, so their sum comes and goes as a burst does.
            rows = np.concatenate([[images, self._spectra[0] - images], self._spectra[1:]])
            rows = np.fft.ifft(rows, norm="ortho")
            blocks = _fit_pieces(rows[1:], self._block)
            taken = np.abs(rows[0, : hit.size * self._block].reshape(hit.size, -1)) ** 2
            hit &= self._hit(blocks, _UNFITTED_IMAGE * (taken.mean(axis=1) + taken.mean()))
        return hit, float(self._in_time.noise[hit].mean()) if hit.any() else 0.0

    def _hit(self, blocks: _Pieces, allowed: NDArray[np.floating] | float) -> Mask:
        loud = blocks.energies @ np.abs(self._gains) ** 2 / self._block
        usual = loud[np.argsort(blocks.noise)[: loud.size // 4 + 1]].mean()
        allowed = allowed + _WITHIN_BLOCK * blocks.explained / self._block
        allowed = allowed + _LOUD_DISTORTION * np.maximum(loud - 1.5 * usual, 0)
        return hit_blocks(blocks.noise, self._block, allowed)

    def dropout(self, k: int) -> float:
        """Source k's full power if it vanished for part of the burst, or 0 if it did not.

        A slow start does not count.
        """
        if k >= self._gains.size:
            return 0.0
        blocks = self._in_time
        # Runs of blocks, so that a source under the noise can be judged too.
        run = np.ones(max(2, blocks.noise.size // 8))
        energies = np.convolve(blocks.energies[:, k], run, "valid") + 1e-30
        gains = (self._gains[k] + blocks.gains[:, k]) * blocks.energies[:, k]
        sizes = np.abs(np.convolve(gains, run, "valid")) / energies
        noise = np.convolve(blocks.noise, run / run.size, "valid")
        full = np.sort(sizes)[-1 - sizes.size // 6]
        gone = (sizes < _DROPPED * full) & (full**2 * energies > _DROPPED_SNR * noise)
        return float(full**2) if gone[run.size // 2 :].any() else 0.0

    def distortions(self) -> tuple[Distortions, list[Term]]:
        """Every cause's term, and the IQ image about each carrier as if it were the only one."""
        found = Distortions(self._images.total, *self._echo_and_compression(), *self._moving_gain())
        return found, self._images.each

    @cached_property
    def _images(self) -> _Images:
        mirrors = tones(2 * (self._carriers - self._frequency), self._rest.size)
        in_band = np.fft.ifft(fft(self._rest) * matched_filter(self._rest.size) ** 2)
        matches = (self._waveforms * in_band) @ mirrors.conj().T
        # The matched filter passes this much of each waveform's energy per symbol.
        kept = np.sum(np.abs(self._waveforms) ** 2, axis=1, keepdims=True) + 1e-30
        kept *= (1 - ROLL_OFF / 4) / SAMPLES_PER_SYMBOL
        energies = np.abs(matches / SAMPLES_PER_SYMBOL) ** 2 / kept  # (K, carriers)
        noise, sources = self._energy / self._symbols, energies.shape[0]
        each = [self._term(float(total), sources, noise) for total in energies.sum(axis=0)]
        strongest = np.argsort(-energies, axis=None)[:_MOST_IMAGES]
        k, c = np.divmod(strongest[energies.flat[strongest] > _IMAGE_SNR * noise], len(mirrors))
        if not k.size:
            return _Images(Term(), each, None)
        # The waveforms themselves are fitted again beside their images, which may resemble them.
        images = _symbol_spectra(self._waveforms[k].conj() * mirrors[c])
        rows = np.concatenate([self._spectra, images])
        whole = _fit_pieces(rows, self._symbols)
        spectrum = whole.gains[0].astype(np.complex64) @ rows[1:]
        return _Images(self._explained(whole, k.size), each, spectrum)

    def _echo_and_compression(self) -> tuple[Term, Term]:
        """Fit both terms. They overlap, so the weaker is fitted to what the stronger leaves."""
        mixed = self._waveforms[:_MOST_MIXED]
        pairs = np.array([a * b for a, b in combinations_with_replacement(mixed, 2)])
        cubes = _symbol_spectra((pairs[:, None] * mixed.conj()).reshape(-1, self._rest.size))
        band = max(self._symbols // _SUB_BANDS, 4 * self._gains.size)
        rows = [self._spectra.copy(), np.concatenate([self._spectra, cubes])]
        sizes, counts = (
            (band, self._symbols),
            (self._symbols // band * len(self._gains), len(cubes)),
        )
        fits = [_fit_pieces(rows[i], sizes[i]) for i in (0, 1)]
        terms = [self._explained(fits[i], counts[i]) for i in (0, 1)]
        if min(term.sigma for term in terms) > _SIGNIFICANT:
            weaker, stronger = sorted((0, 1), key=lambda i: terms[i].share)
            gains = np.repeat(fits[stronger].gains, sizes[stronger], axis=0).T
            used = slice(gains.shape[1])
            rows[weaker][0, used] -= np.sum(gains * rows[stronger][1:, used], axis=0)
            terms[weaker] = self._explained(
                _fit_pieces(rows[weaker], sizes[weaker]), counts[weaker]
            )
        return terms[0], terms[1]

    def _moving_gain(self) -> tuple[Term, Term]:
        """Settling and phase noise, from how far each block's gains lie from a line in time.

        Settling is what the first blocks add to that, beyond the later blocks' own scatter.
        """
        blocks = self._in_time
        (count, sources), noise = blocks.gains.shape, float(blocks.noise.mean()) + 1e-30
        scatter = _scatter_about_line(blocks.gains, blocks.energies)
        skipped = np.arange(1, max(2, count * 2 // 5 + 1))
        later = np.maximum(count - skipped - 2, 1)
        excess = scatter[0] - scatter[skipped] * (count - 2) / later
        wandering = np.maximum(scatter[skipped] - later * sources * noise, 0)
        sigma = float(np.max(excess / (2 * noise * np.sqrt(skipped * sources) + wandering)))
        settled = max(0.0, float(excess.max())) if sigma > _SIGNIFICANT else 0.0
        settling = Term(settled / self._signal, min(settled / self._energy, 1.0), sigma)
        return settling, self._term(float(scatter[0]) - settled, (count - 2) * sources, noise)

    def _explained(self, pieces: _Pieces, terms: int) -> Term:
        return self._term(float(pieces.explained.sum()), terms, float(pieces.noise.mean()))

    def _term(self, energy: float, terms: int, noise: float) -> Term:
        """Make a `Term` from the energy that `terms` fitted gains explained in this noise power."""
        excess = energy - terms * noise
        # The cube root makes the energy of noise nearly normal (Wilson and Hilferty).
        root = (max(energy, 0.0) / (terms * noise + 1e-30)) ** (1 / 3)
        sigma = (root - 1 + 1 / (9 * terms)) * 3 * terms**0.5
        excess = max(excess, 0.0)
        return Term(min(excess / self._signal, 1e18), min(excess / self._energy, 1.0), sigma)


def _symbol_spectra(rows: Samples) -> Samples:
    """Each row after the matched filter, at one sample a symbol, as its orthonormal FFT."""
    count = rows.shape[1]
    spectra = fft(rows)
    spectra *= matched_filter(count) * np.float32((SAMPLES_PER_SYMBOL * count) ** -0.5)
    folded: Samples = spectra[:, : count // 2] + spectra[:, count // 2 :]
    return folded


def _fit_pieces(rows: NDArray[np.complexfloating], size: int) -> _Pieces:
    """Fit the other rows to the first, separately in each piece of `size` values."""
    count, terms = rows.shape[1] // size, rows.shape[0] - 1
    pieces = rows[:, : count * size].reshape(-1, count, size).transpose(1, 0, 2)
    gram = (pieces.conj() @ pieces.transpose(0, 2, 1)).astype(np.complex128)
    energies = np.einsum("bkk->bk", gram).real
    # The loading is for terms that are alike, or silent in a piece.
    loading = np.eye(terms) * (1e-5 * energies[:, 1:].mean(axis=0) + 1e-30)
    gains = np.linalg.solve(gram[:, 1:, 1:] + loading, gram[:, 1:, :1])[:, :, 0]
    explained = np.sum(gains.conj() * gram[:, 1:, 0], axis=1).real
    noise = np.maximum(energies[:, 0] - explained, 0) / max(size - terms, 1)
    return _Pieces(gains, energies[:, 1:], explained, noise)


def _scatter_about_line(
    gains: NDArray[np.complexfloating], weights: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Entry n is the weighted squared distance of blocks n, n + 1, … from their own best line."""
    time = np.arange(len(gains))[::-1, None]
    terms = np.array([np.ones_like(gains), time + 0 * gains, time**2 + 0 * gains, gains])
    terms = np.concatenate([terms, [gains * time, np.abs(gains) ** 2]]) * (weights + 1e-30)
    total, by_time, by_square, mean, slope, energy = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
    spread = (by_square - by_time**2 / total).real + 1e-30
    left = energy - np.abs(mean) ** 2 / total - np.abs(slope - mean * by_time / total) ** 2 / spread
    scatter: NDArray[np.float64] = left.real.sum(axis=1)
    return scatter
