"""Sends pilots across one hop, from each sender in turn, and gathers what was heard.

That is a survey, and it starts with silence, in which each listener measures its noise floor. The
first hop is from the sources to the relays, and the second from the relays to the destination.

One survey can be wrong without any sign of it: a driver may lose samples before a pilot, or send
it a sample late. So a hop can be surveyed several times, and a link counts as confirmed once two
surveys have given it the same delay. Times are in samples, and SNRs are linear, over a whole pilot.
"""

import statistics
from collections.abc import Mapping, Sequence
from itertools import combinations

from nodes import messages as m
from nodes.dsp.waveform import HALF_BAND, SAMPLES_PER_SYMBOL
from nodes.radio import RadioInfo
from testbed.control.alignment import Link, linked, same_delay
from testbed.control.bench import Bench, BurstFailed, Clock, check_clipping, result_of, wrong_answer
from testbed.control.levels import UNTIMED_S, ReceiveGains
from testbed.runs.records import NodeCalibration
from testbed.scenario.timing import MARGIN, SURVEY_SYMBOLS

# How much the relays' pipeline delays may differ before their pilots overlap.
PIPELINE_S = 200e-6

_SYMBOLS = 512
# Samples for a noise floor, which then has a standard deviation of 0.08 dB.
_QUIET = 6144
# Samples for the DC offset alone, once the noise floors are known.
_BRIEF_QUIET = 512
# A noise floor is measured again if outside interference hit more than this share of its samples.
_MOST_HIT = 0.5
# The frequencies searched round a known offset, in cycles per sample.
_NEAR = 0.5 / (SAMPLES_PER_SYMBOL * _SYMBOLS)
# Radios without timestamps are cheap ones, whose crystals may be this far off.
_UNTIMED_PPM = 120.0
# The SNR, over all its pilots, that the wanted source and the destination need for a frequency
# that holds through a burst. The second is the SNR that the median relay needs for its delay.
_FREQUENCY_SNR = 1000.0
_DELAY_SNR = 150.0
# A link under this SNR is not heard in every survey, and weighs little. It needs no confirming.
_SURE_SNR = 100.0
# Longer pilots are sent only if they take under this time in all, on at most so many links.
_LONGEST_S = 0.5
_MOST_LINKS = 64
_TRIES = 5


def filled_gap(name: str) -> BurstFailed:
    """The failure for a radio whose window holds a run of equal samples."""
    reason = f"The driver of {name} filled a gap in its samples with zeros or a constant."
    return BurstFailed("samples-lost", name, f"{reason} Lower the sample rate, or the host's load.")


