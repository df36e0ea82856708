"""What the designer, the runtime and the simulator agree on. Only the names below are public."""

from safedmd.protocol.errors import CertificationError, InputError, LoopFault, SafedmdError

__all__ = ["CertificationError", "InputError", "LoopFault", "SafedmdError"]
