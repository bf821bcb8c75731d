"""`exhaustive`: the best subset of M relays (Ruan and de Lamare, equation 10), by branch and bound.

A branch is a set of subsets: some relays are in, some are out, and the rest are undecided. The
search splits a branch on one relay at a time, and drops it once a bound proves that none of its
subsets can match the best one found so far. The result is the subset that enumeration would give.

A selected relay's RMS output is x_m = |g_m| c_m / (λ + |g_m|²), as in `mmse.py`. g_m is its channel
to the destination, and c_m depends only on what it receives. Only λ, the multiplier of the power
budget P_T, depends on the subset, and adding a relay never lowers it. So a branch's smallest and
largest subsets enclose the λ of all its subsets. That confines each x_m to an interval, which
starts at 0 if the relay is undecided.

The SINR is (p·x)² / ‖Lx‖², where p holds the wanted paths and Lx stacks the amplitudes of
interference and noise. Let γ be the best SINR so far. By Cauchy and Schwarz, for any unit vector v,

    SINR ≥ γ   requires   p·x - √γ v·Lx ≥ 0

The left side is linear in x, so its maximum over the intervals lies at their ends. If that is
negative, the branch is dropped. Every v gives a valid test. A good one points along Lx at the x
that maximises the concave p·x - √γ ‖Lx‖, which a few gradient steps approach.

The criterion `relay-sum` adds up errors that are positive and grow with λ. A branch costs at least
what its smallest subset does, plus the smallest errors of as many relays as it still lacks.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodes.errors import RunError
from testbed.beamforming import selection
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Mask, NetworkBatch, Real
from testbed.beamforming.options import Selection

MAX_RELAYS = 40
# Beyond MAX_RELAYS, `fixed_relays` or `min_relays` must leave at most so many subsets.
MAX_SUBSETS = 2**20
# The search gives up after so many branches, which take about a minute.
MAX_BRANCHES = 5_000_000
# Up to so many subsets, trying them all is quicker than bounding.
ENUMERATED = 2**14
# Branches are bounded so many at a time, the most promising ones first.
_BLOCK = 256
_GRADIENT_STEPS = 8
# A bound must miss the best cost by this much, relatively, so that rounding drops no subset.
_SAFETY = 1e-9
_TINY = 1e-150


def best_subset(mmse: Mmse, settings: Selection) -> Mask:
    """Return the best of all allowed subsets (..., M), for one network or a batch."""
    network, relays = mmse.network, mmse.gain.shape[-1]
    if relays > MAX_RELAYS or selection.subset_count(relays, settings) <= ENUMERATED:
        return selection.best_by_enumeration(mmse, settings)
    if isinstance(network, NetworkBatch):
        each = (Mmse(network.network(index)) for index in range(len(network.g)))
        return np.array([BranchAndBound(own, settings).search() for own in each])
    return BranchAndBound(mmse, settings).search()


def too_large(relays: int, settings: Selection) -> str | None:
    """Say so if the search is refused for so many relays."""
    if relays <= MAX_RELAYS or (count := selection.subset_count(relays, settings)) <= MAX_SUBSETS:
        return None
    return (
        f"exhaustive would search {count:,} subsets of {relays} relays. Its limit is "
        f"{MAX_SUBSETS:,} subsets, or any number of them for up to {MAX_RELAYS} relays. "
        "Use smmsec-g, lmmsec-g or max-sinr instead, or set a small selection.fixed_relays."
    )


class _Branches(NamedTuple):
    """B branches that have decided the same relays: the first `depth` in the search's order."""

    depth: int
    members: Mask  # (M, B): the relays that are in
    guess: Real  # (M, B): where the gradient steps start, from 0 to 1 within each interval

    def where(self, kept: Mask | slice | NDArray[np.intp]) -> "_Branches":
        return _Branches(self.depth, self.members[:, kept], self.guess[:, kept])


