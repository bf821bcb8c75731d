"""A room of radios in one process, with faults that a test chooses burst by burst.

It shares no code with the simulator, so the receiver meets an air that it was not tuned on. The
agents' own Operator works each radio, and the controller's own functions give the orders.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from nodes import messages as m
from nodes.limits import Limits
from nodes.radio import RadioInfo, RadioSettings
from nodes.roles import Operator, Task
from testbed.beamforming.algorithms import solve
from testbed.beamforming.model import Network, sinr_db
from testbed.control.bench import Bench
from testbed.control.calibration import calibrate
from testbed.control.data_burst import digital_gains, plan_data
from testbed.control.sinr import judge
from testbed.control.sounding import plan_frames, read_frames
from testbed.runs.records import NodeCalibration
from testbed.scenario.load import scenario_from_dict
from testbed.scenario.plan import plan_rounds

CARRIER_HZ, RATE_HZ = 915e6, 1e6
# The noise per symbol at a receive gain of 0 dB, and what a source and a whole budget send.
NOISE, LEVEL = 1e-9, 10**-1.2


def gaussian(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / 2**0.5


def chirp(count, first, length, power):
    """A sweep across 60% of the sample rate, in `length` of `count` samples from `first` on."""
    n = np.arange(count) - first
    return power**0.5 * np.exp(0.6j * np.pi * n * (n / length - 1)) * ((n >= 0) & (n < length))


def shifted(samples, later, stretch=0.0):
    """The samples at positions n − later + stretch·(n − middle), with zeros round them."""
    padded = np.pad(samples, (64, -(samples.size + 128) % 1024 + 64))
    omega = 2j * np.pi * np.fft.fftfreq(padded.size)
    spectrum = np.fft.fft(padded) * np.exp(-omega * later)
    drift = stretch * (np.arange(padded.size) - 64 - samples.size / 2)
    return (np.fft.ifft(spectrum) + drift * np.fft.ifft(spectrum * omega))[32 : samples.size + 96]


@dataclass
class RoomRadio:
    """`sending` and `receiving` change each burst and window. A window has noise of power 1."""

    room: "Room"
    name: str
    info: RadioInfo
    error: float
    origin: float
    pipeline: float
    gain_db: float = 0.0
    idle_carrier: float = 0.0
    lag: int = 0  # by how many samples its clock reads early
    sending: object = None
    receiving: object = None
    bursts: list = field(default_factory=list)

    def now(self):
        return round(self.origin + self.room.time * (1 + self.error)) - self.lag

    def set_rx_gain(self, gain_db):
        self.gain_db = min(max(gain_db, 0), 90)
        return self.gain_db

    def transmit(self, start, samples):
        samples = self.sending(samples) if self.sending else samples
        self.bursts.append(((start + self.pipeline - self.origin) / (1 + self.error), samples))

    def receive(self, start, count):
        room, begins = self.room, (start - self.origin) / (1 + self.error)
        times = begins + np.arange(count) / (1 + self.error)
        total = gaussian(room.random, count) * 2**0.5
        for (name, listener), gain in room.links.items():
            if listener == self.name:
                sender = room.radios[name]
                cycles = (sender.error - self.error) * CARRIER_HZ / RATE_HZ * times
                total += gain * np.exp(2j * np.pi * cycles) * self._from(sender, begins, count)
        total = self.receiving(total) if self.receiving else total
        room.end = max(room.end, times[-1])
        rails = (total * (NOISE * 10 ** (self.gain_db / 10)) ** 0.5).view(float)
        return np.clip(rails, -1, 1).astype(np.float32).view(np.complex64)

    def _from(self, sender, begins, count):
        heard, stretch = np.full(count, sender.idle_carrier, complex), sender.error - self.error
        for time, samples in sender.bursts:
            place = (time - begins) * (1 + self.error) - stretch * samples.size / 2
            first = math.floor(place) - 32
            if -samples.size - 64 < first < count:
                arrived = shifted(samples, place % 1, stretch)[max(0, -first) : count - first]
                heard[max(0, first) :][: arrived.size] += arrived
        return heard

    def begin(self):
        pass

    finish = close = begin


class Room:
    """Stands in for the fleet. F (M, K) holds each source's amplitude over the relays' noise."""

    def __init__(self, F, g, seed=0, ppm=10, timed=True, released=False, waveform=b"", **loop):
        self.random, self.time, self.end = np.random.default_rng(seed), 0.0, 0.0
        self.released = released
        network = {"relays": len(g), "sources": F.shape[1], "total_power_dbw": 0}
        self.plan = next(plan_rounds(scenario_from_dict({"network": network, "loop": loop})))
        object.__setattr__(self.plan.setup, "waveform", waveform)
        self.radios, self._operators, self._gains = {}, {}, {}
        for node in self.plan.setup.roster:
            settings = RadioSettings(role=node.role, carrier_hz=CARRIER_HZ, sample_rate_hz=RATE_HZ)
            info = RadioInfo(
                driver="room",
                hardware="",
                settings=replace(settings, rx_gain_db=0),
                rx_gain_range_db=(0, 90),
                timed=timed or node.role != "destination",
            )
            draws = self.random.uniform([-ppm * 1e-6, 1e6, 0], [ppm * 1e-6, 1e9, 40])
            radio = self.radios[node.name] = RoomRadio(self, node.name, info, *draws)
            operator = Operator(lambda _, radio=radio: radio, Limits((0, 1e10), 0))
            operator.perform(Task(m.Configure(settings)))
            self._operators[node.name] = operator
        self.known = {name: NodeCalibration() for name in self.radios}
        self.set_channels(F, g)

    def set_channels(self, F, g):
        self.F, self.g = F, g
        self.links = {(f"relay{r + 1}", "destination"): x / LEVEL**0.5 for r, x in enumerate(g)}
        for (r, k), gain in np.ndenumerate(F):
            self.links[f"source{k + 1}", f"relay{r + 1}"] = gain / LEVEL**0.5

    def speaks_protocol_1(self, name):
        return self.released

    def ask(self, *stages, number, takes_s):
        replies = {}
        for name, order in (item for stage in stages for item in stage.items()):
            if isinstance(order, m.SetGain):
                self._gains[name], result = complex(*order.gain), m.Done()
            else:
                task = Task(order, self._gains.get(name), leased=lambda: True)
                result = self._operators[name].perform(task)
            # Through the wire's own checks, which refuse what is not finite or out of range.
            replies[name] = m.from_agent(m.encode(m.Reply("room", 0, result)))
        self.time = max(self.time, self.end)
        for radio in self.radios.values():
            radio.bursts.clear()
        return replies

    def calibrate(self):
        self.bench = Bench(self, self.plan, list(self.radios))
        infos = {name: radio.info for name, radio in self.radios.items()}
        self.calibration = calibrate(self.bench, self.known, infos)
        self.known = self.calibration.nodes
        return self.calibration

    def sound(self):
        bench, calibration = self.bench, self.calibration
        frames = plan_frames(bench, calibration, bench.soon())
        results = [frame.transmission.run(bench) for frame in frames]
        self.sounding = read_frames(bench, calibration, frames, results)
        return self.sounding

    def best_gains(self):
        """Those of max-sinr, on the last sounding."""
        paths, heard = self.sounding.paths, np.maximum(self.sounding.heard, 1e-3)
        g = np.sqrt(np.sum(np.abs(paths) ** 2, axis=1) / heard.sum(axis=1)) + 1e-9
        return solve("max-sinr", self._network(paths / g[:, None], g)).gains

    def best_sinr_db(self):
        network = self._network(self.F, self.g)
        return sinr_db(network, solve("max-sinr", network).gains)

    def measure(self, gains=None):
        """Send one data burst, and return its Reception. Raises BurstFailed."""
        bench, calibration = self.bench, self.calibration
        gains = self.best_gains() if gains is None else gains
        bench.run({r: m.SetGain(x) for r, x in digital_gains(bench, calibration, gains).items()})
        data = plan_data(bench, calibration, bench.soon(), calibration.relays, False, False)
        burst = data.received(bench, data.transmission.run(bench))
        return judge(bench, calibration, [burst], gains[:, None] * self.sounding.paths)[0]

    def _network(self, F, g):
        return Network(F, g.astype(complex), np.ones(F.shape[1]), 1.0, None)
