"""Turns the model's network (testbed/beamforming/model.py) into the links of the simulated air.

It has M relays and K sources. F (M, K) holds the channels from the sources to the relays, and g
(M,) those from the relays to the destination. The model's powers are relative to receiver noise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_backend.channels import LinkGain
from sim_backend.draws import generator


class Sender(NamedTuple):
    """A source or relay, and what ties its samples to the model's powers."""

    name: str
    power: float  # in the model: a source's transmit power, or the budget that the relays share
    level_db: float  # the level at which it has that power: dBFS plus its transmit gain

    @property
    def scale(self) -> float:
        """The model's amplitude for a full-scale sample at a transmit gain of 0 dB."""
        return math.sqrt(self.power / 10 ** (self.level_db / 10))


def two_hops(
    gains: NDArray[np.complex128],
    mean_powers: NDArray[np.float64],
    sources: Sequence[Sender],
    relays: Sequence[Sender],
    destination: str,
    first_row: int | None = None,
) -> dict[tuple[str, str], LinkGain]:
    """The links to and from each relay. Both arrays are (M, K + 1): F, with g as a last column.

    With `first_row`, the links follow a recorded series whose rows are such arrays, flattened.
    """
    links = {}
    for m, relay in enumerate(relays):
        ends = [*((source, relay.name) for source in sources), (relay, destination)]
        for k, (sender, receiver) in enumerate(ends):
            gain, power = complex(gains[m, k]), float(mean_powers[m, k])
            place = None if first_row is None else (first_row, m * len(ends) + k)
            links[sender.name, receiver] = LinkGain(
                gain.real, gain.imag, power, sender.scale, place
            )
    return links


def direct_paths(
    sources: Sequence[Sender], destination: str, gain_db: float, seed: int, draw: int
) -> dict[tuple[str, str], LinkGain]:
    """A Rayleigh link of this mean gain from each source to the destination."""
    power = 10 ** (gain_db / 10)
    rails = generator(seed, "direct", draw).normal(0, math.sqrt(power / 2), (len(sources), 2))
    return {
        (source.name, destination): LinkGain(real, imag, power, source.scale)
        for source, (real, imag) in zip(sources, rails.tolist(), strict=True)
    }
