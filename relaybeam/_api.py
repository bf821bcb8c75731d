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
    """Run a scenario into a new folder, and return its results. No report is written.

    Args:
        scenario: A TOML file, nested dictionaries with the same keys, or None for the network
            of Ruan and de Lamare's paper on simulated radios.
        out: A folder that is new or empty.
        rounds: The number of rounds at each sweep point, in place of the scenario's.
        seed: In place of the scenario's.
        save_iq: Keep the destination's bursts as SigMF recordings.
        progress: Show the run on standard error as it goes.

    Raises:
        InputError: The scenario is refused. Nothing was started.
        RunError: The run failed. Its finished rounds are kept in `out`.

    Example:
        result = relaybeam.run({"rounds": 3, "network": {"snr_db": 15}}, out="first")
        result.measured_sinr_db  # in dB, (rounds, algorithms)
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
    """Compare a run's measured SINRs with the model's, or with a second run's, round by round.

    Returns the document of `relaybeam compare --json`, with its "rows" and its "summary".

    Example:
        rows = relaybeam.compare("first")["rows"]
        rows[0]["measured_sinr_db"], rows[0]["predicted_sinr_db"]
    """
    from testbed.report.json_output import paired_document, run_document

    first = open_run(run)
    text = run_document(first) if run2 is None else paired_document(first, open_run(run2))
    return msgspec.json.decode(text, type=dict[str, Any])


def report(run: _Path, *, style: str = "default") -> Path:
    """Write a run's HTML report and figures into its folder, and return the page's path.

    The `style` "ieee" gives vector figures for one column of a paper.

    Example:
        relaybeam.report("first")  # first/report.html
    """
    from testbed.report.page import write_report

    return write_report(Path(run), style)


def read_channels(
    path: _Path, *, layout: str | None = None
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Read complex channel gains from a .npz, .mat or CSV file.

    Returns F (rounds, relays, sources), from each source to each relay, and g (rounds, relays),
    from each relay to the destination. `layout` says which is which in a file that leaves it
    open, as in "F=H_sr, g=h_rd".

    Example:
        F, g = relaybeam.read_channels("examples/channels.csv")
    """
    return channels.read_channels(Path(path), layout)


def network(
    F: ArrayLike,
    g: ArrayLike,
    *,
    snr_db: float,
    inr_db: float,
    total_power_dbw: float,
    path_variance: ArrayLike | None = None,
) -> Network:
    """Make a `Network` from one round's channels and from powers in dB.

    Args:
        F: The complex gains from each source to each relay, (relays, sources). The first source
            is the wanted one.
        g: The complex gains from each relay to the destination, (relays,).
        snr_db: The wanted source's power over a receiver's noise, before the channel's gain.
        inr_db: The same for each interferer.
        total_power_dbw: The budget that the relays share, where a receiver's noise is 0 dBW.
        path_variance: The error variance of each estimated path g[m] * F[m, k], in the shape of
            F. None if the channels are exact.

    Example:
        network = relaybeam.network([[2]], [1j], snr_db=0, inr_db=0, total_power_dbw=10)
    """
    first, second = np.array(F, dtype=np.complex128), np.array(g, dtype=np.complex128)
    levels = np.array([snr_db, inr_db, total_power_dbw])
    if not all(np.isfinite(values).all() for values in (first, second, levels)):
        raise InputError("The channels and the power levels must all be finite numbers.")
    sources = first.shape[-1] if first.ndim else 1
    powers = source_powers(snr_db, inr_db, sources)
    variance = None if path_variance is None else np.array(path_variance)
    return Network(first, second, powers, from_db(total_power_dbw), path_variance=variance)


def solve(algorithm: str, network: Network, *, seed: int = 1) -> algorithms.Solution:
    """Choose the relays and their complex gains for a network, with no radios.

    `algorithm` is a built-in name, or your own as "module:function". `seed` drives the algorithms
    that draw at random. If your algorithm is a class, the gains are those of its first step.

    Example:
        solution = relaybeam.solve("smmsec-g", network)
        solution.selected, solution.gains  # positions from 0, and complex (relays,)
    """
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
    """Compute the destination's SINR in dB by the model, for complex `gains` (relays,).

    Returns None when nothing of the wanted source arrives.

    Example:
        relaybeam.sinr_db(network, relaybeam.solve("max-sinr", network).gains)
    """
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
