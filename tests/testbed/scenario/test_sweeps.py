import msgspec
import numpy as np
import pytest

from nodes.errors import InputError
from testbed.files.sigmf import write_recording
from testbed.scenario.load import load_scenario, scenario_from_dict
from testbed.scenario.plan import plan_rounds
from testbed.scenario.sweep import scenario_at, sweep_points
from tests.testbed.scenario.test_load import LAB


@pytest.fixture
def load(tmp_path):
    for name, relays in (("a", 4), ("b", 4), ("small", 2)):
        np.savez(tmp_path / f"{name}.npz", F=np.ones((1, relays, 2)), g=np.ones((1, relays)))

    def load(text, **options):
        (tmp_path / "s.toml").write_text(text)
        return load_scenario(tmp_path / "s.toml", **options)

    return load


@pytest.mark.parametrize(
    "text",
    [
        "[sweep]\nloop.forward_delay_s = [0.01, 0.02]",
        '[sweep]\n"loop.forward_delay_s" = [0.01, 0.02]',
        "[sweep.loop]\nforward_delay_s = [0.01, 0.02]",
        "SWEEP.Loop.Forward_Delay_S = [10e-3, 20e-3]",
    ],
)
def test_every_spelling_of_a_key_gives_the_same_points(load, text):
    plans = list(plan_rounds(load(text, rounds=1)))
    assert [plan.point for plan in plans] == [{"loop.forward_delay_s": s} for s in (0.01, 0.02)]
    assert [plan.setup.loop.forward_delay_s for plan in plans] == [0.01, 0.02]


def test_several_keys_give_every_combination_and_short_names_stay(load):
    text = "[sweep]\nloop.predict = [true, false]\nsnr_db = [0, 10]\nnetwork.sources = [1, 2]"
    plans = list(plan_rounds(load(text, rounds=1)))
    found = [(p.powers[0], p.setup.loop.predict, len(p.setup.names("source"))) for p in plans]
    assert found == [(P, on, K) for P in (1, 10) for on in (True, False) for K in (1, 2)]
    assert plans[-1].point == {"snr_db": 10, "loop.predict": False, "network.sources": 2}


def test_the_full_name_of_relays_keeps_every_relay_in_its_position(load):
    scenario = load("sweep.network.relays = [2, 7]", rounds=1)
    assert scenario.network.relays == 7
    assert [len(plan.relays) for plan in plan_rounds(scenario)] == [2, 7]


def test_files_lists_and_tables_are_resolved_and_get_short_labels(load, tmp_path):
    scenario = load(
        '[sweep]\nsim.channels = ["a.npz", "b.npz"]\nnetwork.relay_power_dbw = [0, [0, 1, 2, 3]]\n'
        'sim.faults = [[], [{ kind = "Mute", node = "RELAY2" }]]'
    )
    point = sweep_points(scenario)[-1]
    here = scenario_at(scenario, point)
    assert point["sim.channels"] == "b.npz"
    assert point["network.relay_power_dbw"] == "[0.0, 1.0, 2.0, 3.0]"
    assert here.sim.channels == str(tmp_path.resolve() / "b.npz")
    assert (here.network.relay_power_dbw, here.sim.faults[0].node) == ((0, 1, 2, 3), "relay2")
    assert scenario_from_dict(msgspec.to_builtins(scenario), "/elsewhere") == scenario


def test_one_simulated_radio_is_swept_alone(load):
    scenario = load("sim.nodes.relay1.wander_deg = 3\nsweep.sim.nodes.Relay2.wander_deg = [1, 2]")
    nodes = scenario_at(scenario, sweep_points(scenario)[1]).sim.nodes
    assert {name: node.wander_deg for name, node in nodes.items()} == {"relay1": 3, "relay2": 2}


