"""The built-in algorithms by name, which docs/algorithms.md describes.

The same code solves one network of M relays or a batch. In shapes, `...` is the batch's axis.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from testbed.beamforming import baselines, exact_selection, printed_consensus, selection
from testbed.beamforming.graph import Graph
from testbed.beamforming.max_sinr import max_sinr
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import AnyNetwork, Complex, Mask, Real, scaled_into_limits
from testbed.beamforming.options import Options, Selection

DEFAULT = ("consensus", "lmmsec-g", "smmsec-g", "exhaustive", "max-sinr")
BOUND = "max-sinr"  # no algorithm reaches a higher SINR on the same channels
ONE_BIT = "one-bit"
BUILT_IN = (
    *DEFAULT,
    "consensus-printed",
    "best-single",
    "equal-power",
    "random-subset",
    "robust-max-sinr",
    ONE_BIT,
)
# These select relays, and then give them the MMSE weights.
MMSE_FAMILY = ("consensus", "lmmsec-g", "smmsec-g", "exhaustive", "random-subset")

_RULES = {
    "lmmsec-g": selection.lmmsec_greedy,
    "smmsec-g": selection.smmsec_greedy,
    "exhaustive": exact_selection.best_subset,
}


def select(name: str, mmse: Mmse, settings: Selection, seeds: Sequence[tuple[int, ...]]) -> Mask:
    """Return the relays (..., M) that one of the MMSE_FAMILY selects. Each network has a seed."""
    shape = mmse.gain.shape
    if name == "consensus":
        return np.ones(shape, dtype=bool)
    if name == "random-subset":
        drawn = [selection.random_subset(shape[-1], settings, seed) for seed in seeds]
        return np.array(drawn).reshape(shape)
    return _RULES[name](mmse, settings)


def solve_directly(
    name: str,
    network: AnyNetwork,
    received: Real,
    options: Options,
    graph: Graph,
    seeds: Sequence[tuple[int, ...]],
) -> tuple[Mask | None, Complex]:
    """Run any built-in algorithm but `one-bit`, with the direct solver for the MMSE weights.

    Return the selected relays, or None for all of them, and the gains. Both have the shape
    (..., M), like `received`, which is the power that each relay receives.
    """
    if name == "max-sinr":
        return None, max_sinr(network, received)
    if name == "robust-max-sinr":
        return None, max_sinr(network, received, network.path_variance)
    mmse = Mmse(network, received)
    if name == "equal-power":
        return None, baselines.equal_power(mmse)
    if name == "best-single":
        return baselines.best_single(mmse)
    if name == "consensus-printed":
        heard = printed_consensus.listening(graph, options.consensus)
        (weights,) = deque(printed_consensus.iterate(mmse, heard, options.consensus), maxlen=1)
        return None, scaled_into_limits(network, mmse.gains(weights))
    chosen = select(name, mmse, options.selection, seeds)
    return chosen, mmse.matched(mmse.amplitudes(chosen[..., None])[..., 0])


def obstacle(name: str, relays: int, settings: Selection) -> str | None:
    """Say why a built-in algorithm cannot run on so many relays, or return None if it can."""
    if name in ("lmmsec-g", "smmsec-g"):
        return too_few(relays, settings.min_relays, None)
    if name == "exhaustive" and (problem := exact_selection.too_large(relays, settings)):
        return problem
    if name in ("exhaustive", "random-subset"):
        return too_few(relays, settings.min_relays, settings.fixed_relays)
    return None


def too_few(relays: int, least: int, fixed: int | None) -> str | None:
    """Say so if the settings ask for more relays than there are."""
    key, wanted = ("min_relays", least) if fixed is None else ("fixed_relays", fixed)
    if wanted <= relays:
        return None
    return (
        f"selection.{key} is {wanted}, but the relays available number {relays}. "
        "Lower it, or use more relays."
    )
