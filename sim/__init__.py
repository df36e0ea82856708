"""Plants, their integration, and the plant's side of the control loop. Only the names below are public."""

from safedmd.protocol.timing.realtime import RealTime
from safedmd.sim.rig import Rig
from safedmd.sim.server import PlantResult

__all__ = ["PlantResult", "RealTime", "Rig"]
