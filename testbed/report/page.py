"""The report: one HTML file that needs nothing else, and its figures for a paper."""

import base64
import json
import os
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import jinja2
import matplotlib
import msgspec

from nodes.errors import RunError
from testbed.analysis.summary import Summary, analyse
from testbed.report import tables
from testbed.report.figures import Plot, plots
from testbed.report.style import save
from testbed.report.tables import Table
from testbed.runs.store import Run, open_run

_MOST_POINTS = 60
_MOST_EVENTS = 200


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write report.html and figures/ into a run's folder, whatever the run's status."""
    run = open_run(folder)
    rows, summary = analyse(run)
    page = run.folder / "report.html"
    try:
        # Nothing takes the place of an earlier report until all of the new one is on the disk.
        with tempfile.TemporaryDirectory(prefix=".report-", dir=run.folder) as scratch:
            draft = Path(scratch)
            # A true minus sign makes each PDF embed its font twice, which is slow.
            with matplotlib.rc_context({"axes.unicode_minus": False}):
                figures = {
                    plot.name: _draw(plot, draft, summary.simulated)
                    for plot in plots(run, rows, summary)
                }
            html = _render(run, summary, figures)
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
    if simulated:
        # A figure travels without its page, and "measured" must not pass for "on the air".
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


def _render(run: Run, summary: Summary, figures: dict[str, dict[str, str]]) -> str:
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
        account=tables.account_table(shown),
        failures=tables.failure_table(summary),
        figures=figures,
        events=_events(run),
        facts=_facts(run),
        radios=_radios(run),
        scenario=json.dumps(msgspec.to_builtins(run.scenario), indent=2, ensure_ascii=False),
    )


def _text_table(title: str, header: Sequence[str], lines: Sequence[Sequence[str]]) -> Table:
    return Table(title, header, [("", lines)], text_columns=range(len(header)))


def _events(run: Run) -> Table:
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
    scenario = run.scenario
    network, radio = scenario.network, scenario.radio
    levels: dict[str, tuple[object, ...]] = {"total_power_dbw": (network.total_power_dbw,)}
    if not scenario.is_lab and run.replay_of is None:
        levels = {"snr_db": (network.snr_db,), "inr_db": (network.inr_db,)} | levels
    levels |= {key: swept for key, swept in msgspec.structs.asdict(scenario.sweep).items() if swept}
    facts = {
        "Sources": ", ".join(scenario.names("source")) + " (the first is wanted)",
        "Relays": ", ".join(scenario.names("relay")),
        **{key: ", ".join(map(_setting, values)) for key, values in levels.items()},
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
    return {name: text for name, text in facts.items() if text}


def _setting(value: object) -> str:
    return "+".join(value) if isinstance(value, tuple) else f"{value:g}"


def _radios(run: Run) -> Table:
    lines = [
        [name, info.driver, info.hardware, ", ".join(f"{k} {v}" for k, v in info.versions.items())]
        for name in (node.name for node in run.scenario.roster)
        if (info := run.nodes.get(name))
    ]
    return _text_table("As the nodes reported", ["node", "driver", "hardware", "versions"], lines)


def _time(unix_s: float) -> str:
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
