"""A controller file, compiled and run in real time. Only the names below are public."""

from safedmd.protocol.status import Status
from safedmd.runtime.controller import Controller

__all__ = ["Controller", "Status"]
