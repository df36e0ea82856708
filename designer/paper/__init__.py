"""The numerical results of the SafEDMD paper (arXiv:2402.03145, section 5), computed again."""

from safedmd.designer.paper.cluster import local_cluster
from safedmd.designer.paper.reproduction import Reproduction, reproduce
from safedmd.designer.paper.sweeping import Sweep, sweep

__all__ = ["Reproduction", "Sweep", "local_cluster", "reproduce", "sweep"]
