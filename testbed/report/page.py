"""Writes the report: one HTML file that needs nothing else, and its figures for a paper."""

import base64
import json
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jinja2
import msgspec
import numpy as np

from nodes.errors import RunError
from testbed.analysis.health import node_health, sample_rounds
from testbed.analysis.summary import RunSummary, analyse
from testbed.files.drafts import draft_folder
from testbed.report import tables
from testbed.report.drawing import Plot
from testbed.report.figures import plots
from testbed.report.style import figure_style, save
from testbed.report.text_table import NONE, TextTable
from testbed.runs.records import Real, Round, point_value
from testbed.runs.store import Run, open_run
from testbed.scenario.sweep import FULL_NAMES, PointValue, sweep_axes

# The most sweep points and events that the page's tables list.
_MOST_POINTS = 60
_MOST_EVENTS = 200


def write_report(folder: str | os.PathLike[str], style: str = "default") -> Path:
    """Write report.html and figures/ into a run's folder, whatever the run's status.

    The `style` "ieee" makes the figures fit one column of a paper. Returns the page's path.
    """
    run = open_run(folder)
    rows, summary = analyse(run)
    rounds = sample_rounds(run)
    page = run.folder / "report.html"
    try:
        # Nothing takes the place of an earlier report until all of the new one is on the disk.
        with draft_folder(run.folder, ".report-") as draft:
            with figure_style(style):
                figures = {
                    plot.name: _draw(plot, draft, summary.simulated)
                    for plot in plots(run, rows, summary, rounds)
                }
            html = _render(run, summary, rounds, figures)
            (draft / page.name).write_text(html, encoding="utf-8", errors="replace")
            for path in draft.glob("*.p*"):
                (run.folder / "figures").mkdir(exist_ok=True)
                path.replace(run.folder / "figures" / path.name)
            (draft / page.name).replace(page)
    except (OSError, AttributeError) as error:
        # Matplotlib's PDF writer trips over its own cleaning up when the disk is full.
        cause = error if isinstance(error, OSError) else error.__context__
        if not isinstance(cause, OSError):
            raise
        raise RunError(
            f"{page} cannot be written: {cause.strerror}. The run itself is unharmed. "
            "Free some space or copy the folder elsewhere, then use `relaybeam report`."
        ) from None
    return page


def _draw(plot: Plot, folder: Path, simulated: bool) -> dict[str, str]:
    """Save a figure as PNG and PDF, and return what the page shows of it."""
    if simulated:
        # A figure may be copied without its page, so it must itself say that it is simulated.
        plot.figure.supxlabel("Simulated radios", x=0.99, ha="right", size=7, color="0.35")
    with warnings.catch_warnings():
        # A name in a script that the font lacks shows as boxes here, and whole in the tables.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        if (engine := plot.figure.get_layout_engine()) is not None:
            # Laying out once, instead of for each file, saves a third of the time.
            engine.execute(plot.figure)
            plot.figure.set_layout_engine(None)
        save(plot.figure, folder / plot.name)
    png = base64.b64encode((folder / f"{plot.name}.png").read_bytes()).decode()
    return {"name": plot.name, "title": plot.title, "caption": plot.caption, "png": png}


