"""Ending every loop of the process, in whatever thread, before the process acts on a request to end."""

import atexit
import os
import signal
import threading
from typing import Self

from safedmd.protocol.errors import LoopFault

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_EXIT = -1  # in place of a signal's number: the program ends while a daemon thread is in a loop
_PATIENCE = 10.0  # seconds that the main thread waits for the others' loops


class Interrupted(LoopFault):
    def __init__(self, number: int) -> None:
        super().__init__("the program ended" if number == _EXIT else f"interrupted by {signal.Signals(number).name}")
        self.number = None if number == _EXIT else number


class Interrupts:
    """While any is entered, a signal only sets `noted.received`. A second Ctrl-C breaks out of whatever hangs.

    If one `passes_on`, the program's own handler gets the signal once the last has been left.
    """

    def __init__(self, *, passes_on: bool = False) -> None:
        from safedmd.protocol.timing.handler import noted

        with _process.changed:
            self.noted, self._passes_on = noted(), passes_on

    def __enter__(self) -> Self:
        with _process.changed:
            if not _process.threads:
                _process.catch()
            _process.threads.append(threading.get_ident())
            _process.owes_signal |= self._passes_on
        return self

    def __exit__(self, *_: object) -> None:
        with _process.changed:
            own = threading.get_ident()
            try:
                if self.noted.received and own == threading.main_thread().ident and _process.threads.count(own) == 1:
                    _process.changed.wait_for(lambda: _process.threads == [own], _PATIENCE)
            finally:
                if own in _process.threads:  # not so in a forked child
                    _process.threads.remove(own)
                _process.changed.notify_all()
                if not _process.threads:
                    _process.release()

    def check(self) -> None:
        if self.noted.received:
            raise Interrupted(self.noted.received)

    def give_up(self) -> None:
        """Pass the signal on now, as a loop is stuck and will not leave."""
        with _process.changed:
            _process.release()


class _Process:
    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.threads: list[int] = []  # one entry for each `Interrupts` that is entered
        self.owes_signal = False
        self._replaced: dict[int, int] = {}

    def catch(self) -> None:
        from safedmd.protocol.timing.handler import noted, set_handler

        self._noted = noted()
        self._noted.received = 0
        for number in _SIGNALS:
            handler = signal.getsignal(number)
            under_nohup = handler == signal.SIG_IGN and number not in (signal.SIGINT, signal.SIGTERM)
            if handler is not None and not under_nohup:
                self._replaced[number] = set_handler(number, self._noted.handler)
        self._noted.on_second_interrupt = self._replaced.get(signal.SIGINT, 0)
        atexit.register(self._end_loops)  # now, so that it runs before a driver's own cleaning up

    def release(self) -> None:
        self._restore()
        owed, self.owes_signal = self.owes_signal, False
        if owed and (number := self._noted.received) > 0:
            main = threading.main_thread()
            if hasattr(signal, "pthread_kill") and main is not threading.current_thread() and main.is_alive():
                signal.pthread_kill(main.ident or 0, number)  # which also wakes it from a wait
            else:
                signal.raise_signal(number)

    def forget(self) -> None:
        """In a forked child, which runs none of the loops."""
        self._restore()
        self.changed, self.threads, self.owes_signal = threading.Condition(), [], False

    def _restore(self) -> None:
        atexit.unregister(self._end_loops)
        while self._replaced:
            from safedmd.protocol.timing.handler import get_handler, set_handler

            number, handler = self._replaced.popitem()
            if get_handler(number) == self._noted.handler:  # else the program has set another since
                set_handler(number, handler)

    def _end_loops(self) -> None:
        with self.changed:
            self._noted.received = self._noted.received or _EXIT
            self.changed.wait_for(lambda: not self._replaced, _PATIENCE)


_process = _Process()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_process.forget)
