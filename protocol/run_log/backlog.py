"""The bytes of a log that are not yet on the disk: a ring that the loop fills and the log's thread empties.

Each moves only its own count, so neither needs a lock, and compiled code can fill it without the interpreter.
"""

import ctypes

import numpy as np

from safedmd.protocol.native import helper, octets, publish, shared, viewer


@shared
class Ring(ctypes.Structure):
    data: int
    size: int
    filled: int  # bytes since the start, as is the next
    written: int
    is_closed: int  # once something did not fit, nothing more is taken: a log never has a hole


_as_ring = viewer(Ring)


class Backlog:
    def __init__(self, size: int) -> None:
        memory = np.full(size, 0, np.uint8)  # touched now, as a first touch stalls the loop
        self._data, self.ring = memory.data, Ring(data=memory.ctypes.data, size=size)

    def append(self, data: bytes | memoryview) -> None:
        ring, count = self.ring, len(data)
        if ring.is_closed or ring.filled + count - ring.written > ring.size:
            ring.is_closed = 1
            return
        at = ring.filled % ring.size
        if (room := ring.size - at) < count:
            self._data[at:], self._data[: count - room] = data[:room], data[room:]
        else:
            self._data[at : at + count] = data
        ring.filled += count

    def oldest(self) -> memoryview:
        """What is to be written next, up to where the ring wraps."""
        ring = self.ring
        at = ring.written % ring.size
        return self._data[at : at + ring.filled - ring.written]


@helper
def append(address: int, source: int, count: int) -> None:
    """`Backlog.append`, for compiled code. With no address, there is no log."""
    if not address:
        return
    ring = _as_ring(address)
    if ring.is_closed or ring.filled + count - ring.written > ring.size:
        ring.is_closed = 1
        return
    at = ring.filled % ring.size
    for index in range(count):
        octets(ring.data)[at] = octets(source)[index]
        at = at + 1 if at + 1 < ring.size else 0
    publish()
    ring.filled += count
