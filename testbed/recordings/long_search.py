"""Searches a recording that is too long for the memory, one block at a time.

The reference is the known waveform that was sent, and the template is the part of it that is
sought. Each block is searched by the method of `detection`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodes.radio import Samples
from testbed.files.samples import Recording
from testbed.recordings import detection

_BLOCK_SAMPLES = 2**18
_MAX_TEMPLATE_SAMPLES = 2**16  # of a longer reference, only the strongest part is sought
_GROUP = 256  # in each group of this many neighbouring delays, only the best is shortlisted

# Called with the samples that have been searched, and the number in all.
ReportProgress = Callable[[int, int], None]


class BlockMatch(NamedTuple):
    """The best match in one block."""

    start: int  # the sample at which the reference would start
    score: float  # the correlation's energy over its variance in noise, as a linear ratio
    present: bool  # whether it is surely the reference


@dataclass(frozen=True)
class SearchResult:
    """What one pass over a recording shows."""

    matches: list[BlockMatch]  # one for each block that is not silent
    energy: float  # of all the samples, about their mean
    powers: list[tuple[int, float]]  # each block's middle sample, and its mean power


def search_blocks(
    recording: Recording, span: range, reference: Samples, progress: ReportProgress | None
) -> SearchResult:
    """Find the best match in each block of `span`. Time grows with its length, and memory does not.

    Blocks overlap by the template's length, so that each copy lies whole within one.
    """
    skip, template = _strongest_part(reference)
    correlator = detection.LagCorrelator(template, len(span))
    share = _BLOCK_SAMPLES / len(span)
    shortlist = int(np.clip(detection.SHORTLIST_WORK * share / (2 * template.size), 4, 256))
    cells = len(span) * template.size
    matches, counts, means, powers = [], [], [], []
    firsts = range(span.start, span.stop, _BLOCK_SAMPLES)
    for first in firsts:
        block = recording.read(first, min(first + _BLOCK_SAMPLES + template.size, span.stop))
        rails = block.view(np.float32)
        peak = float(max(rails.max(), -rails.min()))
        rails /= peak or 1  # single precision must hold the fourth powers
        own = block[:_BLOCK_SAMPLES]
        mean = complex(own.mean())
        block -= np.complex64(mean)
        counts.append(own.size)
        means.append(mean * peak)
        powers.append(float(np.vdot(own, own).real) / own.size * peak**2)
        if peak and block.size > template.size // 2:
            flat = detection.flatten(block)
            delays = _best_delays(correlator.scores(flat), shortlist) - (template.size - 1)
            peaks = (detection.best_frequency(flat, template, int(delay)) for delay in delays)
            best = max(peaks, key=lambda peak: peak.score)
            whole = 0 <= best.delay <= flat.size - template.size
            present = (
                whole
                and best.score > math.log(cells)
                and detection.is_present(flat, template, best, template.size, cells)
            )
            matches.append(BlockMatch(first + best.delay - skip, best.score, present))
        if progress:
            progress(first + own.size - span.start, len(span))
    spread = np.abs(np.array(means) - np.average(means, weights=counts)) ** 2
    middles = [first + count // 2 for first, count in zip(firsts, counts, strict=True)]
    energy = float(np.dot(counts, np.array(powers) + spread))
    return SearchResult(matches, energy, list(zip(middles, powers, strict=True)))


def _strongest_part(reference: Samples) -> tuple[int, Samples]:
    """The part of the reference to search for, without its mean, and where that part starts."""
    length = min(reference.size, _MAX_TEMPLATE_SAMPLES)
    running = np.concatenate([[0.0], np.cumsum(np.abs(reference) ** 2, dtype=np.float64)])
    skip = int(np.argmax(running[length:] - running[:-length]))
    part = reference[skip : skip + length]
    return skip, part - part.mean()


def _best_delays(scores: NDArray[np.float32], count: int) -> NDArray[np.intp]:
    """The places of the highest scores, with at most one from each group of neighbours."""
    groups = np.pad(scores, (0, -scores.size % _GROUP)).reshape(-1, _GROUP)
    best = np.argsort(groups.max(axis=1))[-count:]
    return np.asarray(best * _GROUP + groups[best].argmax(axis=1))
