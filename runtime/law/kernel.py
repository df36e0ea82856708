"""The law compiled by Numba, bound to one block of memory that holds every array it uses."""

from collections.abc import Callable
from functools import partial

import numpy as np

from safedmd.protocol.expressions.jit import compile_function, entry_point
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.signals import measured
from safedmd.runtime.law.languages import PythonWriter
from safedmd.runtime.law.layout import constant_tables, initial_memory
from safedmd.runtime.law.step import write_step

# Unpacking even one array argument takes longer than the whole law, so the kernel takes a bare address.
_HEAD = """
from numba.core import cgutils, types
from numba.extending import intrinsic

real = types.{real}
pointer = types.CPointer(real)

@intrinsic
def at(typing, address, index):
    def generate(context, builder, signature, values):
        start = builder.inttoptr(values[0], context.get_value_type(pointer))
        return builder.gep(start, [values[1]], inbounds=True)
    return pointer(types.uintp, types.intp), generate

@intrinsic(prefer_literal=True)
def on_stack(typing, size):
    def generate(context, builder, signature, values):
        element = context.get_value_type(real)
        array = cgutils.alloca_once(builder, cgutils.ir.ArrayType(element, size.literal_value))
        return builder.bitcast(array, context.get_value_type(pointer))
    return pointer(size), generate

@jit
def step(address):
"""
_ALIGNMENT = 64  # bytes: a cache line, and the widest vector


class Kernel:
    """`arrays` are views of the block, by the names that the law uses. `step()` runs one sample on them."""

    def __init__(self, file: ControllerFile, *, single: bool = False) -> None:
        real = np.dtype(np.float32 if single else np.float64)
        memory = initial_memory(file, single=single)
        sensors = np.array([state.setpoint for state in measured(file.states)])
        self._initial = {"x": sensors, "u": memory["last_input"], **memory}
        tables = constant_tables(file, single=single)
        contents = {"gain": tables["gain"], **tables, **self._initial}  # the large table first, aligned

        spare = np.zeros(sum(values.size for values in contents.values()) + _ALIGNMENT, real)
        block = spare[-spare.ctypes.data % _ALIGNMENT // real.itemsize :]
        code, start = PythonWriter(single=single), 0
        self.arrays = {}
        for name, values in contents.items():
            self.arrays[name] = block[start : start + values.size]
            self.arrays[name][:] = values.ravel()
            code.define(name, f"at(address, {start})")
            start += values.size
        write_step(code, file)

        self.source = _HEAD.format(real=real.name) + "\n".join(code.lines) + "\n"
        self.address = block.ctypes.data
        step = partial(entry_point(compile_function(self.source, "step", "intp(uintp)")), self.address)
        vars(step)["block"] = block  # the address stays good for as long as anyone can call with it
        self.step: Callable[[], int] = step

    def reset(self) -> None:
        for name, values in self._initial.items():
            self.arrays[name][:] = values
