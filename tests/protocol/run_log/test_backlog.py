import ctypes

import numba
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from safedmd.protocol.run_log.backlog import Backlog, append

SIZE = 23


@numba.njit
def compiled_append(address, data):
    append(address, np.int64(data.ctypes.data), len(data))


compiled_append(0, np.zeros(1, np.uint8))


@given(st.lists(st.tuples(st.binary(max_size=12), st.booleans(), st.integers(0, 20)), max_size=40))
def test_what_comes_out_is_what_went_in_up_to_the_first_that_did_not_fit(turns):
    backlog, taken, out, is_full = Backlog(SIZE), b"", b"", False
    for data, is_compiled, room in [*turns, (b"", False, SIZE), (b"", False, SIZE)]:
        if is_compiled:
            compiled_append(ctypes.addressof(backlog.ring), np.array(list(data), np.uint8))
        else:
            backlog.append(data)
        is_full |= len(taken) + len(data) - len(out) > SIZE
        taken += b"" if is_full else data
        out += (part := bytes(backlog.oldest()[:room]))
        backlog.ring.written += len(part)
    assert (out, backlog.ring.is_closed) == (taken, is_full)
