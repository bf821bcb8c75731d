"""A scenario's [sim] keys reach the air, and the truth that it reports is what a burst met."""

import numpy as np
import pytest

import relaybeam
from nodes.errors import InputError
from nodes.radio import RadioSettings
from sim_backend.hardware import NOISE_DBFS
from sim_backend.profiles import Profile
from sim_backend.radio import SimRadio
from testbed.experiment.air import Simulation, radio_profile, scenario_channels, start_air
from testbed.runs.records import Step
from testbed.scenario.load import load_scenario
from testbed.scenario.plan import plan_rounds
from testbed.scenario.sim_table import SimRadioTable
from tests.indoor_channels import write_indoor_channels


@pytest.fixture
def scenario(tmp_path):
    def load(text):
        (tmp_path / "s.toml").write_text(text)
        return load_scenario(tmp_path / "s.toml")

    return load


def test_every_field_of_a_profile_has_its_key():
    assert {*SimRadioTable.__struct_fields__, "carrier_hz"} == set(Profile.__struct_fields__)


@pytest.mark.parametrize(
    ("keys", "degrees"),
    [
        ("", 4),
        ("wander_follows_carrier = false", 2),
        ("wander_deg = 3", 3),
        ("wander_deg = 3\nnodes.relay2.wander_deg = 5", 5),
        ("nodes.relay1.wander_deg = 5", 4),
        ("nodes.relay2.radios = 'hobby'", 14),
    ],
)
def test_a_profiles_phase_noise_grows_with_the_carrier_unless_it_is_given(scenario, keys, degrees):
    profile = radio_profile(scenario(f"radio.carrier_hz = 1830e6\n[sim]\n{keys}"), "relay2")
    assert (profile.carrier_hz, profile.wander_deg) == (1830e6, degrees)


def test_a_links_mean_power_is_its_path_loss_and_shadowing(scenario):
    loaded = scenario("rounds = 100")
    source, plans = scenario_channels(loaded), list(plan_rounds(loaded))
    means = np.array([source.mean_powers(plan)[:, :-1] for plan in plans])
    # The paper's shadowing of 3 dB multiplies the amplitude.
    assert 10 * np.log10(means).mean() == pytest.approx(10, abs=0.5)
    assert 10 * np.log10(means).std() == pytest.approx(6, abs=0.4)
    rayleigh = np.abs([source(plan).F for plan in plans]) ** 2 / means
    assert (rayleigh.mean(), rayleigh.std()) == pytest.approx((1, 1), abs=0.12)


@pytest.mark.parametrize("motion", ["fading", "indoor"])
def test_the_truth_of_a_step_is_what_its_burst_met_on_each_hop(scenario, tmp_path, motion):
    keys = "fading_hz = 10\ndoppler_hz = 3"
    if motion == "indoor":
        given = write_indoor_channels(tmp_path / "c.npz", relays=2, sources=2, seconds=0.5)
        keys = "\n".join(f"{key} = {value!r}" for key, value in given.items())
    loaded = scenario(
        f"rounds = 2\nalgorithms = ['consensus']\n[network]\nrelays = 2\nsources = 2\n"
        f"snr_db = 60\ntotal_power_dbw = 60\n[sim]\nradios = 'ideal'\n{keys}"
    )
    plan = list(plan_rounds(loaded))[1]
    with start_air(loaded) as air:
        simulation = Simulation(loaded, air, scenario_channels(loaded), None)
        simulation.starting(plan)
        source, relay, destination = (
            SimRadio(
                air.path,
                name,
                RadioSettings(role=role, carrier_hz=915e6, sample_rate_hz=1e6, rx_gain_db=0),
            )
            for name, role in (
                ("source1", "source"),
                ("relay2", "relay"),
                ("destination", "destination"),
            )
        )
        start, heard = source.now() + 100_000, []
        hops = (
            (source, relay, start, loaded.radio.source_level_dbfs),
            (relay, destination, start + 20_000, loaded.radio.relay_level_dbfs),
        )
        for sender, listener, tick, level_dbfs in hops:
            sender.transmit(tick, np.full(201, 10 ** (level_dbfs / 20), np.complex64))
            heard.append(listener.receive(tick, 201).mean() / 10 ** ((NOISE_DBFS + 60) / 20))
        nothing = {"predicted_sinr_db": None, "measured_sinr_db": None}
        met = simulation.channels_at(Step(gains=np.zeros(2), sent_tick=start + 100, **nothing))
        first = simulation.channels_at(None)
    assert heard == pytest.approx([met.F[1, 0], met.g[1]], abs=2e-3)
    assert min(abs(met.F[1, 0] - first.F[1, 0]), abs(met.g[1] - first.g[1])) > 0.1
    if motion == "indoor":
        # The second of two rounds starts halfway through the 51 rows.
        file = np.load(tmp_path / "c.npz")
        assert np.allclose(first.F, file["F"][25])
        assert np.allclose(met.g, file["g"][37], atol=0.02)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("channel_interval_s = 1", "describes sim.channels"),
        ("channels = 'one.npz'\nchannel_interval_s = 1", "no time series"),
        ("channels = 'one.npz'\nchannel_interval_s = 1\nfading_hz = 1", "Remove one"),
        ("impulse_responses = 'one.npz'\ndelay_spread_s = 1e-8", "Remove one"),
        ("impulse_responses = 'one.npz'", "no array cir"),
        ("impulse_responses = 's.toml'", "not an .npz or .mat file"),
        ("impulse_responses = 'absent.npz'", "no such file"),
        ("impulse_responses = 'nanoseconds.npz'", "dt_s is in seconds"),
        ("impulse_responses = 'silent.npz'", "response 1 of cir is all zeros"),
    ],
)
def test_an_air_that_cannot_be_is_refused(scenario, tmp_path, monkeypatch, keys, message):
    monkeypatch.chdir(tmp_path)
    np.savez("one.npz", F=np.ones((1, 5, 3), complex), g=np.ones((1, 5), complex))
    np.savez("nanoseconds.npz", cir=np.ones((2, 8)), dt_s=1.0)
    np.savez("silent.npz", cir=[[1, 0], [0, 0]], dt_s=1e-9)
    with pytest.raises(InputError, match=message):
        scenario_channels(scenario(f"[sim]\n{keys}"))


def test_a_whole_run_in_a_bad_room_repeats_exactly(tmp_path):
    sim = {
        "radios": "hobby",
        "fading_hz": 1,
        "delay_spread_s": 3e-8,
        "outside_rate": 0.01,
        "lost_samples_rate": 0.01,
        "dropped_burst_rate": 0.01,
        "nodes": {"relay2": {"stall_rate": 0.05, "settling_deg": 20, "idle_carrier_dbfs": -50}},
    }
    scenario = {
        "algorithms": ["consensus", "max-sinr"],
        "network": {"relays": 3, "sources": 2},
        "loop": {"steps": 3},
        "sim": sim,
    }
    first, second = (relaybeam.run(scenario, out=tmp_path / name, rounds=3) for name in "ab")
    assert np.isfinite(first.measured_sinr_db).sum() >= 3
    assert np.array_equal(first.measured_sinr_db, second.measured_sinr_db, equal_nan=True)
    assert np.array_equal(first.ideal_sinr_db, second.ideal_sinr_db, equal_nan=True)
