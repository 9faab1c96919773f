"""The plane-stress calibration in invopt: Newton's method from the start to convergence."""

import runpy
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "problems" / "plasticity" / "plane_stress.py"


class Calibration:
    def __init__(self):
        self.problem = runpy.run_path(str(SCRIPT))["build"](noise=5.0)

    def calibrate(self):
        for parameter, value in zip(self.problem.parameters, (220.0, 220.0, 22.0), strict=True):
            parameter.value = value
        result = self.problem.solve("newton", tolerance=1e-4, standard_errors=False)
        return [result.iterations, *result.parameters.values()]
