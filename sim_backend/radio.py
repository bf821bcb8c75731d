"""The `Radio` of a loopback agent: a device in the simulated air."""

from contextlib import suppress

import msgspec
import numpy as np

from nodes.radio import RadioFault, RadioInfo, RadioSettings, Samples
from sim_backend.wire import RX_GAIN_RANGE_DB, TX_GAIN_RANGE_DB, AirLink, Op, Reply, Status


class SimRadio:
    def __init__(self, path: str, name: str, settings: RadioSettings) -> None:
        # Inside a job the clock moves only with a receive, so reading it needs no call.
        self._in_job: int | None = None
        try:
            self._link = AirLink(path)
        except OSError as error:
            raise RadioFault("refused", f"there is no simulated air at {path}") from error
        try:
            self._call(Op.ATTACH, payload=name.encode())
            rate = round(settings.sample_rate_hz)
            self._call(Op.TUNE, count=rate, value=settings.carrier_hz)
            in_force = msgspec.structs.replace(
                settings,
                sample_rate_hz=float(rate),
                rx_gain_db=self.set_rx_gain(settings.rx_gain_db),
                tx_gain_db=self._call(Op.TX_GAIN, value=settings.tx_gain_db).value,
            )
        except RadioFault:
            self._link.close()
            raise
        self.info = RadioInfo(
            driver="simulated", hardware=name, settings=in_force, rx_gain_range_db=RX_GAIN_RANGE_DB
        )

    def now(self) -> int:
        return self._call(Op.NOW).tick if self._in_job is None else self._in_job

    def set_rx_gain(self, gain_db: float) -> float:
        return self._call(Op.RX_GAIN, value=gain_db).value

    def begin(self) -> None:
        self._in_job = round(self._call(Op.BEGIN).value)

    def receive(self, start: int, count: int) -> Samples:
        reply = self._call(Op.RECEIVE, start, count)
        if self._in_job is not None:
            self._in_job = round(reply.value)
        return np.frombuffer(reply.payload, np.complex64)

    def transmit(self, start: int, samples: Samples) -> None:
        self._call(Op.TRANSMIT, start, payload=np.asarray(samples, np.complex64).tobytes())

    def rest(self, tick: int) -> None:
        self._call(Op.REST, tick)

    def finish(self) -> None:
        self._in_job = None
        self._call(Op.FINISH)

    def close(self) -> None:
        self._in_job = None
        with suppress(RadioFault):
            self._call(Op.TX_GAIN, value=TX_GAIN_RANGE_DB[0])
        self._link.close()

    def _call(
        self, op: Op, tick: int = 0, count: int = 0, value: float = 0.0, payload: bytes = b""
    ) -> Reply:
        try:
            reply = self._link.call(op, tick, count, value, payload)
        except OSError as error:
            raise RadioFault("gone", "the simulated air has stopped") from error
        if reply.status is Status.LATE:
            raise RadioFault("late", f"the radio was too late to {op.name.lower()}")
        if reply.status is Status.REFUSED:
            raise RadioFault("refused", reply.payload.decode())
        return reply
