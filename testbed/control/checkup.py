"""The checks of `relaybeam doctor`: first each node by itself, and then the links between them.

One node's failure never hides another's, and each problem names its fix.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from nodes import messages as m
from nodes.dsp.waveform import SAMPLES_PER_SYMBOL
from nodes.errors import RunError
from testbed.beamforming.model import Complex
from testbed.control.bench import CLIPPED, Bench, BurstFailed, Clock, result_of
from testbed.control.calibration import Calibration, calibrate
from testbed.control.edges import check_edges
from testbed.control.fleet import Fleet, NodesLost
from testbed.control.membership import Member
from testbed.control.schedule import Schedule
from testbed.runs.records import NodeCalibration
from testbed.scenario.plan import RoundPlan
from testbed.scenario.timing import MARGIN, frame_samples

Verdict = Literal["ok", "problem", "warning", "skipped"]
# In place of a node's name, for a check of the whole lab.
EVERY_NODE = "all"
_Outcome = TypeVar("_Outcome")

_WINDOW = 8192  # samples
# A relay's turnaround is the time from the end of a received window until it could be sent on.
# The worst of 5 counts, and up to 2 such series are timed.
_TURNAROUNDS, _TURNAROUND_SERIES = 5, 2
# What a burst needs to get from the host to the radio, which no clock on the host can show.
_TRANSFER_S = 0.002
# A noise floor above the first level is a problem, and so is one under the second at a fixed gain.
_LOUD_DBFS = -25.0
_SILENT_DBFS = -110.0
_SOUNDINGS = 12
# With this much phase noise (rms), a null that the relays form is only 13 dB deep.
_STEADY_DEG = 12.0


class CheckResult(NamedTuple):
    """The outcome of one check at one node."""

    node: str
    check: str
    verdict: Verdict
    observed: str  # in whole sentences
    fix: str = ""
    figure: str = ""  # what was measured, short enough for a table

    @property
    def detail(self) -> str:
        return f"{self.observed} {self.fix}".rstrip()


class Checkup:
    """Checks the nodes in `members`, with the radio and loop settings of `plan`."""

    def __init__(self, fleet: Fleet, plan: RoundPlan, members: Mapping[str, Member]) -> None:
        self._fleet, self._plan, self._setup, self._members = fleet, plan, plan.setup, members
        self._ready = [name for name, member in members.items() if member.state == "ready"]
        self._results: list[CheckResult] = []
        self._failed: set[str] = set()

    def run(self, transmit: bool) -> list[CheckResult]:
        """Make every check. Those that radiate are made only if `transmit` is true."""
        for name, member in self._members.items():
            self._describe(name, member)
        for node in self._setup.roster:
            if node.name in self._ready:
                self._check_alone(node.name, transmit)
        if self._setup.consensus.runs_on == "relays":
            self._check_edges()
        if transmit:
            self._check_links()
        else:
            self._note(EVERY_NODE, "links", "skipped", "Links and phase stability need --transmit.")
        return self._results

    def _note(
        self, node: str, check: str, verdict: Verdict, text: str, fix: str = "", figure: str = ""
    ) -> None:
        self._results.append(CheckResult(node, check, verdict, text, fix, figure))

    def _judge(
        self, node: str, check: str, good: bool, text: str, fix: str, figure: str = ""
    ) -> None:
        self._note(node, check, "ok" if good else "problem", text, "" if good else fix, figure)

    @contextmanager
    def _trying(self, node: str, check: str) -> Iterator[None]:
        """Turn a failed burst or a lost node into a problem of this check."""
        try:
            yield
        except BurstFailed as error:
            self._failed.add(error.failure.node or node)
            self._note(error.failure.node or node, check, "problem", error.failure.reason)
        except NodesLost as lost:
            self._failed |= lost.names
            self._note(node, check, "problem", f"Lost {lost}.", "See its agent's log.")

    def _with_repeats(self, job: Callable[[], _Outcome]) -> _Outcome:
        """Try a job again after a fault that may pass, as often as a run would."""
        for _ in range(self._setup.loop.max_repeats):
            try:
                return job()
            except BurstFailed as error:
                if error.failure.kind not in ("late", "samples-lost"):
                    raise
        return job()

    def _describe(self, name: str, member: Member) -> None:
        """Report a node's agent, its software, and its radio's settings as they were read back."""
        if member.state == "absent":
            fix = (
                "Start its agent with `relaybeam up`, and check that no firewall keeps it from "
                f"{self._fleet.address}."
            )
            self._note(name, "reachable", "problem", f"No: {member.problem}.", fix)
            return
        self._note(name, "reachable", "ok", "Its agent answers, with the right key.")
        if member.state != "ready" or member.info is None:
            fix = "" if member.failures else "A radio can be slow to open: raise --wait-s."
            self._note(name, "radio", "problem", _sentence(member.problem), fix)
            return
        info, ours = member.info, version("relaybeam")
        versions = {"relaybeam": member.software, **info.versions}
        listed = ", ".join(f"{what} {number}" for what, number in versions.items())
        fix = f"The controller has relaybeam {ours}: install the same on both."
        self._judge(name, "versions", member.software == ours, f"{listed}.", fix)
        text = f"Driver {info.driver}, hardware {info.hardware}."
        self._note(name, "radio", "ok", text, figure=info.driver)
        for caution in info.cautions:
            self._note(name, "radio", "warning", _sentence(caution))
        radio = info.settings
        parts = [f"{radio.carrier_hz / 1e6:.6f} MHz", f"{radio.sample_rate_hz:.0f} S/s"]
        if radio.role != "source":
            parts.append(f"receive {radio.rx_gain_db:g} dB {radio.rx_antenna}".strip())
        if radio.role != "destination":
            parts.append(f"transmit {radio.tx_gain_db:g} dB {radio.tx_antenna}".strip())
        parts.append(f"{radio.clock_source or 'default'} clock")
        self._note(name, "settings", "ok", f"{', '.join(parts)}.")

    def _bench(self, present: list[str]) -> Bench:
        every_relay = tuple(range(len(self._setup.names("relay"))))
        plan = replace(self._plan, relays=every_relay)
        destination = self._members[self._setup.names("destination")[0]].info
        return Bench(
            self._fleet, plan, present, delivery_s=destination.delivery_s if destination else 0
        )

    def _check_alone(self, name: str, transmit: bool) -> None:
        bench = self._bench([name])
        checks: list[tuple[str, Callable[[Bench, str, Clock], None]]] = []
        if name not in bench.source_names:
            checks.append(("timed receive", self._check_receiver))
        if name in bench.relay_names:
            checks.append(("turnaround", self._check_turnaround))
        if name != bench.destination and transmit:
            checks.append(("timed transmit", self._check_transmitter))
        elif name != bench.destination:
            self._note(name, "timed transmit", "skipped", "Needs --transmit.")
        # Without the destination, a node can still be checked against its own clock.
        if bench.destination not in self._ready or bench.destination in self._failed:
            self._note(name, "clock", "skipped", "Clocks are mapped to the destination's.")
            bench.timekeeper = name
        others = [] if name == bench.timekeeper else [name]
        with self._trying(name, "clock"):
            clocks, errors_s = bench.read_clocks(others)
            for check, perform in checks:
                with self._trying(name, check):
                    self._with_repeats(partial(perform, bench, name, clocks[name]))
            if others:
                self._compare_clocks(bench, name, clocks[name], errors_s[name])

    def _compare_clocks(self, bench: Bench, name: str, first: Clock, error_s: float) -> None:
        """Map the radio's clock to the destination's again, to find one that stands or jumps."""
        clocks, errors_s = bench.read_clocks([name])
        moved_s = abs(first.time(clocks[name].tick0) - clocks[name].time0) / bench.rate_hz
        error_s, allowed_s = max(error_s, errors_s[name]), bench.loop.clock_error_s
        self._judge(
            name,
            "clock",
            error_s <= allowed_s and moved_s <= 4 * allowed_s,
            f"Read within {error_s * 1e3:.2f} ms; two mappings differ by {moved_s * 1e3:.2f} ms.",
            "Use a wired network and idle hosts, or raise loop.clock_error_s.",
            f"{error_s * 1e3:.2f} ms",
        )

    def _check_receiver(self, bench: Bench, name: str, clock: Clock) -> None:
        """Receive one window at a given time, and measure the noise floor in it."""
        start = bench.soon()
        order = m.Survey(clock.tick(start), _WINDOW, None, _WINDOW, ())
        found = result_of(bench.run({name: order}, until=start + _WINDOW), name, m.Surveyed)
        self._note(name, "timed receive", "ok", "A window arrived whole and on time.")
        noise_dbfs = 10 * math.log10(found.noise + 1e-20)
        text = f"{noise_dbfs:.1f} dBFS per symbol, at a gain of {found.rx_gain_db:g} dB."
        fix = ""
        if noise_dbfs > _LOUD_DBFS or found.clipped > CLIPPED:
            fix = "Look for another transmitter on this carrier, or lower rx_gain_db."
        elif noise_dbfs < _SILENT_DBFS and self._gain_is_fixed(name):
            fix = "The converter sees no noise. Raise rx_gain_db, or leave it out."
        self._judge(name, "noise floor", not fix, text, fix, f"{noise_dbfs:.0f} dBFS")

    def _gain_is_fixed(self, name: str) -> bool:
        return any(n.name == name and n.rx_gain_db is not None for n in self._setup.roster)

    def _check_turnaround(self, bench: Bench, name: str, clock: Clock) -> None:
        """Time how long a relay's host takes to make a received burst ready for sending."""
        loop, info = bench.loop, self._members[name].info
        count = SAMPLES_PER_SYMBOL * loop.data_symbols + 4 * MARGIN
        count = max(count, min(frame_samples(self._setup), 1 << 20))
        room_s = loop.forward_delay_s - count / bench.rate_hz
        gain_db = info.settings.rx_gain_db if info else 0.0

        def turnaround_s() -> float:
            start = bench.soon()
            order = m.Probe(clock.tick(start), count, gain_db, rehearse=True)
            level = result_of(bench.run({name: order}, until=start + count), name, m.Level)
            return level.turnaround_s or 0.0

        # A run repeats a burst after one stall of a host, so only a miss that recurs is a problem.
        worsts_s: list[float] = []
        while len(worsts_s) < _TURNAROUND_SERIES:
            worsts_s.append(max(turnaround_s() for _ in range(_TURNAROUNDS)))
            if fits := worsts_s[-1] + _TRANSFER_S <= room_s:
                break
        worst_s = min(worsts_s)
        text = (
            f"At worst {worst_s * 1e3:.1f} ms, of the {room_s * 1e3:.1f} ms that the longest burst "
            "leaves of the forward delay."
        )
        fix = f"Raise loop.forward_delay_s until {_TRANSFER_S * 1e3:g} ms are left over."
        self._judge(name, "turnaround", fits, text, fix, f"{worst_s * 1e3:.1f} ms")
        if fits and len(worsts_s) > 1:
            text = f"It once took {max(worsts_s) * 1e3:.1f} ms, so some bursts may be repeated."
            self._note(name, "turnaround", "warning", text, "Give its host less to do.")

    def _check_transmitter(self, bench: Bench, name: str, clock: Clock) -> None:
        start = bench.soon()
        order = m.Send(clock.tick(start), _WINDOW, name, 128, 0, 0.0, (0.0, 0.0))
        bench.run({name: order}, until=start + _WINDOW)
        self._note(name, "timed transmit", "ok", "A burst of zeros left on time.")

    def _check_edges(self) -> None:
        """Have the relays connect to their neighbours, as in a run. Nothing is radiated."""
        relays = self._setup.names("relay")
        if released := [name for name in self._ready if self._fleet.speaks_protocol_1(name)]:
            text = 'Its agent speaks only protocol 1, and consensus.runs_on = "relays" needs 2.'
            for name in released:
                self._note(name, "edges", "problem", text, "Upgrade relaybeam on its host.")
        elif not set(relays) <= set(self._ready) - self._failed:
            self._note(EVERY_NODE, "edges", "skipped", "The consensus's edges need every relay.")
        else:
            with self._trying(EVERY_NODE, "edges"):
                try:
                    checks = check_edges(self._fleet, self._plan)
                except RunError as error:
                    self._note(EVERY_NODE, "edges", "problem", str(error))
                    return
                for check in checks:
                    self._judge(check.relays[0], "edges", check.works, check.text, check.fix)
                if all(check.works for check in checks):
                    text = f"All {len(checks)} edges between the relays work."
                    self._note(EVERY_NODE, "edges", "ok", text)

    def _check_links(self) -> None:
        """Calibrate all working nodes together, and sound the channels several times."""
        bench = self._bench([name for name in self._ready if name not in self._failed])
        needed = {bench.source_names[0], bench.destination}
        if not (bench.relays and needed <= set(self._ready) - self._failed):
            text = "Links need the wanted source, a relay and the destination."
            self._note(EVERY_NODE, "links", "skipped", text)
            return
        with self._trying(EVERY_NODE, "links"):
            known = {name: NodeCalibration() for name in self._members}
            radios = {n: x.info for n, x in self._members.items() if x.info}
            calibration = self._with_repeats(partial(calibrate, bench, known, radios))
            for name in (*bench.sources, *bench.relays):
                self._describe_links(bench, calibration, name)
            sound = partial(Schedule(bench, calibration).sound, for_data=False)
            rows = [bench.relay_names.index(name) for name in calibration.relays]
            paths = np.array([self._with_repeats(sound).paths[rows] for _ in range(_SOUNDINGS)])
            self._judge_phases(calibration.relays, paths)

    def _describe_links(self, bench: Bench, calibration: Calibration, name: str) -> None:
        if name not in calibration.sources + calibration.relays:
            fix = "Check its cables, antennas and gains, and loop.max_offset_ppm."
            self._note(name, "links", "problem", "It has no link that could be heard.", fix)
            return
        snrs_db = {
            listener: 10 * math.log10(snr)
            for (sender, listener), snr in calibration.snr.items()
            if sender == name
        }
        snrs = ", ".join(f"{snr_db:.0f} dB at {listener}" for listener, snr_db in snrs_db.items())
        node = calibration.nodes[name]
        ppm = 1e6 * (node.offset_hz or 0.0) / (self._setup.radio.carrier_hz or 1.0)
        text = f"SNR {snrs}; {ppm:+.2f} ppm from {bench.destination}"
        if node.delay_samples is not None:
            text += f"; delay corrected by {node.delay_samples:+.2f} samples"
        figure = f"{min(snrs_db.values()):.0f} dB, {ppm:+.2f} ppm" if snrs_db else ""
        self._note(name, "links", "ok", f"{text}.", figure=figure)

    def _judge_phases(self, relays: list[str], paths: Complex) -> None:
        if len(relays) < 2:
            self._note(
                relays[0], "phase stability", "skipped", "One relay has none to compare with."
            )
            return
        for name, degrees in zip(relays, phase_scatter_deg(paths), strict=True):
            self._judge(
                name,
                "phase stability",
                degrees <= _STEADY_DEG,
                f"{degrees:.1f}° rms against the other relays, over {len(paths)} soundings.",
                "Shorten loop.forward_delay_s, or give it a better reference or stronger links.",
                f"{degrees:.1f}°",
            )