def test_a_waveform_must_suit_the_radios_and_every_points_burst(load, tmp_path):
    tones = np.exp(2j * np.pi * np.arange(2000) * 0.05)
    write_recording(tmp_path / "w", tones, 1e6, 915e6, "")
    text = 'loop.waveform = "w.sigmf-meta"\n'
    assert load(text).loop.waveform == str(tmp_path.resolve() / "w.sigmf-meta")
    for more, message in [
        ("radio.sample_rate_hz = 2e6", "line 1: .*1000000 S/s, but .* is 2000000"),
        ("sweep.loop.data_symbols = [1024, 512]", "= 512: loop.waveform .*data_symbols to 1000"),
        ('sweep.loop.waveform = ["w.sigmf-meta", "gone.wav"]', "gone.wav"),
    ]:
        with pytest.raises(InputError, match=message):
            load(text + more)


def test_only_the_points_need_to_be_valid_and_not_the_default_that_they_replace(load):
    scenario = load("loop.data_symbols = 30000\nsweep.loop.forward_delay_s = [0.2, 0.3]")
    assert len(sweep_points(scenario)) == 2


def test_a_lab_sweeps_what_needs_no_new_tuning(load):
    scenario = load("sweep.radio.relay_level_dbfs = [-20, -15]\n" + LAB, rounds=1)
    assert [plan.setup.radio.relay_level_dbfs for plan in plan_rounds(scenario)] == [-20, -15]


@pytest.mark.parametrize(
    ("text", "measured"),
    [
        ("", False),
        (LAB, True),
        ('network.source_powers = "measured"', True),
        ('network.source_powers = "stated"\n' + LAB, False),
    ],
)
def test_the_plan_has_powers_only_when_they_are_stated(load, text, measured):
    assert (next(plan_rounds(load(text))).powers is None) == measured


REFUSED = [
    ("[sweep]\nforward_delay_s = [0.01]", "line 2: .*Did you mean sweep.loop.forward_delay_s"),
    ('[sweep]\n"loop.step" = [1]', "line 2: .*Did you mean sweep.loop.steps"),
    ("sweep.snr = [1]", "Did you mean sweep.snr_db"),
    ("sweep.loop = [1]", "is a table"),
    ('sweep."loop.steps.more" = [1]', "is not a key"),
    ("\nsweep.loop.forward_delay_s = [0.02, 30]", r"line 2: .*\[1\] is 30.*write 30e-3"),
    ("sweep.loop.data_symbols = [2048, 65536]", "point loop.data_symbols = 65536: .*delay"),
    ("sweep.selection.min_relays = [1, 9]", "point selection.min_relays = 9"),
    ("sweep.loop.steps = [2, 2]", "2 twice"),
    ('[sweep]\nloop.steps = [1]\n"loop.steps" = [2]', "given twice"),
    ("[sweep]\nsnr_db = [1]\nnetwork.snr_db = [2]", "are one key"),
    ('sweep.sim.channels = ["a.npz", "gone.npz"]', r"channels\[1\] .*no such file"),
    ('sweep.sim.channels = ["a.npz", "small.npz"]', "small.npz has 2"),
    ('sim.channels = "a.npz"\nsweep.network.sources = [1, 2]', "a.npz sets"),
    (
        'sweep.network.sources = [3, 1]\nsim.faults = [{ kind = "mute", node = "source2" }]',
        "point network.sources = 1: .*'source2'",
    ),
    ("sweep.sim.nodes.relay9.wander_deg = [1, 2]", "'relay9'"),
    ("sweep.rounds = [1, 2]", "cannot be swept, because every point has the same rounds"),
    ('sweep.algorithms = [["max-sinr"]]', "List them all"),
    ("sweep.control.silence_s = [2]", "changes nothing that is measured"),
    ("sweep.nodes.tx_gain_db = [1]\n" + LAB, "set up once"),
    ("sweep.radio.carrier_hz = [1e9]\n" + LAB, "in a lab, where each radio is tuned once"),
    ("sweep.sim.doppler_hz = [1]\n" + LAB, "Sweep it on loopback"),
    ("sweep.network.snr_db = [1]\n" + LAB, "measured and not set"),
]


@pytest.mark.parametrize(("text", "message"), REFUSED, ids=[case[1] for case in REFUSED])
def test_a_sweep_that_cannot_run_is_refused_with_the_reason(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_a_flag_does_not_quietly_lose_against_a_sweep(load):
    with pytest.raises(InputError, match="--seed cannot replace it"):
        load("sweep.seed = [1, 2]", seed=7)