class BranchAndBound:
    """One search on a single network. `branches` counts the branches that it has looked at."""

    def __init__(self, mmse: Mmse, settings: Selection) -> None:
        self._mmse, self._settings = mmse, settings
        self._relays = relays = len(mmse.gain)
        self._sizes = selection.subset_sizes(relays, settings)
        self._best = np.ones(relays, dtype=bool)
        self._best_cost = self._lowest = math.inf  # the first may be higher, by a tie
        self.branches = 0
        paths, noise = mmse.arrivals()
        self._wanted, self._interfering, self._noise = paths[:1].T, paths[2:], noise.T
        self._weight_numerator = (mmse.gain * mmse.target)[:, None]
        limits = mmse.network.limits
        self._caps = np.full((relays, 1), np.inf) if limits is None else np.sqrt(limits)[:, None]
        self._typical = int(np.argsort(mmse.gain)[relays // 2])
        # The relays that can cause the most interference and noise, or take the most power from
        # the others, are decided first. A relay's power is taken between what it sends alone and
        # among all, with the exponents that searched fastest. Silent relays come last, in order.
        alone = mmse.amplitudes(np.eye(relays, dtype=bool)).diagonal()
        among_all = mmse.amplitudes(np.ones((relays, 1), dtype=bool))[:, 0]
        unwanted = (self._interfering**2).sum(axis=0) + noise[0] + 1 / mmse.network.budget
        self._order = np.argsort(-unwanted * alone**1.5 * among_all**0.5, kind="stable")
        self._silent = mmse.target == 0

    def search(self) -> Mask:
        """Return the best subset (M,)."""
        relays = self._relays
        stack = [_Branches(0, np.zeros((relays, 1), dtype=bool), np.full((relays, 1), 0.5))]
        while stack:
            branches = self._split(stack.pop())
            self.branches += branches.members.shape[1]
            if self.branches > MAX_BRANCHES:
                raise RunError(
                    f"no subset was proved the best within {MAX_BRANCHES:,} branches. "
                    "Use smmsec-g instead, or fewer relays."
                )
            if branches.depth == relays:
                self._try(branches.members, self._mmse.amplitudes(branches.members))
                continue
            if branches.members.shape[1] > _BLOCK // 2:  # fewer are quicker to split than to bound
                branches = self._promising(branches)
            starts = range(0, branches.members.shape[1], _BLOCK)
            stack += [branches.where(slice(start, start + _BLOCK)) for start in reversed(starts)]
        return self._best

    def _split(self, parents: _Branches) -> _Branches:
        """Decide the next relay both ways, and keep the branches that can reach an allowed size."""
        relay, count = self._order[parents.depth], parents.members.shape[1]
        members = np.hstack([parents.members, parents.members])
        members[relay, count:] = True
        depth, size = parents.depth + 1, members.sum(axis=0)
        kept = (size <= self._sizes[-1]) & (size + self._relays - depth >= self._sizes[0])
        if parents.depth and self._silent[before := self._order[parents.depth - 1]]:
            # Silent relays are all alike, so of the subsets with n of them one is enough.
            kept &= members[before] | ~members[relay] | ~self._silent[relay]
        return _Branches(depth, members, np.hstack([parents.guess, parents.guess])).where(kept)

    def _promising(self, branches: _Branches) -> _Branches:
        """Drop the branches that cannot match the best cost, and sort the rest, best first."""
        undecided = np.zeros((self._relays, 1), dtype=bool)
        undecided[self._order[branches.depth :]] = True
        if self._settings.criterion == "relay-sum":
            bound_margin = self._margin_of_relay_sum(branches.members, undecided)
        else:
            bound_margin = self._margin_of_sinr(branches, undecided)
        order = np.argsort(-bound_margin)
        return branches.where(order[~(bound_margin[order] < 0)])

    def _margin_of_relay_sum(self, members: Mask, undecided: Mask) -> Real:
        """Return by how much each branch's least possible cost is below the best one found."""
        _, denominator = self._mmse.solve(members)
        errors = self._mmse.relay_errors(
            np.minimum(self._weight_numerator / denominator, self._caps)
        )
        rank = np.where(undecided, errors, np.inf).argsort(axis=0).argsort(axis=0)
        filled = members | (rank < self._sizes[0] - members.sum(axis=0))
        self._try(filled, self._mmse.amplitudes(filled))
        # An error is a difference from the wanted source's power, so its rounding scales with that.
        rounding = _SAFETY * self._relays * self._mmse.network.powers[0]
        bound_margin: Real = self._lowest + rounding - (errors * filled).sum(axis=0)
        return bound_margin

    def _margin_of_sinr(self, branches: _Branches, undecided: Mask) -> Real:
        """Return a number for each branch that is negative only if it can be dropped."""
        members, count = branches.members, branches.members.shape[1]
        possible = members | undecided
        # Each branch's smallest and largest subsets, and a likely good one
        ends = np.hstack([members, possible, members | (undecided & (branches.guess > 0.5))])
        amplitudes, denominator = self._mmse.solve(ends)
        self._try(ends, amplitudes)
        denominator = np.broadcast_to(denominator, ends.shape)
        least, most = denominator[:, :count], denominator[:, count : 2 * count]  # λ + |g_m|²
        # Subsets with λ > 0 spend the whole budget, so the destination's noise, 1, equals
        # Σ x² / P_T. The SINR then ignores the scale of x, and multiplying x by λ + |g|² of a
        # typical relay takes most of the effect of λ out of the intervals.
        scales = (
            np.array([least[self._typical], most[self._typical]])[:, None] / most[self._typical]
        )
        free = self._weight_numerator * scales / np.array([least, most])
        low = np.minimum(free.min(axis=0), self._caps * scales[0]) * members
        high = np.minimum(free.max(axis=0), self._caps) * possible
        noise = self._noise + 1 / self._mmse.network.budget
        bound_margin, branches.guess[:] = self._bound_over_intervals(
            low, high, noise, 0.0, branches.guess
        )
        # Those with λ = 0 spend less. The same bound holds for them, but their x is known exactly.
        gain_squared = self._mmse.gain[:, None] ** 2
        slack = (most == gain_squared).all(axis=0) & (bound_margin >= 0)
        if slack.any():
            exact = np.minimum(self._weight_numerator / gain_squared, self._caps)
            low, high = exact * members[:, slack], exact * possible[:, slack]
            bound_margin[slack], branches.guess[:, slack] = self._bound_over_intervals(
                low, high, self._noise, 1.0, branches.guess[:, slack]
            )
        return bound_margin

    def _bound_over_intervals(
        self, low: Real, high: Real, noise: Real, floor: float, guess: Real
    ) -> tuple[Real, Real]:
        """Bound p·x - √γ ‖Lx‖ from above for x between `low` and `high`, each (M, B).

        Here ‖Lx‖² is the interference + Σ noise x² + floor. Return the bound relative to ‖Lx‖,
        and the best x that was found, as the next `guess`.
        """
        root = math.sqrt(-self._lowest * (1 - _SAFETY)) if self._lowest < 0 else 0.0
        paths, width = self._interfering, high - low
        # The sums of the rows of |LᵀL| bound the curvature, so these steps cannot diverge.
        step = width / (np.abs(paths.T @ paths) @ width + noise * width + _TINY)
        wanted = self._wanted / (root + _TINY)
        x = ahead = low + width * guess
        bound = np.full(low.shape[1], np.inf)
        for number in range(_GRADIENT_STEPS):
            interference, weighted = paths @ ahead, noise * ahead
            size = np.sqrt(_dot(interference, interference) + _dot(ahead, weighted) + floor) + _TINY
            slope = wanted * size - paths.T @ interference - weighted
            top = _dot(slope, np.where(slope > 0, high, low)) - floor
            bound = np.fmin(bound, top / (size * size))
            last, x = x, np.minimum(np.maximum(ahead + step * slope, low), high)
            ahead = x + number / (number + 3) * (x - last)  # Nesterov's momentum
        return bound, (x - low) / (width + _TINY)

    def _try(self, subsets: Mask, amplitudes: Real) -> None:
        """Keep the best allowed subset so far. A tie goes to the first in enumeration's order."""
        costs = selection.cost_of(self._mmse, subsets, amplitudes, self._settings)
        if np.isnan(costs).any():
            raise RunError("the channels are not finite, or so large as to overflow.")
        size = subsets.sum(axis=0)
        allowed = (size >= self._sizes[0]) & (size <= self._sizes[-1])
        self._lowest = float(costs.min(initial=self._lowest, where=allowed))
        limit = self._lowest + selection.TIE * abs(self._lowest)
        if not (tied := allowed & (costs <= limit)).any():
            return
        subsets, costs = subsets[:, tied], costs[tied]
        if self._best_cost <= limit:
            subsets, costs = (
                np.column_stack([subsets, self._best]),
                np.append(costs, self._best_cost),
            )
        # Enumeration counts in binary if every size is allowed, and else lists combinations.
        in_binary = len(self._sizes) == self._relays
        first = np.lexsort(subsets if in_binary else [*~subsets[::-1], subsets.sum(axis=0)])[0]
        self._best, self._best_cost = subsets[:, first], float(costs[first])


def _dot(first: Real, second: Real) -> Real:
    """Return the inner product of each pair of columns."""
    products: Real = np.einsum("mb,mb->b", first, second)
    return products
