"""The least-squares fit of known waveforms to a capture.

    y[n] = Σ_k gain_k · r_k(n − delay_k) · exp(j2π · frequency_k · (n − middle)) + constant + rest

y is the capture, r_k is the known waveform of path k, and `rest` is the residual. The gains enter
linearly. Delay and frequency are refined by Gauss–Newton steps, which converge from about one
sample and half a cycle over the capture. search.py gets that close.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nodes.dsp.resample import tone
from nodes.dsp.waveform import Reference
from nodes.radio import Samples

Mask = NDArray[np.bool_]

_MAX_STEPS = 12


class Path(NamedTuple):
    """Where one periodic reference lies in a capture."""

    reference: Reference
    delay: float  # samples
    frequency: float  # cycles per sample
    stretch: float = 0.0  # how much faster the sender's sample clock runs: 1e-6 is 1 ppm

    def waveform(self, count: int) -> Samples:
        """The reference as it lies in a capture of `count` samples, at a gain of 1."""
        return self.reference.delayed(self.delay, count, self.stretch) * tone(self.frequency, count)


class Fit(NamedTuple):
    """The paths' gains, and what they leave of the capture. Samples left out are zero in both."""

    paths: tuple[Path, ...]
    gains: NDArray[np.complex128]  # (K,), for K paths
    waveforms: Samples  # (K, samples), before their gains
    rest: Samples
    keep: Mask | None = None  # the samples that were fitted, or None for all

    @property
    def kept(self) -> float:
        """The share of the samples that were fitted."""
        return 1.0 if self.keep is None else float(self.keep.mean())

    def part(self, k: int) -> Samples:
        """Path k as it was received."""
        part: Samples = np.complex64(self.gains[k]) * self.waveforms[k]
        return part


def fit(
    capture: Samples, paths: Sequence[Path], *, constant: bool = True, keep: Mask | None = None
) -> Fit:
    """Fit the gains jointly, where the paths are said to be, to the samples in `keep`.

    `constant` also fits a DC offset.
    """
    basis = waveforms = np.array([path.waveform(capture.size) for path in paths])
    target, fitted = capture, slice(None) if keep is None else keep
    if constant:
        basis = waveforms - waveforms[:, fitted].mean(axis=1, keepdims=True)
        target = capture - capture[fitted].mean()
    if keep is not None:
        waveforms, basis, target = waveforms * keep, basis * keep, target * keep
    conjugate = basis.conj()
    gram = (conjugate @ basis.T).astype(np.complex128)
    gains = np.linalg.lstsq(gram, (conjugate @ target).astype(np.complex128), rcond=1e-6)[0]
    rest = target - gains.astype(np.complex64) @ basis
    return Fit(tuple(paths), gains.astype(np.complex128), waveforms, rest, keep)


def refine(
    capture: Samples,
    found: Fit,
    which: Sequence[int] = (0,),
    *,
    constant: bool = True,
    frequency: bool = True,
    settled: float = 1e-4,
) -> Fit:
    """Move the paths in `which` to the delay and frequency that leave the least rest.

    A step that would take less than the share `settled` of the rest's power is not made.
    """
    count = capture.size
    time = ((np.arange(count) - (count - 1) / 2) * (2 * np.pi)).astype(np.float32)
    for _ in range(_MAX_STEPS):
        paths, gained = list(found.paths), 0.0
        for k in which:
            path, part = paths[k], found.part(k)
            slope = path.reference.slope(path.delay, count) * tone(path.frequency, count)
            if found.keep is not None:
                slope *= found.keep
            later, by_delay = _step(slope * np.complex64(-found.gains[k]), part, found.rest)
            higher, by_frequency = 0.0, 0.0
            if frequency:
                higher, by_frequency = _step(part * time * np.complex64(1j), part, found.rest)
            paths[k] = path._replace(
                delay=path.delay + max(-0.5, min(later, 0.5)),
                frequency=path.frequency + max(-0.25 / count, min(higher, 0.25 / count)),
            )
            gained += by_delay + by_frequency
        if gained <= settled * np.vdot(found.rest, found.rest).real:
            break
        found = fit(capture, paths, constant=constant, keep=found.keep)
    return found


def _step(derivative: Samples, part: Samples, rest: Samples) -> tuple[float, float]:
    """The step along one real parameter, and the energy that it takes from the rest."""
    energy = float(np.vdot(part, part).real)
    if not energy:
        return 0.0, 0.0
    # The gain is fitted anew after the step, so what lies along the waveform does not count.
    curvature = float(np.vdot(derivative, derivative).real)
    curvature -= abs(complex(np.vdot(part, derivative))) ** 2 / energy
    if curvature <= 0:
        return 0.0, 0.0
    pull = float(np.vdot(derivative, rest).real)
    return pull / curvature, pull**2 / curvature
