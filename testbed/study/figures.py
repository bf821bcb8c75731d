"""A study's plots."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.ticker import MaxNLocator

from testbed.beamforming.algorithms import BOUND
from testbed.report.style import new_figure, plain, save, short_names, style_of
from testbed.study.convergence import Progress
from testbed.study.plan import Study
from testbed.study.sweep import Row

# Each figure's file, its axis, and the fields of a row that hold the mean and its interval.
_FIGURES = (
    ("sinr", "Output SINR (dB)", "sinr_db", "ci95_db"),
    ("ber", "Bit error ratio, QPSK", "ber", "ber_ci95"),
    ("relays-used", "Relays used", "relays_used", "relays_used_ci95"),
)
_LOWEST_BER = 1e-12
_ROUNDING = 1e-16


def plot_sweep(study: Study, rows: Sequence[Row], folder: Path) -> None:
    names = list(dict.fromkeys(row.algorithm for row in rows))
    swept, x_label = ("snr_db", "SNR (dB)") if study.kind == "snr" else ("relays", "Relays, M")
    for file, y_label, mean_field, interval_field in _FIGURES:
        figure, (axes,) = new_figure()
        for position, (name, label) in enumerate(zip(names, short_names(names), strict=True)):
            fields = swept, mean_field, interval_field
            own = [[getattr(row, key) for key in fields] for row in rows if row.algorithm == name]
            x, mean, interval = np.array(sorted(own), dtype=float).T
            if file == "ber":
                mean = np.maximum(mean, _LOWEST_BER)
            axes.errorbar(
                x,
                mean,
                interval,
                label=f"{BOUND} (bound)" if name == BOUND and file == "sinr" else plain(label),
                markerfacecolor="none",
                linewidth=1.3,
                elinewidth=0.8,
                capsize=2,
                **style_of(name, position)._asdict(),
            )
        axes.set(xlabel=x_label, ylabel=y_label, yscale="log" if file == "ber" else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        axes.set_title(f"{caption(study)}; bars are 95% intervals", fontsize="small", wrap=True)
        figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
        save(figure, folder / file)


def plot_convergence(study: Study, curves: Sequence[Progress], folder: Path) -> None:
    figure, (errors, powers) = new_figure(2, height_in=5.6, sharex=True)
    methods = dict.fromkeys((point.algorithm, point.topology) for point in curves)
    for position, method in enumerate(methods):
        own = [point for point in curves if (point.algorithm, point.topology) == method]
        sent = [max(point.exchanges, 1) for point in own]
        style = style_of(method[1] if method[0] == "consensus" else method[0], position)
        look = {**style._asdict(), "markevery": 0.12, "markerfacecolor": "none", "linewidth": 1.3}
        error = [max(point.median_error, _ROUNDING) for point in own]
        errors.loglog(sent, error, label=", ".join(method), **look)
        powers.loglog(sent, [point.median_power for point in own], **look)
    powers.axhline(1, color="black", linewidth=0.8, zorder=1)
    errors.set_ylabel("Median relative error")
    errors.set_title(caption(study), fontsize="small")
    powers.set(xlabel="Messages between neighbours", ylabel="Median power / budget")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    save(figure, folder / "convergence")


def caption(study: Study) -> str:
    """What stays fixed in a study, in one line."""
    selection = study.options.selection
    parts = [
        *([] if study.kind == "relays" else [f"M = {study.relays[0]}"]),
        f"K = {study.sources}",
        *([] if study.kind == "snr" else [f"SNR {study.snr_db[0]:g} dB"]),
        f"INR {study.inr_db:g} dB",
        f"budget {study.total_power_dbw:g} dBW",
        *([] if study.relay_power_dbw is None else ["limits per relay"]),
        *([] if selection.criterion == "destination" else [f"criterion {selection.criterion}"]),
        *([] if selection.min_relays == 1 else [f"at least {selection.min_relays} relays"]),
        *([] if selection.fixed_relays is None else [f"subsets of {selection.fixed_relays}"]),
        f"{study.draws} draws" if study.draws > 1 else "1 draw",
    ]
    return ", ".join(parts)
