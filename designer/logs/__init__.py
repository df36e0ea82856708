"""Users' files and Python objects, turned into clean episodes at the problem's dt."""

from safedmd.designer.logs.derive import derive_states
from safedmd.designer.logs.files import read_logs
from safedmd.designer.logs.memory import Logs
from safedmd.designer.logs.options import LOG_KEYS
from safedmd.designer.logs.recording import Episode, Recording

__all__ = ["LOG_KEYS", "Episode", "Logs", "Recording", "derive_states", "read_logs"]
