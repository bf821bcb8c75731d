"""The processor time that the air takes for one measurement of the paper's network.

Run it as `python -m benchmarks.air`. Three sources and then five relays each send 9 ms of pilots
and 4.3 ms of data at 1 MS/s. It all happens in this process, so sockets are left out.
"""

import statistics
import time

import numpy as np

from nodes.radio import Role
from sim_backend.channels import Room
from sim_backend.profiles import PROFILES
from sim_backend.virtual_time import VirtualAir

SOURCES = [f"source{k}" for k in (1, 2, 3)]
RELAYS = [f"relay{m}" for m in (1, 2, 3, 4, 5)]
HOPS = ((SOURCES, RELAYS, 0), (RELAYS, ["destination"], 20_000))
BURSTS = ((0, 9000), (30_000, 4300))


def measurement_s(radios: str, room: Room, repeats: int = 40) -> float:
    """The median processor time of one measurement."""
    roles: dict[str, Role] = {"destination": "destination"}
    for name in (*SOURCES, *RELAYS):
        roles[name] = "source" if name in SOURCES else "relay"
    air = VirtualAir({name: (role, PROFILES[radios]) for name, role in roles.items()}, 1, room)
    air.set_links({(a, b): 30 for senders, ends, _ in HOPS for a in senders for b in ends})
    for station in air.stations.values():
        station.hardware.tune(915e6, 1e6)
        station.hardware.tx_gain_db = 0.0
    samples = np.random.default_rng(1).normal(0, 0.1, 18_000).astype(np.float32).view(np.complex64)
    times_s = []
    for _ in range(repeats):
        before_s = time.process_time()
        for offset, count in BURSTS:
            for senders, listeners, delay in HOPS:
                start_s = air.time_s + (1000 + offset + delay) / 1e6
                for station in map(air.stations.__getitem__, senders):
                    air.begin(station)
                    air.transmit(station, station.hardware.tick_at(start_s), samples[:count])
                    air.rest(station, station.hardware.tick_at(start_s + 1))
                for station in map(air.stations.__getitem__, listeners):
                    air.begin(station)
                    air.request(station, station.hardware.tick_at(start_s), count)
                    assert air.deliver()
                for station in air.stations.values():
                    air.finish(station)
        times_s.append(time.process_time() - before_s)
    return statistics.median(times_s)


def main() -> None:
    for radios, room in (
        ("tcxo", Room()),
        ("tcxo", Room(fading_hz=1)),
        ("hobby", Room()),
        ("tcxo", Room(delay_spread_s=300e-9)),
    ):
        keys = f"fading_hz = {room.fading_hz:g}, delay_spread_s = {room.delay_spread_s:g}"
        print(f"{radios}, {keys}: {measurement_s(radios, room) * 1e3:.1f} ms")


if __name__ == "__main__":
    main()
