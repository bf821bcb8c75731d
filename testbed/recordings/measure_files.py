"""Measures one file against another: opens both, settles their rate, and searches a long one.

`heard` is the recording, and `known` the reference: the waveform that was sent, once or looped.
`measure` does the fit, whose residual is called the rest.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from nodes.errors import InputError
from nodes.radio import Samples
from testbed.files.recordings import check_whole, needs_datatype, open_recording
from testbed.files.samples import Recording, SampleType, sample_type
from testbed.files.text import quote
from testbed.recordings import checks
from testbed.recordings.fitting import decibels, energy
from testbed.recordings.long_search import ReportProgress, SearchResult, search_blocks
from testbed.recordings.measure import (
    FittedCapture,
    NoSignal,
    RecordingSinr,
    checked_reference,
    fit_capture,
)

MAX_REFERENCE_SAMPLES = 2**20

# A recording up to this length is fitted in one piece. A longer one is searched in blocks first.
_SHORT_SAMPLES = 2**20
# The most samples over which one gain is fitted to a looped reference.
_MAX_FITTED_SAMPLES = 2**24
# The part around a match that is fitted, if three times the reference is not longer.
_WINDOW_SAMPLES = 2**18


@dataclass(frozen=True)
class MeasureOptions:
    """The flags of `relaybeam measure` that describe its files."""

    datatype: str | None = None
    reference_datatype: str | None = None
    sample_rate_hz: float | None = None
    first_sample: int = 0
    stop_sample: int | None = None


def measure_files(
    recording: Path | str,
    reference: Path | str,
    options: MeasureOptions | None = None,
    *,
    plot: Path | None = None,
    progress: ReportProgress | None = None,
    note: Callable[[str], None] | None = None,
) -> RecordingSinr:
    """Give the SINR of the waveform in the file `reference`, within the file `recording`.

    `plot` is an image file to draw the findings into. `progress` is called while a long recording
    is searched, and `note` with each assumption about the files, before the work starts.

        measure_files("rx.cu8", "tx.cfile", MeasureOptions(sample_rate_hz=2.4e6)).sinr_db
    """
    options = options or MeasureOptions()
    if plot is not None:
        from testbed.recordings import figure  # only here, since matplotlib is slow to load

        figure.check_destination(plot)
    heard, known, rate_hz, assumptions = _open_both(recording, reference, options)
    if note is not None:
        for assumption in assumptions:
            note(assumption)
    span = _span(heard, options)
    heard.check_continuous(span.start, span.stop, rate_hz)
    search = None
    try:
        if len(span) <= max(_SHORT_SAMPLES, 16 * known.count):
            found = _fit_part(heard, span, known.samples, rate_hz)
        else:
            search = search_blocks(heard, span, checked_reference(known.samples), progress)
            found = _fit_long(heard, span, known.samples, rate_hz, search)
    except NoSignal as error:
        raise NoSignal(f"{heard.path}: {error}") from None
    result = replace(found.result, carrier_hz=heard.carrier_hz, assumptions=assumptions)
    if plot is not None:
        figure.draw(plot, heard.path.name, replace(found, result=result), search)
    return result


def _open_both(
    recording: Path | str, reference: Path | str, options: MeasureOptions
) -> tuple[Recording, Recording, float, tuple[str, ...]]:
    """The recording, the reference, their one sample rate, and all that was assumed."""
    rate_hz = options.sample_rate_hz
    if rate_hz is not None and not 0 < rate_hz <= 1e12:
        raise InputError(f"--sample-rate-hz is {rate_hz}. Give a positive rate, such as 2.4e6.")
    stated, own = _datatype(options.datatype), _datatype(options.reference_datatype)
    # --datatype serves each file that lacks a type. If neither does, it overrules the recording's
    # name, which is all that it can have been meant for.
    shared = stated is not None and own is None and needs_datatype(reference)
    for_recording = None if shared and not needs_datatype(recording) else stated
    heard = open_recording(recording, for_recording)
    known = open_recording(reference, stated if shared else own)
    if not heard.is_complex:
        raise InputError(
            f"{heard.path}: its samples are real, so half of the signal lies in an image. "
            "Convert it to complex baseband."
        )
    assumptions = [*heard.assumptions, *known.assumptions]
    for file, datatype in ((heard, for_recording), (known, own)):
        if datatype not in (None, file.stored):
            assumptions.append(
                f"{file.path.name} gives its own type, so the flag is not used for it."
            )
    rate_hz = _common_rate_hz(heard, known, rate_hz)
    if heard.sample_rate_hz is None and options.sample_rate_hz is None:
        assumptions.append(
            f"{heard.path.name} gives no sample rate, so the reference's {rate_hz:.10g} S/s is "
            "assumed. --sample-rate-hz states it."
        )
    elif known.sample_rate_hz is None and options.sample_rate_hz is None:
        assumptions.append(
            f"{known.path.name} gives no sample rate, so the recording's {rate_hz:.10g} S/s is "
            "assumed."
        )
    check_whole(replace(known, sample_rate_hz=rate_hz), MAX_REFERENCE_SAMPLES)
    return heard, known, rate_hz, tuple(dict.fromkeys(assumptions))


def _datatype(name: str | None) -> SampleType | None:
    stored = None if name is None else sample_type(name)
    if name is not None and stored is None:
        raise InputError(
            f"{quote(name)} is not a sample type. Give cf32, cs16, cs8, cu8, or one of SigMF's "
            "types, such as ci16_be."
        )
    return stored


def _common_rate_hz(heard: Recording, known: Recording, stated_hz: float | None) -> float:
    """The rate on which the two files and the flag agree, as far as each gives one."""
    rate_hz = heard.sample_rate_hz or stated_hz or known.sample_rate_hz
    if rate_hz is None:
        raise InputError(f"{heard.path}: neither file gives a sample rate. Give --sample-rate-hz.")
    for source, other_hz, advice in (
        (
            "--sample-rate-hz",
            stated_hz,
            "Leave the flag out, or correct the file's header or name.",
        ),
        (known.path, known.sample_rate_hz, "Resample the reference to the recording's rate."),
    ):
        # Radios read their rate back with an error in the last digits.
        if not math.isclose(rate_hz, other_hz or rate_hz, rel_tol=1e-5):
            raise InputError(
                f"{heard.path} has {rate_hz:.10g} S/s, but {source} has {other_hz:.10g} S/s. "
                + advice
            )
    return rate_hz


def _span(heard: Recording, options: MeasureOptions) -> range:
    """The samples to measure."""
    stop = heard.count if options.stop_sample is None else options.stop_sample
    if not 0 <= options.first_sample < stop <= heard.count:
        raise InputError(
            f"{heard.path}: it has {heard.count} samples, so those from {options.first_sample} to "
            f"{stop} cannot be measured. Check the file, and --samples."
        )
    return range(options.first_sample, stop)


def _fit_part(heard: Recording, part: range, reference: Samples, rate_hz: float) -> FittedCapture:
    samples = heard.read(part.start, part.stop)
    return fit_capture(samples, reference, rate_hz, part.start, heard.stored)


def _fit_long(
    heard: Recording, span: range, reference: Samples, rate_hz: float, search: SearchResult
) -> FittedCapture:
    """Fit the part around the best match, and extend the result to the span as far as it holds."""

    def fit_around(start: int) -> FittedCapture:
        length = max(_WINDOW_SAMPLES, 3 * reference.size)
        first = min(max(start - (length - reference.size) // 2, span.start), span.stop - length)
        return _fit_part(heard, range(first, first + length), reference, rate_hz)

    starts = [match.start for match in search.matches if match.present]
    best = max(search.matches, key=lambda match: (match.present, match.score), default=None)
    try:
        found = fit_around(best.start if best else span.start)
    except NoSignal:
        # A looped waveform that is too weak for the search in blocks is there at the start too.
        found = fit_around(span.start)
    if not found.result.looped:
        return replace(found, result=_over_whole_span(found, span, search, starts, reference.size))
    if len(span) <= _MAX_FITTED_SAMPLES:
        return _fit_part(heard, span, reference, rate_hz)
    if len(starts) > 2:  # the best part would flatter the link
        found = fit_around(starts[len(starts) // 2])
    first, stop = found.result.span_samples
    warning = (
        f"The recording is too long for one fit, so the figure is for samples {first} to {stop} "
        f"alone. The search found the waveform in {len(starts)} of {len(search.powers)} blocks. "
        "Choose another part with --samples."
    )
    return replace(found, result=replace(found.result, warnings=(*found.result.warnings, warning)))


def _over_whole_span(
    found: FittedCapture, span: range, search: SearchResult, starts: list[int], length: int
) -> RecordingSinr:
    """Count everything outside the fitted part as rest too, as a fit to the whole span would.

    `starts` are the samples at which the search found the reference, and `length` is its size.
    """
    result = found.result
    inside = energy(found.capture) / found.scale**2
    outside = max(search.energy / inside - 1, 0)

    def widened(sinr_db: float) -> float:
        # The rest has the share 1 / (1 + SINR) of the energy inside.
        return sinr_db - decibels(1 + outside * (1 + 10 ** (sinr_db / 10)))

    shift_db = widened(result.sinr_db) - result.sinr_db
    first, stop = result.span_samples
    others = [start for start in starts if not first <= start <= stop - length]
    return replace(
        result,
        sinr_db=result.sinr_db + shift_db,
        ci95_db=(result.ci95_db[0] + shift_db, result.ci95_db[1] + shift_db),
        dc_free_sinr_db=widened(result.dc_free_sinr_db),
        warnings=(*result.warnings, *map(checks.other_copy, others[:1])),
        span_samples=(span.start, span.stop),
    )
