"""Runs any algorithm by name on one network, and checks that its gains are safe to transmit."""

import contextlib
import difflib
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nodes.errors import InputError, RunError
from testbed.beamforming import built_in, consensus, plugins, printed_consensus
from testbed.beamforming.built_in import BOUND as BOUND
from testbed.beamforming.built_in import BUILT_IN as BUILT_IN
from testbed.beamforming.built_in import DEFAULT as DEFAULT
from testbed.beamforming.built_in import MMSE_FAMILY, ONE_BIT
from testbed.beamforming.graph import neighbours
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Complex, Mask, Network, Outcome, Real, load_of, received_power
from testbed.beamforming.one_bit import OneBitSearch
from testbed.beamforming.options import Options

# Up to this share over a power limit is a solver's tolerance, and is scaled away. More is refused.
POWER_TOLERANCE = 1e-6
# Gains at a limit are left this far below it, so that rounding cannot take them over.
POWER_MARGIN = 1e-14
_DEFAULTS = Options()


class AlgorithmError(RunError):
    """An algorithm gave no usable gains for one network."""


@dataclass(frozen=True)
class Solution:
    """The relays and gains that an algorithm chose for one network of M relays.

    Attributes:
        selected: The positions of the relays that take part, counted from 0.
        gains: The complex factor (M,) by which each relay multiplies the samples that it receives.
        exchanges: The number of messages between neighbours, or None if the algorithm sends none.
    """

    selected: tuple[int, ...]
    gains: Complex
    exchanges: int | None


class Beamformer:
    """One algorithm at one sweep point, with whatever it remembers from one burst to the next.

    It serves a built-in algorithm, a user's function and a user's class alike. A user's code is
    loaded, and a class is instantiated, when it is first needed. Call `solve` and `feedback` in
    turn. Both raise AlgorithmError if the algorithm fails.
    """

    def __init__(self, name: str, options: Options = _DEFAULTS) -> None:
        self.name, self.options = name, options
        self._users: Callable[[Network], object] | None = None
        self._search: OneBitSearch | None = None
        self._search_is_for: object = None  # the seed and the relays

    def solve(
        self,
        network: Network,
        *,
        seed: tuple[int, ...] = (0,),
        available: Sequence[int] | None = None,
        pass_messages: bool = True,
        last_step: bool = False,
    ) -> Solution:
        """Choose the relays and their gains, which are finite and within every power limit.

        Relays that are not `available` get no gain and pass no messages. `seed` drives the random
        algorithms. It is the same in all the steps of a round, and a new seed starts a new round.
        With `pass_messages`, MMSE weights are found by the relays' messages (`consensus.py`).
        Without it, the same weights come from the direct solver (`mmse.py`). `last_step` tells a
        built-in search to return the best gains that it has found, and not another trial.
        """
        name, relays = self.name, len(network.g)
        usable = tuple(range(relays) if available is None else sorted(set(available)))
        if not usable:
            raise AlgorithmError(f"{name}: no relay is available.")
        part = network if len(usable) == relays else network.part(usable)
        found = None if name in BUILT_IN else self._users_gains(part)
        # Overflow on absurd channels shows in the gains, which are checked last.
        with np.errstate(all="ignore"):
            received = received_power(part)
            if found is not None:
                chosen, exchanges = found != 0, None
            elif name == ONE_BIT:
                found = self._search_of(seed, usable).gains(part, received, last_step)
                chosen, exchanges = None, None
            else:
                chosen, found, exchanges = self._built_in(
                    part, received, relays, usable, seed, pass_messages
                )
            gains = _within_limits(name, part, received, found, usable)
        if part is not network or gains.dtype != np.complex128:
            found, gains = gains, np.zeros(relays, dtype=np.complex128)
            gains[list(usable)] = found
        selected = usable if chosen is None else tuple(itertools.compress(usable, chosen.tolist()))
        return Solution(selected, gains, exchanges)

    def feedback(self, outcome: Outcome) -> None:
        """Tell the algorithm how its last gains did. One that takes no feedback ignores it."""
        if self._search is not None:
            self._search.feedback(np.array(outcome.measured_sinr_db, dtype=np.float64))
        elif self._users is not None:
            with _running_users_code(self.name):
                if (feedback := getattr(self._users, "feedback", None)) is not None:
                    feedback(outcome)

    def _built_in(
        self,
        network: Network,
        received: Real,
        relays: int,
        usable: tuple[int, ...],
        seed: tuple[int, ...],
        pass_messages: bool,
    ) -> tuple[Mask | None, Complex, int | None]:
        """Return the selection (None for all relays), the gains and the number of messages.

        `network` holds only the `usable` relays, and `relays` is the number in the whole network.
        """
        name, options = self.name, self.options
        if problem := built_in.obstacle(name, len(usable), options.selection):
            raise AlgorithmError(problem)
        graph = neighbours(options.consensus, relays, usable)
        try:
            if pass_messages and name in MMSE_FAMILY:
                mmse = Mmse(network, received)
                members = built_in.select(name, mmse, options.selection, [seed])
                amplitudes, exchanges = consensus.agree(mmse, graph, members)
                return members, mmse.matched(amplitudes), exchanges
            chosen, gains = built_in.solve_directly(name, network, received, options, graph, [seed])
        except (RunError, ArithmeticError, np.linalg.LinAlgError) as error:
            raise AlgorithmError(f"{name} failed: {error}") from error
        if name == "consensus-printed":
            heard = printed_consensus.listening(graph, options.consensus)
            return chosen, gains, options.consensus.iterations * sum(map(len, heard))
        return chosen, gains, None

    def _search_of(self, seed: tuple[int, ...], usable: tuple[int, ...]) -> OneBitSearch:
        """Return this round's one-bit search. It starts again if the round or the relays change."""
        if self._search is None or self._search_is_for != (seed, usable):
            self._search, self._search_is_for = OneBitSearch((len(usable),), [seed]), (seed, usable)
        return self._search

    def _users_gains(self, network: Network) -> Complex:
        relays = len(network.g)
        found = _find(self.name, self.options) if self._users is None else self._users
        with _running_users_code(self.name):
            self._users = found() if isinstance(found, type) else found
            returned = self._users(network.part(range(relays)))  # a copy, which it may change
            gains = np.asarray(returned)
        if gains.dtype.kind not in "iufc" or gains.shape != (relays,):
            what = f"{gains.dtype} of shape {gains.shape}"
            raise AlgorithmError(
                f"{self.name} returned {what if gains.ndim else type(returned).__name__}. "
                f"Return one complex gain for each relay: shape ({relays},)."
            )
        return gains.astype(np.complex128)


