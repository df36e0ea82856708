"""Ending a loop between two samples when the process is asked to end."""

import signal
import threading
from types import FrameType
from typing import Any, Self

from safedmd.protocol.errors import LoopFault

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Interrupted(LoopFault):
    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.number = number
        self.exit_status = 128 + number


def pass_on(number: int | None) -> None:
    """Give a signal to the program's own handler, now that the loop has ended safely."""
    if number:
        signal.raise_signal(number)


class Interrupts:
    """While entered, a signal only sets `received`. A second Ctrl-C breaks out of whatever hangs.

    It can be entered again from inside.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._handlers: dict[int, Any] = {}
        self._depth = 0

    def __enter__(self) -> Self:
        self._depth += 1
        if self._depth == 1 and threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                handler = signal.getsignal(number)
                under_nohup = handler == signal.SIG_IGN and number not in (signal.SIGINT, signal.SIGTERM)
                if handler is not None and not under_nohup:
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        while self._handlers and not self._depth:
            signal.signal(*self._handlers.popitem())

    def check(self) -> None:
        if self.received:
            raise Interrupted(self.received)

    def _note(self, number: int, _: FrameType | None) -> None:
        if self.received == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = self.received or number
