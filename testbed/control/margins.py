"""The time that a schedule leaves for hosts and the network, learnt from how long they take.

A job is a timed burst or receive window that the controller orders from a radio. A sounding is the
jobs that measure the channels, with pilots that the relays forward in one or more frames.
"""

from collections import deque

from testbed.scenario.schema import LoopTable

# Allowed for the controller's messages, on top of the time that an algorithm was seen to take.
MESSAGES_S = 0.01

# So many recent delays count.
_MEMORY = 24
# A margin is this factor times the longest delay that it covers, plus the spare time.
_HEADROOM = 1.15
_SPARE_S = 0.001
_QUICK_S = 0.01
_LONGEST_HOLD_S = 0.5  # the ceiling on the margin in which a relay waits for its gain
# After a late burst the margin grows by this factor, and then shrinks by the next with each job.
_GROWTH = 1.3
_DECAY = 0.85
# Short frames last for so many soundings. They take longer in all, so they start only after several
# late frames, with none on time among the last few.
_SHORT_SOUNDINGS, _LATE_FRAMES, _FRAMES = 200, 5, 16


class Margin:
    """The time allowed for one kind of delay, between a floor and a ceiling.

    It covers the recent delays but for the `ignored` longest, since a rare stall is cheaper to
    repeat than to allow for in every job. `headroom` is the factor on the longest that it covers.
    """

    def __init__(
        self, floor_s: float, ceiling_s: float, ignored: int = 1, headroom: float = _HEADROOM
    ) -> None:
        self._floor_s, self._ceiling_s = floor_s, max(floor_s, ceiling_s)
        self._recent_s = deque([0.0] * (ignored + 1), maxlen=_MEMORY)
        self._ignored, self._headroom = ignored, headroom
        self._raised_s = 0.0

    @property
    def seconds(self) -> float:
        usual_s = self._headroom * sorted(self._recent_s)[-1 - self._ignored] + _SPARE_S
        return min(self._ceiling_s, max(self._floor_s, usual_s, self._raised_s))

    @property
    def is_exhausted(self) -> bool:
        """Whether the delays are too long for any margin that it may give."""
        return self._floor_s < self._ceiling_s <= self.seconds

    def met(self, delay_s: float) -> None:
        """Note the delay of a job that was on time."""
        self._recent_s.append(delay_s)
        self._raised_s *= _DECAY

    def missed(self, allowed_s: float, delay_s: float = 0.0) -> None:
        """Note a job that was late despite `allowed_s`. `delay_s` is its delay, if known."""
        self._raised_s = max(_GROWTH * allowed_s, _HEADROOM * delay_s)
        self._recent_s.append(max(allowed_s, delay_s))


class Margins:
    """All the margins of a run. Their floors follow `loop.lead_s`."""

    def __init__(self, loop: LoopTable) -> None:
        self.loop = loop
        # From the controller's decision to the first sample of the job that it orders.
        self.lead = Margin(loop.lead_s, 0.25)
        # The other margins set how often the paths are sounded and how old the gains are. So they
        # start under a lab's cautious lead, and grow if the hosts need it.
        quick_s = max(min(loop.lead_s, _QUICK_S), loop.lead_s / 5)
        # From the end of a sounding that has no data to the start of the next one.
        self.resounding = Margin(quick_s, 0.25)
        # From a job's last burst to the first window of the job that is queued behind it.
        self.turnover = Margin(0.6 * quick_s, 0.25, ignored=2)
        # From the end of the forwarded pilots to the moment when the data must leave the relays.
        # It adds to the age of every gain, so it is the tightest. It has no headroom: a longer
        # margin moves the relays' own work later too, so their delays would seem to grow with it.
        self.gains = Margin(quick_s, _LONGEST_HOLD_S, ignored=3, headroom=1.0)
        # The same span when the relays agree on the gains. Every algorithm of the run is given it,
        # so that all get equally fresh estimates.
        self.agreement = Margin(0.0, 2.5)
        self._expects_agreement = False
        # How long the last gains took to solve, if they then came too late. Otherwise zero.
        self.last_late_solve_s = 0.0
        self._late_frames: deque[bool] = deque(maxlen=_FRAMES)
        self._short_frames_left = 0

    def expect_agreement(self, seconds: float) -> None:
        """Leave this long for each agreement, until enough have been timed.

        Otherwise the algorithms that run before the first agreement would get fresher gains.
        """
        if not self._expects_agreement:
            self._expects_agreement = True
            for _ in range(2):  # one long delay alone is ignored
                self.agreement.met(seconds)

    @property
    def for_gains_s(self) -> float:
        """The time that every data burst leaves for its gains."""
        return max(self.gains.seconds, self.agreement.seconds)

    @property
    def relays_can_wait(self) -> bool:
        """Whether the gains come soon enough for a relay to hold its data until then."""
        return not self.gains.is_exhausted and self.agreement.seconds < _LONGEST_HOLD_S

    @property
    def short_frames(self) -> bool:
        """Whether each source's pilots get a frame of their own.

        The forward delay, from a relay's receiving to its sending, is part of the experiment and
        never changes. So relays that cannot process a whole frame within it get shorter ones.
        """
        return self._short_frames_left > 0

    def forwarded_pilots(self, late: bool) -> None:
        """Note whether any relay was late to send a sounding's pilots on."""
        if self.short_frames:
            self._short_frames_left -= 1
            return
        self._late_frames.append(late)
        if len(self._late_frames) >= _LATE_FRAMES and all(self._late_frames):
            self._late_frames.clear()
            self._short_frames_left = _SHORT_SOUNDINGS
