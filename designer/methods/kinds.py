"""Every method. A new one is a file in this folder, and an entry here."""

from typing import Any

from safedmd.designer.methods.base import Method
from safedmd.designer.methods.lifted import LiftedMethod
from safedmd.designer.methods.lqr import LqrMethod
from safedmd.designer.methods.mpc import MpcMethod
from safedmd.designer.methods.state import StateMethod
from safedmd.designer.proof.certified import Certified
from safedmd.protocol.files.controller_file import ControllerFile
from safedmd.protocol.files.tables import Table

_ALL: tuple[Method[Any, Any], ...] = (StateMethod(), LiftedMethod(), LqrMethod(), MpcMethod())
_BY_NAME = {method.name: method for method in _ALL}


def choose_method(table: Table) -> Method[Any, Any]:
    """The one that `[design]` asks for. Refuses keys that it has no use for."""
    owners = {key: method.name for method in reversed(_ALL) for key in method.keys}
    table.allow("method", "enforce_ranges", *owners)
    method = _BY_NAME[table.text("method", "state", choices=tuple(_BY_NAME))]
    for key, owner in owners.items():
        if key in table and key not in method.keys and table.values[key] != 0:
            raise table.error(key, f'method "{method.name}" has no use for it; remove it, or set method = "{owner}"')
    return method


def method_of(controller: ControllerFile) -> Method[Any, Any]:
    return _BY_NAME[controller.method]


def read_certified(controller: ControllerFile, where: str = "controller") -> Certified:
    return method_of(controller).read(controller, where)
