"""Every algorithm by name, behind one call whose result is always safe to send to a radio."""

import contextlib
import difflib
import math
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nodes.errors import InputError, RunError
from testbed.beamforming import baselines, consensus, plugins, printed, selection
from testbed.beamforming.bound import max_sinr
from testbed.beamforming.graph import Graph, neighbours
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Complex, Mask, Network, Outcome, load, relay_powers
from testbed.beamforming.options import Options, Selection

DEFAULT = ("consensus", "lmmsec-g", "smmsec-g", "exhaustive", "max-sinr")
BOUND = "max-sinr"
BUILT_IN = (*DEFAULT, "consensus-printed", "best-single", "equal-power", "random-subset")

_RULES = {
    "lmmsec-g": selection.lmmsec_greedy,
    "smmsec-g": selection.smmsec_greedy,
    "exhaustive": selection.exhaustive,
}
# Power this little over a limit is a solver's tolerance, and is scaled away. More is refused.
_TOLERANCE = 1e-6
_MARGIN = 1e-14
_DEFAULTS = Options()


class AlgorithmError(RunError):
    """An algorithm gave no usable gains for one network."""


@dataclass(frozen=True)
class Solution:
    selected: tuple[int, ...]
    gains: Complex  # (M,)
    exchanges: int | None  # messages between neighbours; None when none were needed


