"""The controller's loop: receive the newest sample, compute, answer."""

import math
from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any

from safedmd.protocol.errors import InputError, LoopFault, excerpt
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.disk import PathLike
from safedmd.protocol.run_log.records import Event
from safedmd.protocol.run_log.writer import LogWriter, logging_to
from safedmd.protocol.signals import measured, names
from safedmd.protocol.status import Status
from safedmd.protocol.timing.interrupts import Interrupted, Interrupts
from safedmd.protocol.timing.realtime import RealTime
from safedmd.protocol.wire.controller_link import ControllerLink, PlantLost
from safedmd.protocol.wire.link import DEFAULT_TIMEOUT, DEFAULT_WAIT, LinkOptions, Progress
from safedmd.protocol.wire.messages import Greeting, Message, extents
from safedmd.runtime.controller import Controller
from safedmd.runtime.loop.feed import Feed
from safedmd.runtime.loop.monitor import DecayMonitor, settling_samples
from safedmd.runtime.loop.responses import Responses

_NAN = math.nan
_MISMATCH = (
    "V falls more slowly than certified: the plant no longer matches the design, or is being pushed; "
    "design again from fresh data"
)


@dataclass(frozen=True, kw_only=True)
class RunResult:
    """How a run went, as the controller saw it. docs/loop.md explains each field."""

    steps: int
    fault: str | None
    signal: int | None
    final_level: float | None
    statuses: dict[str, int]
    mismatches: int
    overtaken: int
    late: int
    malformed: int
    joins: int
    realtime: dict[str, Any]
    warnings: list[str]


def run(
    controller: Controller,
    endpoint: str | None = None,
    *,
    responses: Responses | None = None,
    rejoin: bool = False,
    log: PathLike | None = None,
    keys: PathLike | None = None,
    wait: float = DEFAULT_WAIT,
    timeout: float = DEFAULT_TIMEOUT,
    realtime: RealTime | None = None,
) -> RunResult:
    """Control the plant at `endpoint` until it is done or there is a fault, as the result says.

    Ctrl-C is passed on once the plant has been told to go to its safe input.
    """
    if not isinstance(controller, Controller):
        raise InputError(f"expected a Controller, found {excerpt(controller)}; use Controller.load(path)")
    options = LinkOptions(endpoint=endpoint, keys=keys, wait=wait, timeout=timeout, realtime=realtime or RealTime())
    with Interrupts(passes_on=True):
        return control(controller, options, responses or Responses(), Progress(), rejoin=rejoin, log=log)


def control(
    controller: Controller,
    options: LinkOptions,
    responses: Responses,
    progress: Progress,
    *,
    rejoin: bool = False,
    log: PathLike | None = None,
) -> RunResult:
    """`run`, for a caller that shows the progress and deals with signals itself."""
    hello = greeting(controller.file)
    link = ControllerLink(hello, options, progress)
    with link.interrupts, logging_to(log, progress.warn) as writer:
        loop = _Loop(controller, link, responses, writer, progress)
        try:
            with link:
                loop.run(hello, rejoin)
            result = loop.result(None)
        except LoopFault as fault:
            result = loop.result(fault)
        if writer is not None:
            writer.summary = asdict(result)
    return result


def greeting(file: ControllerFile) -> Greeting:
    lyapunov = file.lyapunov
    return Greeting(
        file.name,
        names(measured(file.states)),
        names(file.inputs),
        float(file.dt),
        file.delay,
        checksum=file.checksum,
        decay=None if lyapunov is None else float(lyapunov.decay),
        noise=None if lyapunov is None else float(lyapunov.noise),
        **extents(file.states, file.inputs, file.enforce_ranges),
    )


class _Loop:
    def __init__(
        self,
        controller: Controller,
        link: ControllerLink,
        responses: Responses,
        writer: LogWriter | None,
        progress: Progress,
    ) -> None:
        self.controller, self.link, self.responses = controller, link, responses
        self.writer, self.progress = writer, progress
        self.number = self.mismatches = self.overtaken = self.joins = self.events = 0
        self.statuses = [0] * len(Status)
        self.level, self.start = _NAN, 0.0
        self.input = controller.input.data
        self.no_command = [_NAN] * len(controller.input)
        progress.describe = self.describe

    def run(self, hello: Greeting, rejoin: bool) -> None:
        while True:
            plant = self.link.join()
            self.start = self.start or perf_counter()
            if self.writer is not None:
                self.writer.begin("controller", plant, hello)
            try:
                return self._follow_plant()
            except PlantLost as fault:
                if not rejoin:
                    raise
                self.progress.warn(f"at t = {self._time():g} s, {fault}; waiting to join again")

    def describe(self) -> str:
        level = f"  V = {self.level:.3g}" if math.isfinite(self.level) else ""
        return f"t = {self._time():.2f} s{level}  overtaken {self.overtaken}"

    def result(self, fault: LoopFault | None) -> RunResult:
        return RunResult(
            steps=sum(self.statuses),
            fault=None if fault is None else str(fault),
            signal=fault.number if isinstance(fault, Interrupted) else None,
            final_level=self.level if math.isfinite(self.level) else None,
            statuses={status.name.lower(): self.statuses[status] for status in Status},
            mismatches=self.mismatches,
            overtaken=self.overtaken,
            late=self.link.late,
            malformed=self.link.malformed,
            joins=self.joins,
            realtime=self.link.scheduling.granted,
            warnings=self.progress.warnings,
        )

    def _follow_plant(self) -> None:
        link, file = self.link, self.controller.file
        self.feed = Feed(self.controller)
        self.monitor = None if file.lyapunov is None else DecayMonitor(file.lyapunov, settling_samples(file))
        self.joins += 1
        self.events = int(Event.JOINED)
        while (sample := link.receive()) is not None:
            for older in link.overtaken:  # the filters need every sample
                self.overtaken += 1
                self.events |= Event.OVERTAKEN
                self._step(older, False)
            self._step(sample, True)

    def _step(self, sample: Message, answer: bool) -> None:
        _, _, number, measurement, applied, held = sample
        status = self.feed.step(number, measurement, applied, held)
        self.number = number
        self.level = level = self.controller.level
        values: Any = None
        compute = _NAN
        try:
            if not status or self._may_command(Status(status)):
                values = self.input.tolist()
            if answer:
                compute = self.link.send(number, values, status, level)
            if self.monitor is not None and self.monitor.is_mismatch(level):
                self._mismatch()
        finally:
            self.statuses[status] += 1
            if self.writer is not None:
                clock = self.link.arrival - self.start
                scalars = [number, held, status, self.events, clock, level, _NAN, compute, _NAN]
                self.writer.record(scalars + measurement + applied + (values or self.no_command))
            self.events = 0

    def _may_command(self, status: Status) -> bool:
        response = self.responses.to(status)
        if response == "stop":
            raise LoopFault(f"at t = {self._time():g} s, {status.meaning}", {"k": self.number, "status": int(status)})
        if not self.statuses[status]:
            action = "; the plant holds its last input" if response == "hold" else ""
            self.progress.warn(f"at t = {self._time():g} s, {status.meaning}{action}")
        return response == "warn"

    def _mismatch(self) -> None:
        self.mismatches += 1
        self.events |= Event.MISMATCH
        if self.mismatches == 1:
            text = f"at t = {self._time():g} s, {_MISMATCH}"
            if self.responses.mismatch == "stop":
                raise LoopFault(text)
            self.progress.warn(text)

    def _time(self) -> float:
        return self.number * self.controller.file.dt
