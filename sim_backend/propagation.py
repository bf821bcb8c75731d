"""Ruan and de Lamare's channel model (equations 4 to 7): Rayleigh fading, path loss and shadowing.

A draw is one random set of all channels: F from the sources to the relays, and g from the relays to
the destination. Every draw has a random generator of its own, made from the seed and the draw's
number. A draw is therefore the same alone, in any batch, and in a run of the testbed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nodes.errors import InputError

Position = tuple[float, float]

# These keep the channels, their errors and all else that is drawn from one seed independent.
_CHANNEL_STREAM = int.from_bytes(b"path")
_ERROR_STREAM = int.from_bytes(b"csi")


@dataclass(frozen=True, kw_only=True)
class Propagation:
    """The channel model's settings. A link has length 1 unless both its ends have a position."""

    path_gain_db: float = 10.0  # L, at length 1
    path_loss_exponent: float = 2.0  # ρ
    shadowing_db: float = 3.0  # σ_s
    source_positions: tuple[Position, ...] | None = None
    relay_positions: tuple[Position, ...] | None = None
    destination_position: Position | None = None


def draw_channels(
    propagation: Propagation, relays: int, sources: int, seed: int, draw: int
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Draw the channels F (relays, sources) and g (relays,). Each link is drawn on its own, as

        CN(0, 1) · √(L / d^ρ) · 10^(σ_s N(0, 1) / 10)

    d is the link's length, and L (here linear), ρ and σ_s are the fields of `Propagation`.
    Shadowing multiplies the amplitude, as in the paper, so power spreads by 2 σ_s dB. Relays are
    drawn one after another: a draw with more of them begins with the draw with fewer.
    """
    F, g = draw_channel_batch(propagation, relays, sources, seed, [draw])
    return F[0], g[0]


def draw_channel_batch(
    propagation: Propagation, relays: int, sources: int, seed: int, draws: Sequence[int]
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Return `draw_channels` for each of N draws: F (N, relays, sources) and g (N, relays)."""
    real, imaginary, shadow = _normals(seed, _CHANNEL_STREAM, draws, (relays, sources + 1, 3))
    lengths = _lengths(propagation, relays, sources)
    mean_power = 10 ** (propagation.path_gain_db / 10) / lengths**propagation.path_loss_exponent
    links = (real + 1j * imaginary) * np.sqrt(mean_power / 2)
    links *= 10 ** (propagation.shadowing_db * shadow / 10)
    return links[..., :-1].copy(), links[..., -1].copy()


def draw_estimates(
    F: NDArray[np.complex128],
    g: NDArray[np.complex128],
    error_db: float,
    seed: int,
    draws: Sequence[int],
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Add a complex Gaussian error to each link of a batch, `error_db` relative to its power."""
    _, relays, sources = F.shape
    real, imaginary = _normals(seed, _ERROR_STREAM, draws, (relays, sources + 1, 2))
    factors = 1 + (real + 1j * imaginary) * np.sqrt(10 ** (error_db / 10) / 2)
    return F * factors[..., :-1], g * factors[..., -1]


def _normals(
    seed: int, stream: int, draws: Sequence[int], shape: tuple[int, int, int]
) -> NDArray[np.float64]:
    """Draw standard normal numbers of this shape for each draw, and put its last axis first."""
    numbers = np.empty((len(draws), *shape))
    for draw, own in zip(draws, numbers, strict=True):
        sequence = np.random.SeedSequence(seed, spawn_key=(stream, draw))
        np.random.default_rng(sequence).standard_normal(out=own)
    return np.moveaxis(numbers, -1, 0)


def _lengths(propagation: Propagation, relays: int, sources: int) -> NDArray[np.float64]:
    """Return each relay's distance to each source and, in the last column, to the destination."""
    lengths = np.ones((relays, sources + 1))
    if propagation.relay_positions is None:
        return lengths
    here = _first(propagation.relay_positions, relays, "relay")
    if propagation.source_positions is not None:
        there = _first(propagation.source_positions, sources, "source")
        lengths[:, :-1] = np.linalg.norm(here[:, None] - there, axis=2)
    if propagation.destination_position is not None:
        lengths[:, -1] = np.linalg.norm(here - propagation.destination_position, axis=1)
    if not lengths.all():
        relay, end = np.argwhere(lengths == 0)[0]
        other = "the destination" if end == sources else f"source{end + 1}"
        raise InputError(
            f"propagation puts relay{relay + 1} and {other} at the same position, "
            "where path loss has no value. Move one of them."
        )
    return lengths


def _first(positions: tuple[Position, ...], count: int, role: str) -> NDArray[np.float64]:
    if len(positions) < count:
        raise InputError(
            f"propagation.{role}_positions places {len(positions)} of {count} {role}s. "
            f"Give a position for each, or use fewer {role}s."
        )
    return np.array(positions[:count], dtype=np.float64)
