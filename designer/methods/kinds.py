"""Every method. A new one is a file in this folder, and an entry here."""

from typing import Any

from safedmd.designer.methods.base import Method
from safedmd.designer.methods.lifted import LiftedMethod
from safedmd.designer.methods.lqr import LqrMethod
from safedmd.designer.methods.mpc import NEEDS_STATES, MpcMethod
from safedmd.designer.methods.observer.method import ObserverMethod
from safedmd.designer.methods.state import StateMethod
from safedmd.designer.proof.certified import Certified
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.tables import Table

_ALL: tuple[Method[Any, Any], ...] = (StateMethod(), LiftedMethod(), LqrMethod(), MpcMethod(), ObserverMethod())
_BY_NAME = {method.name: method for method in _ALL}


def choose_method(table: Table, has_outputs: bool = False) -> Method[Any, Any]:
    """The one that `[design]` asks for. Refuses keys that it has no use for."""
    owners = {key: method.name for method in reversed(_ALL) for key in method.keys}
    table.allow("method", "enforce_ranges", *owners)
    method = _BY_NAME[table.text("method", "observer" if has_outputs else "state", choices=tuple(_BY_NAME))]
    if has_outputs and method.name == "mpc":
        raise table.error("method", f"{NEEDS_STATES}; remove it, or list [states] only")
    if has_outputs != (method.name == "observer"):
        needs = (
            "every state measured; remove it, or list [states] only"
            if has_outputs
            else "[outputs] in place of [states]"
        )
        raise table.error("method", f'"{method.name}" needs {needs}')
    for key, owner in owners.items():
        if key in table and key not in method.keys and table.values[key] != 0:
            other = "list [outputs]" if owner == "observer" else f'set method = "{owner}"'
            mend = "remove it" if has_outputs else f"remove it, or {other}"
            raise table.error(key, f'method "{method.name}" has no use for it; {mend}')
    return method


def method_of(controller: ControllerFile) -> Method[Any, Any]:
    return _BY_NAME[controller.method]


def read_certified(controller: ControllerFile, where: str = "controller") -> Certified:
    return method_of(controller).read(controller, where)
