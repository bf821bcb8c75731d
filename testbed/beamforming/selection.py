"""Relay selection: Ruan and de Lamare's three rules (equations 10, 17 and 18), and a random choice.

Each rule returns a mask of which of M relays are selected, of shape (..., M), for one network or a
batch. The MMSE weights w_m are solved anew for every subset that is tried, as `mmse.py` describes.
S subsets are the columns of a mask (..., M, S).
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Mask, Real
from testbed.beamforming.options import Selection

# Costs this close, relative to their size, are equal. Rounding then never decides about a relay
# that adds nothing.
TIE = 1e-12
# Subsets are tried 2**11 at a time, which keeps the work in the processor's cache.
BLOCK_BITS = 11
# For up to so many relays, solving all subsets at once is quicker than solving each greedy step.
TABLE_BITS = 7


def cost(mmse: Mmse, subsets: Mask, settings: Selection) -> Real:
    """Return what the rules minimise, for each column of `subsets`. Shape (..., S)."""
    return cost_of(mmse, subsets, mmse.amplitudes(subsets), settings)


def cost_of(mmse: Mmse, subsets: Mask, amplitudes: Real, settings: Selection) -> Real:
    """Return the `cost` of subsets whose |w_m| are already solved.

    The criterion `destination` is the MMSE there, P_1 / (1 + SINR) for a wanted source of power
    P_1. Minus the SINR ranks subsets the same way, and keeps its digits when the SINR is tiny.
    `relay-sum` adds up the selected relays' own mean square errors.
    """
    if settings.criterion == "destination":
        return -mmse.sinr(amplitudes)
    total: Real = (mmse.relay_errors(amplitudes) * subsets).sum(axis=-2)
    return total


def lmmsec_greedy(mmse: Mmse, settings: Selection) -> Mask:
    """Drop the relay that does worst alone, for as long as that helps (equation 17)."""
    relays = mmse.gain.shape[-1]
    alone = cost(mmse, _singles(relays), settings)
    # A relay's cost alone never changes, so every step is known in advance and solved at once.
    rank = (-alone).argsort(kind="stable").argsort()
    costs = cost(mmse, rank[..., None] >= np.arange(relays - settings.min_relays + 1), settings)
    helps = np.zeros(costs.shape, dtype=bool)  # the last stays false, as no step follows it
    helps[..., :-1] = _lower(costs[..., 1:], costs[..., :-1])
    chosen: Mask = rank >= helps.argmin(axis=-1, keepdims=True)
    return chosen


def smmsec_greedy(mmse: Mmse, settings: Selection) -> Mask:
    """Drop the relay without which the rest do best, for as long as that helps (equation 18)."""
    relays = mmse.gain.shape[-1]
    if relays <= TABLE_BITS:
        return _smmsec_by_table(mmse, settings)
    # Column m leaves relay m out. The last leaves none out, and is the cost to beat.
    without = ~np.eye(relays, relays + 1, dtype=bool)
    chosen, numbers = np.ones(mmse.gain.shape, dtype=bool), np.arange(relays)
    for _ in range(relays - settings.min_relays):
        costs = cost(mmse, without & chosen[..., None], settings)
        after = np.where(chosen, costs[..., :-1], np.inf)
        helps = _lower(np.minimum.reduce(after, axis=-1), costs[..., -1])
        if not np.count_nonzero(helps):
            break
        chosen ^= (numbers == after.argmin(axis=-1, keepdims=True)) & helps[..., None]
    return chosen


def _smmsec_by_table(mmse: Mmse, settings: Selection) -> Mask:
    """Take the steps of `smmsec_greedy` through a table of the costs of all subsets.

    A subset's number has bit m set if it holds relay m. The tables of a batch lie end to end.
    """
    relays = mmse.gain.shape[-1]
    subsets = _binary(relays)
    table = cost(mmse, subsets, settings)
    table[..., 0] = np.inf  # the empty subset, which stands for a step that is not possible
    smaller = _one_smaller(relays)
    after = table.take(smaller, axis=-1)  # (..., M, subsets)
    helps = _lower(np.minimum.reduce(after, axis=-2), table)
    dropped = (helps << after.argmin(axis=-2)).ravel()  # the bit that the next step clears, or 0
    place = np.arange(2**relays - 1, table.size, 2**relays)
    for _ in range(relays - settings.min_relays):
        place -= dropped[place]
    return subsets.take(place, axis=1, mode="wrap").T.reshape(mmse.gain.shape)


def best_by_enumeration(mmse: Mmse, settings: Selection) -> Mask:
    """Try every allowed subset (equation 10). A tie goes to the one that is tried first."""
    relays = mmse.gain.shape[-1]
    chosen = lowest = None
    for subsets in _blocks(relays, subset_sizes(relays, settings)):
        costs = cost(mmse, subsets, settings)
        least = np.minimum.reduce(costs, axis=-1)
        first = (costs <= (least + TIE * abs(least))[..., None]).argmax(axis=-1)
        best: Mask = subsets.T.take(first, axis=0)
        if chosen is None or lowest is None:
            chosen, lowest = best, least
        else:
            better = _lower(least, lowest)
            chosen = np.where(better[..., None], best, chosen)
            lowest = np.where(better, least, lowest)
    assert chosen is not None  # some size is always allowed
    return chosen


def random_subset(relays: int, settings: Selection, seed: tuple[int, ...]) -> Mask:
    """Draw one of the allowed sizes, and then a subset of that size, each with equal chances."""
    random = np.random.default_rng(seed)
    size = random.choice(subset_sizes(relays, settings))
    chosen: Mask = random.permutation(relays) < size
    return chosen


def subset_sizes(relays: int, settings: Selection) -> range:
    """Return the numbers of relays that `exhaustive` and `random-subset` may select."""
    if settings.fixed_relays is None:
        return range(settings.min_relays, relays + 1)
    return range(settings.fixed_relays, settings.fixed_relays + 1)


@functools.lru_cache(maxsize=256)
def subset_count(relays: int, settings: Selection) -> int:
    """Return how many subsets have one of the `subset_sizes`."""
    return sum(math.comb(relays, size) for size in subset_sizes(relays, settings))


def _lower(new: Real, old: Real) -> Mask:
    """Say where the new cost is lower than the old one by more than a tie."""
    return new + TIE * abs(new) < old


def _blocks(relays: int, sizes: range) -> Iterator[Mask]:
    """Yield every subset of these sizes, in blocks, each after the smaller ones that it holds."""
    if sizes == range(1, relays + 1):
        # Counting in binary is far faster than listing combinations.
        low = _binary(min(relays, BLOCK_BITS))
        if relays == len(low):
            yield low[:, 1:]
            return
        for number, high in enumerate(_binary(relays - len(low)).T):
            block = np.vstack([low, np.repeat(high[:, None], low.shape[1], axis=1)])
            yield block if number else block[:, 1:]
        return
    for size in sizes:
        combinations = itertools.combinations(range(relays), size)
        while block_of_size := list(itertools.islice(combinations, 2**BLOCK_BITS)):
            subsets = np.zeros((relays, len(block_of_size)), dtype=bool)
            subsets[np.array(block_of_size).T, np.arange(len(block_of_size))] = True
            yield subsets


@functools.cache
def _binary(bits: int) -> Mask:
    """Return all subsets (bits, 2**bits). Column n holds the binary digits of n."""
    digits: Mask = (np.arange(2**bits) >> np.arange(bits)[:, None]) & 1 == 1
    return digits


@functools.cache
def _one_smaller(relays: int) -> NDArray[np.intp]:
    """Return the number of subset n without relay m at [m, n], or 0 if n does not hold m."""
    return np.where(_binary(relays), np.arange(2**relays) - 2 ** np.arange(relays)[:, None], 0)


@functools.lru_cache(maxsize=16)
def _singles(relays: int) -> Mask:
    return np.eye(relays, dtype=bool)
