import os

import pytest

from nodes.errors import InputError
from nodes.radio import RadioSettings
from nodes.soapy.radio import open_radio
from sim_backend.air_server import AirProcess
from sim_backend.profiles import PROFILES
from sim_backend.radio import SimRadio
from sim_backend.soapy.build import build_module, device_args

ROLES = ("source", "relay", "destination")


@pytest.fixture(scope="package")
def module(require):
    """The real library, with the driver module on its path."""
    try:
        folder = build_module()
    except InputError as error:
        require(False, str(error))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", os.fspath(folder))
        yield folder


class ThreeRadios:
    """An air with one radio for each role, named after it. Drivers are imitations, or "sim"."""

    def __init__(self, profile, wall_clock):
        self.air = AirProcess(
            {role: role for role in ROLES}, profile, seed=5, wall_clock=wall_clock
        )
        self.radios = []

    def args(self, driver, role, extra=""):
        return device_args(driver, self.air.path, role) + (extra and f",{extra}")

    def open(self, driver, role, extra="", **changes):
        settings = RadioSettings(
            **{"carrier_hz": 915e6, "sample_rate_hz": 1e6, **changes},
            role=role,
            args=self.args(driver, role, extra),
        )
        radio = SimRadio(self.air.path, role, settings) if driver == "sim" else open_radio(settings)
        self.radios.append(radio)
        return radio

    def status(self, role):
        return self.air.status().radios[role]

    def release(self):
        while self.radios:
            self.radios.pop().close()


@pytest.fixture(scope="package")
def benches():
    made = {}

    def get(profile, wall_clock=False):
        if (key := (profile, wall_clock)) not in made:
            made[key] = ThreeRadios(PROFILES[profile], wall_clock)
        # 60 dB over the noise at each hop, for samples at full scale.
        made[key].air.set_links({("source", "relay"): 1000, ("relay", "destination"): 1000})
        return made[key]

    yield get
    for bench in made.values():
        bench.air.close()


@pytest.fixture
def bench(benches):
    """Perfect radios, which share one clock."""
    yield (bench := benches("ideal"))
    bench.release()


@pytest.fixture
def tcxo_bench(benches):
    yield (bench := benches("tcxo"))
    bench.release()


@pytest.fixture
def wall_bench(benches, real_time):
    """Perfect radios, on an air that never waits."""
    yield (bench := benches("ideal", wall_clock=True))
    bench.release()
