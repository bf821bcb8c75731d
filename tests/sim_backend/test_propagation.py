import dataclasses

import numpy as np
import pytest
from msgspec.structs import asdict
from scipy import stats

from nodes.errors import InputError
from sim_backend.propagation import Propagation, draw_channels
from testbed.scenario.schema import PropagationTable


def test_without_shadowing_power_is_exponential_and_phase_uniform():
    F, g = draw_channels(Propagation(shadowing_db=0), 5000, 3, 1, 0)
    links = np.append(F, g)
    assert stats.kstest(np.abs(links) ** 2, stats.expon(scale=10).cdf).pvalue > 0.01
    assert stats.kstest(np.angle(links), stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 0.01


def test_shadowing_spreads_each_links_power_by_twice_its_value():
    shadowed, clear = (draw_channels(Propagation(shadowing_db=s), 5000, 2, 1, 0)[0] for s in (3, 0))
    spread_db = 20 * np.log10(np.abs(shadowed / clear))
    assert np.cov(spread_db.T) == pytest.approx(36 * np.eye(2), abs=2)


def test_power_falls_with_distance_by_the_exponent():
    placed = Propagation(
        path_loss_exponent=3,
        source_positions=((0, 0), (3, 6)),
        relay_positions=((3, 4),),
        destination_position=(13, 4),
    )
    (F, g), (F1, g1) = (draw_channels(p, 1, 2, 1, 0) for p in (placed, Propagation()))
    assert np.abs(np.append(F / F1, g / g1)) ** -2 == pytest.approx([5**3, 2**3, 10**3])


def test_a_larger_draw_begins_with_the_smaller_one():
    (F, g), (more_F, more_g) = (draw_channels(Propagation(), m, 3, 5, 9) for m in (2, 10))
    assert (more_F[:2] == F).all() and (more_g[:2] == g).all()


def test_every_seed_and_draw_has_channels_of_its_own():
    keys = [(0, 0), (0, 1), (1, 0), (2**32, 0), (2**63 - 1, 0)]
    assert len({draw_channels(Propagation(), 1, 1, *key)[1][0] for key in keys}) == len(keys)


@pytest.mark.parametrize(
    ("relays", "message"), [(2, "relay2 and the destination"), (3, "places 2 of 3 relays")]
)
def test_impossible_positions_are_refused(relays, message):
    placed = Propagation(relay_positions=((0, 0), (1, 1)), destination_position=(1, 1))
    with pytest.raises(InputError, match=message):
        draw_channels(placed, relays, 1, 1, 0)


def test_fields_and_defaults_are_those_of_the_scenario():
    assert dataclasses.asdict(Propagation()) == asdict(PropagationTable())
