"""The figures of docs/receiver.md, on fewer rounds of the whole loop."""

import numpy as np
import pytest

import relaybeam
from benchmarks.receiver import ROOMS, survival
from tests.nodes.dsp.test_impairments import textbook_ber

pytestmark = pytest.mark.slow


@pytest.fixture
def survived(tmp_path):
    return lambda room: survival(tmp_path / room, ROOMS[room], rounds=12, seed=2)


@pytest.mark.parametrize(
    ("room", "cause"),
    [
        ("chirps", "outside-interference"),
        ("idle-carrier", "idle-carrier"),
        ("lost-samples", "slow-host"),
        ("lost-256", "slow-host"),
        ("dropped-bursts", "slow-host"),
        ("late-bursts", "slow-host"),
        ("wild-timestamps", "slow-host"),
    ],
)
def test_measurements_survive_a_fault_and_are_right(survived, room, cause):
    found = survived(room)
    assert found.valid_share >= 0.9
    assert found.close_share >= 0.95
    assert cause in found.causes


def test_bursts_that_settle_are_kept(survived):
    found = survived("settling")
    assert found.valid_share >= 0.95
    assert not found.faults


@pytest.mark.parametrize("room", ["fading-1", "doppler-10"])
def test_motion_passes_for_no_outside_burst_and_no_silent_radio(survived, room):
    found = survived(room)
    assert found.valid_share == 1
    assert {fault.kind for fault in found.faults} <= {"inconsistent"}
    assert found.causes[0] == "motion"


def test_bit_errors_follow_theory_at_the_measured_sinr(tmp_path):
    # Theory takes interference as Gaussian, which one interferer is not, so there is none.
    snr_db = {"bpsk": -7, "qpsk": -4, "16qam": 4, "64qam": 10}
    for modulation in snr_db:
        network = {"sources": 1, "relays": 2, "snr_db": snr_db[modulation], "total_power_dbw": 15}
        scenario = {"network": network, "loop": {"modulation": modulation}}
        result = relaybeam.run(
            scenario | {"algorithms": ["equal-power", "max-sinr"]},
            out=tmp_path / modulation,
            rounds=12,
        )
        sinrs = 10 ** (result.measured_sinr_db.ravel() / 10)
        theory = np.array([textbook_ber(modulation, sinr) for sinr in sinrs])
        # Every burst has 2048 bits or more, so each of these should have 10 errors.
        enough = theory > 0.005
        ratio = result.ber.ravel()[enough].sum() / theory[enough].sum()
        print(f"\n{modulation}: {ratio:.3f} of theory, over {enough.sum()} bursts")
        assert enough.sum() >= 8
        assert ratio == pytest.approx(1, abs=0.1)
