"""Writing a run log from a thread of its own, so that a slow or full disk never stalls the loop."""

import contextlib
import ctypes
import json
import math
import os
import stat
import struct
import sys
import threading
from collections.abc import Callable, Mapping, Sequence

from safedmd.protocol.errors import InputError
from safedmd.protocol.files.disk import PathLike
from safedmd.protocol.run_log.records import END, MAGIC, VERSION, record_fields
from safedmd.protocol.wire.messages import Greeting

MAX_BACKLOG_BYTES = 32 << 20
_WRITE_EVERY = 0.05
_CLOSE_WITHIN = 5.0


class LogWriter:
    """The path is checked at once, but an older log there is kept until a run has begun.

    On any trouble the log ends where it is, with a warning: it never has a hole.
    `address` is where compiled code appends to it, which should `check` now and then.
    """

    def __init__(self, path: PathLike, warn: Callable[[str], None]) -> None:
        from safedmd.protocol.run_log.backlog import Backlog  # it loads Numba

        self._path, self._warn = path, warn
        self._is_new = not os.path.lexists(path)
        self._descriptor = _open(path)
        self.summary: Mapping[str, object] | None = None
        self._backlog = Backlog(MAX_BACKLOG_BYTES)
        self.address = ctypes.addressof(self._backlog.ring)
        self._begun = self._failed = False
        self._interval = _WRITE_EVERY
        self._pack = struct.Struct("").pack
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._write_out, name="safedmd log", daemon=True)
        self._thread.start()

    def begin(self, side: str, plant: Greeting, controller: Greeting, state_names: Sequence[str] = ()) -> None:
        """Only the first call counts: a controller that joins again goes on in the same log."""
        if self._begun:
            return
        fields = record_fields(len(plant.states), len(plant.inputs), len(state_names), len(controller.tracked or ()))
        self._pack = struct.Struct("<" + "".join(letter * math.prod(shape) for _, letter, shape in fields)).pack
        header = {
            "version": VERSION if controller.tracked else 1,
            "side": side,
            "plant": plant.as_map(),
            "controller": controller.as_map(),
        }
        self.append(MAGIC + json.dumps(header | {"states": list(state_names)}).encode() + b"\n")
        # Each write needs the interpreter for a moment, which at a high rate can cost a loop in Python a sample.
        self._begun, self._interval = True, _WRITE_EVERY if plant.dt >= 5e-4 else 8 * _WRITE_EVERY

    def record(self, values: list[float]) -> None:
        """The values of `record_fields`, flat and in their order."""
        self.append(self._pack(*values))

    def append(self, data: bytes | memoryview) -> None:
        """Whole records, as the bytes that stand in the file."""
        self._backlog.append(data)
        self.check()

    def check(self) -> None:
        if self._backlog.ring.is_closed:
            self._fail("the disk does not keep up")

    def close(self) -> None:
        """The log counts as complete if `summary` has been set."""
        self.check()
        if self._begun and not self._failed and self.summary is not None:
            strict = json.loads(json.dumps(self.summary), parse_constant=lambda _: None)  # JSON has no NaN
            self.append(END + json.dumps(strict).encode() + b"\n")
        self._closing.set()
        self._thread.join(_CLOSE_WITHIN)
        if self._thread.is_alive():
            self._fail("the disk does not answer")
        if self._is_new and not self._begun:
            with contextlib.suppress(OSError):
                os.unlink(self._path)

    def _write_out(self) -> None:
        try:
            is_file = stat.S_ISREG(os.fstat(self._descriptor).st_mode)
            while not self._begun:
                if self._closing.wait(_WRITE_EVERY) and not self._begun:
                    return
            if is_file:
                os.ftruncate(self._descriptor, 0)
            self._write_backlog()
            while not self._closing.wait(self._interval):
                self._write_backlog()
            self._write_backlog()
            if is_file:
                os.fsync(self._descriptor)
        except OSError as error:
            self._fail(str(error.strerror))
        finally:
            with contextlib.suppress(OSError):
                os.close(self._descriptor)

    def _write_backlog(self) -> None:
        ring = self._backlog.ring
        until = ring.filled
        while ring.written < until:
            ring.written += os.write(self._descriptor, self._backlog.oldest())

    def _fail(self, reason: str) -> None:
        if not self._failed:
            self._failed = True
            self._warn(f"{self._path}: the log ends early ({reason}); the loop does not depend on it")


def logging_to(
    path: PathLike | None, warn: Callable[[str], None]
) -> contextlib.AbstractContextManager[LogWriter | None]:
    return contextlib.nullcontext() if path is None else contextlib.closing(LogWriter(path, warn))


def _open(path: PathLike) -> int:
    with contextlib.ExitStack() as on_failure:
        try:
            os.makedirs(os.path.dirname(path) or ".", exist_ok=True)
            # Without O_NONBLOCK, opening a pipe that nobody reads would hang.
            flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)
            descriptor = os.open(path, flags, 0o666)
            on_failure.callback(os.close, descriptor)
            if os.path.isfile(path):
                _claim(path, descriptor)
            elif sys.platform != "win32":
                os.set_blocking(descriptor, True)
        except OSError as error:
            raise InputError(f"{path}: cannot write it ({error.strerror}); choose another path") from None
        on_failure.pop_all()
    return descriptor


def _claim(path: PathLike, descriptor: int) -> None:
    with open(path, "rb") as file:
        if not MAGIC.startswith(file.read(len(MAGIC))):
            raise InputError(f"{path}: a file that is no run log is there; remove it, or choose another path")
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{path}: another process is logging to it; choose another path") from None
        except OSError:  # a file system without locks
            pass
