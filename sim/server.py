"""The plant's loop: it owns the clock and the watchdog, for the simulator and for real rigs alike."""

import contextlib
import math
from dataclasses import asdict, dataclass
from time import perf_counter
from typing import Any

from safedmd.protocol.errors import LoopFault
from safedmd.protocol.files.disk import PathLike
from safedmd.protocol.files.problem_file import ProblemFile
from safedmd.protocol.run_log.records import NO_STATUS, Event
from safedmd.protocol.run_log.writer import LogWriter, logging_to
from safedmd.protocol.signals import measured, names
from safedmd.protocol.status import Status
from safedmd.protocol.timing.interrupts import Interrupted
from safedmd.protocol.timing.realtime import wait_until
from safedmd.protocol.wire.link import LinkOptions, Progress, check_seconds
from safedmd.protocol.wire.messages import MAX_COUNT, Greeting, Message, extents
from safedmd.sim.guard import Guard, GuardSettings
from safedmd.sim.hardware import Hardware
from safedmd.sim.plant_link import PlantLink, Stopped
from safedmd.sim.watchdog import Watchdog

_LEAD_IN = 0.02  # seconds for the controller to take its core, between the welcome and the first sample
_ATTENTIVE_UNTIL = 0.003  # before a sample, the loop stops listening and only waits
_NAN, _CLIPPED = math.nan, int(Event.CLIPPED)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    duration: float = math.inf
    lockstep: bool = False

    def __post_init__(self) -> None:
        vars(self).update(duration=check_seconds("duration", self.duration), lockstep=bool(self.lockstep))

    def steps(self, dt: float) -> int:
        return max(1, math.ceil(min(self.duration / dt - 1e-6, MAX_COUNT)))


@dataclass(frozen=True, kw_only=True)
class PlantResult:
    """How a run went, as the plant saw it. docs/loop.md explains each field."""

    steps: int
    fault: str | None
    signal: int | None
    final_state: list[float]
    final_input: list[float]
    missed: int
    longest_miss_run: int
    overruns: int
    clipped: int
    late: int
    malformed: int
    foreign: int
    realtime: dict[str, Any]
    warnings: list[str]


def serve(
    problem: ProblemFile,
    hardware: Hardware,
    guard: GuardSettings,
    schedule: Schedule,
    options: LinkOptions,
    *,
    log: PathLike | None = None,
    progress: Progress | None = None,
) -> PlantResult:
    """Serve one controller to the end. However that comes, the plant is left on its safe input."""
    progress = progress or Progress()
    states, inputs = names(measured(problem.states)), names(problem.inputs)
    stated = extents(problem.states, problem.inputs, problem.enforce_ranges)
    greeting = Greeting(problem.name, states, inputs, problem.dt, hardware.delay, lockstep=schedule.lockstep, **stated)
    link = PlantLink(greeting, options, progress)
    with link.interrupts, logging_to(log, progress.warn) as writer:
        with link:
            result = _Loop(link, hardware, Guard(problem, guard), schedule, options, writer, progress).run()
        if writer is not None:
            writer.summary = asdict(result)
    return result


