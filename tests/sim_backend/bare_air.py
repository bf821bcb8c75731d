"""An air of three radios in this process, for tests that look at samples."""

import numpy as np

from nodes.radio import RadioSettings
from sim_backend.profiles import Profile
from sim_backend.radio import SimRadio
from sim_backend.virtual_time import VirtualAir

ROLES = {"s": "source", "r": "relay", "d": "destination"}
CARRIER_HZ = 915e6
# At a receive gain of 0 dB, this link delivers what was sent, 90 dB above the noise.
UNITY = 10**4.5
LINKS = {("s", "r"): UNITY, ("r", "d"): UNITY}


def make_air(profile=None, seed=1, room=None, *, kind=VirtualAir, carrier_hz=CARRIER_HZ):
    air = kind({name: (role, profile or Profile()) for name, role in ROLES.items()}, seed, room)
    air.set_links(LINKS)
    for station in air.stations.values():
        station.hardware.tune(carrier_hz, 1e6)
        station.hardware.tx_gain_db = 0.0
    return air


def hop(air, samples, wait=10_000, count=None):
    """What the relay hears of a burst that the source sends `wait` samples from now."""
    source, relay = air.stations["s"], air.stations["r"]
    starts = air.now(source)[0] + wait, air.now(relay)[0] + wait
    air.transmit(source, starts[0], samples.astype(np.complex64))
    air.request(relay, starts[1], count or samples.size)
    return air.deliver().samples


def listen(air, count):
    """What the relay hears while nobody sends."""
    relay = air.stations["r"]
    air.request(relay, air.now(relay)[0] + 10_000, count)
    return air.deliver().samples


def tone(frequency, count=8192, size=0.3):
    return size * np.exp(2j * np.pi * frequency * np.arange(count))


def frequency_of(samples):
    phase = np.unwrap(np.angle(samples.astype(complex)))
    return np.polyfit(np.arange(samples.size), phase, 1)[0] / (2 * np.pi)


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


def open_radio(air, name):
    """A device in the air of an `AirProcess`."""
    settings = RadioSettings(
        role=ROLES[name], carrier_hz=CARRIER_HZ, sample_rate_hz=1e6, rx_gain_db=0
    )
    return SimRadio(air.path, name, settings)
