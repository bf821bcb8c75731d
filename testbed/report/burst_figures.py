"""Draws single measurements: against the prediction, time and age, as CDFs, and as symbols.

The predicted and ideal SINRs are the model's, on the estimated and on the true channels. The gap is
measured less predicted SINR, and an outage is a burst that was too weak to measure.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from testbed.analysis.ber_theory import ideal_symbols, theoretical_ber
from testbed.analysis.rows import MeasurementRow
from testbed.report import drawing
from testbed.report.drawing import GREY, AlgorithmSeries, Plot, columns, key, thinned
from testbed.report.style import new_figure, one_column
from testbed.runs.store import Run
from testbed.scenario.sweep import scenario_at

_MODULATIONS = {"bpsk": "BPSK", "qpsk": "QPSK", "16qam": "16-QAM", "64qam": "64-QAM"}


def against_predicted(series: Sequence[AlgorithmSeries]) -> Plot:
    figure, (axes,) = new_figure(height_in=4.4)
    handles = drawing.keys(series)
    for one in series:
        x, y = columns(thinned(one.valid), "predicted_sinr_db", "measured_sinr_db")
        axes.plot(x, y, ms=4, **one.marks)
        (weak,) = columns(thinned([row for row in one.rows if row.outage]), "predicted_sinr_db")
        edge = axes.get_xaxis_transform()
        axes.plot(weak, np.full(len(weak), 0.02), "v", color=one.style.color, ms=4, transform=edge)
    if any(one.outages for one in series):
        handles.append(key("outage", "v", mfc=GREY))
    low, high = min(*axes.get_xlim(), *axes.get_ylim()), max(*axes.get_xlim(), *axes.get_ylim())
    axes.plot([low, high], [low, high], color=GREY, lw=0.8, zorder=1)
    axes.set(xlim=(low, high), ylim=(low, high))
    axes.set(xlabel="Predicted SINR (dB)", ylabel="Measured SINR (dB)")
    drawing.legend(figure, handles)
    caption = "One mark for each measurement. Below the line, the model promised too much."
    caption += drawing.thinning_note(series)
    return Plot("measured-predicted", "Measured against predicted", caption, figure)


def over_time(series: Sequence[AlgorithmSeries]) -> Plot:
    figure, (level, gap) = new_figure(2, height_in=5.0, sharex=True)
    for one in series:
        x, measured, predicted = columns(
            thinned(one.valid), "round", "measured_sinr_db", "predicted_sinr_db"
        )
        level.plot(x, measured, ms=4, **one.marks)
        gap.plot(x, measured - predicted, ms=4, **one.marks)
    handles, edge = drawing.keys(series), level.get_xaxis_transform()
    failed = [row for one in series for row in one.rows if row.failure]
    for outage, marker, text in ((True, "v", "an outage"), (False, "|", "a failure")):
        if rounds := sorted({row.round for row in failed if row.outage == outage}):
            rounds = thinned(rounds, 5 * drawing.MOST_MARKS)
            level.plot(rounds, np.full(len(rounds), 0.03), marker, color="black", transform=edge)
            handles.append(key(f"round with {text}", marker, color="black", mfc="black"))
            level.margins(y=0.12)
    gap.axhline(0, color=GREY, lw=0.8)
    gap.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    level.set(ylabel="Measured SINR (dB)")
    gap.set(xlabel="Round", ylabel="Gap to predicted (dB)")
    drawing.legend(figure, handles)
    caption = "A gap that grows or steps over the rounds points at the radios, not the channels."
    return Plot("time", "SINR over time", caption + drawing.thinning_note(series), figure)


def against_age(series: Sequence[AlgorithmSeries], lab: bool) -> Plot:
    """Measured less ideal SINR (in a lab, less predicted), by the gains' age and running order."""
    figure, (by_age, by_turn) = new_figure(1, 2, height_in=3.4, sharey=True)
    model = "predicted" if lab else "ideal"
    for number, one in enumerate(series):
        age_s, position, measured, expected = columns(
            thinned(one.valid), "age_s", "position", "measured_sinr_db", f"{model}_sinr_db"
        )
        by_age.plot(1e3 * age_s, measured - expected, ms=4, **one.marks)
        shift = 0.5 * ((number + 0.5) / len(series) - 0.5)
        by_turn.plot(position + shift, measured - expected, ms=4, **one.marks)
    by_age.set(xlabel="Age of the gains (ms)", ylabel=f"Measured less {model} (dB)")
    by_age.set_xlim(0, 1.1 * by_age.get_xlim()[1])
    by_turn.set(xlabel="Position in the round", xlim=(-0.5, len(series) - 0.5))
    by_turn.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    drawing.legend(figure, drawing.keys(series))
    caption = (
        "The age runs from the newest sounding to the data burst. In a fair comparison, the gap "
        "does not depend on when an algorithm had its turn."
    )
    return Plot("age", "Age and position", caption + drawing.thinning_note(series), figure)