class _Loop:
    def __init__(
        self,
        link: PlantLink,
        hardware: Hardware,
        guard: Guard,
        schedule: Schedule,
        options: LinkOptions,
        writer: LogWriter | None,
        progress: Progress,
    ) -> None:
        self.link, self.hardware, self.guard, self.writer = link, hardware, guard, writer
        self.options, self.progress, self.lockstep = options, progress, schedule.lockstep
        self.dt = link.greeting.dt
        self.spin = min(options.realtime.spin, self.dt / 4)
        self.end = schedule.steps(self.dt)
        self.number = self.steps = self.overruns = self.late = self.malformed = 0
        self.events, self.status, self.level = int(Event.JOINED), NO_STATUS, _NAN
        self.start, self.read_too_late = 0.0, False
        self.measurement: list[float] = []
        self.no_command = [_NAN] * len(guard.input)
        self.watchdog = hardware.watchdog = Watchdog(self._make_safe, link.interrupts, link.scheduling)
        self.grace = math.inf if self.lockstep else (guard.settings.hold + 1) * self.dt
        progress.describe = self.describe

    def run(self) -> PlantResult:
        fault: str | None = "the plant's own code failed"
        signal = None
        try:
            with contextlib.nullcontext() if self.hardware.is_simulated else self.watchdog:
                self._begin()
                if self.lockstep:
                    self._run_in_lockstep()
                else:
                    self._run_on_clock()
            fault = None
        except Stopped as stop:
            fault = None if stop.fault is None else f"the controller ended the loop: {stop.fault}"
        except LoopFault as error:
            fault, signal = str(error), error.number if isinstance(error, Interrupted) else None
        finally:
            try:
                self.link.scheduling.unpin()
                self._make_safe()
            finally:
                self.link.finish(fault, self.steps)
        return self._result(fault, signal)

    def describe(self) -> str:
        level = f"  V = {self.level:.3g}" if math.isfinite(self.level) else ""
        return f"t = {self.number * self.dt:.2f} s{level}  missed {self.guard.missed}"

    def _make_safe(self) -> None:
        self.hardware.make_safe(list(self.guard.settings.safe_input))

    def _begin(self) -> None:
        controller = self.link.admit()
        if controller.delay:
            self.hardware.delay_by_one_sample()
        if self.writer is not None:
            self.writer.begin("plant", self.link.greeting, controller, self.hardware.state_names)
        self.start = perf_counter() + _LEAD_IN * (not self.lockstep)
        self.watchdog.deadline = self.start + self.grace

    def _run_in_lockstep(self) -> None:
        while self.number < self.end:
            now = perf_counter()
            self._sample(now, _NAN, now + self.options.timeout)

    def _run_on_clock(self) -> None:
        slot = 0
        while self.number < self.end:
            due = self.start + slot * self.dt
            self.link.scheduling.pin()
            self._idle_until(due - self.spin)
            self.link.expect(self.start + (slot + 1) * self.dt)
            wait_until(due, self.spin)
            now = perf_counter()
            # Slots that have gone by are given up, so that an overrun never causes a burst.
            if skipped := int((now - due) / self.dt):
                slot += skipped
                self._overrun(skipped)
            slot += 1
            if self.number < self.end:
                self._sample(now, now - due, self.start + slot * self.dt)
        self._idle_until(self.start + slot * self.dt)

    def _idle_until(self, due: float) -> None:
        if perf_counter() < due - _ATTENTIVE_UNTIL:
            self.link.command(None, due - _ATTENTIVE_UNTIL)
        wait_until(due, 0.0)

    def _overrun(self, skipped: int) -> None:
        self.overruns += skipped
        self.events |= Event.OVERRUN
        if not self.hardware.is_simulated:
            self.number += skipped
            if skipped > self.guard.settings.hold:
                raise LoopFault(f"no usable command for {skipped} periods in a row: the plant's process was stalled")

    def _sample(self, now: float, wake_up: float, deadline: float) -> None:
        hardware, guard = self.hardware, self.guard
        if self.link.interrupts.noted.received:
            self.link.interrupts.check()
        measurement, applied = hardware.read()
        self.measurement, held, state = measurement, guard.held, hardware.state
        values, compute, round_trip, elapsed = None, None, _NAN, 0.0
        self.status, self.level = NO_STATUS, _NAN
        try:
            if (outside := guard.out_of_range(measurement)) is not None:
                self._leave_ranges(outside)
            command, round_trip, elapsed = self._exchange(measurement, applied, now, deadline)
            if command is not None:
                _, _, _, values, self.status, level, compute = command
                self.level = _NAN if level is None else level
            self.events |= guard.take(values if elapsed < self.dt else None)
            if guard.held:
                guard.check_watchdog(self._why_missed())
            else:
                self.watchdog.deadline = deadline + self.grace
            if self.events & _CLIPPED:
                self.progress.warn(f"at t = {self.number * self.dt:g} s, a command was clipped to its range", _CLIPPED)
            hardware.apply(guard.input, 0.0 if guard.held else elapsed)
        except Stopped as stop:
            self.status = stop.status
            raise
        finally:
            if self.writer is not None:
                scalars = [self.number, held, self.status, self._all_events(), now - self.start, self.level]
                timings = [wake_up, _NAN if compute is None else compute, round_trip]
                self.writer.record(scalars + timings + measurement + applied + (values or self.no_command) + state)
            self.events = 0
            self.number += 1
            self.steps += 1

    def _exchange(
        self, measurement: list[float], applied: list[float], now: float, deadline: float
    ) -> tuple[Message | None, float, float]:
        """(the answer, its round trip, the plant's time from the sample until it arrived)."""
        link, transit = self.link, self.hardware.transit()
        if transit is None:
            self.events |= Event.SAMPLE_LOST
            return None, _NAN, 0.0
        link.scheduling.pin()
        sent = perf_counter()
        self.read_too_late = sent >= deadline
        link.send(self.number, measurement, applied, self.guard.held)
        command = link.command(self.number, deadline)
        arrived = perf_counter()
        if command is None:
            if self.lockstep:
                self.events |= self.guard.take(None)
                raise LoopFault(f"no command for {self.options.timeout:g} s: {self._why_missed()}")
            return None, _NAN, 0.0
        elapsed = transit
        if not self.lockstep:
            elapsed += arrived - now if arrived <= deadline else self.dt
        if self.dt <= elapsed < math.inf:
            link.late += 1
        return command, arrived - sent, elapsed

    def _all_events(self) -> int:
        link = self.link
        if link.late == self.late and link.malformed == self.malformed:
            return self.events
        events = Event.LATE * (link.late > self.late) | Event.MALFORMED * (link.malformed > self.malformed)
        self.late, self.malformed = link.late, link.malformed
        return self.events | events

    def _leave_ranges(self, what: str) -> None:
        self.events |= Event.OUT_OF_RANGE
        text = f"at t = {self.number * self.dt:g} s, {what}"
        if self.guard.settings.stop_out_of_range:
            raise LoopFault(text)
        self.progress.warn(text, Event.OUT_OF_RANGE)

    def _why_missed(self) -> str:
        if Status.SINGULAR <= self.status <= max(Status):
            return Status(self.status).meaning
        if self.read_too_late:
            return "the period was over before the sample could be sent; read faster, or lengthen dt"
        return "the controller is gone, frozen or too slow, or its messages are lost or unusable"

    def _result(self, fault: str | None, signal: int | None) -> PlantResult:
        link, guard = self.link, self.guard
        return PlantResult(
            steps=self.steps,
            fault=fault,
            signal=signal,
            final_state=list(self.hardware.state or self.measurement),
            final_input=list(guard.settings.safe_input),
            missed=guard.missed,
            longest_miss_run=guard.longest_miss_run,
            overruns=self.overruns,
            clipped=guard.clipped,
            late=link.late,
            malformed=link.malformed,
            foreign=link.foreign,
            realtime=link.scheduling.granted,
            warnings=self.progress.warnings,
        )
