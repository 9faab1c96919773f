"""Inverse problems governed by PDEs, with exact derivatives.

The names here and in `invopt.physics` are the public ones. docs/reference/names.md lists them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from invopt import _environment  # noqa: F401

# isort: split
from invopt.algebra import misuse
from invopt.data import Measurements, read_measurements, read_table
from invopt.domain import Domain, box, interval, read_mesh, rectangle
from invopt.errors import InputError, InvoptError, NotConvergedError, SolveError
from invopt.experiments import Experiments
from invopt.models import (
    Dirichlet,
    Dynamic,
    Harmonic,
    LoadSteps,
    Modal,
    Periodic,
    PointLoads,
    Steady,
    Transient,
)
from invopt.objectives import (
    AtTime,
    Constraint,
    FieldMisfit,
    IntegralMisfit,
    ModalMisfit,
    PointMisfit,
    ProbeMisfit,
    ResponseMisfit,
    TimeIntegral,
    matern,
    smoothness,
    tikhonov,
    total_variation,
)
from invopt.optimize import Iteration, Result
from invopt.output import load_result, save_result
from invopt.parameters import (
    LinearMap,
    MappedField,
    Parameter,
    by_nearest_point,
    by_region,
    interpolated,
    piecewise_linear,
    step_length,
)
from invopt.parameters.shape import Shape, bumps, lattice
from invopt.prediction import predict
from invopt.problem import Problem
from invopt.simulation import simulate
from invopt.uncertainty import choose_regularisation, choose_sensors, laplace, sample
from invopt.verify import check, compare_tangents, complex_step_curvature, complex_step_gradient

# isort: split
# This is written with the names above.
from invopt import physics

misuse.install()

if TYPE_CHECKING:
    from invopt.calibration import calibrate
else:

    def __getattr__(name: str) -> object:
        """Loads `calibrate` on first use, since it is slow to import and few runs need it."""
        if name not in ("calibrate", "calibration"):
            raise AttributeError(f"module 'invopt' has no attribute {name!r}")
        module = import_module("invopt.calibration")
        return module.calibrate if name == "calibrate" else module

    def __dir__() -> list[str]:
        return [*globals(), "calibrate"]


__all__ = [
    "AtTime",
    "Constraint",
    "Dirichlet",
    "Domain",
    "Dynamic",
    "Experiments",
    "FieldMisfit",
    "Harmonic",
    "InputError",
    "IntegralMisfit",
    "InvoptError",
    "Iteration",
    "LinearMap",
    "LoadSteps",
    "MappedField",
    "Measurements",
    "Modal",
    "ModalMisfit",
    "NotConvergedError",
    "Parameter",
    "Periodic",
    "PointLoads",
    "PointMisfit",
    "ProbeMisfit",
    "Problem",
    "ResponseMisfit",
    "Result",
    "Shape",
    "SolveError",
    "Steady",
    "TimeIntegral",
    "Transient",
    "box",
    "bumps",
    "by_nearest_point",
    "by_region",
    "calibrate",
    "check",
    "choose_regularisation",
    "choose_sensors",
    "compare_tangents",
    "complex_step_curvature",
    "complex_step_gradient",
    "interpolated",
    "interval",
    "laplace",
    "lattice",
    "load_result",
    "matern",
    "physics",
    "piecewise_linear",
    "predict",
    "read_measurements",
    "read_mesh",
    "read_table",
    "rectangle",
    "sample",
    "save_result",
    "simulate",
    "smoothness",
    "step_length",
    "tikhonov",
    "total_variation",
]
