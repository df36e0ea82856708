"""The sampler of a simulator with nothing to emulate, which leaves whole stretches of samples to compiled code."""

import ctypes

import numpy as np

from safedmd.protocol.expressions.jit import c_address, entry_point
from safedmd.protocol.wire.link import Progress
from safedmd.sim import ordinary, stretch
from safedmd.sim.guard import Guard
from safedmd.sim.ordinary import Ordinary
from safedmd.sim.plant_link import PlantLink
from safedmd.sim.sampler import Sampler
from safedmd.sim.simulator import Simulator

# Setting the alarm is slow, so one serves for the samples within this many seconds. Silence is noticed that much
# later, which a simulated plant does not feel.
_ALARM_SERVES = 4e-4


class FastSampler(Sampler):
    def __init__(self, link: PlantLink, plant: Simulator, guard: Guard, timeout: float, progress: Progress) -> None:
        super().__init__(link, plant, guard, timeout, progress)
        self._plant, self._sensors = plant, np.array(plant.sensors, np.int64)
        if self._can_compile:
            self._run = entry_point(stretch.compiled())

    def hurry(self, end: int, spin: float) -> int:
        quick, integrator = self._quick, self._plant.bare()  # a controller may have asked for a delay
        if quick is None or integrator is None:
            return 0
        own = stretch.Block(
            end=end,
            hold=self._guard.settings.hold,
            start=self.start,
            dt=self.dt,
            spin=spin,
            signal=ctypes.addressof(self.link.interrupts.noted),
            log=0 if self.writer is None else self.writer.address,
            record_length=len(quick.port.record),
            alarm=quick.alarm,
            slack=int(_ALARM_SERVES / self.dt),
            exchange=c_address(ordinary.compiled()),
            exchanged=ctypes.addressof(quick.block),
            advance=c_address(integrator.function),
            values=integrator.values.ctypes.data,
            is_discrete=integrator.is_discrete,
            sensors=self._sensors.ctypes.data,
            state=quick.port.state.ctypes.data,
            states=len(quick.port.state),
        )
        while self.number < end:
            quick.block.number, quick.head.held, own.events = self.number, self._guard.held, self._all_events()
            own.overruns = own.missed = own.late = 0
            stage = self._run(ctypes.addressof(own))
            self._catch_up(quick, own)
            if stage == stretch.BETWEEN:
                self.link.interrupts.check()
            else:
                self._complete(stage, self._guard.input, 0.0, own.taken, own.wake_up, quick.block.deadline)
        return own.slot

    def _catch_up(self, quick: Ordinary, own: stretch.Block) -> None:
        count = quick.block.number - self.number
        self.number, self.steps, self._overruns = self.number + count, self.steps + count, self._overruns + own.overruns
        self.link.late += own.late
        self._all_events()  # the records have had them
        self._events, self._level = own.events, quick.head.level
        self._guard.catch_up(quick.head.held, own.missed, own.longest_miss_run)
        self._plant.catch_up(count)
        self._measurement, self._guard.input = self._plant.read()
        if self.writer is not None:
            self.writer.check()
