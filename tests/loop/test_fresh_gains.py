"""The pipelined round on moving channels. The slow tests give figures of docs/accuracy.md."""

import numpy as np
import pytest

import relaybeam
from testbed.runs.store import open_run
from tests.indoor_channels import write_indoor_channels

SMALL = {"relays": 3, "sources": 2}
SHORT_BURSTS = {"pilot_symbols": 64, "data_symbols": 1024}
THREE = ["consensus", "best-single", "max-sinr"]


def median_gaps_db(result, rounds=slice(None)):
    """Each algorithm's median |measured − ideal|. A failed measurement counts as infinite."""
    gaps_db = np.abs(result.measured_sinr_db - result.ideal_sinr_db)[rounds]
    return np.median(np.nan_to_num(gaps_db, nan=np.inf), axis=0)


def test_every_algorithm_gets_equally_fresh_gains_whatever_the_lists_order(run):
    scenario = {"network": SMALL, "sim": {"doppler_hz": 1}}
    forward, backward = (run(3, algorithms=names, **scenario) for names in (THREE, THREE[::-1]))
    assert np.array_equal(forward.measured_sinr_db, backward.measured_sinr_db[:, ::-1])
    assert median_gaps_db(forward).max() < 0.5
    # The data fits in before the pilots leave: half their 3.7 ms, loop.lead_s, and half its 4.3 ms.
    assert forward.age_s == pytest.approx(0.014, abs=0.0005)
    assert (np.sort(forward.position, axis=0) == np.arange(3)[:, None]).all()
    assert [row["algorithm"] for row in relaybeam.compare(run.folder)["rows"][:3]] == THREE[::-1]


def test_aged_gains_cost_sinr_unless_the_paths_are_predicted(run):
    sweep = {"loop.predict": [False, True], "loop.extra_age_s": [0, 0.1]}
    result = run(5, algorithms=["max-sinr"], sim={"doppler_hz": 1}, sweep=sweep)
    extra_s, predicted = result.point["loop.extra_age_s"], result.point["loop.predict"] == 1
    # Half the pilots' 9 ms, the forward delay, 1 ms to switch, and half the data's 4.3 ms.
    assert result.age_s[:, 0] - extra_s == pytest.approx(0.0277, abs=0.0005)
    assert median_gaps_db(result, (extra_s > 0) & ~predicted) > 3
    assert median_gaps_db(result, (extra_s > 0) & predicted) < 0.7


def test_soundings_that_outlast_a_calibration_still_end_in_a_measurement(run):
    loop, network = {"lead_s": 1.2}, {"relays": 1, "sources": 1}
    result = run(1, algorithms=["max-sinr"], network=network, loop=loop, sim={"radios": "ideal"})
    assert median_gaps_db(result) < 0.5


@pytest.mark.parametrize("takes_s", [0.08, 0.7], ids=["held", "gains-first"])
def test_the_schedule_makes_room_for_a_slow_algorithm_on_the_wall_clock(run, tmp_path, takes_s):
    (tmp_path / "slow.py").write_text(
        "import time\nimport relaybeam\n\ndef gains(network):\n"
        f"    time.sleep({takes_s})\n    return relaybeam.solve('max-sinr', network).gains\n"
    )
    names, network = [f"{tmp_path / 'slow.py'}:gains"], {"relays": 2, "sources": 1}
    result = run(2, algorithms=names, network=network, sim={"clock": "wall"})
    assert np.abs(result.measured_sinr_db - result.ideal_sinr_db).max() < 1
    assert (result.age_s > takes_s).all()
    first, _ = open_run(run.folder).rounds()
    assert any("stayed silent" in repeat.failure.reason for repeat in first.repeats)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sim", "most_db"),
    [
        ({"doppler_hz": 1}, 0.5),
        ({"fading_hz": 1}, 0.5),
        ({"doppler_hz": 3}, 0.5),
        ({"clock": "wall"}, 0.25),
    ],
    ids=str,
)
def test_measured_follows_ideal_on_moving_channels_and_on_the_wall_clock(run, sim, most_db):
    gaps_db = median_gaps_db(run(40, sim=sim))
    print(f"\n{sim}: {gaps_db.round(2)} dB")
    assert gaps_db.max() <= most_db


@pytest.mark.slow
@pytest.mark.parametrize(
    ("room_kmh", "loop"),
    # Moving surroundings give a spectrum whose tails pass 5 Hz, and need a quicker schedule.
    [(0, {}), (1.2, {"forward_delay_s": 0.008, "lead_s": 0.004, **SHORT_BURSTS})],
    ids=["walking", "busy-room"],
)
def test_measured_follows_ideal_on_indoor_channels_that_others_modelled(
    run, tmp_path, room_kmh, loop
):
    sim = write_indoor_channels(tmp_path / "c.npz", seconds=16, room_kmh=room_kmh)
    gaps_db = median_gaps_db(run(20, sim=sim, loop=loop))
    print(f"\nindoor, surroundings at {room_kmh} km/h: {gaps_db.round(2)} dB")
    assert gaps_db.max() <= 0.5
