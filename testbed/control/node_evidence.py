"""Gathers one radio's distortions, stray tones and level, for `testbed.analysis.diagnoses`.

They come from the calibration's surveys. In a survey, a radio listens first to silence, which gives
its noise floor and any tones, and then to each sender's pilot.
"""

import math
from collections.abc import Mapping, Sequence

from nodes import messages as m
from testbed.control.alignment import Link
from testbed.control.bench import Bench
from testbed.control.levels import heard_level
from testbed.runs.evidence import IdleCarrier, LinkEvidence, NodeEvidence

# Tones this close, in cycles per sample, are one: the quiet part of a survey cannot part them.
SAME_TONE = 2e-4
# A leaked carrier lies within this many cycles per sample of its transmitter's frequency.
_OWN_TONE = 4e-4


def node_evidence(
    bench: Bench,
    name: str,
    links: Sequence[Link],
    floors: Mapping[str, m.Surveyed],
    offsets_hz: Mapping[str, float],
) -> NodeEvidence:
    """Return the evidence from the links on which a radio sent, and from what it heard itself."""
    sent = {
        link.listener: LinkEvidence(
            snr=link.heard.power / floors[link.listener].noise,
            distortions=link.heard.distortions,
            sender_image=link.heard.sender_image,
            listener_image=link.heard.listener_image,
        )
        for link in links
        if link.sender == name and link.heard.distortions
    }
    if (floor := floors.get(name)) is None:
        return NodeEvidence(links=sent)
    senders = {link.sender for link in links} - {name}
    carriers = []
    for tone in floor.tones:
        offset_hz = offsets_hz[name] + tone.frequency * bench.rate_hz
        distances = {s: abs(offsets_hz[s] - offset_hz) / bench.rate_hz for s in sorted(senders)}
        # Of two that could be the sender, the one that this radio listens to is the likelier.
        near = [s for s in sorted(distances, key=distances.__getitem__) if distances[s] < _OWN_TONE]
        heard = [s for s in near if any((x.sender, x.listener) == (s, name) for x in links)]
        sender = next(iter(heard or near), None)
        power = tone.power / floor.noise
        carriers.append(IdleCarrier(offset_hz=offset_hz, power=power, sender=sender))
    return NodeEvidence(
        links=sent,
        carriers=tuple(carriers),
        hit_share=floor.hit_share,
        level_dbfs=10 * math.log10(heard_level(floor)),
    )
