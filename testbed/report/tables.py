"""Writes one run's summary as tables and sentences, which the terminal and the page both show.

The predicted and ideal SINRs are the model's, on the estimated and on the true channels.
`analysis/gap_breakdown.py` explains the gap, measured less predicted, and its parts (`account`).
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import PurePath

from testbed.analysis.causes import Diagnosis
from testbed.analysis.means import Mean
from testbed.analysis.results import AlgorithmResult
from testbed.analysis.summary import PointConditions, RunSummary
from testbed.beamforming.algorithms import BOUND
from testbed.report.text_table import NONE, TextTable, counted, level_text, mean_text, milliseconds
from testbed.runs.records import point_label
from testbed.runs.store import Run

_MOST_NAMED = 8


def origin(run: Run) -> str:
    """Say where the numbers came from: the simulator, or the radios that a lab's nodes reported."""
    if not run.scenario.is_lab:
        sim = run.scenario.sim
        channels = "channels drawn from the model"
        if run.replay_of is not None:
            channels = f"the channels of run {run.replay_of[:8]}"
        elif sim.channels is not None:
            channels = f"channels from {PurePath(sim.channels).name}"
        return f"Simulated: {sim.radios} radios, {channels}. Nothing was on the air."
    hardware = defaultdict(list)
    for info in run.nodes.values():
        hardware[info.driver].append(info.hardware)
    opening = "Simulated radios in a lab scenario" if run.simulated else "Lab scenario"
    if not hardware:
        return f"{opening}. No node reported a radio."
    drivers = "; ".join(
        f"{len(kinds)} × driver {driver} ({', '.join(sorted(set(kinds))[:_MOST_NAMED])}"
        f"{', …' if len(set(kinds)) > _MOST_NAMED else ''})"
        for driver, kinds in hardware.items()
    )
    return f"{opening}. The nodes reported {drivers}."


def state(run: Run, summary: RunSummary) -> str:
    """The run's status, and how much of it failed, was repeated or lacked a relay."""
    counts = (
        f"{run.status.capitalize()}: {counted(summary.rounds, 'round')}, "
        f"{summary.valid} valid and {summary.failed} failed measurements."
    )
    if summary.outages:
        counts += f" Too weak to measure (outages): {summary.outages}."
    if repeats := sum(repeat.count for repeat in summary.repeats):
        counts += f" Repeated after a fault: {repeats}."
    if missing := [
        f"{name} in {counted(n, 'round')}" for name, n in summary.missing_relays.items()
    ]:
        named = ", ".join(missing[:_MOST_NAMED]) + (", …" if missing[_MOST_NAMED:] else "")
        counts += f" The means include rounds that lacked a relay: {named}."
    return f"{counts} {run.cause}" if run.cause else counts


def sinr_table(summary: RunSummary) -> TextTable:
    """Each algorithm's mean measured SINR beside the model's."""
    header = ["algorithm", "valid", "outage", "measured", "predicted", "ideal"]
    header.append("median |meas − ideal|")
    # A lab's true channels are unknown, so it has no ideal SINR.
    shown = [n for n in range(5 if summary.lab else 7) if n != 2 or summary.outages]
    notes = {"": "Means of dB values, ± the 95% interval of the mean."}

    def model(mean: Mean | None, rounds: int) -> str:
        if mean is None or mean.count == rounds:
            return mean_text(mean, interval=False)
        notes["†"] = "† Lacks the rounds for which the model had no channels or no gains."
        return mean_text(mean, interval=False, mark="†")

    def line(result: AlgorithmResult) -> list[str]:
        rounds, error_db = result.valid + result.failed, result.median_abs_measured_minus_ideal_db
        mark = "*" if result.biased_up else ""
        if result.failed:
            notes["failed"] = "Measured covers the valid rounds, and the model the failed ones too."
        if mark:
            notes["*"] = (
                "* Biased upwards: weaker bursts failed and are not in it, so a mean SINR with "
                "this mark is an upper bound. An outage is a burst that was too weak to measure."
            )
        return [
            result.algorithm,
            f"{result.valid}/{rounds}",
            str(result.outages),
            mean_text(result.measured, mark=mark),
            model(result.predicted_with_failed, rounds),
            model(result.ideal, rounds),
            level_text(error_db) + (" *" if mark and error_db is not None else ""),
        ]

    blocks = []
    for point in summary.points:
        lines = [line(result) for result in _at(summary, point)]
        if point.model_bound is not None:
            level = model(point.model_bound, point.rounds)
            lines.append([f"{BOUND} (model)", NONE, NONE, NONE, level, NONE, NONE])
            notes["bound"] = f"{BOUND} was not run: its bound is the model's, on the estimates."
        blocks.append((_heading(summary, point), [[cells[n] for n in shown] for cells in lines]))
    return TextTable("SINR (dB)", [header[n] for n in shown], blocks, list(notes.values()))