def distributions(series: Sequence[AlgorithmSeries]) -> Plot:
    """CDFs of the SINR and the gap. Outages count as the lowest values of the SINR."""
    figure, (level, gap) = new_figure(1, 2, height_in=3.6, sharey=True)
    for one in series:
        measured, predicted = columns(one.valid, "measured_sinr_db", "predicted_sinr_db")
        for axes, values, below in ((level, measured, one.outages), (gap, measured - predicted, 0)):
            ordered = np.sort(values[np.isfinite(values)])
            ranks = np.array(thinned(range(len(ordered))), dtype=int)
            total = max(below + len(ordered), 1)
            look, every = one.marks | one.line, max(len(ranks) // 6, 1)
            share = (below + ranks + 1) / total
            axes.step(ordered[ranks], share, where="post", ms=4, markevery=every, **look)
            if below:
                edge = axes.get_yaxis_transform()
                axes.plot(0.02, below / total, "<", color=one.style.color, ms=5, transform=edge)
    level.set(xlabel="Measured SINR (dB)", ylabel="Cumulative share", ylim=(0, 1.02))
    gap.set(xlabel="Gap to predicted (dB)")
    handles, caption = drawing.keys(series, lines=True), f"CDFs{drawing.pooling_note(series)}."
    if any(one.outages for one in series):
        handles.append(key("share of outages", "<", mfc=GREY))
        caption += " Each curve of SINR starts from its share of outages. The gap lacks them."
    drawing.legend(figure, handles)
    return Plot("distribution", "Distributions", caption, figure)


def constellations(series: Sequence[AlgorithmSeries], run: Run) -> Plot:
    """The destination's symbols in each algorithm's median burst."""
    shown = [(one, [row for row in one.valid if row.bits]) for one in series]
    shown = [(one, rows) for one, rows in shown if rows][: drawing.MOST_PANELS]
    figure, panels = drawing.grid(len(shown), 3, 2.2 if len(shown) > 1 else 3.5)
    for axes, (one, rows) in zip(panels, shown, strict=True):
        row = sorted(rows, key=lambda row: row.measured_sinr_db or 0.0)[len(rows) // 2]
        found = next(m for m in run.round(row.round).measurements if m.algorithm == one.algorithm)
        symbols = found.reception.constellation if found.reception else np.zeros(0)
        axes.plot(
            symbols.real, symbols.imag, ".", ms=2 if one_column() else 3, color=one.style.color
        )
        sent = ideal_symbols(_modulation(run, row))
        size = 6 if len(sent) <= 4 else 3
        axes.plot(sent.real, sent.imag, "P", color="black", mfc="none", ms=size, mew=0.6)
        reach = 1.05 * float(np.max(np.abs([symbols.real, symbols.imag]), initial=1.4))
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.locator_params(nbins=3)
        name = drawing.label(one.algorithm, 20 if one_column() else 26)
        title = f"{name}\nround {row.round}, {row.measured_sinr_db:.1f} dB"
        axes.set_title(title, fontsize="small")
    caption = "The first equalised symbols of each algorithm's median valid burst, as I and Q."
    return Plot("constellation", "Constellations", caption, figure)


def bit_errors(series: Sequence[AlgorithmSeries], run: Run) -> Plot:
    """Each burst's BER over the theory of its modulation, in a panel for each modulation."""
    decoded = [row for one in series for row in one.valid if row.bits]
    points = {repr(row.point): row for row in decoded}
    used = {point: _modulation(run, row) for point, row in points.items()}
    names = [name for name in _MODULATIONS if name in used.values()]
    figure, panels = drawing.grid(len(names), 2, 3.6 if len(names) == 1 else 2.6, sharey=True)
    floor = 0.5 / max(row.bits or 1 for row in decoded)
    for axes, name in zip(panels, names, strict=True):
        lowest_db = 0.0
        for one in series:
            erring = thinned([r for r in one.valid if r.ber and used[repr(r.point)] == name])
            level_db, ratio = columns(erring, "measured_sinr_db", "ber")
            axes.plot(level_db, ratio, ms=4, **one.marks)
            lowest_db = min(lowest_db, level_db.min(initial=1) - 1)
        level_db = np.arange(lowest_db, 32, 0.2)
        theory = theoretical_ber(name, level_db)
        axes.plot(level_db[theory > floor / 2], theory[theory > floor / 2], color=GREY, lw=1)
        axes.set(yscale="log", ylim=(floor, 0.7), xlabel="Measured SINR (dB)")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_title(_MODULATIONS[name], fontsize="medium")
    for axes in panels[::2]:
        axes.set(ylabel="Bit error ratio")
    drawing.legend(figure, [*drawing.keys(series), key("theory, Gaussian noise", "", "-")])
    caption = (
        "A few interferers are not Gaussian, so marks may lie off the line where they dominate."
    )
    if clean := sum(not row.ber for row in decoded):
        caption += f" Not drawn, having no bit error: {clean} of {len(decoded)} valid bursts."
    return Plot("ber", "Bit errors", caption + drawing.thinning_note(series), figure)


def _modulation(run: Run, row: MeasurementRow) -> str:
    return scenario_at(run.scenario, row.point).loop.modulation
