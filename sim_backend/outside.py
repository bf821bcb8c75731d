"""Other people's transmissions: chirps, noise or tones that fill time slots at random.

One outside transmitter is heard by every radio whose profile has it, in the same slots and with
the same waveform. Each radio hears each burst at a phase of its own.
"""

import math

import numpy as np

from nodes.radio import Samples
from sim_backend.draws import generator, uniform, white_noise
from sim_backend.hardware import Hardware


def add_outside_bursts(field: Samples, radio: Hardware, start_s: float) -> None:
    """Add the outside bursts to what a radio's antenna receives from `start_s` on, in place."""
    profile = radio.profile
    if not profile.outside_rate:
        return
    slot_s = profile.outside_slot_s
    end_s = start_s + field.size / radio.ticks_per_s
    # Thermal noise has power 2 in the whole sampled band.
    amplitude = math.sqrt(2 * 10 ** (profile.outside_db / 10))
    for slot in range(math.floor(start_s / slot_s), math.ceil(end_s / slot_s)):
        if uniform(radio.seed, "outside", slot) < profile.outside_rate:
            turn = np.exp(2j * np.pi * radio.chance("outside", slot))
            burst = amplitude * turn * _waveform(radio, slot)
            begins = round((slot * slot_s - start_s) * radio.ticks_per_s)
            first, last = max(0, begins), min(field.size, begins + burst.size)
            if first < last:
                field[first:last] += burst[first - begins : last - begins]


def _waveform(radio: Hardware, slot: int) -> Samples:
    """One slot's burst with unit power. Frequencies here are in cycles per sample."""
    profile, random = radio.profile, generator(radio.seed, "outside", slot)
    count = max(1, round(profile.outside_slot_s * radio.sample_rate_hz))
    width = min(1.0, profile.outside_bandwidth_hz / radio.sample_rate_hz)
    if profile.outside_kind == "tone":
        width = 0.0
    # It lies within the symbol rate, or is centred on the carrier if it is wider than that.
    centre = random.uniform(-1, 1) * max(0.0, 0.25 - width / 2)
    n = np.arange(count)
    burst: Samples = np.exp(2j * np.pi * centre * n).astype(np.complex64)
    if profile.outside_kind == "noise":
        inside = np.abs(np.fft.fftfreq(count)) <= width / 2
        spectrum = white_noise(random, count) * inside
        burst *= np.fft.ifft(spectrum) * (count / math.sqrt(2 * inside.sum()))
    else:
        burst *= np.exp(1j * np.pi * random.choice([-width, width]) * n * (n / count - 1))
    return burst
