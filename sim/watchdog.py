"""A thread that puts a rig on its safe input while the loop is stuck in the rig's own functions."""

import math
import threading
from collections.abc import Callable
from time import perf_counter
from typing import Any, Self

from safedmd.protocol.errors import LoopFault
from safedmd.protocol.timing.interrupts import Interrupted, Interrupts
from safedmd.protocol.timing.realtime import Scheduling

_LOOK_EVERY = 0.05
_SHORTEST_SLEEP = 1e-3
_AFTER_SIGNAL = 0.25  # seconds for a function to return: before the safe input, and again before the signal goes on
_SAFE_WITHIN = 5.0  # seconds for `apply` to take the safe input, which may hang like the stuck call


class Watchdog:
    """The loop moves `deadline` on with each usable command. Each call to the rig goes through `call`."""

    def __init__(self, make_safe: Callable[[], None], interrupts: Interrupts, scheduling: Scheduling) -> None:
        self._make_safe, self._interrupts, self._scheduling = make_safe, interrupts, scheduling
        self.deadline = math.inf
        self.fault: LoopFault | None = None
        self._inside: str | None = None
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="safedmd watchdog", daemon=True)

    def __enter__(self) -> Self:
        self._loop_thread = threading.get_native_id()
        self._thread.start()
        self._scheduling.supervisor = self._thread.native_id
        return self

    def __exit__(self, *_: object) -> None:
        """From here on only the loop's thread calls the rig."""
        self._ended.set()
        self._thread.join()

    def call(self, name: str, function: Callable[..., Any], *arguments: object) -> Any:
        self._scheduling.unpin()
        self._inside = name
        try:
            result = function(*arguments)
        finally:
            self._inside = None
        if self.fault is not None:
            raise self.fault
        return result

    def _watch(self) -> None:
        noted, signal_deadline = self._interrupts.noted, math.inf
        while self.fault is None:
            if self._ended.wait(min(max(self.deadline - perf_counter(), _SHORTEST_SLEEP), _LOOK_EVERY)):
                return
            now = perf_counter()
            if noted.received:
                signal_deadline = min(signal_deadline, now + _AFTER_SIGNAL)
            if (name := self._inside) and now > min(self.deadline, signal_deadline):
                stuck = LoopFault(f"`{name}` did not return within `hold` periods; mend it, or raise `hold`")
                self.fault = Interrupted(noted.received) if noted.received else stuck
        if self._inside:  # else it has just returned, and the loop ends by itself
            self._scheduling.demote(self._loop_thread)
            rescue = threading.Thread(target=self._make_safe, name="safedmd safe input", daemon=True)
            rescue.start()
            rescue.join(_SAFE_WITHIN)
        while not self._ended.wait(_LOOK_EVERY):
            if noted.received and not self._ended.wait(_AFTER_SIGNAL):
                self._interrupts.give_up()
                return