def _sentence(text: str) -> str:
    """End a radio's words with a full stop, and capitalise them unless they begin with a name."""
    is_word = text.partition(" ")[0] in ("a", "an", "it", "its", "no", "the", "this")
    return (text[0].upper() + text[1:] if is_word else text).rstrip(".") + "."


def phase_scatter_deg(paths: Complex) -> list[float]:
    """Each relay's rms phase noise, from complex path gains of shape (soundings, relays, sources).

    Only differences between relays can be seen. With three or more relays, each one's variance
    follows from those of the pairs (the three-cornered hat). Two share theirs equally.
    """
    steps = paths[1:] * paths[:-1].conj()
    # Each sounding has its own phase for each source, which drops out of a pair.
    pairs = np.angle(np.einsum("tak,tbk->tab", steps, steps.conj()))
    variance = np.mean(pairs**2, axis=0) / 2
    count = len(variance)
    if count == 2:
        own = np.full(2, variance[0, 1] / 2)
    else:
        corners = (variance[:, :, None] + variance[:, None, :] - variance[None]) / 2
        a, b, c = np.indices(corners.shape)
        distinct = (a != b) & (a != c) & (b != c)
        own = np.median(corners[distinct].reshape(count, -1), axis=1)
    scatter: list[float] = np.degrees(np.sqrt(np.maximum(own, 0))).tolist()
    return scatter
