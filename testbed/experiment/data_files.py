"""A run's own copies of the files that its scenario names: channels, and the user's waveform.

A run plays from its copies, so it resumes whatever has become of the originals.
"""

import shutil
from pathlib import Path

from testbed.files.sigmf import write_recording
from testbed.scenario.schema import FILE_KEYS, Scenario
from testbed.scenario.sweep import Point, scenario_at, value_of, with_value
from testbed.scenario.waveform import read_waveform

_WAVEFORM = "loop.waveform"


class DataFiles:
    """Finds each file in the run's `folder`, or else in the folder of the run that it replays."""

    def __init__(self, scenario: Scenario, folder: Path, replayed: Path | None = None) -> None:
        self._scenario, self._folder = scenario, folder
        self._folders = [folder] if replayed is None else [folder, replayed]

    def scenario_at(self, point: Point) -> Scenario:
        """The scenario in force at a point, naming the copy of each file that has one."""
        here = scenario_at(self._scenario, point)
        for key in self._keys():
            here = with_value(here, key, str(self._best(key, value_of(here, key))))
        return here

    def copy_all(self) -> None:
        """Make the copies that the run's folder lacks. Each gets its name only when it is whole."""
        for key in self._keys():
            for original in self._originals(key):
                own = self._folder / self._name(key, original)
                if own.exists():
                    continue
                source = self._best(key, original)
                if key == _WAVEFORM:
                    self._copy_waveform(source, own)
                else:
                    Path(shutil.copyfile(source, self._folder / ".copying")).replace(own)

    def _copy_waveform(self, source: Path, own: Path) -> None:
        # A recording can be several files, so the copy is written anew as SigMF.
        samples, rate_hz = read_waveform(source)
        radio = self._scenario.radio
        own.with_suffix(".sigmf-data").unlink(missing_ok=True)
        write_recording(
            own.with_suffix(""),
            samples,
            rate_hz or radio.sample_rate_hz,
            radio.carrier_hz or 0.0,
            f"The wanted source's waveform, from {source.name}",
        )

    def _keys(self) -> list[str]:
        """The keys that name a file which the run uses. A lab uses none of [sim]."""
        keys = (_WAVEFORM,) if self._scenario.is_lab else FILE_KEYS
        return [key for key in keys if value_of(self._scenario, key)]

    def _originals(self, key: str) -> tuple[str, ...]:
        return self._scenario.sweep.keys.get(key) or (value_of(self._scenario, key),)

    def _name(self, key: str, original: str) -> str:
        """Such as channels.npz, and channels-2.npz for the second file of a sweep."""
        number = self._originals(key).index(original) + 1
        suffix = ".sigmf-meta" if key == _WAVEFORM else Path(original).suffix
        return f"{key.partition('.')[2]}{f'-{number}' if number > 1 else ''}{suffix}"

    def _best(self, key: str, original: str) -> Path:
        copies = (folder / self._name(key, original) for folder in self._folders)
        return next((copy for copy in copies if copy.exists()), Path(original))
