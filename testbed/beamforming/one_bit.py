"""`one-bit`: phase alignment from one bit of feedback for each burst, with no channel estimate.

The method is that of Mudumbai, Hespanha, Madhow and Barriac. Every relay sends an equal share of
the budget. In each step it adds a random trial offset to its phase, and the destination says
whether the SINR was the best so far. If so, all relays keep their offsets. If not, they drop them.

A relay needs only the power that it receives, which it measures itself. Two things are added to
the basic method, and neither needs more feedback. After a failed trial, the relays try the opposite
offsets before they draw new ones. And the offsets shrink while trials fail, and grow while they
succeed, so that no step size has to be chosen for the number of relays.
"""

import math
from collections.abc import Sequence

import numpy as np

from testbed.beamforming.baselines import equal_shares
from testbed.beamforming.model import AnyNetwork, Complex, Real

# Offsets are uniform within ± the spread, in radians.
_WIDEST_SPREAD = math.pi / 2
_NARROWEST_SPREAD = 0.25
# These factors on the spread balance when about a third of the trials succeed.
_GROW, _SHRINK = 1.15, 0.93
# Each failed trial lowers the best SINR on record by this much. Otherwise one lucky measurement, or
# a channel that has moved since, would stop the search for good.
_FORGET_DB = 0.01
# Keeps the offsets independent of all else that is drawn from the same seed.
_STREAM = int.from_bytes(b"1bit")
_STEPS_DRAWN_AT_ONCE = 32


class OneBitSearch:
    """The search on one network, with shape (M,) and one seed, or on a batch (N, M) with N seeds.

    Call `gains` and `feedback` in turn. The first step sends phases of zero.
    """

    def __init__(self, shape: tuple[int, ...], seeds: Sequence[tuple[int, ...]]) -> None:
        self._randoms = [np.random.default_rng((*seed, _STREAM)) for seed in seeds]
        self._drawn: list[Real] = []
        self._phases, self._offsets = np.zeros(shape), np.zeros(shape)
        each = (*shape[:-1], 1)
        self._best_db = np.full(each, -np.inf)
        self._spread = np.full(each, _WIDEST_SPREAD)
        self._reverse_next = np.zeros(each, dtype=bool)  # if the present trial fails

    def gains(self, network: AnyNetwork, received: Real, last_step: bool) -> Complex:
        """Return the next trial's gains (..., M), or in the last step the best ones found.

        `received` (..., M) is the power that each of the M relays receives.
        """
        if last_step:
            self._offsets = np.zeros_like(self._offsets)
        sizes = equal_shares(network, network.g != 0) / np.sqrt(received)
        gains: Complex = sizes * np.exp(1j * (self._phases + self._offsets))
        return gains

    def feedback(self, sinr_db: Real) -> None:
        """Keep or drop the trial, given its SINR in dB (...), which is NaN if none was measured."""
        level_db = sinr_db[..., None]
        better = level_db > self._best_db
        self._phases = self._phases + better * self._offsets
        self._best_db = np.where(better, level_db, self._best_db - _FORGET_DB)
        # Until something has been measured, there is nothing to close in on.
        spread = self._spread * np.where(better | np.isinf(self._best_db), _GROW, _SHRINK)
        self._spread = np.clip(spread, _NARROWEST_SPREAD, _WIDEST_SPREAD)
        reverse = self._reverse_next & ~better
        self._offsets = np.where(reverse, -self._offsets, self._spread * self._draw())
        self._reverse_next = ~reverse

    def _draw(self) -> Real:
        """Return one number from -1 to 1 for each relay. Each network has its own generator."""
        if not self._drawn:
            size = _STEPS_DRAWN_AT_ONCE, self._phases.shape[-1]
            drawn = np.stack([random.uniform(-1, 1, size) for random in self._randoms], axis=1)
            self._drawn = list(drawn.reshape(-1, *self._phases.shape))
        return self._drawn.pop()
