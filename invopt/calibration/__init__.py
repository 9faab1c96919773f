"""Fits a plastic material to the files of uniaxial tests."""

from invopt.calibration.fit import calibrate
from invopt.calibration.result import Calibration

__all__ = ["Calibration", "calibrate"]