class Beamformer:
    """One algorithm at one sweep point, with whatever it remembers from one burst to the next.

    It serves a built-in algorithm, a user's function and a user's class alike. A user's code is
    loaded, and a class is instantiated, by the first `solve`. Call `solve` and `feedback` in turn.
    """

    def __init__(self, name: str, options: Options = _DEFAULTS) -> None:
        self.name, self.options = name, options
        self._users: Callable[[Network], object] | None = None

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
        Without `pass_messages`, the same MMSE weights come from the direct solver. `last_step`
        tells a built-in search to return the best gains that it has found, and not another trial.
        """
        name, options, relays = self.name, self.options, len(network.g)
        usable = tuple(range(relays) if available is None else sorted(set(available)))
        if not usable:
            raise AlgorithmError(f"{name}: no relay is available.")
        part = network if len(usable) == relays else network.part(usable)
        if name in BUILT_IN:
            if problem := _obstacle(name, len(usable), options.selection):
                raise AlgorithmError(problem)
            graph = neighbours(options.consensus, relays, usable)
            try:
                # Overflow on absurd channels shows in the gains, which are checked next.
                with np.errstate(all="ignore"):
                    chosen, found, exchanges = _built_in(
                        name, part, options, graph, seed, pass_messages
                    )
            except (RunError, ArithmeticError, np.linalg.LinAlgError) as error:
                raise AlgorithmError(f"{name} failed: {error}") from error
        else:
            found = self._users_gains(part)
            chosen, exchanges = found != 0, None
        positions = np.array(usable)
        gains = np.zeros(relays, dtype=np.complex128)
        gains[positions] = _within_limits(name, part, found, usable)
        return Solution(tuple(positions[chosen].tolist()), gains, exchanges)

    def feedback(self, outcome: Outcome) -> None:
        """Tell the algorithm how its last gains did. One that takes no feedback ignores it."""
        with _running_users_code(self.name):
            if (feedback := getattr(self._users, "feedback", None)) is not None:
                feedback(outcome)

    def _users_gains(self, network: Network) -> Complex:
        relays = len(network.g)
        if self._users is None:
            found = _find(self.name, self.options)
            with _running_users_code(self.name):
                self._users = found() if isinstance(found, type) else found
        with _running_users_code(self.name):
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
    """The first step of a new `Beamformer`, whose `solve` explains the arguments."""
    return Beamformer(name, options).solve(
        network, seed=seed, available=available, pass_messages=pass_messages
    )


def named(given: Sequence[str]) -> tuple[str, ...]:
    """Names as people type them: between commas, and built-in ones in any letter case."""
    names = (name.strip() for words in given for name in words.split(","))
    return tuple(name.lower() if name.lower() in BUILT_IN else name for name in names)


def check(names: Sequence[str], relays: int, options: Options) -> None:
    """Refuse now what could only fail later, in a network of so many relays."""
    if not names:
        raise InputError(f"No algorithm is named. Choose from {', '.join(BUILT_IN)}.")
    least, fixed = options.selection.min_relays, options.selection.fixed_relays
    if fixed is not None and fixed < least:
        raise InputError(
            f"selection.fixed_relays is {fixed}, below selection.min_relays, {least}. "
            "Raise the first or lower the second."
        )
    if problem := _too_few(relays, least, fixed):
        raise InputError(problem)
    neighbours(options.consensus, relays, tuple(range(relays)))
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Algorithm {name!r} is named twice. Name each once.")
        if name not in BUILT_IN:
            _find(name, options)
        elif problem := _obstacle(name, relays, options.selection):
            raise InputError(problem)


def _built_in(
    name: str,
    network: Network,
    options: Options,
    graph: Graph,
    seed: tuple[int, ...],
    pass_messages: bool,
) -> tuple[Mask, Complex, int | None]:
    chosen = np.ones(len(graph), dtype=bool)
    if name == "max-sinr":
        return chosen, max_sinr(network), None
    mmse = Mmse(network)
    if name == "equal-power":
        return chosen, baselines.equal_power(mmse), None
    if name == "best-single":
        best, gains = baselines.best_single(mmse)
        return np.arange(len(graph)) == best, gains, None
    if name == "consensus-printed":
        heard = printed.listening(graph, options.consensus)
        gains = mmse.gains(deque(printed.iterate(mmse, heard, options.consensus), maxlen=1)[0])
        exchanges = options.consensus.iterations * sum(map(len, heard))
        return chosen, gains / math.sqrt(max(load(network, gains), 1)), exchanges
    if name == "random-subset":
        chosen = selection.random_subset(len(graph), options.selection, seed)
    elif name != "consensus":
        chosen = _RULES[name](mmse, options.selection)
    if not pass_messages:
        return chosen, mmse.matched(mmse.amplitudes(chosen[:, None])[:, 0]), None
    amplitudes, exchanges = consensus.agree(mmse, graph, chosen)
    return chosen, mmse.matched(amplitudes), exchanges


def _obstacle(name: str, relays: int, settings: Selection) -> str | None:
    """Why a built-in algorithm cannot run on so many relays, if it cannot."""
    if name in ("lmmsec-g", "smmsec-g"):
        return _too_few(relays, settings.min_relays, None)
    if name == "exhaustive" and (count := selection.subset_count(relays, settings)) > (
        selection.MAX_SUBSETS
    ):
        return (
            f"exhaustive would try {count:,} subsets of {relays} relays. Its limit is "
            f"{selection.MAX_SUBSETS:,}, which covers {selection.MAX_EXHAUSTIVE_RELAYS} relays. "
            "Use smmsec-g, lmmsec-g or max-sinr instead, or set a small selection.fixed_relays."
        )
    if name in ("exhaustive", "random-subset"):
        return _too_few(relays, settings.min_relays, settings.fixed_relays)
    return None


def _too_few(relays: int, least: int, fixed: int | None) -> str | None:
    key, wanted = ("min_relays", least) if fixed is None else ("fixed_relays", fixed)
    if wanted <= relays:
        return None
    return (
        f"selection.{key} is {wanted}, but the relays available number {relays}. "
        "Lower it, or use more relays."
    )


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


def _within_limits(name: str, network: Network, gains: Complex, usable: Sequence[int]) -> Complex:
    with np.errstate(all="ignore"):
        worst = load(network, gains)
        if worst <= 1 - _MARGIN:
            return gains
        if worst <= 1 + _TOLERANCE:
            return gains * ((1 - _MARGIN) / math.sqrt(worst))
        powers = relay_powers(network, gains)
    if not np.isfinite(gains).all() or np.isnan(powers).any():
        raise AlgorithmError(
            f"{name} returned gains that are not finite. "
            "Look for a division by a link of zero gain, or for channels so large as to overflow."
        )
    if network.limits is not None and powers.sum() <= network.budget * (1 + _TOLERANCE):
        relay = int(np.argmax(powers > network.limits * (1 + _TOLERANCE)))
        raise AlgorithmError(
            f"{name} gives relay {usable[relay]} (counted from 0) a power of {powers[relay]:.7g}, "
            f"over its limit of {network.limits[relay]:.7g}. Keep within network.limits."
        )
    raise AlgorithmError(
        f"{name} spends a power of {powers.sum():.7g}, over the budget of {network.budget:.7g}. "
        "Scale the gains down: a relay sends |gain|² times the power that it receives."
    )
