"""What `relaybeam doctor` found, as text for a terminal and as JSON."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import click

from nodes.messages import printable
from testbed.analysis.causes import Diagnosis
from testbed.control.checkup import EVERY_NODE, CheckResult

_WIDTH = 100
# The summary's two parts are cut to these lengths, so that any lab fits 45 lines.
_MAX_ROWS, _MAX_ADVICE_LINES = 14, 20
_COLOURS = {"ok": "green", "problem": "red", "warning": "yellow", "skipped": "yellow"}
# The heading of each column of the summary, by the check whose figure it shows.
_COLUMNS = {
    "radio": "radio",
    "noise floor": "noise floor",
    "clock": "clock error",
    "turnaround": "turnaround",
    "links": "worst SNR, CFO",
    "phase stability": "phase noise",
}


@dataclass(frozen=True)
class DoctorReport:
    """Every check's result. `simulated` is true if any radio was simulated."""

    results: Sequence[CheckResult]
    simulated: bool
    diagnoses: Sequence[Diagnosis] = ()  # of the trial rounds

    @property
    def diagnosed(self) -> list[CheckResult]:
        """Each diagnosis as a warning."""
        return [
            CheckResult(each.node or EVERY_NODE, each.cause, "warning", each.evidence, each.advice)
            for each in self.diagnoses
        ]

    def having(self, verdict: str) -> list[CheckResult]:
        return [result for result in self.results if result.verdict == verdict]

    @property
    def verdict(self) -> str:
        """One or two sentences that say whether the lab can be used."""
        problems = self.having("problem")
        warnings = len(self.having("warning")) + len(self.diagnoses)
        text = "No problem was found."
        if problems:
            text = f"{len(problems)} of the checks found a problem, at: {_names(problems)}."
        elif warnings:
            text = f"No problem was found, but see the warning{'s' * (warnings > 1)}."
        return f"{text} These were simulated radios." if self.simulated else text


def as_json(report: DoctorReport) -> dict[str, object]:
    """The document of `doctor --json`. A finding is "ok", "problem" or "skipped"."""

    def entry(result: CheckResult) -> dict[str, str]:
        node, check, verdict, detail = result.node, result.check, result.verdict, result.detail
        return {"node": node, "check": check, "verdict": verdict, "detail": detail}

    return {
        "simulated": report.simulated,
        "findings": [entry(result) for result in report.results if result.verdict != "warning"],
        "warnings": [entry(result) for result in report.having("warning")],
        "diagnoses": [
            {key: getattr(each, key) for key in ("cause", "node", "evidence", "advice")}
            for each in report.diagnoses
        ],
    }


def as_text(report: DoctorReport, *, details: bool) -> str:
    """The verdict, and then either every check or a summary that fits one screen."""
    colour = _COLOURS["problem" if report.having("problem") else "ok"]
    verdict = click.style(textwrap.fill(report.verdict, _WIDTH), fg=colour, bold=True)
    if details:
        return "\n".join([verdict, "", *_every_check([*report.results, *report.diagnosed])])
    others = [
        result.detail
        for result in report.results
        if result.verdict in ("ok", "skipped") and result.node in (EVERY_NODE, "this host")
    ]
    closing = textwrap.wrap(" ".join([*others, "--details shows every check."]), _WIDTH)
    parts = [verdict], _advice(report), _table(report.results), closing
    return "\n\n".join("\n".join(part) for part in parts if part)


def _names(results: Sequence[CheckResult]) -> str:
    names = (result.node for result in results)
    nodes = list(dict.fromkeys("the lab as a whole" if n == EVERY_NODE else n for n in names))
    more = f" and {len(nodes) - _MAX_ROWS} more" if len(nodes) > _MAX_ROWS else ""
    return ", ".join(nodes[:_MAX_ROWS]) + more


def _advice(report: DoctorReport) -> list[str]:
    """The problems, diagnoses and warnings. Nodes that need the same fix share one entry."""
    groups: dict[tuple[str, str, str], list[CheckResult]] = {}
    for result in (*report.having("problem"), *report.diagnosed, *report.having("warning")):
        key = result.verdict, result.check, result.fix or result.observed
        groups.setdefault(key, []).append(result)
    lines: list[str] = []
    for shown, ((verdict, check, _), group) in enumerate(groups.items()):
        first, nodes = group[0], _names(group)
        whose = f"{first.node}: " if len({result.observed for result in group}) > 1 else ""
        text = printable(f"{verdict.capitalize()} at {nodes} ({check}). {whose}{first.detail}")
        entry = textwrap.wrap(text, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)
        if lines and len(lines) + len(entry) > _MAX_ADVICE_LINES:
            return [*lines, f"And {len(groups) - shown} more, which --details shows."]
        lines += entry
    return lines


def _table(results: Sequence[CheckResult]) -> list[str]:
    """One row of figures for each node. A long table keeps the nodes that have a problem."""
    nodes = list(dict.fromkeys(result.node for result in results if result.check == "reachable"))
    failing = {result.node for result in results if result.verdict == "problem"}
    kept = sorted(nodes, key=lambda node: node not in failing)[:_MAX_ROWS]
    cells = {
        (result.node, result.check): printable(result.figure) + "!" * (result.verdict == "problem")
        for result in results
        if result.figure
    }
    checks = [check for check in _COLUMNS if any((node, check) in cells for node in kept)]
    rows = [["node", "state", *(_COLUMNS[check] for check in checks)]]
    for node in (node for node in nodes if node in kept):
        figures = (cells.get((node, check), "-") for check in checks)
        rows.append([node, "problem" if node in failing else "ok", *figures])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if len(kept) < len(nodes):
        lines.append(f"And {len(nodes) - len(kept)} more nodes.")
    return lines


def _every_check(results: Sequence[CheckResult]) -> list[str]:
    lines, indent = [], " " * 28
    nodes = dict.fromkeys(result.node for result in results)
    for node in sorted(nodes, key=lambda node: node == EVERY_NODE):
        lines.append(click.style(node, bold=True))
        for result in (each for each in results if each.node == node):
            text = textwrap.fill(
                printable(result.detail), _WIDTH, initial_indent=indent, subsequent_indent=indent
            )
            verdict = click.style(f"{result.verdict:8}", fg=_COLOURS[result.verdict])
            lines.append(f"  {verdict} {result.check:16} {text.lstrip()}")
    return lines
