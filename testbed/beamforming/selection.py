"""Which relays take part: the paper's three rules (equations 10, 17 and 18), and chance.

Each rule returns a mask of shape (M,). The MMSE weights are solved anew for every subset tried.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np

from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Mask, Real
from testbed.beamforming.options import Selection

MAX_EXHAUSTIVE_RELAYS = 20
MAX_SUBSETS = 2**MAX_EXHAUSTIVE_RELAYS
# Subsets are tried 2**11 at a time, which keeps the work in the processor's cache.
_BATCH_BITS = 11
# For up to so many relays, one batch of all subsets is quicker than a batch for each greedy step.
_TABLE_BITS = 7
# Costs this close are equal, so that rounding never decides about a relay that adds nothing.
_TIE = 1e-12


def cost(mmse: Mmse, subsets: Mask, settings: Selection) -> Real:
    """What the rules minimise, for each column of `subsets`. Shape (S,).

    The destination's MMSE is P_1 / (1 + SINR). Minus the SINR ranks subsets the same way, and
    keeps its digits when the SINR is tiny.
    """
    amplitudes = mmse.amplitudes(subsets)
    if settings.criterion == "destination":
        return -mmse.sinr(amplitudes)
    total: Real = (mmse.relay_errors(amplitudes) * subsets).sum(axis=0)
    return total


def lmmsec_greedy(mmse: Mmse, settings: Selection) -> Mask:
    """Equation 17: drop the relay that does worst alone, for as long as that helps."""
    relays = len(mmse.gain)
    alone = cost(mmse, np.eye(relays, dtype=bool), settings)
    # A relay's cost alone never changes, so every step is known in advance and solved at once.
    rank = np.argsort(np.argsort(-alone, kind="stable"))
    steps: Mask = rank[:, None] >= np.arange(relays - settings.min_relays + 1)
    costs = cost(mmse, steps, settings).tolist()
    taken = 0
    while taken + 1 < len(costs) and _lower(costs[taken + 1], costs[taken]):
        taken += 1
    return steps[:, taken]


def smmsec_greedy(mmse: Mmse, settings: Selection) -> Mask:
    """Equation 18: drop the relay without which the rest do best, for as long as that helps."""
    relays = len(mmse.gain)
    if relays <= _TABLE_BITS:
        return _smmsec_by_table(mmse, settings)
    # Column m leaves relay m out. The last leaves none out, and is the cost to beat.
    without = ~np.eye(relays, relays + 1, dtype=bool)
    chosen = np.ones(relays, dtype=bool)
    for _ in range(relays - settings.min_relays):
        costs = cost(mmse, without & chosen[:, None], settings)
        best = int(np.argmin(np.where(chosen, costs[:-1], np.inf)))
        if not _lower(costs[best], costs[-1]):
            break
        chosen[best] = False
    return chosen


def _smmsec_by_table(mmse: Mmse, settings: Selection) -> Mask:
    """The same steps through the costs of all subsets, where bit m of a subset is relay m."""
    relays = len(mmse.gain)
    subsets = _binary(relays)
    costs = [math.inf, *cost(mmse, subsets[:, 1:], settings).tolist()]
    chosen = 2**relays - 1
    for _ in range(relays - settings.min_relays):
        smaller = [chosen - 2**m for m in range(relays) if chosen & 2**m]
        best = min(smaller, key=costs.__getitem__)
        if not _lower(costs[best], costs[chosen]):
            break
        chosen = best
    return subsets[:, chosen].copy()


def exhaustive(mmse: Mmse, settings: Selection) -> Mask:
    """Equation 10: the best of all allowed subsets. A tie goes to the one that is tried first."""
    relays = len(mmse.gain)
    chosen, lowest = np.ones(relays, dtype=bool), math.inf
    for subsets in _batches(relays, subset_sizes(relays, settings)):
        costs = cost(mmse, subsets, settings)
        least = float(costs.min())
        if _lower(least, lowest):
            chosen, lowest = subsets[:, np.argmax(costs <= least + _TIE * abs(least))], least
    return chosen


def random_subset(relays: int, settings: Selection, seed: tuple[int, ...]) -> Mask:
    """Each allowed size is equally likely, and then each subset of that size."""
    random = np.random.default_rng(seed)
    size = random.choice(subset_sizes(relays, settings))
    chosen: Mask = random.permutation(relays) < size
    return chosen


def subset_sizes(relays: int, settings: Selection) -> range:
    if settings.fixed_relays is None:
        return range(settings.min_relays, relays + 1)
    return range(settings.fixed_relays, settings.fixed_relays + 1)


def subset_count(relays: int, settings: Selection) -> int:
    return sum(math.comb(relays, size) for size in subset_sizes(relays, settings))


def _lower(new: float, old: float) -> bool:
    return new + _TIE * abs(new) < old


def _batches(relays: int, sizes: range) -> Iterator[Mask]:
    """Every subset of these sizes, each after the smaller ones that it contains."""
    if sizes == range(1, relays + 1):
        # Counting in binary is far faster than listing combinations.
        low = _binary(min(relays, _BATCH_BITS))
        yield np.vstack([low[:, 1:], np.zeros((relays - len(low), low.shape[1] - 1), dtype=bool)])
        for high in _binary(relays - len(low)).T[1:]:
            yield np.vstack([low, np.repeat(high[:, None], low.shape[1], axis=1)])
        return
    for size in sizes:
        combinations = itertools.combinations(range(relays), size)
        while batch := list(itertools.islice(combinations, 2**_BATCH_BITS)):
            subsets = np.zeros((relays, len(batch)), dtype=bool)
            subsets[np.array(batch).T, np.arange(len(batch))] = True
            yield subsets


@functools.cache
def _binary(bits: int) -> Mask:
    """Column n holds the bits of n."""
    digits: Mask = (np.arange(2**bits) >> np.arange(bits)[:, None]) & 1 == 1
    return digits
