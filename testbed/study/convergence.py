"""`study consensus`: how the relays' weights approach the direct solution as messages pass.

It follows both `consensus` and `consensus-printed`, the iteration as Ruan and de Lamare print it.
The direct solution is the MMSE weights w of `beamforming/mmse.py`. A draw is one random network.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args, get_type_hints

import numpy as np

from nodes.errors import InputError
from testbed.beamforming import consensus, printed_consensus
from testbed.beamforming.graph import Graph, neighbours
from testbed.beamforming.mmse import Mmse
from testbed.beamforming.model import Real
from testbed.beamforming.options import Consensus
from testbed.study.plan import Study
from testbed.study.workers import Workers

# Medians need every draw's curve in memory.
_MAX_DRAWS = 20_000
# The weights are looked at after these counts of messages: 20 a decade, past any possible count.
_COUNTS = np.unique(np.geomspace(1, 1e10, 201).round().astype(np.int64))


@dataclass(frozen=True)
class ConvergencePoint:
    """One method's errors after so many messages. A draw that has ended keeps its last weights."""

    algorithm: str
    topology: str
    exchanges: int
    median_error: float  # ‖w - w*‖ / ‖w*‖, where w* is the direct solution
    worst_error: float
    median_power: float  # the relays' total power Σ|w|², divided by the budget


@dataclass(frozen=True)
class ConvergenceEnd:
    """One method's errors when its messages have ended. The fields are as in ConvergencePoint."""

    algorithm: str
    topology: str
    median_exchanges: float
    most_exchanges: int
    median_error: float
    worst_error: float
    median_power: float


def convergence(
    study: Study, workers: Workers | None = None, advance: Callable[[int], None] | None = None
) -> tuple[list[ConvergenceEnd], list[ConvergencePoint]]:
    """Return where each method ends, and its curve. `advance` is told of finished draws."""
    study.check()
    if study.draws > _MAX_DRAWS:
        raise InputError(f"study consensus takes at most {_MAX_DRAWS} draws. Lower --draws.")
    parts: list[Real] = []
    (workers or Workers()).run(
        functools.partial(_traces, study), study.batches, parts.append, advance
    )
    traces = np.concatenate(parts)
    outcomes, curves = [], []
    for (algorithm, topology), trace in zip(_methods(study), traces.swapaxes(0, 1), strict=True):
        sent, error, power = trace.transpose(1, 0, 2)
        figures = np.column_stack([np.median(error, 0), error.max(0), np.median(power, 0)]).tolist()
        most = int(sent.max())
        ends = float(np.median(sent[:, -1])), most
        outcomes.append(ConvergenceEnd(algorithm, topology, *ends, *figures[-1]))
        counts, places = np.unique(sent.max(axis=0), return_index=True)
        curves += [
            ConvergencePoint(algorithm, topology, int(count), *figures[place])
            for count, place in zip(counts, places, strict=True)
        ]
    return outcomes, curves


def _methods(study: Study) -> dict[tuple[str, str], Graph]:
    """Return the graphs: every topology for `consensus`, and the study's for the printed one."""
    own, relays = study.options.consensus, study.relays[0]
    named = get_args(get_type_hints(Consensus)["topology"])
    settings = {topology: Consensus(topology=topology) for topology in named}
    own_name = own.topology if own.edges is None else "edges"
    settings[own_name] = own
    methods = {
        ("consensus", name): neighbours(setting, relays, tuple(range(relays)))
        for name, setting in settings.items()
    }
    methods["consensus-printed", own_name] = printed_consensus.listening(
        methods["consensus", own_name], own
    )
    return methods


def _traces(study: Study, draws: range) -> Real:
    """Return the messages sent, error and power at each count: (draws, methods, 3, counts)."""
    methods = _methods(study)
    return np.array(
        [
            [_trace(study, mmse, algorithm, graph) for (algorithm, _), graph in methods.items()]
            for mmse in (Mmse(study.networks(draw)[0]) for draw in draws)
        ]
    )


def _trace(study: Study, mmse: Mmse, algorithm: str, graph: Graph) -> Real:
    exact = mmse.amplitudes(np.ones((len(graph), 1), dtype=bool))[:, 0]
    if algorithm == "consensus":
        weights = consensus.history(mmse, graph)
        sent = np.arange(len(weights))
    else:
        steps = np.array(list(printed_consensus.iterate(mmse, graph, study.options.consensus)))
        # Each weight is a real multiple of conj(g), for the relay's channel g to the destination.
        # So is the direct solution, and taking that phase off leaves real numbers to compare.
        weights = (steps * np.exp(1j * np.angle(mmse.network.g))).real
        sent = np.arange(1, len(weights) + 1) * sum(map(len, graph))
    rows = np.maximum(np.searchsorted(sent, _COUNTS, side="right") - 1, 0)
    error = np.linalg.norm(weights[rows] - exact, axis=1) / (np.linalg.norm(exact) or 1)
    return np.array([sent[rows], error, (weights[rows] ** 2).sum(axis=1) / mmse.network.budget])
