"""Whole runs in which the relays' agents agree on their gains among themselves."""

import numpy as np
import pytest

import relaybeam
from testbed.runs.store import open_run

TOPOLOGIES = ["ring", "line", "star", "complete"]
SMALL = {"relays": 3, "sources": 1, "snr_db": 20}


def on_relays(**settings):
    return {"runs_on": "relays", **settings}


def rounds_of(run):
    return list(open_run(run.folder).rounds())


def test_every_topology_gives_the_controllers_gains_and_the_ideal_sinr(run):
    result = run(
        2,
        algorithms=["consensus", "smmsec-g", "max-sinr"],
        network={"snr_db": 20, "sources": 2, "relay_power_dbw": -3},
        consensus=on_relays(),
        sweep={"consensus.topology": TOPOLOGIES},
    )
    assert np.median(np.abs(result.measured_sinr_db - result.ideal_sinr_db)) < 0.3
    assert np.ptp(result.age_s) < 0.001
    for record in rounds_of(run):
        *agreed, central = record.measurements
        assert central.agreement is None and not record.repeats
        for row in agreed:
            estimate, cost = record.soundings[row.sounding], row.agreement
            known = estimate.F, estimate.g, record.powers, record.budget, record.limits
            expected = relaybeam.solve(row.algorithm, relaybeam.Network(*known)).gains
            np.testing.assert_allclose(row.gains, expected, rtol=1e-9)
            assert row.power <= record.budget and cost.distance < 1e-9
            # Each wave goes out and back over four edges, and the final λ only goes out.
            assert cost.messages == row.exchanges == 8 * cost.iterations + 4
            assert cost.duration_s > 0 and cost.bytes > 20 * cost.messages
    page = relaybeam.report(run.folder).read_text()
    assert "Convergence of the relays" in page


def test_planted_delays_age_every_algorithms_gains_alike_in_virtual_time(run):
    """At 0.2 s a hop the relays cannot hold their data, so the gains come first."""
    result = run(
        2,
        # By its name, the central algorithm runs before any agreement has been timed.
        algorithms=["consensus", "best-single"],
        network=SMALL | {"snr_db": -5},
        loop={"data_symbols": 256, "max_bursts": 2},
        consensus=on_relays(),
        sweep={"consensus.delay_s": [0.02, 0.2]},
    )
    assert np.isfinite(result.measured_sinr_db).all()
    for record in rounds_of(run):
        agreed, central = record.measurements
        hops = 2 * agreed.agreement.iterations + 1
        assert agreed.age_s > hops * record.point["consensus.delay_s"]
        assert central.age_s == pytest.approx(agreed.age_s, rel=0.2)
    assert not relaybeam.compare(run.folder)["summary"]["diagnoses"]


def test_lost_messages_are_counted_and_a_seed_repeats_them(run):
    scenario = {
        "algorithms": ["consensus"],
        "network": SMALL,
        "consensus": on_relays(topology="line", timeout_s=0.05),
        "sweep": {"consensus.loss": [0.3, 1]},
    }
    first, again = run(3, **scenario), run(3, **scenario)
    assert np.array_equal(first.measured_sinr_db, again.measured_sinr_db, equal_nan=True)
    assert np.array_equal(first.age_s, again.age_s, equal_nan=True)
    records = rounds_of(run)
    costs = [record.measurements[0].agreement for record in records[:3]]
    assert sum(cost.messages for cost in costs) > sum(4 * cost.iterations + 2 for cost in costs)
    assert np.abs(first.measured_sinr_db - first.ideal_sinr_db)[:3].max() < 0.75
    for record in records[3:]:
        (row,) = record.measurements
        assert row.failure.kind == "agreement" and "did not get through" in row.failure.reason
        assert row.reception is None and not row.gains.any() and row.agreement.distance is None
        assert [repeat.failure.kind for repeat in record.repeats] == ["agreement"] * 2


def test_delay_and_loss_are_refused_where_nothing_would_apply_them(run):
    with pytest.raises(relaybeam.InputError, match=r'consensus.runs_on = "relays"'):
        run(1, sweep={"consensus.loss": [0, 0.1]})


@pytest.mark.parametrize("address", ["tcp://*:6000", "tcp://0.0.0.0:*", "192.0.2.1:6000"])
def test_an_edge_address_that_no_neighbour_could_dial_is_refused(run, address):
    roles = "source", "relay", "destination"
    nodes = [{"name": role, "role": role, "args": "driver=uhd"} for role in roles]
    nodes[1]["edge_address"] = address
    with pytest.raises(relaybeam.InputError, match="edge_address"):
        run(1, nodes=nodes, radio={"carrier_hz": 915e6})
