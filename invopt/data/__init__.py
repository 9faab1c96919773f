"""Tables and measurements."""

from invopt.data.measurements import Measurements
from invopt.data.sensors import read_measurements

__all__ = ["Measurements", "read_measurements"]