def _render(
    run: Run, summary: RunSummary, rounds: Sequence[Round], figures: dict[str, dict[str, str]]
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("testbed.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shown = msgspec.structs.replace(summary, points=summary.points[:_MOST_POINTS])
    return environment.get_template("report.html.jinja").render(
        run=run,
        summary=summary,
        origin=tables.origin(run),
        state=tables.state(run, summary),
        points_shown=len(shown.points),
        sinr=tables.sinr_table(shown),
        gain=tables.gain_table(shown),
        timing=tables.timing_table(shown),
        breakdown=tables.breakdown_table(shown),
        repeats=tables.repeat_table(summary),
        heading_of=tables.diagnosis_heading,
        health=_health(run, rounds),
        failures=tables.failure_table(summary),
        figures=figures,
        events=_events(run),
        facts=_facts(run),
        radios=_radios(run),
        scenario=json.dumps(msgspec.to_builtins(run.scenario), indent=2, ensure_ascii=False),
    )


def _text_table(title: str, header: Sequence[str], lines: Sequence[Sequence[str]]) -> TextTable:
    return TextTable(title, header, [("", lines)], text_columns=range(len(header)))


def _events(run: Run) -> TextTable:
    events, notes = run.events, []
    if len(events) > _MOST_EVENTS:
        half = _MOST_EVENTS // 2
        notes = [f"The first and last {half} of {len(events)}. `compare --json` lists them all."]
        events = events[:half] + events[-half:]
    lines = [
        [
            _time(e.time_unix_s),
            "" if e.round is None else str(e.round),
            e.kind,
            e.node or "",
            e.text,
        ]
        for e in events
    ]
    table = _text_table("", ["time", "round", "kind", "node", "what happened"], lines)
    return replace(table, notes=notes)


def _facts(run: Run) -> dict[str, str]:
    """The settings that a reader asks for first. A swept one shows all its values."""
    scenario = run.scenario
    network, radio = scenario.network, scenario.radio
    levels: dict[str, list[PointValue]] = {"total_power_dbw": [network.total_power_dbw]}
    if not scenario.is_lab and run.replay_of is None:
        levels = {"snr_db": [network.snr_db], "inr_db": [network.inr_db], **levels}
    swept = sweep_axes(scenario)
    levels = {key: own for key, own in levels.items() if FULL_NAMES[key] not in swept}
    levels |= swept
    facts = {
        "Sources": ", ".join(scenario.names("source")) + " (the first is wanted)",
        "Relays": ", ".join(scenario.names("relay")),
        **{key: ", ".join(map(point_value, values)) for key, values in levels.items()},
        "Carrier": f"{radio.carrier_hz / 1e6:g} MHz" if radio.carrier_hz else "",
        "Sample rate": f"{radio.sample_rate_hz / 1e6:g} MS/s",
        "Forward delay": f"{scenario.loop.forward_delay_s * 1e3:g} ms",
        "Seed": str(scenario.seed),
        "Started": _time(run.started_unix_s),
        "Ended": "" if run.ended_unix_s is None else _time(run.ended_unix_s),
        "Software": f"relaybeam {run.software_version}",
        "Run id": run.run_id,
        "Replay of": run.replay_of or "",
    }
    fixed = {"Carrier": "radio.carrier_hz", "Sample rate": "radio.sample_rate_hz", "Seed": "seed"}
    fixed["Forward delay"] = "loop.forward_delay_s"
    return {name: text for name, text in facts.items() if text and fixed.get(name) not in swept}


def _health(run: Run, rounds: Sequence[Round]) -> TextTable | None:
    """A line for each node, with its medians over the sample of rounds."""

    def cell(values: Real, reduce: Callable[[Real], Any] = np.median, digits: int = 1) -> str:
        known = values[np.isfinite(values)]
        return f"{reduce(known):z.{digits}f}" if len(known) else NONE

    lines = [
        [
            node.name,
            cell(node.offset_hz, digits=0),
            *map(cell, (node.rx_gain_db, node.level_dbfs, node.noise_dbfs)),
            cell(1e3 * node.slack_s, np.min),
        ]
        for node in node_health(run, rounds)
    ]
    header = ["node", "frequency offset (Hz)", "receive gain (dB)", "pilot level (dBFS)"]
    header += ["noise floor (dBFS)", "least time in hand (ms)"]
    notes = [f"Medians, and the least time, over {len(rounds)} of {run.rounds_done} rounds."]
    return TextTable("", header, [("", lines)], notes) if lines else None


def _radios(run: Run) -> TextTable:
    lines = [
        [name, info.driver, info.hardware, ", ".join(f"{k} {v}" for k, v in info.versions.items())]
        for name in (node.name for node in run.scenario.roster)
        if (info := run.nodes.get(name))
    ]
    return _text_table("As the nodes reported", ["node", "driver", "hardware", "versions"], lines)


def _time(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
