"""One sensor: the estimator, its drivers, the faults that it can act out, and its process."""

from sensor_node.outputs.client import estimates
from sensor_node.outputs.records import Estimate

__all__ = ["Estimate", "estimates"]