def gain_table(summary: RunSummary) -> TextTable:
    """Paired differences: over the best single relay, and from the model."""
    keep = slice(-1) if summary.lab else slice(None)

    def line(result: AlgorithmResult) -> list[str]:
        means = (
            result.gain_over_best_single,
            result.measured_minus_predicted,
            result.measured_minus_ideal,
        )
        return [result.algorithm, *(mean_text(mean, sign="+") for mean in means)][keep]

    note = "The gain over the best single relay is measured, and paired round by round."
    if summary.gain_basis == "model":
        note = (
            "The gain over the best single relay is the model's, on the estimated channels. "
            "Add best-single to the algorithms to measure it."
        )
    gain = f"gain over best relay ({summary.gain_basis})"
    header = ["algorithm", gain, "measured − predicted", "measured − ideal"][keep]
    notes = [note, *_outage_note(summary)]
    return TextTable("Gain, and gap to the model (dB)", header, _blocks(summary, line), notes)


def breakdown_table(summary: RunSummary) -> TextTable:
    """The mean parts of the gap between measured and predicted SINR, and their cause."""

    def line(result: AlgorithmResult) -> list[str]:
        account = result.account
        parts = (account.drift_db, account.estimation_db, account.clipping_db)
        cause = account.diagnosis or account.cause
        return [
            result.algorithm + (" *" if result.outages and result.valid else ""),
            *(
                level_text(part, "+")
                for part in (*parts, account.unexplained_db, account.wander_db)
            ),
            _with_node(cause, account.node) if cause else NONE,
        ]

    header = ["algorithm", "drift", "estimation", "clipping", "unexplained", "(wander)", "cause"]
    title = "Breakdown of measured − predicted (dB)"
    notes = [*_outage_note(summary), *_breakdown_notes(summary)]
    return TextTable(title, header, _blocks(summary, line), notes, (0, 6))


def failure_table(summary: RunSummary) -> TextTable:
    """The failed measurements, by kind and node."""
    counts: Counter[tuple[str, str]] = Counter()
    reasons: dict[tuple[str, str], str] = {}
    for result in summary.results:
        for failures in result.failures:
            key = (failures.kind, failures.node or NONE)
            counts[key] += failures.count
            reasons.setdefault(key, failures.reason)
    lines = [[str(count), *key, reasons[key]] for key, count in counts.most_common()]
    header = ["count", "kind", "node", "first reason"]
    return TextTable("Failed measurements", header, [("", lines)], text_columns=(1, 2, 3))


def repeat_table(summary: RunSummary) -> TextTable:
    """How often a part of a round was done again, and why."""
    lines = [[str(r.count), r.part, r.kind, r.node or NONE, r.reason] for r in summary.repeats]
    header = ["count", "part", "kind", "node", "first reason"]
    notes = ["A part is repeated only after a fault, and never because its SINR was low."]
    if rest := sum(repeat.count for repeat in summary.repeats[_MOST_NAMED:]):
        notes.append(f"`compare --json` lists {counted(rest, 'more repeat')}.")
    blocks = [("", lines[:_MOST_NAMED])]
    return TextTable("Repeated after a fault", header, blocks, notes, (1, 2, 3, 4))


