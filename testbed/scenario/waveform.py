"""The samples of `loop.waveform`, which the wanted source sends in place of modulated symbols."""

from pathlib import Path

from nodes.dsp.waveform import check_waveform
from nodes.errors import InputError
from nodes.messages import MAX_SAMPLES
from nodes.radio import Samples
from testbed.files.recordings import read_recording
from testbed.scenario.schema import Scenario
from testbed.scenario.toml_text import BadKey


def read_waveform(path: Path) -> tuple[Samples, float | None]:
    """A recording's samples as complex64, and its sample rate if it states one."""
    recording = read_recording(path, max_samples=MAX_SAMPLES)
    return recording.samples, recording.sample_rate_hz


def check_waveform_file(scenario: Scenario) -> None:
    """Refuse a waveform that cannot be read, or that this scenario could not send as it is."""
    if (path := scenario.loop.waveform) is None:
        return
    try:
        samples, rate_hz = read_waveform(Path(path))
    except InputError as error:
        raise BadKey("loop.waveform", f"cannot be used. {error}") from None
    radio = scenario.radio
    if rate_hz is not None and abs(rate_hz / radio.sample_rate_hz - 1) > 1e-6:
        raise BadKey(
            "loop.waveform",
            f"was made at {rate_hz:.10g} S/s, but radio.sample_rate_hz is "
            f"{radio.sample_rate_hz:.10g}. Resample {path}, or set the radios to its rate.",
        )
    loudest_dbfs = max(scenario.sweep.source_level_dbfs, default=radio.source_level_dbfs)
    try:
        check_waveform(samples, scenario.loop.data_symbols, loudest_dbfs)
    except InputError as error:
        raise BadKey("loop.waveform", f"cannot be sent. {path}: {error}") from None
