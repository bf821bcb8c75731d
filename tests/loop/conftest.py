import itertools

import numpy as np
import pytest

import relaybeam


@pytest.fixture
def run(tmp_path):
    """Run a scenario through real agents, and return its arrays. `run.folder` is the latest."""
    numbers = itertools.count()

    def start(rounds, **scenario):
        start.folder = tmp_path / f"run{next(numbers)}"
        return relaybeam.run(scenario, out=start.folder, rounds=rounds)

    return start


@pytest.fixture(scope="session")
def model_db():
    """The model's SINR for given gains, written out again here."""

    def sinr_db(F, g, powers, gains):
        arriving = powers * np.abs((g * gains) @ F) ** 2
        return 10 * np.log10(
            arriving[0] / (arriving[1:].sum() + np.sum(np.abs(g * gains) ** 2) + 1)
        )

    return sinr_db