def timing_table(summary: RunSummary) -> TextTable | None:
    """How fresh each algorithm's gains were. None for a run that stores no times."""
    if all(result.median_age_s is None for result in summary.results):
        return None
    agreed = any(result.median_agreement_s is not None for result in summary.results)
    keep = slice(None) if agreed else slice(-1)

    def line(result: AlgorithmResult) -> list[str]:
        position = NONE if result.mean_position is None else f"{result.mean_position:.1f}"
        age, agreement = map(milliseconds, (result.median_age_s, result.median_agreement_s))
        return [result.algorithm, age, position, str(result.repeats), agreement][keep]

    header = ["algorithm", "median age (ms)", "mean position", "repeats", "median agreement (ms)"]
    note = (
        "The age runs from the newest sounding to the data burst. The position is the algorithm's "
        "turn within a round, from 0."
    )
    return TextTable("Timing", header[keep], _blocks(summary, line), [note])


def diagnosis_heading(diagnosis: Diagnosis) -> str:
    """Such as "iq-image at relay2 (snr_db = 40)"."""
    where = f" at {diagnosis.node}" if diagnosis.node else ""
    when = f" ({point_label(diagnosis.point)})" if diagnosis.point else ""
    return f"{diagnosis.cause}{where}{when}"


def _outage_note(summary: RunSummary) -> list[str]:
    return ["* Lacks the rounds with an outage."] if summary.outages and summary.valid else []


def _breakdown_notes(summary: RunSummary) -> list[str]:
    """Sentences on motion, phase noise, the relays that stepped, and the significant gaps."""
    notes = []
    if summary.moving:
        notes.append(
            "The paths change steadily. Drift is what their change cost, beyond any prediction."
        )
    if summary.wander_deg is not None:
        ends = summary.wander_ci95_deg
        interval = f" (95%: {ends[0]:.1f}° to {ends[1]:.1f}°)" if ends else ""
        notes.append(
            f"Each relay's phase noise is {summary.wander_deg:.1f}° rms in a burst{interval}. "
            "Its expected effect, (wander), is part of the unexplained rest."
        )
    else:
        why = "motion hides it" if summary.moving else "too few relays were sounded well"
        notes.append(f"Phase noise (wander) could not be estimated: {why}.")
    for drift in summary.drifts[:_MOST_NAMED]:
        size = f"{drift.median_abs_phase_deg:.0f}° and {drift.median_gain_db:+.1f} dB"
        note = (
            f"{' or '.join((drift.name, *drift.or_names))} drifted in {drift.rounds} of "
            f"{counted(summary.rechecked_rounds, 'round')}, by a median {size}."
        )
        notes.append(f"{note} The soundings cannot tell which." if drift.or_names else note)
    if len(summary.drifts) > _MOST_NAMED:
        notes.append(f"`compare --json` lists {len(summary.drifts) - _MOST_NAMED} more drifts.")
    if blind := summary.rounds - summary.rechecked_rounds:
        notes.append(f"Drift cannot be seen in {counted(blind, 'round')} without two soundings.")
    causes: Counter[str] = Counter()
    for result in summary.results:
        causes.update({_with_node(b.cause, b.node): b.count for b in result.account.causes})
    named = [f"{count} {cause}" for cause, count in causes.most_common(_MOST_NAMED)]
    if rest := causes.total() - sum(count for _, count in causes.most_common(_MOST_NAMED)):
        named.append(f"{rest} others")
    if named:
        which = "Measurements that clipped or have a significant gap, by its largest part"
        notes.append(f"{which}: {', '.join(named)}.")
    elif summary.valid:
        notes.append("No gap is larger than phase noise and measurement error can explain.")
    return notes


def _heading(summary: RunSummary, point: PointConditions) -> str:
    parts = [point_label(point.point)] if point.point else []
    if summary.lab and point.snr is not None:
        parts.append(f"measured SNR {point.snr.mean_db:.1f} dB")
        if levels := [f"{inr.mean_db:.1f}" if inr else NONE for inr in point.inr]:
            parts.append(f"INR {', '.join(levels)} dB")
    return "; ".join(parts)


def _at(summary: RunSummary, point: PointConditions) -> list[AlgorithmResult]:
    return [result for result in summary.results if result.point == point.point]


def _blocks(
    summary: RunSummary, line: Callable[[AlgorithmResult], list[str]]
) -> list[tuple[str, list[list[str]]]]:
    return [(point_label(p.point), list(map(line, _at(summary, p)))) for p in summary.points]


def _with_node(cause: str, node: str | None) -> str:
    return f"{cause} ({node})" if node else cause
