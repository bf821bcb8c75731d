"""Chooses the figures of a run's report. Each is bounded in size, however long the run."""

from collections.abc import Iterator, Sequence

from testbed.analysis import health
from testbed.analysis.rows import MeasurementRow
from testbed.analysis.summary import RunSummary
from testbed.report import burst_figures, health_figures, mean_figures, network_figures
from testbed.report.drawing import Plot, series_of
from testbed.runs.records import ABSENT, Round
from testbed.runs.store import Run


def plots(
    run: Run, rows: Sequence[MeasurementRow], summary: RunSummary, rounds: Sequence[Round] = ()
) -> Iterator[Plot]:
    """The figures that the run has data for. Those on health come from the sample of `rounds`."""
    series = series_of(rows, summary)
    if any(
        r.measured or r.ideal or (summary.lab and r.predicted_with_failed) for r in summary.results
    ):
        swept = summary.points[0].point.keys() - {ABSENT}
        yield (mean_figures.sweep if swept else mean_figures.means)(series, summary)
    if any(row.steps for row in rows):
        yield mean_figures.learning(series, summary)
    if summary.valid:
        yield burst_figures.against_predicted(series)
    if rows:
        yield burst_figures.over_time(series)
    if summary.valid:
        yield burst_figures.distributions(series)
        if any(row.age_s is not None for one in series for row in one.valid):
            yield burst_figures.against_age(series, summary.lab)
        yield network_figures.breakdown(series)
        yield network_figures.relays(series, summary)
    if residuals := health.convergence(run, rounds):
        yield network_figures.agreement(residuals)
    if any(row.bits for one in series for row in one.valid):
        yield burst_figures.bit_errors(series, run)
        yield burst_figures.constellations(series, run)
    if nodes := health.node_health(run, rounds):
        yield health_figures.nodes_over_time(nodes, [record.index for record in rounds])
    if spectrum := health.spectrum_db(rounds):
        yield health_figures.spectrum(*spectrum)
