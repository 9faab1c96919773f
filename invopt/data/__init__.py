"""Tables and measurements."""

from invopt.data.measurements import Measurements
from invopt.data.reader import read_measurements, read_table
from invopt.data.table import Table

__all__ = ["Measurements", "Table", "read_measurements", "read_table"]
