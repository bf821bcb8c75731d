"""A summary as tables and sentences of plain text, which the terminal and the page both show."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import PurePath

from testbed.analysis.gap_breakdown import LEAST_GAP_DB
from testbed.analysis.means import Mean
from testbed.analysis.pairing import PairedSummary
from testbed.analysis.summary import Conditions, Result, Summary
from testbed.beamforming.algorithms import BOUND
from testbed.runs.records import point_label
from testbed.runs.store import Run

_NONE = "–"
_MOST_NAMED = 8
_BASES = {
    "replay": "one run is a replay of the other",
    "same-original": "both are replays of one run",
    "same-run": "both are the same run",
    "same-channels": "both had the same true channels and powers",
}


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    blocks: Sequence[tuple[str, Sequence[Sequence[str]]]]  # a heading or "", and its lines
    notes: Sequence[str] = ()
    text_columns: Sequence[int] = (0,)  # the rest hold numbers


def origin(run: Run) -> str:
    """Where the numbers came from. Of a lab, only what its nodes said of themselves is known."""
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
    if not hardware:
        return "Lab scenario. No node reported a radio."
    drivers = "; ".join(
        f"{len(kinds)} × driver {driver} ({', '.join(sorted(set(kinds))[:_MOST_NAMED])}"
        f"{', …' if len(set(kinds)) > _MOST_NAMED else ''})"
        for driver, kinds in hardware.items()
    )
    opening = "Simulated radios in a lab scenario" if run.simulated else "Lab scenario"
    return f"{opening}. The nodes reported {drivers}."


def state(run: Run, summary: Summary) -> str:
    counts = (
        f"{run.status.capitalize()}: {_count(summary.rounds, 'round')}, "
        f"{summary.valid} valid and {summary.failed} failed measurements."
    )
    if missing := [f"{name} in {_count(n, 'round')}" for name, n in summary.missing_relays.items()]:
        named = ", ".join(missing[:_MOST_NAMED]) + (", …" if missing[_MOST_NAMED:] else "")
        counts += f" The means include rounds that lacked a relay: {named}."
    return f"{counts} {run.cause}" if run.cause else counts


def sinr_table(summary: Summary) -> Table:
    # A lab has no truth, so no ideal.
    keep = slice(-2) if summary.lab else slice(None)

    def line(result: Result) -> list[str]:
        return [
            result.algorithm,
            f"{result.valid}/{result.valid + result.failed}",
            _mean(result.measured) + (" *" if result.biased_up else ""),
            _mean(result.predicted, interval=False),
            _mean(result.ideal, interval=False),
            _level(result.median_abs_measured_minus_ideal_db),
        ][keep]

    def bound(point: Conditions) -> list[list[str]]:
        if point.model_bound is None:
            return []
        level = _mean(point.model_bound, interval=False)
        return [[f"{BOUND} (model)", _NONE, _NONE, level, _NONE, _NONE][keep]]

    notes = ["Means of dB values over the valid rounds, ± the 95% interval of the mean."]
    if any(point.model_bound for point in summary.points):
        notes.append(f"{BOUND} was not run: its bound is the model's, on the estimated channels.")
    if any(result.biased_up for result in summary.results):
        notes.append(
            "* Biased upwards: weaker bursts failed and are not in this mean. "
            "Predicted and ideal leave out the same rounds."
        )
    header = ["algorithm", "valid", "measured", "predicted", "ideal", "median |meas − ideal|"]
    blocks = [
        (_heading(summary, point), [*map(line, _at(summary, point)), *bound(point)])
        for point in summary.points
    ]
    return Table("SINR (dB)", header[keep], blocks, notes)


def gain_table(summary: Summary) -> Table:
    keep = slice(-1) if summary.lab else slice(None)

    def line(result: Result) -> list[str]:
        means = (
            result.gain_over_best_single,
            result.measured_minus_predicted,
            result.measured_minus_ideal,
        )
        return [result.algorithm, *(_mean(mean, sign="+") for mean in means)][keep]

    note = "The gain over the best single relay is measured, and paired round by round."
    if summary.gain_basis == "model":
        note = (
            "The gain over the best single relay is the model's, on the estimated channels. "
            "Add best-single to the algorithms to measure it."
        )
    gain = f"gain over best relay ({summary.gain_basis})"
    header = ["algorithm", gain, "measured − predicted", "measured − ideal"][keep]
    return Table("Gain, and gap to the model (dB)", header, _blocks(summary, line), [note])


def account_table(summary: Summary) -> Table:
    def line(result: Result) -> list[str]:
        account = result.account
        parts = (account.drift_db, account.estimation_db, account.clipping_db)
        return [
            result.algorithm,
            *(_level(part, "+") for part in (*parts, account.unexplained_db, account.wander_db)),
            _blame(account.cause, account.node) if account.cause else _NONE,
        ]

    header = ["algorithm", "drift", "estimation", "clipping", "unexplained", "(wander)", "cause"]
    title = "Account of measured − predicted (dB)"
    return Table(title, header, _blocks(summary, line), _account_notes(summary), (0, 6))


def failure_table(summary: Summary) -> Table:
    counts: Counter[tuple[str, str]] = Counter()
    reasons: dict[tuple[str, str], str] = {}
    for result in summary.results:
        for failures in result.failures:
            key = (failures.kind, failures.node or _NONE)
            counts[key] += failures.count
            reasons.setdefault(key, failures.reason)
    lines = [[str(count), *key, reasons[key]] for key, count in counts.most_common()]
    header = ["count", "kind", "node", "first reason"]
    return Table("Failed measurements", header, [("", lines)], text_columns=(1, 2, 3))


def paired_table(first: Run, second: Run, summary: PairedSummary) -> Table:
    blocks: dict[str, list[list[str]]] = {}
    for result in summary.results:
        name = result.algorithm
        if result.first_algorithm != name:
            name = f"{name} less {result.first_algorithm}"
        blocks.setdefault(point_label(result.point), []).append(
            [
                name,
                f"{result.valid}/{result.pairs}",
                _mean(result.first_measured, interval=False),
                _mean(result.second_measured, interval=False),
                _mean(result.measured_difference, sign="+"),
                _mean(result.predicted_difference, sign="+"),
            ]
        )
    notes = [
        f"{_count(summary.paired_rounds, 'round')} paired, since {_BASES[summary.basis]}. "
        "Differences are the second less the first, where both are valid, ± the 95% interval."
    ]
    failed = [sum(r.first_failed for r in summary.results)]
    failed.append(sum(r.second_failed for r in summary.results))
    if any(failed):
        notes.append(
            f"Pairs lost to a failure: {failed[0]} in the first, {failed[1]} in the second."
        )
    if summary.unlike_rounds:
        notes.append(
            f"In {_count(summary.unlike_rounds, 'round')} one run lacked a relay that the other "
            "had, and the differences include that."
        )
    if summary.first_unpaired_rounds or summary.second_unpaired_rounds:
        notes.append(
            f"Rounds without a partner: {summary.first_unpaired_rounds} in the first, "
            f"{summary.second_unpaired_rounds} in the second."
        )
    shown = {*second.scenario.algorithms, *(r.first_algorithm for r in summary.results)}
    if left := [name for name in first.scenario.algorithms if name not in shown]:
        notes.append(f"Only in the first run: {', '.join(left)}.")
    header = ["algorithm", "valid", "first", "second", "difference", "predicted difference"]
    return Table("Measured SINR (dB)", header, list(blocks.items()), notes)


def _account_notes(summary: Summary) -> list[str]:
    notes = ["Wander could not be estimated: too few relays were well seen in two soundings."]
    if summary.wander_deg is not None and summary.wander_ci95_deg is not None:
        low, high = summary.wander_ci95_deg
        notes = [
            f"Each relay's phase wanders by {summary.wander_deg:.1f}° rms in a burst "
            f"(95%: {low:.1f}° to {high:.1f}°). Its expected effect, (wander), is part of "
            "the unexplained rest."
        ]
    for drift in summary.drifts[:_MOST_NAMED]:
        size = f"{drift.median_abs_phase_deg:.0f}° and {drift.median_gain_db:+.1f} dB"
        note = (
            f"{' or '.join((drift.name, *drift.or_names))} drifted in {drift.rounds} of "
            f"{_count(summary.rechecked_rounds, 'round')}, by a median {size}."
        )
        notes.append(f"{note} The soundings cannot tell which." if drift.or_names else note)
    if len(summary.drifts) > _MOST_NAMED:
        notes.append(f"`compare --json` lists {len(summary.drifts) - _MOST_NAMED} more drifts.")
    if blind := summary.rounds - summary.rechecked_rounds:
        notes.append(f"Drift cannot be seen in {_count(blind, 'round')} without two soundings.")
    causes: Counter[str] = Counter()
    for result in summary.results:
        causes.update({_blame(b.cause, b.node): b.count for b in result.account.causes})
    named = [f"{count} {cause}" for cause, count in causes.most_common(_MOST_NAMED)]
    if rest := causes.total() - sum(count for _, count in causes.most_common(_MOST_NAMED)):
        named.append(f"{rest} others")
    if named:
        notes.append(f"Measurements that clipped or have a significant gap: {', '.join(named)}.")
    elif summary.valid:
        notes.append("No gap is larger than wander and measurement error can explain.")
    worst_db = min((result.account.wander_db or 0.0 for result in summary.results), default=0.0)
    if worst_db <= -LEAST_GAP_DB:
        notes.append(
            f"Wander alone is expected to cost up to {-worst_db:.1f} dB. "
            "A shorter loop.forward_delay_s, or better references, would cut that."
        )
    return notes


def _heading(summary: Summary, point: Conditions) -> str:
    parts = [point_label(point.point)] if point.point else []
    if summary.lab and point.snr is not None:
        parts.append(f"measured SNR {point.snr.mean_db:.1f} dB")
        if levels := [f"{inr.mean_db:.1f}" if inr else _NONE for inr in point.inr]:
            parts.append(f"INR {', '.join(levels)} dB")
    return "; ".join(parts)


def _at(summary: Summary, point: Conditions) -> list[Result]:
    return [result for result in summary.results if result.point == point.point]


def _blocks(
    summary: Summary, line: Callable[[Result], list[str]]
) -> list[tuple[str, list[list[str]]]]:
    return [(point_label(p.point), list(map(line, _at(summary, p)))) for p in summary.points]


def _blame(cause: str, node: str | None) -> str:
    return f"{cause} ({node})" if node else cause


def _level(level_db: float | None, sign: str = "") -> str:
    return _NONE if level_db is None else f"{level_db:{sign}z.2f}"


def _mean(mean: Mean | None, *, sign: str = "", interval: bool = True) -> str:
    if mean is None:
        return _NONE
    text = _level(mean.mean_db, sign)
    if interval and mean.ci95_db is not None:
        text += f" ± {mean.ci95_db[1] - mean.mean_db:.2f}"
    return text


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
