"""A descriptor that becomes readable at a deadline.

A wait with a short timeout has to program the processor's timer, and take that back when the answer comes:
in a virtual machine, a third of a round trip. An alarm is set beforehand, while there is time to spare.
"""

import ctypes
import os
import time

from safedmd.protocol.timing.realtime import libc

ABSOLUTE = 1  # TFD_TIMER_ABSTIME, and TIMER_ABSTIME


class Alarm:
    def __init__(self) -> None:
        """Raises `OSError` on a system other than Linux."""
        library = libc()
        self._set_time = library.timerfd_settime
        self._times = (ctypes.c_long * 4)()  # an interval, then the deadline, each as seconds and nanoseconds
        self.descriptor = int(library.timerfd_create(time.CLOCK_MONOTONIC, os.O_CLOEXEC))
        if self.descriptor < 0:
            raise OSError(ctypes.get_errno(), "no timer is to be had")

    def set(self, deadline: float) -> bool:
        """The deadline is on `perf_counter`'s clock, which on Linux is the monotonic one."""
        self._times[2], self._times[3] = divmod(int(deadline * 1e9) + 1, 10**9)
        return not self._set_time(self.descriptor, ABSOLUTE, self._times, None)

    def close(self) -> None:
        os.close(self.descriptor)
