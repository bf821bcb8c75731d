"""Estimates every radio's frequency offset, clock and delay, from pilots heard across both hops.

One reference drives a radio's carrier and its sample clock, so its frequency offset also gives
its clock's rate. The pilots' phases are not used: those come from `sounding`, whose pilots pass
through the relays. A tick is a sample count on one radio's own clock, and SNRs are linear.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nodes import messages as m
from nodes.radio import RadioInfo
from testbed.control.bench import Clock

# No link counts for more than this SNR, since errors of the model outweigh noise above it.
_MAX_WEIGHT = 1e5
# The prior's weight. It keeps an unheard radio at its prior, and is too small to move any other.
_PRIOR_WEIGHT = 1e-4
_MAX_RATE = 4e-4  # a sample clock's rate error is held within ±400 ppm
# The mean square of the pilots' frequencies, in (radians per sample)².
_MEAN_SQUARE_BAND = 0.87
# Two delays agree within this many samples, besides three standard deviations of their noise.
_SAME_DELAY = 0.35


@dataclass(frozen=True)
class Link:
    """One pilot that one radio heard. Both ticks are of the start of its period."""

    sender: str
    listener: str
    sent: int
    window: int  # the listener's tick, from which `heard.delay` counts
    length: int  # of the pilot, in samples
    heard: m.Heard

    def lag(self, clocks: Mapping[str, Clock]) -> float:
        """How many samples later the listener's clock puts the pilot's middle than the sender's."""
        arrived = clocks[self.listener].time(self.window, self.heard.delay + self.length / 2)
        return arrived - clocks[self.sender].time(self.sent, self.length / 2)


def delay_variance(snr: float, echo: float = 0.0) -> float:
    """The variance, in samples², of the delay of a pilot with this SNR over its whole length.

    That is the Cramér–Rao bound. An `echo`, relative to the pilot's power, blurs the delay too.
    """
    return 1 / (2 * _MEAN_SQUARE_BAND * min(snr, _MAX_WEIGHT) + 1e-9) + echo


def same_delay(difference: float, *links: Link) -> bool:
    """Whether noise and echoes on these links explain a difference of so many samples."""
    variance = sum(
        delay_variance(each.snr, each.distortions.echo.power if each.distortions else 0.0)
        for each in (link.heard for link in links)
    )
    return bool(abs(difference) < _SAME_DELAY + 3 * variance**0.5)


def solve_offsets(
    links: Sequence[Link], priors_hz: Mapping[str, float], rate_hz: float
) -> dict[str, float]:
    """Each radio's carrier offset, up to a constant that the priors set."""
    return _differences(links, [link.heard.frequency * rate_hz for link in links], priors_hz)


def clock_rates(
    offsets_hz: Mapping[str, float], radios: Mapping[str, RadioInfo], keeper: str
) -> dict[str, float]:
    """How much faster each sample clock runs than that of the radio `keeper`, as a fraction.

    A synthesiser's rounding shows in the settings as read back, and is no error of the reference.
    """
    kept, rates = radios[keeper].settings, {}
    for name, offset_hz in offsets_hz.items():
        own = radios[name].settings
        rate = (offset_hz - own.carrier_hz + kept.carrier_hz) / kept.carrier_hz
        rate += own.sample_rate_hz / kept.sample_rate_hz - 1
        rates[name] = max(-_MAX_RATE, min(rate, _MAX_RATE))
    return rates


def align_clocks(
    coarse: Mapping[str, Clock], first_hop: Sequence[Link], rates: Mapping[str, float]
) -> dict[str, Clock]:
    """Clocks by which a source's sending and a relay's receiving of a sample have one time."""
    rated = {name: replace(clock, rate=rates[name]) for name, clock in coarse.items()}
    errors = _differences(
        first_hop, [link.lag(rated) for link in first_hop], dict.fromkeys(rated, 0.0)
    )
    return {name: replace(clock, time0=clock.time0 + errors[name]) for name, clock in rated.items()}


def linked(links: Iterable[Link]) -> set[str]:
    """The radios at either end of these links."""
    return {name for link in links for name in (link.sender, link.listener)}


def _differences(
    links: Sequence[Link], values: Sequence[float], priors: Mapping[str, float]
) -> dict[str, float]:
    """The weighted least-squares x for which x[sender] − x[listener] is each link's value."""
    index = {name: i for i, name in enumerate(priors)}
    start = np.array(list(priors.values()))
    rows = np.zeros((len(links), len(index)))
    for row, link in zip(rows, links, strict=True):
        row[index[link.sender]], row[index[link.listener]] = 1, -1
    weighted = rows.T * np.array([min(link.heard.snr, _MAX_WEIGHT) for link in links])
    normal = weighted @ rows + _PRIOR_WEIGHT * np.eye(len(index))
    moved = np.linalg.solve(normal, weighted @ (np.array(values) - rows @ start))
    return dict(zip(index, (start + moved).tolist(), strict=True))
