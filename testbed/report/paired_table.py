"""The table that sets one run against another."""

from testbed.analysis.pairing import PairedSummary
from testbed.report.text_table import TextTable, counted, mean_text
from testbed.runs.records import point_label
from testbed.runs.store import Run

_BASES = {
    "replay": "one run is a replay of the other",
    "same-original": "both are replays of one run",
    "same-run": "both are the same run",
    "same-channels": "both had the same true channels and powers",
}


def paired_table(first: Run, second: Run, summary: PairedSummary) -> TextTable:
    """Each algorithm's measured SINR in both runs, and the mean difference round by round."""
    blocks: dict[str, list[list[str]]] = {}
    for result in summary.results:
        name = result.algorithm
        if result.first_algorithm != name:
            name = f"{name} less {result.first_algorithm}"
        blocks.setdefault(point_label(result.point), []).append(
            [
                name,
                f"{result.valid}/{result.pairs}",
                mean_text(result.first_measured, interval=False),
                mean_text(result.second_measured, interval=False),
                mean_text(result.measured_difference, sign="+"),
                mean_text(result.predicted_difference, sign="+"),
            ]
        )
    notes = [
        f"{counted(summary.paired_rounds, 'round')} paired, since {_BASES[summary.basis]}. "
        "Differences are the second less the first, where both are valid, ± the 95% interval."
    ]
    failed = [sum(r.first_failed for r in summary.results)]
    failed.append(sum(r.second_failed for r in summary.results))
    if any(failed):
        notes.append(
            f"Pairs lost to a failure: {failed[0]} in the first, {failed[1]} in the second."
        )
    outages = [sum(r.first_outages for r in summary.results)]
    outages.append(sum(r.second_outages for r in summary.results))
    if any(outages):
        notes.append(
            f"* Lacks the pairs with an outage, a burst too weak to measure: {outages[0]} in the "
            f"first, {outages[1]} in the second. The difference flatters the run with more of them."
        )
    if summary.unlike_rounds:
        notes.append(
            f"In {counted(summary.unlike_rounds, 'round')} one run lacked a relay that the other "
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
    return TextTable("Measured SINR (dB)", header, list(blocks.items()), notes)
