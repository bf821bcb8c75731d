"""Moving channels that nobody here modelled: IEEE 802.11 indoor channels from quadriga-lib."""

import numpy as np
import quadriga_lib


def write_indoor_channels(
    path, *, relays=5, sources=3, seconds=4.0, interval_s=0.01, speed_kmh=1.2, room_kmh=1.2, seed=1
):
    """Save a time series for every link at `path` (.npz), and return the [sim] keys that play it.

    Each link is model B (a home) at 915 MHz and 8 m, which is out of sight. One end moves at
    `speed_kmh`, and the surroundings at `room_kmh`. 1.2 km/h is a Doppler shift of 1 Hz.
    All are scaled to the paper's mean power of 10.
    """
    antenna = quadriga_lib.arrayant.generate("omni")
    count = relays * (sources + 1)
    channels = quadriga_lib.channel.get_ieee_indoor(
        antenna,
        antenna,
        "B",
        CarrierFreq_Hz=915e6,
        n_users=count,
        observation_time=seconds,
        update_rate=interval_s,
        speed_station_kmh=speed_kmh,
        speed_env_kmh=room_kmh,
        Dist_m=np.full(count, 8.0),
        seed=seed,
    )
    # The paths arrive within 80 ns, so at 1 MS/s their sum is the channel.
    links = np.array([np.sum(channel["coeff"], axis=(1, 2, 3)) for channel in channels]).T
    links = links.reshape(-1, relays, sources + 1) * np.sqrt(10 / np.mean(np.abs(links) ** 2))
    np.savez(path, F=links[..., :-1], g=links[..., -1])
    return {"channels": str(path), "channel_interval_s": interval_s}
