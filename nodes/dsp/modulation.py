"""Gray-coded BPSK and square QAM: from bits to symbols, and back by hard decisions."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from nodes.messages.signals import Modulation
from nodes.radio import Samples

# Bits in one symbol.
BITS: dict[Modulation, int] = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6}


def symbols(pattern: str, count: int, modulation: Modulation = "qpsk") -> Samples:
    """The `count` symbols named by `pattern`, from a constellation of unit mean power.

    The bits are a hash of the pattern, so that every host makes the same ones.
    """
    rails, width = _rails(modulation)
    digest = hashlib.shake_128(pattern.encode()).digest(-(-count * rails * width // 8))
    bits = np.unpackbits(np.frombuffer(digest, np.uint8))[: count * rails * width]
    # A running XOR turns a Gray code into the number of its level.
    level = np.bitwise_xor.accumulate(bits.reshape(-1, width), axis=1) @ 2 ** np.arange(width)[::-1]
    values = np.asarray((2**width - 1 - 2 * level) * _half_step(modulation), np.float32)
    return values.view(np.complex64) if rails == 2 else values.astype(np.complex64)


def bit_errors(received: Samples, sent: Samples, modulation: Modulation) -> int:
    """How many bits are wrong when each equalised symbol is taken for the nearest point."""
    wrong = _gray_codes(received, modulation) ^ _gray_codes(sent, modulation)
    return int(np.count_nonzero(np.unpackbits(wrong)))


def _gray_codes(points: Samples, modulation: Modulation) -> NDArray[np.uint8]:
    """The bits of the nearest level on each rail."""
    rails, width = _rails(modulation)
    values = np.concatenate([points.real, points.imag][:rails]) / _half_step(modulation)
    level = np.clip(np.rint((2**width - 1 - values) / 2), 0, 2**width - 1).astype(np.uint8)
    codes: NDArray[np.uint8] = level ^ (level >> 1)
    return codes


def _rails(modulation: Modulation) -> tuple[int, int]:
    """How many of I and Q carry bits, and how many bits each carries."""
    return (1, 1) if modulation == "bpsk" else (2, BITS[modulation] // 2)


def _half_step(modulation: Modulation) -> float:
    """Half the distance between neighbouring points."""
    rails, width = _rails(modulation)
    return float((3 / (rails * (4**width - 1))) ** 0.5)