class Hop:
    """The links from some senders to some listeners, and every survey of them in this round.

    `amplitudes` gives each sender's rms amplitude (full scale 1). `known` is the last calibration.
    """

    def __init__(
        self,
        bench: Bench,
        known: Mapping[str, NodeCalibration],
        radios: Mapping[str, RadioInfo],
        gains: ReceiveGains,
        amplitudes: Mapping[str, float],
        listeners: Sequence[str],
    ) -> None:
        self._bench, self._known, self._radios, self._gains = bench, known, radios, gains
        self.amplitudes, self._listeners = dict(amplitudes), listeners
        self._symbols = _SYMBOLS
        # Every hearing of each (sender, listener), oldest first.
        self._hearings: dict[tuple[str, str], list[Link]] = {}
        self._untimed = not all(radios[name].timed for name in listeners)
        # How many samples later than its clock says a listener without timestamps hears a pilot.
        self._latency = 0
        if self._untimed:
            self._latency = round(known[listeners[0]].evidence.latency_samples or 0)
        self.floors: dict[str, m.Surveyed] = {}
        self.surveys = 0

    def survey(self, clocks: Mapping[str, Clock], guard: int) -> None:
        """Send the pilots, `guard` samples apart. Search wider or longer if too little is heard."""
        names = {*self.amplitudes, *self._listeners}
        unknown = {name for name in names if self._known[name].offset_hz is None}
        self._listen(clocks, guard, unknown)
        self.surveys += 1
        if self.surveys > 1:
            return
        # One that was not heard near its last frequency may have moved, or its burst never left.
        unheard = names - linked(self.latest())
        if unheard and self._untimed:
            self._listen(clocks, guard, unknown | unheard, anywhere=not self._hearings)
        elif unheard - unknown or unheard & {self._bench.source_names[0], *self._listeners}:
            self._listen(clocks, guard, unknown | unheard)
        if self._is_faint(names) and self._has_room(guard):
            self._symbols = SURVEY_SYMBOLS
            unheard = names - linked(self.latest())
            self._listen(clocks, guard, unknown | unheard)

    def latest(self) -> list[Link]:
        """The newest hearing of each link, confirmed or not."""
        return [hearings[-1] for hearings in self._hearings.values()]

    def links(self, clocks: Mapping[str, Clock]) -> tuple[list[Link], bool]:
        """The best hearing of each link, and whether all that matter are confirmed.

        The clocks need only have the right rates.
        """
        links, confirmed = [], True
        for hearings in self._hearings.values():
            whole = [link for link in hearings if not link.heard.disturbed] or hearings
            # Lost samples make a pilot early, so of two delays the later one is the true one.
            # Without timestamps they make all that follows early, so there the newer one is.
            likeliest = whole[-1] if self._untimed else max(whole, key=lambda x: x.lag(clocks))
            agreeing = [
                max(pair, key=lambda link: (not link.heard.disturbed, link.length, link.window))
                for pair in combinations(hearings, 2)
                if same_delay(pair[0].lag(clocks) - pair[1].lag(clocks), *pair)
                and abs(pair[1].lag(clocks) - likeliest.lag(clocks)) < MARGIN / 8
                and (pair[0] in whole or pair[1] in whole)
            ]
            links.append(agreeing[-1] if agreeing else likeliest)
            confirmed &= bool(agreeing) or max(link.heard.snr for link in hearings) < _SURE_SNR
        return links, confirmed

    def _has_room(self, guard: int) -> bool:
        """Whether long pilots can be sent, and searched for, within the time that a job has."""
        samples = len(self.amplitudes) * (SAMPLES_PER_SYMBOL * SURVEY_SYMBOLS + guard)
        links = len(self.amplitudes) * len(self._listeners)
        return samples < self._bench.samples(_LONGEST_S) and links <= _MOST_LINKS

    def _is_faint(self, names: set[str]) -> bool:
        """Whether the hop as a whole needs longer pilots. One faint relay among many does not."""
        bench, total = self._bench, dict.fromkeys(names, 0.0)
        for link in self.latest():
            total[link.sender] += link.heard.snr
            total[link.listener] += link.heard.snr
        end = bench.destination if bench.destination in total else bench.source_names[0]
        relays = statistics.median(total[name] for name in names if name in bench.relay_names)
        return total[end] < _FREQUENCY_SNR or relays < _DELAY_SNR

    def _listen(
        self, clocks: Mapping[str, Clock], guard: int, unknown: set[str], anywhere: bool = False
    ) -> None:
        """One survey, sent again while a listener's gain is too high or its window has a gap."""
        constant: set[str] = set()
        for tries_left in reversed(range(_TRIES)):
            sends, surveys, until = self._orders(clocks, guard, unknown, anywhere)
            results = self._bench.run(sends, surveys, until=until)
            answers = {name: result_of(results, name, m.Surveyed) for name in self._listeners}
            filled = [name for name, x in answers.items() if x.stuck and x.shows_noise]
            # Constant samples come from a coarse converter or from one long gap. Only the converter
            # gives them again, so the survey is repeated once.
            doubted = {name for name, x in answers.items() if x.stuck} - constant - {*self.floors}
            constant |= doubted
            if (filled or doubted) and tries_left and not any(x.clipped for x in answers.values()):
                continue
            # What was measured at one gain says nothing at another, so gains hold once heard.
            if self.floors or not tries_left or not self._gains.turn_down(answers):
                break
        # Clipping in a later survey spoils only that one, and the others outvote it.
        if not self.floors:
            check_clipping(results)
        if filled:
            raise filled_gap(filled[0])
        for listener, found in answers.items():
            if len(found.pilots) != len(sends):
                raise wrong_answer(listener)
            if found.noise < 1e-16:
                reason = f"{listener} received a constant, and no noise. Check its receive gain."
                raise BurstFailed("samples-lost", listener, reason)
            order, length = surveys[listener], SAMPLES_PER_SYMBOL * self._symbols
            best = self.floors.get(listener)
            whole = order.quiet == _QUIET and not (best and found.stuck and not best.stuck)
            if best is None or (whole and found.hit_share < best.hit_share):
                self.floors[listener] = found
            for (name, send), heard in zip(sends.items(), found.pilots, strict=True):
                if heard:
                    link = Link(name, listener, send.start + MARGIN, order.start, length, heard)
                    self._hearings.setdefault((name, listener), []).append(link)
        if self._untimed and self._hearings:
            self._latency = round(statistics.median(link.lag(clocks) for link in self.latest()))

    def _orders(
        self, clocks: Mapping[str, Clock], guard: int, unknown: set[str], anywhere: bool
    ) -> tuple[dict[str, m.Send], dict[str, m.Survey], int]:
        """Each sender's and each listener's order, and the time at which the survey ends.

        With `anywhere`, the window covers every latency that a radio without timestamps may have.
        """
        bench, length = self._bench, SAMPLES_PER_SYMBOL * self._symbols
        reach, latency = bench.tolerance + bench.samples(PIPELINE_S), self._latency
        if anywhere:
            earliest, latest = (bench.samples(seconds) for seconds in UNTIMED_S)
            reach, latency = reach + (latest - earliest) // 2, (latest + earliest) // 2
        settled = self.floors and all(f.hit_share <= _MOST_HIT for f in self.floors.values())
        quiet = _BRIEF_QUIET if settled else _QUIET
        pitch = length + 2 * MARGIN + guard
        offsets = {name: quiet + MARGIN + i * pitch for i, name in enumerate(self.amplitudes)}
        count = max(offsets.values()) + length + 2 * reach
        start = bench.soon() + max(0, -latency)
        sends = {
            name: m.Send(
                start=clocks[name].tick(start + offset + reach - MARGIN),
                count=length + 2 * MARGIN,
                pattern=name,
                symbols=self._symbols,
                lead_in=MARGIN,
                amplitude=self.amplitudes[name],
                leakage=self._known[name].leakage,
            )
            for name, offset in offsets.items()
        }
        surveys = {
            listener: m.Survey(
                start=clocks[listener].tick(start + latency),
                count=count,
                rx_gain_db=self._gains.chosen_db.get(listener),
                quiet=quiet,
                pilots=tuple(
                    m.Sought(
                        name,
                        self._symbols,
                        offset,
                        length + 2 * reach,
                        *self._frequencies(name, listener, unknown),
                    )
                    for name, offset in offsets.items()
                ),
            )
            for listener in self._listeners
        }
        return sends, surveys, start + max(0, latency) + count

    def _frequencies(self, sender: str, listener: str, unknown: set[str]) -> tuple[float, float]:
        """The search's centre and span, in cycles per sample. It is wide for `unknown` radios."""
        bench, known = self._bench, self._known
        if hearings := self._hearings.get((sender, listener)):
            return hearings[-1].heard.frequency, _NEAR
        span = _NEAR
        offset_hz = (known[sender].offset_hz or 0) - (known[listener].offset_hz or 0)
        if unknown & {sender, listener}:
            # A synthesiser may land some kilohertz from the carrier asked for, and says so.
            sent_hz, tuned_hz = (self._radios[n].settings.carrier_hz for n in (sender, listener))
            ppm = max(bench.loop.max_offset_ppm, _UNTIMED_PPM if self._untimed else 0)
            offset_hz = sent_hz - tuned_hz
            span = min(ppm * 1e-6 * tuned_hz / bench.rate_hz, 0.5 - HALF_BAND)
        return max(-0.5, min(offset_hz / bench.rate_hz, 0.5)), span
