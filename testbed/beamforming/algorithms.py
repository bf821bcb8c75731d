"""Every algorithm by name, behind one call whose result is always safe to send to a radio."""

import contextlib
import difflib
import math
import sys
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nodes.errors import InputError, RunError
from testbed.beamforming import baselines, consensus, plugins, printed, selection
from testbed.beamforming.bound import max_sinr
from testbed.beamforming.graph import Graph, neighbours
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Complex, Mask, Network, load, relay_powers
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


def solve(
    name: str,
    network: Network,
    options: Options = _DEFAULTS,
    *,
    seed: tuple[int, ...] = (0,),
    available: Sequence[int] | None = None,
    pass_messages: bool = True,
) -> Solution:
    """The relays and gains that an algorithm chooses. They are finite, and within every limit.

    Relays that are not `available` get no gain and pass no messages. `seed` is for
    `random-subset`. Without `pass_messages`, the same MMSE weights come from the direct solver.
    """
    relays = len(network.g)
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
        found = _users(name, part, options)
        chosen, exchanges = found != 0, None
    positions = np.array(usable)
    gains = np.zeros(relays, dtype=np.complex128)
    gains[positions] = _within_limits(name, part, found, usable)
    return Solution(tuple(positions[chosen].tolist()), gains, exchanges)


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


def _users(name: str, network: Network, options: Options) -> Complex:
    function, relays = _find(name, options), len(network.g)
    try:
        # It gets a copy to spoil, and its prints must not end up inside a JSON document.
        with contextlib.redirect_stdout(sys.stderr):
            returned = function(network.part(range(relays)))
            gains = np.asarray(returned)
    except (Exception, SystemExit) as error:
        raise AlgorithmError(f"{name} raised {plugins.describe(error)}.") from error
    if gains.dtype.kind not in "iufc" or gains.shape != (relays,):
        what = f"{gains.dtype} of shape {gains.shape}" if gains.ndim else type(returned).__name__
        raise AlgorithmError(
            f"{name} returned {what}. Return one complex gain for each relay: shape ({relays},)."
        )
    return gains.astype(np.complex128)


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
