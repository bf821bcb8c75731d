"""Builds what `compare --json` prints. A number that is not finite becomes null."""

import msgspec

from testbed.analysis.pairing import pair_runs
from testbed.analysis.rows import as_json
from testbed.analysis.summary import analyse
from testbed.runs.records import Status
from testbed.runs.store import Run

_WORST_FIRST: tuple[Status, ...] = ("failed", "interrupted", "running", "complete")


def run_document(run: Run) -> bytes:
    """One run's status, rows, summary and events."""
    rows, summary = analyse(run)
    return msgspec.json.encode(
        {
            "status": run.status,
            "cause": run.cause,
            "rows": [as_json(row, row.point) for row in rows],
            "summary": summary,
            "events": run.events,
        }
    )


def paired_document(first: Run, second: Run) -> bytes:
    """Two runs' paired rows and summary.

    Each row has the first run's values under the usual keys, so one script reads both forms.
    """
    pairs, summary = pair_runs(first, second)
    rows = []
    for pair in pairs:
        row = as_json(pair.first, pair.point) | msgspec.structs.asdict(pair)
        del row["first"]
        rows.append(row)
    return msgspec.json.encode(
        {
            "status": min(first.status, second.status, key=_WORST_FIRST.index),
            "runs": [
                {"run_id": run.run_id, "status": run.status, "simulated": run.simulated}
                for run in (first, second)
            ],
            "rows": rows,
            "summary": summary,
        }
    )
