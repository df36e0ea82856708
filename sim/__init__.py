"""Plants, their integration, and the plant's side of the control loop. Only the names below are public."""

from safedmd.protocol.timing.realtime import RealTime
from safedmd.sim.results import PlantResult, RigResult
from safedmd.sim.rig import Rig

__all__ = ["PlantResult", "RealTime", "Rig", "RigResult"]