def solve(
    name: str,
    network: Network,
    options: Options = _DEFAULTS,
    *,
    seed: tuple[int, ...] = (0,),
    available: Sequence[int] | None = None,
    pass_messages: bool = True,
) -> Solution:
    """Take the first step of a new `Beamformer`, whose `solve` explains the arguments."""
    return Beamformer(name, options).solve(
        network, seed=seed, available=available, pass_messages=pass_messages
    )


def learns(name: str, options: Options = _DEFAULTS) -> bool:
    """Say whether an algorithm takes feedback. This loads a user's code."""
    return name == ONE_BIT if name in BUILT_IN else hasattr(_find(name, options), "feedback")


def named(given: Sequence[str]) -> tuple[str, ...]:
    """Read names as people type them: between commas, and built-in ones in any letter case."""
    names = (name.strip() for words in given for name in words.split(","))
    return tuple(name.lower() if name.lower() in BUILT_IN else name for name in names)


def check(names: Sequence[str], relays: int, options: Options) -> None:
    """Raise InputError unless these algorithms exist, and can run on a network of this size."""
    if not names:
        raise InputError(f"No algorithm is named. Choose from {', '.join(BUILT_IN)}.")
    least, fixed = options.selection.min_relays, options.selection.fixed_relays
    if fixed is not None and fixed < least:
        raise InputError(
            f"selection.fixed_relays is {fixed}, below selection.min_relays, {least}. "
            "Raise the first or lower the second."
        )
    if problem := built_in.too_few(relays, least, fixed):
        raise InputError(problem)
    neighbours(options.consensus, relays, tuple(range(relays)))
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Algorithm {name!r} is named twice. Name each once.")
        if name not in BUILT_IN:
            _find(name, options)
        elif problem := built_in.obstacle(name, relays, options.selection):
            raise InputError(problem)


def _find(name: str, options: Options) -> plugins.Algorithm:
    name = options.files.get(name, name)
    if ":" not in name and name not in plugins.registered():
        known = [*BUILT_IN, *plugins.registered()]
        nearest = difflib.get_close_matches(name.lower(), known, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(
            f"Unknown algorithm {name!r}.{hint} "
            f"Choose from {', '.join(known)}, or name your own as module:function."
        )
    return plugins.find(name)


@contextlib.contextmanager
def _running_users_code(name: str) -> Iterator[None]:
    """Turn its exceptions into an AlgorithmError, and keep its prints out of a JSON document."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        # The first frames are this function's and contextlib's, which are not the user's.
        frames = error.__traceback__
        while frames and frames.tb_frame.f_code.co_filename in (__file__, contextlib.__file__):
            frames = frames.tb_next
        described = plugins.describe(error.with_traceback(frames))
        raise AlgorithmError(f"{name} raised {described}.") from error


def _within_limits(
    name: str, network: Network, received: Real, gains: Complex, usable: Sequence[int]
) -> Complex:
    """Return the gains, scaled down if they are barely over a power limit, or raise AlgorithmError.

    `received` (M,) is the power that each relay receives.
    """
    powers = np.abs(gains) ** 2 * received
    worst = float(load_of(network, powers))
    if worst <= 1 - POWER_MARGIN:
        return gains
    if worst <= 1 + POWER_TOLERANCE:
        return gains * ((1 - POWER_MARGIN) / math.sqrt(worst))
    if not np.isfinite(gains).all() or np.isnan(powers).any():
        raise AlgorithmError(
            f"{name} returned gains that are not finite. "
            "Look for a division by a link of zero gain, or for channels so large as to overflow."
        )
    if network.limits is not None and powers.sum() <= network.budget * (1 + POWER_TOLERANCE):
        relay = int(np.argmax(powers > network.limits * (1 + POWER_TOLERANCE)))
        raise AlgorithmError(
            f"{name} gives relay {usable[relay]} (counted from 0) a power of {powers[relay]:.7g}, "
            f"over its limit of {network.limits[relay]:.7g}. Keep within network.limits."
        )
    raise AlgorithmError(
        f"{name} spends a power of {powers.sum():.7g}, over the budget of {network.budget:.7g}. "
        "Scale the gains down: a relay sends |gain|² times the power that it receives."
    )
