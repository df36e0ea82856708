"""What both ends of a loop share: their options, their warnings, and setting up around the socket."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from safedmd.protocol.channel import Channel
from safedmd.protocol.endpoints import Endpoint
from safedmd.protocol.errors import InputError, excerpt
from safedmd.protocol.files import PathLike
from safedmd.protocol.interrupts import Interrupts
from safedmd.protocol.realtime import RealTime, Scheduling

DEFAULT_WAIT = 30.0
DEFAULT_TIMEOUT = 3.0


@dataclass(frozen=True, kw_only=True)
class LinkOptions:
    """`wait` bounds the time until a peer is there, and `timeout` its silence after that, in seconds."""

    endpoint: str | None = None
    keys: PathLike | None = None
    insecure: bool = False
    wait: float = DEFAULT_WAIT
    timeout: float = DEFAULT_TIMEOUT
    realtime: RealTime = field(default_factory=RealTime)

    def __post_init__(self) -> None:
        check_seconds("wait", self.wait)
        check_seconds("timeout", self.timeout)


def check_seconds(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= math.inf:
        raise InputError(f"{name}: expected a number of seconds above 0, found {excerpt(value)}")


class Progress:
    """What a loop shows of itself. Another thread may read it, so that the loop never prints."""

    MAX_WARNINGS = 100

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.waiting_for: str | None = None
        self.describe: Callable[[], str] = str
        self._kinds: set[object] = set()

    def warn(self, text: str, kind: object = None) -> None:
        """Only the first warning of each `kind` is kept."""
        key = text if kind is None else kind
        if key not in self._kinds and len(self.warnings) < self.MAX_WARNINGS:
            self._kinds.add(key)
            self.warnings.append(text)


@contextlib.contextmanager
def opened(
    kind: int, endpoint: Endpoint, realtime: RealTime, progress: Progress
) -> Iterator[tuple[Channel, Scheduling, Interrupts]]:
    """A socket that is not yet bound or connected, in a process made ready for a loop."""
    with (
        Interrupts() as interrupts,
        contextlib.closing(Channel(kind, endpoint)) as channel,
        Scheduling(realtime, progress.warn) as scheduling,
    ):
        yield channel, scheduling, interrupts
