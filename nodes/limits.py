"""What an agent lets its radio radiate, whatever the controller says."""

from dataclasses import dataclass

import numpy as np

from nodes.radio import RadioFault, RadioSettings, Samples

# A queued burst cannot be called back, so none may end further ahead than this.
HORIZON_S = 4.0
# Rounding by a driver, in a gain that it reads back.
_GAIN_SLACK_DB = 0.01


@dataclass(frozen=True)
class Limits:
    """The limits on transmitting. Without a band and a highest gain, the agent only receives."""

    band_hz: tuple[float, float] | None = None
    max_tx_gain_db: float | None = None
    max_amplitude: float = 1.0  # of a complex sample, where full scale is 1

    def check(self, settings: RadioSettings) -> None:
        """Refuse settings, asked for or read back, that could radiate outside the limits."""
        if settings.role == "destination":
            return
        if self.band_hz is None or self.max_tx_gain_db is None:
            raise RadioFault(
                "refused",
                f"a {settings.role} transmits, but this agent may not. "
                "Start it with --band-hz LOW HIGH and --max-tx-gain-db",
            )
        low, high = (settings.carrier_hz + side * settings.sample_rate_hz for side in (-0.5, 0.5))
        if not self.band_hz[0] <= low < high <= self.band_hz[1]:
            raise RadioFault(
                "refused",
                f"the signal would span {low / 1e6:g} to {high / 1e6:g} MHz, outside this agent's "
                f"band of {self.band_hz[0] / 1e6:g} to {self.band_hz[1] / 1e6:g} MHz. "
                "Change radio.carrier_hz, or the agent's --band-hz if you may use that band",
            )
        if not settings.tx_gain_db <= self.max_tx_gain_db + _GAIN_SLACK_DB:
            raise RadioFault(
                "refused",
                f"a transmit gain of {settings.tx_gain_db:g} dB is over this agent's limit of "
                f"{self.max_tx_gain_db:g} dB. Lower tx_gain_db, or raise --max-tx-gain-db",
            )

    def confine(self, samples: Samples) -> tuple[Samples, float]:
        """The samples within the highest amplitude, and the share that had to be cut down."""
        size = np.abs(samples)
        peak = float(size.max())
        if not np.isfinite(peak):
            raise RadioFault("refused", "the burst holds samples that are not finite")
        if peak <= self.max_amplitude:
            return samples, 0.0
        # A hair under the limit, so that rounding cannot carry a sample over it.
        limit = np.float32(self.max_amplitude * (1 - 1e-6))
        return samples * (limit / np.maximum(size, limit)), float(np.mean(size > limit))
