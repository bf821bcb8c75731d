"""Runs an algorithm against the model instead of radios, on one network or a whole batch.

The algorithm sees the `known` channels. Its gains are scaled down if they exceed the power limits
on the `true` ones, and the model's SINR on those is its feedback. A step is one choice of gains
followed by that feedback.

On one small network, numpy takes far longer to start an operation than to compute it. A built-in
algorithm therefore gets many networks in each call. A user's algorithm gets them one at a time.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from nodes.errors import RunError
from testbed.beamforming import built_in, selection
from testbed.beamforming.algorithms import (
    POWER_MARGIN,
    POWER_TOLERANCE,
    AlgorithmError,
    Beamformer,
    Solution,
    learns,
)
from testbed.beamforming.built_in import BUILT_IN, ONE_BIT
from testbed.beamforming.graph import Graph, neighbours
from testbed.beamforming.model import (
    Complex,
    Network,
    NetworkBatch,
    Outcome,
    Real,
    batch_arrivals,
    load_of,
    received_power,
    scaled_into_limits,
    sinr,
    sinr_of,
)
from testbed.beamforming.one_bit import OneBitSearch
from testbed.beamforming.options import Options

# A batch is solved in sections whose largest array has about so many numbers, to stay in the cache.
_SECTION_NUMBERS = 2**15


class BatchError(AlgorithmError):
    """An algorithm failed on the network at position `index` of a batch."""

    def __init__(self, message: str, index: int = 0) -> None:
        super().__init__(message)
        self.index = index


def solve_in_steps(
    beamformer: Beamformer,
    known: Network,
    true: Network,
    steps: int,
    *,
    seed: tuple[int, ...],
    available: Sequence[int] | None = None,
    pass_messages: bool = True,
) -> tuple[Solution, Real]:
    """Run so many steps on one network. Return the last solution, and each step's linear SINR."""
    ratios = np.empty(steps)
    for step in range(steps):
        solution = beamformer.solve(
            known,
            seed=seed,
            available=available,
            pass_messages=pass_messages,
            last_step=step == steps - 1,
        )
        if true is not known:
            solution = replace(solution, gains=scaled_into_limits(true, solution.gains))
        ratios[step] = ratio = sinr(true, solution.gains)
        beamformer.feedback(Outcome(10 * math.log10(ratio) if ratio > 0 else None))
    return solution, ratios


def solve_batch(
    name: str,
    known: NetworkBatch,
    true: NetworkBatch,
    options: Options,
    seeds: Sequence[tuple[int, ...]],
    *,
    steps: int = 1,
    relays: int | None = None,
) -> tuple[Complex, Real]:
    """Run an algorithm on N networks, each with its own seed, or on their first `relays` relays.

    Return the last step's gains (N, M) for all M relays, and each step's linear SINR (N, steps). An
    algorithm that takes no feedback has one step. Each network gets a new instance of a user's
    class, so that no result depends on which others share its batch. Raises BatchError.
    """
    gains = np.zeros(known.g.shape, dtype=np.complex128)
    relays = relays or known.g.shape[1]
    steps = steps if learns(name, options) else 1
    if name in BUILT_IN and not built_in.obstacle(name, relays, options.selection):
        graph = neighbours(options.consensus, known.g.shape[1], tuple(range(relays)))
        parts = known.section(relays=slice(relays)), true.section(relays=slice(relays))
        # One network's NaN could cut the others' iterations short, so it must not pass unnoticed.
        # After any failure, the loop below finds the network and says what is wrong with it.
        with (
            contextlib.suppress(RunError, ArithmeticError, np.linalg.LinAlgError),
            np.errstate(all="raise", under="ignore"),
        ):
            gains[:, :relays], ratios = _all_at_once(name, *parts, options, graph, seeds, steps)
            return gains, ratios
    ratios = np.empty((len(seeds), steps))
    for index, seed in enumerate(seeds):
        seen = known.network(index)
        try:
            solution, ratios[index] = solve_in_steps(
                Beamformer(name, options),
                seen,
                seen if true is known else true.network(index),
                steps,
                seed=seed,
                available=range(relays),
                pass_messages=False,
            )
        except AlgorithmError as error:
            raise BatchError(str(error), index) from error
        gains[index] = solution.gains
    return gains, ratios


def to_db(ratios: Real) -> Real:
    """Convert linear SINRs to dB, with NaN where nothing of the wanted source arrives."""
    return 10 * np.log10(np.where(ratios > 0, ratios, np.nan))


def _all_at_once(
    name: str,
    known: NetworkBatch,
    true: NetworkBatch,
    options: Options,
    graph: Graph,
    seeds: Sequence[tuple[int, ...]],
    steps: int,
) -> tuple[Complex, Real]:
    """Do the work of `solve_batch` for a built-in algorithm."""
    received, ratios = received_power(known), np.empty((len(seeds), steps))
    if name == ONE_BIT:
        search = OneBitSearch(known.g.shape, seeds)
        for step in range(steps):
            trial = search.gains(known, received, last_step=step == steps - 1)
            gains, ratios[:, step] = _transmit(true, _checked(known, received, trial))
            search.feedback(to_db(ratios[:, step]))
        return gains, ratios
    gains = np.empty(known.g.shape, dtype=np.complex128)
    for rows in _sections(name, len(seeds), known.g.shape[1]):
        _, gains[rows] = built_in.solve_directly(
            name, known.section(rows), received[rows], options, graph, seeds[rows]
        )
    gains, ratios[:, 0] = _transmit(true, _checked(known, received, gains))
    return gains, ratios


def _sections(name: str, networks: int, relays: int) -> Iterator[slice]:
    """Split a batch by how many subsets of each network the algorithm solves at once."""
    if name == "exhaustive" or (name == "smmsec-g" and relays <= selection.TABLE_BITS):
        subsets = 2 ** min(relays, selection.BLOCK_BITS)
    else:
        subsets = relays
    size = max(1, _SECTION_NUMBERS // (relays * subsets))
    return (slice(start, start + size) for start in range(0, networks, size))


def _checked(known: NetworkBatch, received: Real, gains: Complex) -> Complex:
    """Apply the power check of `Beamformer` to a batch of gains."""
    worst = load_of(known, np.abs(gains) ** 2 * received)
    if not (worst <= 1 + POWER_TOLERANCE).all():
        raise AlgorithmError("The gains are not finite, or not within the limits.")
    at_limit = worst > 1 - POWER_MARGIN
    gains[at_limit] *= ((1 - POWER_MARGIN) / np.sqrt(worst[at_limit]))[:, None]
    return gains


def _transmit(true: NetworkBatch, gains: Complex) -> tuple[Complex, Real]:
    """Return the gains as the true power limits allow them, and the linear SINR that they give."""
    gains = scaled_into_limits(true, gains)
    return gains, sinr_of(*batch_arrivals(true, gains))
