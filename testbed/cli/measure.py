"""`relaybeam measure`: the SINR of a known waveform in a recording."""

import dataclasses
import json
import re
import sys
from pathlib import Path

import click

from testbed.recordings.measure import NoSignal, RecordingSinr
from testbed.recordings.measure_files import MeasureOptions, measure_files


def _sample_range(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> tuple[int, int | None]:
    match = re.fullmatch(r"([0-9]{0,18}):([0-9]{0,18})", text or ":")
    if not match:
        raise click.BadParameter("give two sample numbers, such as 0:8192. Either may be left out.")
    return int(match[1] or 0), int(match[2]) if match[2] else None


@click.command("measure")
@click.argument("recording", type=click.Path(path_type=Path))
@click.option(
    "--reference",
    required=True,
    type=click.Path(path_type=Path),
    help="The waveform that was sent, looped or once, in any form that RECORDING may have.",
)
@click.option(
    "--datatype",
    metavar="T",
    help="The type of raw samples whose file name does not give it: cf32, cs16, cs8, cu8, or any "
    "SigMF type.",
)
@click.option("--reference-datatype", metavar="T", help="The reference's type, if it differs.")
@click.option("--sample-rate-hz", type=float, metavar="R", help="For files that give no rate.")
@click.option(
    "--samples", callback=_sample_range, metavar="FIRST:STOP", help="Measure only this part."
)
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Draw the burst's place, spectrum and constellation into a .png, .pdf or .svg file.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def command(
    recording: Path,
    reference: Path,
    datatype: str | None,
    reference_datatype: str | None,
    sample_rate_hz: float | None,
    samples: tuple[int, int | None],
    plot: Path | None,
    as_json: bool,
) -> None:
    """Measure the SINR of a known waveform in RECORDING: SigMF, raw IQ, WAV, .npy or .mat.

    The figure is per sample: the fitted waveform's power over that of everything else, over the
    whole recording. The exit status is 1 when the waveform is not there.
    """
    options = MeasureOptions(datatype, reference_datatype, sample_rate_hz, *samples)
    assumptions = []

    def note(assumption: str) -> None:
        assumptions.append(assumption)
        click.echo(f"Note: {assumption}", err=True)

    try:
        result = measure_files(
            recording, reference, options, plot=plot, progress=_SearchProgress(), note=note
        )
    except NoSignal as error:
        if as_json:
            nothing = dict.fromkeys(field.name for field in dataclasses.fields(RecordingSinr))
            known = {"warnings": [], "assumptions": assumptions, "per": "sample"}
            click.echo(json.dumps(nothing | known | {"reason": str(error)}))
        raise
    if as_json:
        document = dataclasses.asdict(result) | {"per": "sample", "reason": None}
        click.echo(json.dumps(document, allow_nan=False))
    else:
        click.echo(_describe(result))
    for warning in result.warnings:
        click.echo(f"Warning: {warning}", err=True)


class _SearchProgress:
    """Shows how far the search is: in one line on a terminal, and in ten lines in a log."""

    def __init__(self) -> None:
        self._step = 1 if sys.stderr.isatty() else 10
        self._shown = -1

    def __call__(self, done: int, total: int) -> None:
        percent = 100 * done // total // self._step * self._step
        if percent > self._shown:
            self._shown = percent
            end = "\r" if self._step == 1 and done < total else "\n"
            click.echo(f"Searching {total} samples: {percent}%{end}", nl=False, err=True)


def _describe(result: RecordingSinr) -> str:
    low, high = result.ci95_db
    lines = {"SINR per sample": f"{result.sinr_db:.2f} dB (95%: {low:.2f} to {high:.2f})"}
    if result.burst_sinr_db is not None:
        lines["  in the burst alone"] = f"{result.burst_sinr_db:.2f} dB"
    lines["Delay"] = f"{result.delay_samples:z.2f} samples"
    lines["Frequency offset"] = f"{result.cfo_hz:z.2f} Hz"
    lines["Reference"] = "looped" if result.looped else "sent once"
    return "\n".join(f"{name:<22}{value}" for name, value in lines.items())
