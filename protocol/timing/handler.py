"""A signal handler in machine code. Python's own can be set, and can run, only in the main thread."""

import ctypes
import signal
from functools import cache

from safedmd.protocol.expressions.jit import c_address, compile_native
from safedmd.protocol.native import address_of, call, shared, static, viewer

_SIGINT = int(signal.SIGINT)

get_handler = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
set_handler = ctypes.PYFUNCTYPE(ctypes.c_size_t, ctypes.c_int, ctypes.c_size_t)(("PyOS_setsig", ctypes.pythonapi))


@shared
class Noted(ctypes.Structure):
    received: int  # the first signal, or 0
    handler: int  # `_note`
    set_handler: int
    on_second_interrupt: int  # the handler that ours replaced


_as_noted = viewer(Noted)


def _note(number: int) -> int:
    """Called with no signal's number, it only says where it notes them."""
    address: int = static()
    noted = _as_noted(address)
    if number:
        call(noted.set_handler, (number, noted.handler))  # Windows forgets a handler once it has run
        if not noted.received:
            noted.received = number
        elif noted.received == number == _SIGINT and noted.on_second_interrupt > 1:  # 0 and 1 are no functions
            call(noted.on_second_interrupt, (number,))
    return address


@cache
def noted() -> Noted:
    handler = c_address(compile_native(_note, "int64(intc)"))
    found = Noted.from_address(ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int)(handler)(0))
    found.handler, found.set_handler = handler, address_of(set_handler)
    return found
