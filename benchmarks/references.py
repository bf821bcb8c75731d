"""The same problems solved the plain way, with scipy and CVXPY and none of the product's solvers.

The benchmarks race against these, and the tests take their expected values from them.
"""

import itertools

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

from testbed.beamforming.model import Network


class PlainLoop:
    """Equation 11 with one call of brentq for each subset, and the rules as plain loops."""

    def __init__(self, network: Network, criterion: str = "destination") -> None:
        self.network, self.criterion = network, criterion
        self.relays = tuple(range(len(network.g)))
        self.target, self.turn = _terms(network)

    def weights(self, subset):
        g, target = self.network.g[list(subset)], self.target[list(subset)]
        pull, pole, budget = np.abs(g) * target, np.abs(g) ** 2, self.network.budget

        def overspent(multiplier):
            return np.sum((pull / (multiplier + pole)) ** 2) - budget

        multiplier = 0.0
        if overspent(0.0) > 0:
            multiplier = brentq(overspent, 0.0, np.sqrt(np.sum(pull**2) / budget))
        weights = np.zeros(len(self.relays), dtype=complex)
        weights[list(subset)] = g.conj() * target / (multiplier + pole)
        return weights

    def gains(self, subset):
        return self.weights(subset) * self.turn

    def cost(self, subset):
        network = self.network
        if self.criterion == "relay-sum":
            delivered = (network.g * self.weights(subset)).real
            errors = network.powers[0] - 2 * self.target * delivered + delivered**2
            return errors[list(subset)].sum()
        forwarded = network.g * self.gains(subset)
        arriving = network.powers * np.abs(forwarded @ network.F) ** 2
        sinr = arriving[0] / (arriving[1:].sum() + np.sum(np.abs(forwarded) ** 2) + 1)
        return network.powers[0] / (1 + sinr)

    def exhaustive(self, sizes=None):
        sizes = sizes or range(1, len(self.relays) + 1)
        subsets = (subset for n in sizes for subset in itertools.combinations(self.relays, n))
        return min(subsets, key=self.cost)

    def greedy(self, name, least=1):
        chosen, lowest = self.relays, self.cost(self.relays)
        while len(chosen) > least:
            dropped = chosen if name == "smmsec-g" else [max(chosen, key=lambda m: self.cost([m]))]
            trials = [tuple(m for m in chosen if m != out) for out in dropped]
            cost, trial = min((self.cost(trial), trial) for trial in trials)
            if cost >= lowest:
                break
            chosen, lowest = trial, cost
        return chosen


def cvxpy_mmse(network: Network):
    """The gains that solve equation 9."""
    target, turn = _terms(network)
    weights = cp.Variable(len(target), complex=True)
    errors = cp.sum_squares(cp.multiply(network.g, weights) - target)
    _solve(cp.Problem(cp.Minimize(errors), _within(network, weights, 1)))
    return weights.value * turn


def cvxpy_max_sinr(network: Network):
    """The gains of the highest SINR, as a second-order cone program.

    Scaling the relays' outputs and the destination's noise by t leaves the SINR as it is. So fix
    the wanted amplitude at 1, and minimise all else that arrives. If the network has a
    `path_variance`, that includes the mean power which the interferers' path errors let through.
    """
    rms = np.sqrt(np.abs(network.F) ** 2 @ network.powers + 1)
    reach = network.g / rms
    paths = (network.F * reach[:, None] * np.sqrt(network.powers)).T
    outputs, t = cp.Variable(len(rms), complex=True), cp.Variable(nonneg=True)
    unwanted = cp.sum_squares(np.vstack([paths[1:], np.diag(reach)]) @ outputs) + cp.square(t)
    if network.path_variance is not None:
        spread = np.sqrt(network.path_variance * network.powers)[:, 1:] / rms[:, None]
        unwanted += sum(cp.sum_squares(cp.multiply(own, outputs)) for own in spread.T)
    fixed = paths[0] / np.linalg.norm(paths[0]) @ outputs == 1
    _solve(cp.Problem(cp.Minimize(unwanted), [fixed, *_within(network, outputs, t)]))
    return outputs.value / t.value / rms


def _terms(network: Network):
    """c_m, and the factor from w_m to a_m."""
    rms = np.sqrt(np.abs(network.F) ** 2 @ network.powers + 1)
    wanted = network.F[:, 0]
    return np.abs(wanted) * network.powers[0] / rms, np.exp(-1j * np.angle(wanted)) / rms


def _within(network: Network, outputs, scale):
    constraints = [cp.norm(outputs) <= scale * np.sqrt(network.budget)]
    if network.limits is not None:
        constraints.append(cp.abs(outputs) <= scale * np.sqrt(network.limits))
    return constraints


def _solve(problem) -> None:
    problem.solve(solver=cp.CLARABEL)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"CVXPY ended with status {problem.status}")
