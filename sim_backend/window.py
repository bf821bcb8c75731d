"""One receive window: noise, and the bursts that reach it through their channels.

A window is `count` samples from `start`, on the radio's own sample count. Its field is the signal
at the antenna, held in columns of COLUMN samples as resampling.py describes.
"""

import math

import numpy as np

from nodes.radio import Samples
from sim_backend.channels import LinkChannel
from sim_backend.host_faults import surviving_samples, timestamp
from sim_backend.outside import add_outside_bursts
from sim_backend.resampling import COLUMN, REACH, resample
from sim_backend.station import SentBurst, Station

# Radios whose sample rates differ by more than this ratio do not hear each other.
_MOST_STRETCH = 1e-3
_FROM_MIDDLE = np.arange(COLUMN)[:, None] - (COLUMN - 1) / 2


class ReceiveWindow:
    """The samples that a radio has asked for. Bursts are added one by one, as they become known."""

    def __init__(self, station: Station, start: int, count: int, round_start_s: float) -> None:
        radio = station.hardware
        self.station, self.start, self.count = station, start, count
        self.start_s = radio.antenna_time(start, "rx")
        self.end_s = radio.antenna_time(start + count, "rx")
        self.faults = station.faults("rx", (self.start_s + self.end_s) / 2)
        self.timestamp = timestamp(radio, start, count)
        self._round_start_s = round_start_s
        self._error = radio.oscillator.error_at(self.start_s)
        self._ticks_per_s = radio.sample_rate_hz * (1 + self._error)
        self._surviving = surviving_samples(radio, start, count)
        self._span = count if self._surviving is None else int(self._surviving[-1]) + 1
        self._columns = math.ceil(self._span / COLUMN)
        self._field: Samples | None = None  # at the antenna, in columns

    def reached_by(self, sender: Station, burst: SentBurst) -> bool:
        """Whether a burst or its tail reaches this window.

        One that starts after the window never counts, because it may not be known in time.
        """
        if burst.start_s >= self.end_s or sender not in self.station.hears:
            return False
        echoes = self.station.hears[sender].echo_filter(sender.hardware.sample_rate_hz)
        tail = REACH + (0 if echoes is None else echoes.size)
        return burst.end_s + tail / self._ticks_per_s > self.start_s

    def prepare(self) -> Samples:
        """Make all that does not depend on bursts: thermal noise, and carriers that never stop."""
        if self._field is None:
            radio = self.station.hardware
            noise = radio.thermal_noise(self.start, self._columns * COLUMN)
            if step_db := self.faults.get("noise-step"):
                noise *= 10 ** (step_db / 20)
            self._field = noise.reshape(COLUMN, self._columns)
            middles = np.arange((COLUMN - 1) / 2, self._columns * COLUMN, COLUMN)
            self._times_s = self.start_s + middles / self._ticks_per_s
            self._in_round_s = self._times_s - self._round_start_s
            self._own_phase = radio.phase(self._times_s, "rx")
            for sender, channel in self.station.hears.items():
                idle = sender.hardware.idle_carrier, sender.hardware.profile.idle_carrier_offset_hz
                for level, offset_hz in (idle, (sender.held, 0.0)):
                    if level:
                        self._add_carrier(sender, channel, level, offset_hz)
        return self._field

    def add(self, sender: Station, burst: SentBurst) -> None:
        """Add one burst, on this radio's sample clock."""
        radio, channel = sender.hardware, self.station.hears[sender]
        rate_hz = radio.sample_rate_hz * (1 + radio.oscillator.error_at(self.start_s))
        stretch = rate_hz / self._ticks_per_s - 1
        if abs(stretch) > _MOST_STRETCH:
            return
        samples, begins = burst.samples, (burst.start_s - self.start_s) * self._ticks_per_s
        if sender.held:  # it is in the window throughout, but the burst takes its place
            samples = samples - sender.held * radio.tx_amplitude
        if (echoes := channel.echo_filter(radio.sample_rate_hz)) is not None:
            samples = np.convolve(samples, echoes).astype(np.complex64, copy=False)
            begins -= REACH / (1 + stretch)
        ends = begins + samples.size / (1 + stretch)
        first = max(0, math.floor((begins - REACH) / COLUMN))
        last = min(self._columns, math.ceil((ends + REACH) / COLUMN))
        if first < last:
            position = (first * COLUMN - begins) * (1 + stretch)
            self._mix_in(sender, channel, resample(samples, position, last - first, stretch), first)

    def samples(self) -> Samples:
        """What the host gets, with the bursts that have been added so far."""
        radio = self.station.hardware
        field = self.prepare().T.flatten()[: self._span]
        add_outside_bursts(field, radio, self.start_s)
        if self._surviving is not None:
            field = field[self._surviving]
        return radio.sample(field, self.faults.get("gain-step", 0.0))

    def _add_carrier(
        self, sender: Station, channel: LinkChannel, level: complex, offset_hz: float
    ) -> None:
        radio = sender.hardware
        if (echoes := channel.echo_filter(radio.sample_rate_hz)) is not None:
            cycles = offset_hz / radio.sample_rate_hz * (np.arange(echoes.size) - REACH)
            level *= complex(echoes @ np.exp(-2j * np.pi * cycles))
        carrier = np.full((COLUMN, self._columns), level * radio.tx_amplitude, np.complex64)
        self._mix_in(sender, channel, carrier, 0, offset_hz)

    def _mix_in(
        self,
        sender: Station,
        channel: LinkChannel,
        signal: Samples,
        first: int,
        offset_hz: float = 0.0,
    ) -> None:
        """Add columns from `first` on, through the channel and the two radios' oscillators."""
        field, columns = self.prepare(), slice(first, first + signal.shape[1])
        there, here = sender.hardware, self.station.hardware
        offset_hz += there.carrier_hz - here.carrier_hz + channel.shift_hz
        steady_hz = offset_hz + there.carrier_hz * there.error - here.carrier_hz * here.error
        if abs(steady_hz) > here.sample_rate_hz / 2:
            return
        in_round_s = self._in_round_s[columns]
        phase = there.phase(self._times_s[columns], "tx") - self._own_phase[columns]
        phase += 2 * math.pi * steady_hz * in_round_s
        turns = np.exp(1j * phase) * channel.envelope(in_round_s)
        signal *= turns.astype(np.complex64)
        # Within a column only the frequency offset counts, as it is now with its drift.
        offset_hz += there.carrier_hz * there.oscillator.error_at(self.start_s)
        offset_hz -= here.carrier_hz * self._error
        down = np.exp(2j * math.pi * offset_hz / self._ticks_per_s * _FROM_MIDDLE) * channel.scale
        signal *= down.astype(np.complex64)
        field[:, columns] += signal
