"""One channel at a low SNR, on loopback and in a rehearsed lab, by each convention for P_k."""

from contextlib import closing

import numpy as np
import pytest

import relaybeam
from testbed.runs.store import open_run
from tests.lab import Desk, require_soapy
from tests.loop.test_rehearsal import rehearse

NODES = "".join(
    f'[[nodes]]\nname = "{role}{number}"\nrole = "{role}"\nargs = "driver=uhd"\n'
    for role, count in (("source", 2), ("relay", 3), ("destination", 1))
    for number in range(count)
)
SCENARIO = """
rounds = 1
algorithms = ["smmsec-g", "consensus"]
network = { snr_db = 0, inr_db = 0, total_power_dbw = 10 }
radio.carrier_hz = 915e6
control.address = "tcp://127.0.0.1:5750"
sim = { radios = "ideal", channels = "c.npz" }
sweep.network.source_powers = ["stated", "measured"]
"""


@pytest.mark.slow
def test_a_lab_and_loopback_agree_under_the_same_convention(tmp_path, require):
    require_soapy(require)
    F = np.array([[3 + 5j, 4 - 1j], [-1 + 11j, 1], [-1j, 4 + 2j]])
    np.savez(tmp_path / "c.npz", F=F, g=np.array([0.5, 2j, 1]))
    (tmp_path / "loopback.toml").write_text(SCENARIO)
    loopback = relaybeam.run(tmp_path / "loopback.toml", out=tmp_path / "loopback")
    with closing(Desk(tmp_path)) as desk:
        rehearse(desk, SCENARIO + NODES)
        lab = relaybeam.run(tmp_path / "lab.toml", out=tmp_path / "lab", save_iq=True)

    stated_db, measured_db = loopback.ideal_sinr_db
    assert abs(stated_db - measured_db).max() > 2
    assert loopback.measured_sinr_db == pytest.approx(loopback.ideal_sinr_db, abs=0.7)
    assert lab.measured_sinr_db == pytest.approx(loopback.ideal_sinr_db, abs=0.7)
    assert lab.powers == pytest.approx(np.array([[1, 1], np.mean(abs(F) ** 2, axis=0)]), rel=0.15)

    assert lab.simulated
    assert open_run(tmp_path / "lab").scenario.is_lab
    assert "simulated" in (tmp_path / "lab/iq/round0000-consensus.sigmf-meta").read_text()
