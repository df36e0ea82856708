"""Generated source compiled by Numba, with the machine code cached under a hash of that source.

Numba's own cache judges freshness by a file's time and size, fails where nothing is writable, and loads
damaged machine code unchecked. Here an entry is one sealed file, and any trouble with it means a compilation.
So does the loss of any of the private parts of Numba that this takes.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from safedmd.protocol.errors import InputError
from safedmd.protocol.files.disk import write_atomically

MAX_ENTRIES = 500
_ONE_AT_A_TIME = threading.Lock()  # Numba's own lock does not cover loading from this cache

# Division by zero gives infinity or NaN, as in C. No fastmath: it would remove the guards against NaN.
_PREAMBLE = """\
import math
import numba
import numpy as np
jit = numba.njit(error_model="numpy")
"""


@cache
def compile_function(source: str, name: str, signature: str) -> Any:
    """The function `name` of `source`, compiled now, for this Numba signature alone.

    The source can use `math`, `np` and `numba`, and puts `@jit` on each function, `name` included.
    """
    source = _PREAMBLE + source
    digest = hashlib.sha256(repr((source, name, signature)).encode()).hexdigest()[:32]
    module = sys.modules[f"_safedmd_{digest}"] = ModuleType(f"_safedmd_{digest}")
    exec(compile(source, "<safedmd generated>", "exec"), vars(module))
    return _compile(getattr(module, name), signature, lambda: digest)


@cache
def compile_native(function: Callable[..., Any], signature: str) -> Any:
    """A function of this package that is written with `protocol.native`. It runs without the interpreter's lock."""
    import numba

    def identity() -> object:
        return function.__qualname__, signature, _sources(function.__module__, {})

    return _compile(numba.njit(error_model="numpy", nogil=True)(function), signature, identity)


def entry_point(function: Any) -> Callable[..., Any]:
    """A compiled function without Numba's dispatch: quicker to call, but it does not check the types."""
    direct: Callable[..., Any] = function
    with contextlib.suppress(Exception):
        direct = function.get_overload(function.signatures[0])
    return direct


def c_address(function: Any) -> int:
    """Where compiled code or the system can call a compiled function, as if it were C."""
    try:
        (compiled,) = function.overloads.values()
        if address := compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name):
            return int(address)
    except Exception:
        pass
    return int(_as_c_function(function).address)


@cache  # which also keeps the machine code alive
def _as_c_function(function: Any) -> Any:
    import numba

    return numba.cfunc(function.nopython_signatures[0], error_model="numpy")(function.py_func)


def _compile(function: Any, signature: str, identity: Callable[[], object]) -> Any:
    if not hasattr(function, "py_func"):
        raise InputError("NUMBA_DISABLE_JIT is set, but safedmd runs only compiled; unset it")
    path = None
    with contextlib.suppress(Exception):
        key = hashlib.sha256(repr((identity(), _platform())).encode()).hexdigest()[:32]
        path = (folder := cache_folder()) and folder / f"{key}.kernel"
    with _ONE_AT_A_TIME:
        if path is None or not _restore(function, path):
            function.compile(signature)
            if path is not None:
                _store(function, path)
    with contextlib.suppress(Exception):
        function.disable_compile()
    return function


def _sources(name: str, found: dict[str, object]) -> dict[str, object]:
    """The text and the constants of a module, and of all in this package that it takes a function or class from."""
    values = vars(sys.modules[name])
    constants = {key: value for key, value in values.items() if isinstance(value, int | float | bytes)}
    found[name] = Path(values["__file__"]).read_bytes(), constants
    for value in values.values():
        origin = getattr(value, "__module__", None)
        if isinstance(origin, str) and origin.startswith("safedmd.") and origin not in found:
            _sources(origin, found)
    return found


def cache_folder() -> Path | None:
    """The first usable folder that no other user can write to, since what is in it gets run."""
    if chosen := os.environ.get("SAFEDMD_CACHE"):
        candidates = [chosen]
    else:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        candidates = [os.path.join(os.path.expanduser(base), "safedmd")]
        with contextlib.suppress(OSError, AttributeError):  # no temporary folder, or no user numbers
            candidates.append(os.path.join(tempfile.gettempdir(), f"safedmd-cache-{os.getuid()}"))
        candidates = [path for path in candidates if os.path.isabs(path)]
    for path in candidates:
        with contextlib.suppress(OSError):
            os.makedirs(path, mode=0o700, exist_ok=True)
            if _is_private(os.stat(path)):
                return Path(path)
    return None


def _is_private(status: os.stat_result) -> bool:
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _platform() -> tuple[object, ...]:
    """All that machine code depends on besides its source."""
    import numba
    from numba.core.registry import cpu_target

    processor = cpu_target.target_context.codegen().magic_tuple()
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    return sys.version, numba.__version__, np.__version__, processor, settings


def _seal(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def _restore(function: Any, path: Path) -> bool:
    try:
        from numba.core.compiler import CompileResult
        from numba.core.runtime.nrt import rtsys

        with open(path, "rb") as file:
            owner, seal, payload = os.fstat(file.fileno()), file.read(32), file.read()
        if not _is_private(owner) or seal != _seal(path, payload):
            return False
        # Numba's cache would also import all of its compiler here, which takes longer than all the rest.
        rtsys.initialize(function.targetctx)
        rebuild: Callable[..., Any] = CompileResult._rebuild
        function.add_overload(rebuild(function.targetctx, *pickle.loads(payload)))
    except Exception:
        return False
    return True


def _store(function: Any, path: Path) -> None:
    with contextlib.suppress(Exception):
        from numba.core.serialize import dumps

        (compiled,) = function.overloads.values()
        if not compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
            payload = dumps(compiled._reduce())  # type: ignore[no-untyped-call]
            write_atomically(path, _seal(path, payload) + payload)
            path.chmod(0o600)
        for old in sorted(path.parent.glob("[0-9a-f]" * 32 + ".kernel"), key=os.path.getmtime)[:-MAX_ENTRIES]:
            old.unlink()
