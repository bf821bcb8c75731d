"""Random numbers that depend on what they are for, and not on the order in which they are drawn.

Every draw is named by the seed and some labels, such as ("noise", "relay2", round, tick). A run
therefore repeats exactly, however the system schedules its processes.
"""

import hashlib
import zlib
from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from nodes.radio import Samples


def generator(seed: int, *labels: str | int) -> np.random.Generator:
    """A stream of random numbers for this seed and these labels."""
    words = [zlib.crc32(x.encode()) if isinstance(x, str) else int(x) % 2**64 for x in labels]
    return np.random.Generator(np.random.SFC64([seed, *words]))


def uniform(seed: int, *labels: str | int) -> float:
    """One number in [0, 1). It takes a twentieth of the time that making a generator does."""
    return (int.from_bytes(_digest(8, seed, *labels)) >> 11) / 2**53


def restart(random: np.random.Generator, seed: int, *labels: str | int) -> np.random.Generator:
    """Turn a generator of this module into a new stream, which is quicker than making one."""
    words = np.frombuffer(_digest(32, seed, *labels), "<u8")
    state = {"bit_generator": "SFC64", "state": {"state": words}, "has_uint32": 0, "uinteger": 0}
    random.bit_generator.state = state
    return random


def white_noise(random: np.random.Generator, count: int) -> Samples:
    """Independent complex Gaussian samples, with unit variance on each rail (I and Q).

    Each rail is one of 65,536 equally likely values, which reach 4.3 standard deviations. Looking
    them up is several times faster than `standard_normal`.
    """
    codes = random.bit_generator.random_raw((count + 1) // 2).view(np.uint16)[: 2 * count]
    return _normal_quantiles().take(codes, mode="wrap").view(np.complex64)


def _digest(size: int, *parts: str | int) -> bytes:
    return hashlib.blake2b("/".join(map(str, parts)).encode(), digest_size=size).digest()


@cache
def _normal_quantiles() -> NDArray[np.float32]:
    inverse = NormalDist().inv_cdf
    lower = np.array([inverse((code + 0.5) / 2**16) for code in range(2**15)], np.float32)
    return np.concatenate([lower, -lower])
