"""One round: calibrate and sound; then solve, apply, transmit and measure for each algorithm."""

import time
from collections import Counter
from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from nodes.dsp.waveform import payload
from nodes.radio import RadioInfo
from testbed.beamforming.algorithms import AlgorithmError
from testbed.beamforming.model import Complex, Network, Real, arrivals, sinr_db, total_power
from testbed.control.bench import Bench, BurstFailed
from testbed.control.calibration import Calibration, calibrate
from testbed.control.chooser import GainChooser
from testbed.control.confidence import bursts_needed
from testbed.control.data_burst import apply_gains, send_data
from testbed.control.observer import Capture, Observer
from testbed.control.sinr import fallen_silent, judge
from testbed.control.sounding import sound
from testbed.runs.records import (
    UNHEARD_POWER,
    Estimate,
    Failure,
    Measurement,
    NodeCalibration,
    Reception,
    Round,
)

_TRIES = 3
# A relay that spoils this many tries sits the round out.
_STRIKES = 2


class RoundInProgress:
    def __init__(
        self,
        bench: Bench,
        known: Mapping[str, NodeCalibration],
        radios: Mapping[str, RadioInfo],
        chooser: GainChooser,
        observer: Observer,
        keep_samples: bool,
    ) -> None:
        self._bench, self._known, self._radios = bench, dict(known), radios
        self._chooser, self._observer, self._keep_samples = chooser, observer, keep_samples
        unheard = np.full(len(bench.source_names), UNHEARD_POWER)
        self._powers: Real = unheard if bench.plan.powers is None else bench.plan.powers
        self._soundings: list[Estimate] = []
        self._available: tuple[int, ...] = ()
        self.captures: list[Capture] = []
        # What went wrong without failing a measurement: (kind, node, text).
        self.remarks: list[tuple[str, str | None, str]] = []

    def play(self) -> Round:
        """Raises NodesLost if a node goes. Every other failure is in the record."""
        bench, recheck = self._bench, None
        algorithms = bench.setup.algorithms
        try:
            calibration = self._prepare()
        except BurstFailed as error:
            measurements = [self._unmeasured(name, error.failure) for name in algorithms]
        else:
            self._observer.sounded(bench.plan)
            measurements = [self._try(name, calibration) for name in algorithms]
            try:
                recheck = sound(bench, calibration, self._powers)
            except BurstFailed as error:
                text = f"The sounding after the data failed. {error.failure.reason}"
                self.remarks.append(("unchecked", error.failure.node, text))
            else:
                measurements = [self._confirm(each, recheck) for each in measurements]
        return Round(
            index=bench.plan.index,
            point=bench.plan.point,
            time_unix_s=time.time(),
            air_time_s=max(0.0, bench.last_time - (bench.first_time or 0)) / bench.rate_hz,
            powers=self._powers,
            budget=bench.plan.budget,
            limits=bench.plan.limits,
            available=self._available,
            soundings=tuple(self._soundings),
            recheck=recheck,
            measurements=tuple(measurements),
            calibration=self._known,
        )

    def _prepare(self) -> Calibration:
        """Calibrate and sound, trying again after a fault that may pass."""
        bench = self._bench
        strikes: Counter[str | None] = Counter()
        # Each pass adds a strike, and no node can take more than _TRIES.
        while True:
            try:
                return self._calibrate_and_sound()
            except BurstFailed as error:
                node, reason = error.failure.node, error.failure.reason
                strikes[node] += 1
                if node in bench.relays and strikes[node] >= _STRIKES and len(bench.relays) > 1:
                    bench.relays.remove(node)
                    self.remarks.append(("left-out", node, reason))
                elif strikes[node] >= _TRIES or error.failure.kind == "weak":
                    raise
                else:
                    self.remarks.append(("retried", node, reason))

    def _calibrate_and_sound(self) -> Calibration:
        bench = self._bench
        calibration = calibrate(bench, self._known, self._radios)
        self._known = calibration.nodes
        if bench.plan.powers is None:
            heard = [
                [calibration.snr.get((source, relay), 0.0) for relay in calibration.relays]
                for source in bench.source_names
            ]
            self._powers = np.maximum(np.mean(heard, axis=1), UNHEARD_POWER)
        self._soundings = [sound(bench, calibration, self._powers)]
        self._available = tuple(map(bench.relay_names.index, bench.relays))
        for name in (*bench.sources, *bench.relays):
            if name not in calibration.sources + calibration.relays:
                self.remarks.append(("unheard", name, f"{name} has no link that could be heard."))
        return calibration

    def _try(self, algorithm: str, calibration: Calibration) -> Measurement:
        bench, plan = self._bench, self._bench.plan
        position = bench.setup.algorithms.index(algorithm)
        try:
            if bench.loop.sound_each_algorithm and position:
                self._soundings.append(sound(bench, calibration, self._powers))
            estimate = self._soundings[-1]
            network = Network(estimate.F, estimate.g, self._powers, plan.budget, plan.limits)
            solution = self._chooser.choose(plan, algorithm, network, self._available, True)
        except BurstFailed as error:
            return self._unmeasured(algorithm, error.failure)
        except AlgorithmError as error:
            failure = Failure(kind="algorithm", node=None, reason=str(error))
            return self._unmeasured(algorithm, failure)
        # A relay that was not heard has no calibration, so it stays silent whatever is asked.
        heard = [name in calibration.relays for name in bench.relay_names]
        gains = np.where(heard, solution.gains, 0)
        reception, failure_after = None, None
        clipped: dict[str, float] = {}
        try:
            reception, clipped = self._measure(algorithm, calibration, network, gains)
        except BurstFailed as error:
            failure_after = error.failure
        return Measurement(
            algorithm=algorithm,
            selected=solution.selected,
            gains=gains,
            power=total_power(network, gains),
            exchanges=solution.exchanges,
            sounding=len(self._soundings) - 1,
            predicted_sinr_db=sinr_db(network, gains),
            reception=reception,
            failure=failure_after,
            clipped=clipped,
        )

    def _measure(
        self, algorithm: str, calibration: Calibration, network: Network, gains: Complex
    ) -> tuple[Reception, dict[str, float]]:
        bench, loop = self._bench, self._bench.loop
        amplitudes, noise = arrivals(network, gains)
        count = bursts_needed(abs(amplitudes[0]) ** 2, noise / loop.data_symbols, loop.max_bursts)
        position = bench.setup.algorithms.index(algorithm)
        bursts = []
        for number in range(count):
            keep = self._keep_samples and not number
            apply_gains(bench, calibration, gains)
            label = f"{bench.plan.index}/{position}/{number}"
            bursts.append(burst := send_data(bench, calibration, gains, label, keep))
            if keep:
                wanted = burst.order.sources[0]
                samples = np.frombuffer(burst.measured.samples, np.complex64)
                reference = payload(wanted.pattern, wanted.symbols).samples
                self.captures.append(Capture(algorithm, samples, reference))
        arriving = (network.g * gains)[:, None] * network.F * np.sqrt(network.powers)
        return judge(bench, calibration, bursts, arriving)

    def _confirm(self, measurement: Measurement, recheck: Estimate) -> Measurement:
        if measurement.reception is None or measurement.sounding is None:
            return measurement
        first = self._soundings[measurement.sounding]
        failure = fallen_silent(self._bench, first, recheck, self._powers, measurement.gains)
        return replace(measurement, reception=None, failure=failure) if failure else measurement

    def _unmeasured(self, algorithm: str, failure: Failure) -> Measurement:
        return Measurement(
            algorithm=algorithm,
            selected=(),
            gains=np.zeros(len(self._bench.relay_names), np.complex128),
            power=0.0,
            exchanges=None,
            sounding=None,
            predicted_sinr_db=None,
            failure=failure,
        )
