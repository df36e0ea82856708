"""Generated source compiled by Numba, with the machine code cached under a hash of that source.

Numba's own cache judges freshness by a file's time and size, fails where nothing is writable, and loads
damaged machine code unchecked. Here an entry is one sealed file, and any trouble with it means a compilation.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from safedmd.protocol.errors import InputError
from safedmd.protocol.files.disk import write_atomically

MAX_ENTRIES = 500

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
    key = hashlib.sha256(repr((source, name, signature, _platform())).encode()).hexdigest()[:32]
    module = sys.modules[f"_safedmd_{key}"] = ModuleType(f"_safedmd_{key}")
    exec(compile(source, "<safedmd generated>", "exec"), vars(module))
    function = getattr(module, name)
    if not hasattr(function, "compile"):
        raise InputError("NUMBA_DISABLE_JIT is set, but safedmd runs only compiled; unset it")
    folder = cache_folder()
    if folder is None or not _restore(function, folder / f"{key}.kernel"):
        function.compile(signature)
        if folder is not None:
            _store(function, folder / f"{key}.kernel")
    function.disable_compile()
    return function


def entry_point(function: Any) -> Callable[..., Any]:
    """A compiled function without Numba's dispatch: quicker to call, but it does not check the types."""
    direct: Callable[..., Any] = function.get_overload(function.signatures[0])
    return direct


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
    from numba.core.compiler import CompileResult
    from numba.core.runtime.nrt import rtsys

    try:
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
    from numba.core.serialize import dumps

    (compiled,) = function.overloads.values()
    with contextlib.suppress(Exception):
        if not compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
            payload = dumps(compiled._reduce())  # type: ignore[no-untyped-call]
            write_atomically(path, _seal(path, payload) + payload)
            path.chmod(0o600)
        for old in sorted(path.parent.glob("[0-9a-f]" * 32 + ".kernel"), key=os.path.getmtime)[:-MAX_ENTRIES]:
            old.unlink()
