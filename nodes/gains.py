"""Holds a relay's beamforming gains, from their arrival until their burst is forwarded."""

import threading

# Far more gains than a controller has on their way at once.
_MOST = 64


class GainStore:
    """Each gain serves one burst, so a lost message cannot leave an older gain in force.

    A gain is filed under its round's `number` and its `window`: the radio's sample count at the
    first received sample that it multiplies. The window is None for a gain that was sent ahead of
    its Forward order, and is meant for the next burst of that round.
    """

    def __init__(self) -> None:
        self._gains: dict[tuple[int, int | None], complex] = {}
        self._changed = threading.Condition()

    def put(self, number: int, window: int | None, gain: complex) -> None:
        with self._changed:
            self._gains = {key: old for key, old in self._gains.items() if key[0] == number}
            self._gains[number, window] = gain
            if len(self._gains) > _MOST:
                del self._gains[next(iter(self._gains))]
            self._changed.notify_all()

    def take(self, number: int, window: int | None, wait_s: float = 0.0) -> complex | None:
        """Remove and return a gain. None if it has not come within `wait_s`, or after `clear`."""
        with self._changed:
            if wait_s > 0 and (number, window) not in self._gains:
                self._changed.wait(wait_s)
            return self._gains.pop((number, window), None)

    def clear(self) -> None:
        """Forget every gain, and wake the thread that waits for one."""
        with self._changed:
            self._gains.clear()
            self._changed.notify_all()
