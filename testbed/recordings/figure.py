"""Draws what `measure` found: where the waveform is, its spectrum and its constellation.

The rest is the residual: the recording minus the fitted waveform.
"""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import signal

from nodes.errors import InputError
from nodes.radio import Samples
from testbed.recordings.constellation import constellation
from testbed.recordings.fitting import separate
from testbed.recordings.long_search import SearchResult
from testbed.recordings.measure import FittedCapture
from testbed.report import style

_SUFFIXES = (".png", ".pdf", ".svg")
_TIME_POINTS = 400
_MAX_SPECTRUM_SAMPLES = 2**18
_RECORDED, _FITTED, _REST = "#777777", "#0072B2", "#D55E00"


def check_destination(path: Path) -> None:
    """Refuse a name that cannot be drawn into, so that no search is done in vain."""
    if path.suffix.lower() not in _SUFFIXES or not path.parent.is_dir() or path.is_dir():
        raise InputError(
            f"{path}: the plot cannot be written there. Name a file that ends in "
            f"{' or '.join(_SUFFIXES)}, in a folder that exists."
        )


def draw(path: Path, name: str, found: FittedCapture, search: SearchResult | None) -> None:
    """Write the figure for the recording called `name`. A long one has a `search` to show too."""
    result = found.result
    figure, panels = style.new_figure(2, 2, width_in=9.5, height_in=7)
    fitted, rest = separate(found.capture, found.fitted)
    _draw_overview(panels[0], found, search)
    _draw_close_up(panels[1], found, fitted, rest)
    _draw_spectrum(panels[2], found, fitted, rest)
    _draw_constellation(panels[3], found)
    sinr_db = result.sinr_db if result.burst_sinr_db is None else result.burst_sinr_db
    title = f"{name}: SINR {sinr_db:.2f} dB per sample{'' if result.looped else ' in the burst'}"
    caution = " (see the warnings)" if result.warnings else ""
    figure.suptitle(style.plain(title + caution))
    figure.legend(*panels[2].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(path, dpi=150)


def _decibels(power: NDArray[np.floating]) -> NDArray[np.floating]:
    """Power in dB, with silence drawn 80 dB under the peak."""
    floor = 1e-8 * float(power.max()) + 1e-300
    return np.asarray(10 * np.log10(np.maximum(power, floor, dtype=np.float64)))


def _plot_power(
    axes: Axes, found: FittedCapture, samples: Samples, span: slice, colour: str
) -> None:
    """Plot the short-term power of `samples[span]` against the recording's time."""
    step = max(8, (span.stop - span.start) // _TIME_POINTS)
    part = samples[span]
    power = np.mean(np.abs(part[: part.size // step * step].reshape(-1, step)) ** 2, axis=1)
    middles = found.first_sample + span.start + step * (np.arange(power.size) + 0.5)
    level_db = _decibels(power) - 20 * np.log10(found.scale)
    axes.plot(middles / found.result.sample_rate_hz, level_db, color=colour, linewidth=1)
    axes.set(xlabel="Time (s)", ylabel="Power (dBFS)")


def _draw_overview(axes: Axes, found: FittedCapture, search: SearchResult | None) -> None:
    rate_hz = found.result.sample_rate_hz
    if search is None:
        _plot_power(axes, found, found.capture, slice(0, found.capture.size), _RECORDED)
    else:
        middles, powers = np.array(search.powers).T
        axes.plot(middles / rate_hz, _decibels(powers), color=_RECORDED, linewidth=1)
        axes.set(xlabel="Time (s)", ylabel="Power (dBFS)")
    start_s, end_s = (
        found.first_sample + np.array([found.burst.start, found.burst.stop])
    ) / rate_hz
    axes.axvspan(start_s, end_s, facecolor=(_FITTED, 0.15), edgecolor=_FITTED)
    axes.set_title(f"Whole recording: {'looped' if found.result.looped else 'the burst'} in blue")


def _draw_close_up(axes: Axes, found: FittedCapture, fitted: Samples, rest: Samples) -> None:
    margin = (found.burst.stop - found.burst.start) // 4
    span = slice(max(found.burst.start - margin, 0), min(found.burst.stop + margin, rest.size))
    _plot_power(axes, found, found.capture, span, _RECORDED)
    _plot_power(axes, found, rest, span, _REST)
    low_db = axes.get_ylim()[0]  # the fit's silence is far below everything else
    _plot_power(axes, found, fitted, span, _FITTED)
    mean_db = 10 * np.log10(float(np.var(fitted[found.burst])) / found.scale**2 + 1e-300)
    axes.set_ylim(bottom=min(low_db, mean_db) - 5)
    axes.locator_params(axis="x", nbins=5)
    axes.set_title("The waveform and the rest")


def _draw_spectrum(axes: Axes, found: FittedCapture, fitted: Samples, rest: Samples) -> None:
    rate_hz, carrier_hz = found.result.sample_rate_hz, found.result.carrier_hz
    curves = (("Recorded", found.capture, _RECORDED), ("Rest", rest, _REST))
    lowest_db = np.inf
    for label, samples, colour in (*curves, ("Fitted waveform", fitted, _FITTED)):
        part = samples[found.burst][:_MAX_SPECTRUM_SAMPLES]
        bins = int(np.clip(2 ** int(np.log2(part.size / 16)), 8, 512))
        hz, density = signal.welch(
            part, rate_hz, nperseg=min(bins, part.size), detrend=False, return_onesided=False
        )
        level_db = np.fft.fftshift(_decibels(density)) - 20 * np.log10(found.scale)
        axes.plot(np.fft.fftshift(hz) / 1e3, level_db, color=colour, linewidth=1, label=label)
        lowest_db = min(lowest_db, level_db.max() - 10 if samples is fitted else level_db.min() - 5)
    centre = "the centre" if carrier_hz is None else f"{carrier_hz / 1e6:.10g} MHz"
    axes.set(xlabel=f"Frequency from {centre} (kHz)", ylabel="Power density (dBFS/Hz)")
    axes.set_ylim(bottom=lowest_db)
    axes.set_title(f"Spectrum: offset {found.result.cfo_hz:z.1f} Hz")


def _draw_constellation(axes: Axes, found: FittedCapture) -> None:
    points = constellation(found.capture, found.fitted, found.burst)
    for values, colour, size in ((points.received, _RECORDED, 3), (points.sent, _FITTED, 2)):
        axes.plot(values.real, values.imag, ".", color=colour, markersize=size, alpha=0.5)
    reach = 1.2 * np.quantile(np.abs(points.received), 0.99)
    axes.set(xlabel="I", ylabel="Q", aspect="equal", xlim=(-reach, reach), ylim=(-reach, reach))
    if points.samples_per_symbol is None:
        axes.set_title("Samples (no symbol clock shows)")
    else:
        axes.set_title(f"Constellation: {points.samples_per_symbol:.3g} samples a symbol")
