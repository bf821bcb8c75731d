"""`relaybeam measure`: the SINR of a known waveform in a SigMF recording."""

import dataclasses
import json
from pathlib import Path

import click

from testbed.recordings.measure import Measured, NoSignal, measure_files


@click.command("measure")
@click.argument("recording", type=click.Path(path_type=Path))
@click.option(
    "--reference",
    required=True,
    type=click.Path(path_type=Path),
    help="The waveform that was sent, looped or once, as SigMF.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
def command(recording: Path, reference: Path, as_json: bool) -> None:
    """Measure the SINR of a known waveform in RECORDING, a SigMF pair or archive.

    The figure is per sample: the fitted waveform's power over that of everything else, over the
    whole recording. The exit status is 1 when the waveform is not there.
    """
    try:
        result = measure_files(recording, reference)
    except NoSignal as error:
        if as_json:
            nothing = dict.fromkeys(field.name for field in dataclasses.fields(Measured))
            click.echo(
                json.dumps(nothing | {"warnings": [], "per": "sample", "reason": str(error)})
            )
        raise
    if as_json:
        document = dataclasses.asdict(result) | {"per": "sample", "reason": None}
        click.echo(json.dumps(document, allow_nan=False))
    else:
        click.echo(_describe(result))
    for warning in result.warnings:
        click.echo(f"Warning: {warning}", err=True)


def _describe(result: Measured) -> str:
    low, high = result.ci95_db
    lines = {"SINR per sample": f"{result.sinr_db:.2f} dB (95%: {low:.2f} to {high:.2f})"}
    if result.burst_sinr_db is not None:
        lines["  in the burst alone"] = f"{result.burst_sinr_db:.2f} dB"
    lines["Delay"] = f"{result.delay_samples:z.2f} samples"
    lines["Frequency offset"] = f"{result.cfo_hz:z.2f} Hz"
    lines["Reference"] = "looped" if result.looped else "sent once"
    return "\n".join(f"{name:<22}{value}" for name, value in lines.items())
