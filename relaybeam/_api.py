"""The commands as functions. Each imports what it needs, so `solve` never loads the plots."""

import os
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from nodes.errors import InputError
from testbed.beamforming import algorithms, model
from testbed.beamforming.model import Network, from_db, source_powers
from testbed.beamforming.options import Options
from testbed.files import channels
from testbed.runs.arrays import RunArrays, load_run
from testbed.runs.store import open_run
from testbed.scenario.load import load_scenario, scenario_from_dict
from testbed.scenario.plan import total_rounds

_Path = str | os.PathLike[str]


def run(
    scenario: _Path | Mapping[str, Any] | None = None,
    *,
    out: _Path,
    rounds: int | None = None,
    seed: int | None = None,
    save_iq: bool = False,
    progress: bool = False,
) -> RunArrays:
    """Run a scenario into the new folder `out`, and return its results.

    The scenario is a file, nested dictionaries with the same keys, or None for the paper's
    network. Raises InputError before anything starts, and RunError if the run fails.
    """
    from testbed.control.observer import Observer
    from testbed.experiment import conduct
    from testbed.experiment.live_view import live_view

    if isinstance(scenario, Mapping):
        resolved = scenario_from_dict(scenario, rounds=rounds, seed=seed)
    else:
        file = None if scenario is None else Path(scenario)
        resolved = load_scenario(file, rounds=rounds, seed=seed)
    with live_view(0, total_rounds(resolved)) if progress else nullcontext(Observer()) as view:
        conduct.start(resolved, Path(out), view, save_iq=save_iq)
    return load_run(out)


def compare(run: _Path, run2: _Path | None = None) -> dict[str, Any]:
    """The document that `relaybeam compare --json` prints."""
    from testbed.report.json_output import paired_document, run_document

    first = open_run(run)
    text = run_document(first) if run2 is None else paired_document(first, open_run(run2))
    return msgspec.json.decode(text, type=dict[str, Any])


def report(run: _Path) -> Path:
    """Write a run's report and figures, and return the page's path."""
    from testbed.report.page import write_report

    return write_report(Path(run))


def read_channels(path: _Path) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """F (rounds, relays, sources) and g (rounds, relays), from .npz, .mat or CSV."""
    return channels.read_channels(Path(path))


def network(
    F: ArrayLike, g: ArrayLike, *, snr_db: float, inr_db: float, total_power_dbw: float
) -> Network:
    """One round's channels, F (relays, sources) and g (relays,), at these power levels."""
    first, second = np.array(F, dtype=np.complex128), np.array(g, dtype=np.complex128)
    levels = np.array([snr_db, inr_db, total_power_dbw])
    if not all(np.isfinite(values).all() for values in (first, second, levels)):
        raise InputError("The channels and the power levels must all be finite numbers.")
    sources = first.shape[-1] if first.ndim else 1
    return Network(first, second, source_powers(snr_db, inr_db, sources), from_db(total_power_dbw))


def solve(algorithm: str, network: Network, *, seed: int = 1) -> algorithms.Solution:
    """The relays and gains that an algorithm chooses. `seed` is for `random-subset`."""
    if not isinstance(algorithm, str):
        raise InputError(
            "Name the algorithm, as 'smmsec-g' or 'module:function'. "
            "For a function at hand, use sinr_db(network, function(network))."
        )
    _check(network)
    options = Options()
    algorithms.check([algorithm], len(network.g), options)
    return algorithms.solve(algorithm, network, options, seed=(seed, 0))


def sinr_db(network: Network, gains: ArrayLike) -> float | None:
    """The model's SINR for one gain for each relay. None when no wanted signal arrives."""
    _check(network)
    given = np.asarray(gains, dtype=np.complex128)
    if given.shape != network.g.shape or not np.isfinite(given).all():
        raise InputError(
            f"Give one finite gain for each relay, of shape {network.g.shape}. "
            f"These have shape {given.shape}."
        )
    return model.sinr_db(network, given)


def _check(network: Network) -> None:
    limits = () if network.limits is None else network.limits
    levels = np.array([network.budget, *limits, *network.powers])
    finite = all(np.isfinite(values).all() for values in (network.F, network.g, levels))
    if not finite or (levels < 0).any() or not network.budget:
        raise InputError("A network needs finite channels, and powers that are linear, not in dB.")
