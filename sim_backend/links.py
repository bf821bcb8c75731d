"""Turns the model's network into the gains of the air."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sim_backend.air import Links
from sim_backend.hardware import generator


class Sender(NamedTuple):
    name: str
    power: float  # in the model: P_k for a source, and the budget for a relay
    level_db: float  # the level at which it has that power: dBFS plus its transmit gain

    @property
    def scale(self) -> float:
        return math.sqrt(self.power / 10 ** (self.level_db / 10))


def two_hops(
    F: NDArray[np.complex128],
    g: NDArray[np.complex128],
    sources: Sequence[Sender],
    relays: Sequence[Sender],
    destination: str,
) -> Links:
    links = {(r.name, destination): complex(g[m] * r.scale) for m, r in enumerate(relays)}
    for k, source in enumerate(sources):
        links |= {
            (source.name, r.name): complex(F[m, k] * source.scale) for m, r in enumerate(relays)
        }
    return links


def direct_paths(
    sources: Sequence[Sender], destination: str, gain_db: float, seed: int, draw: int
) -> Links:
    """A Rayleigh link of this mean gain from each source to the destination."""
    rails = generator(seed, "direct", draw).normal(size=(len(sources), 2))
    size = math.sqrt(10 ** (gain_db / 10) / 2)
    return {
        (source.name, destination): complex(*rail) * size * source.scale
        for source, rail in zip(sources, rails, strict=True)
    }
