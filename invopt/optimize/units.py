"""Finds a unit for the entries that start at zero, and so have no size of their own.

A flux may be 1e6 and a displacement 1e-6. The unit is the change over which a quadratic model of
the objective J changes by J: sqrt(2 J / curvature), or J / slope if there is no curvature.
"""

from contextlib import suppress

from invopt.errors import SolveError
from invopt.optimize import constants as const
from invopt.optimize.objective import Objective, Point, Products
from invopt.ranks import anywhere

import numpy as np


def find_units(objective: Objective, start: Point) -> None:
    """Set the units in the objective's variables."""
    variables, design = objective.variables, objective.variables.design
    if not anywhere(design.comm, variables.unsized.any()):
        return
    slope, curvature = (_by_entry if objective.is_small else _by_parameter)(objective, start)
    with np.errstate(divide="ignore", invalid="ignore"):
        curved = np.maximum(np.sqrt(2 * start.magnitude / curvature), slope / curvature)
        unit = np.where(curvature > 0, curved, start.magnitude / slope)
    unit = np.minimum(unit, variables.upper - variables.lower)
    unit = np.where(np.isfinite(unit) & (unit > 0), unit, 1.0)
    _drop_minute(objective, start, unit)
    if objective.is_small and not objective.is_quadratic(start):
        for entry in np.flatnonzero(design.to_dense(unit * variables.unsized) > const.HUGE_UNIT):
            _shrink_huge(objective, start, unit, design.dense_positions == entry)
    variables.set_unit(np.where(variables.unsized, unit, variables.unit))


def _by_entry(objective: Objective, start: Point) -> tuple[np.ndarray, np.ndarray]:
    slope = abs(objective.gradient(start))
    matrix = objective.hessian(start, gauss_newton=not objective.is_quadratic(start))
    return slope, abs(objective.variables.design.from_dense(matrix.diagonal()))


def _by_parameter(objective: Objective, start: Point) -> tuple[np.ndarray, np.ndarray]:
    """The slope and the curvature along each parameter's own part of the gradient."""
    variables, design = objective.variables, objective.variables.design
    gradient, (slope, curvature) = objective.gradient(start), np.zeros((2, design.local_size))
    for part in design.slices.values():
        probe = np.zeros(design.local_size)
        probe[part] = (variables.unsized * gradient / variables.share)[part]
        if top := variables.largest(probe):
            probe /= top
            product = Products(objective, start, gauss_newton=True)(probe)
            slope[part] = design.dot(probe, gradient)
            curvature[part] = abs(design.dot(probe, product))
    return slope, curvature


def _drop_minute(objective: Objective, start: Point, unit: np.ndarray) -> None:
    """A minute unit is either real, or the objective is nothing but round-off."""
    variables, design = objective.variables, objective.variables.design
    minute = variables.unsized & (unit < const.MINUTE_UNIT)
    if anywhere(design.comm, minute.any()):
        gradient = objective.gradient(start)
        x = variables.moved(start.x, -const.UNIT_PROBE * np.sign(gradient) * unit * minute)
        with suppress(SolveError):
            expected = design.dot(gradient, x - start.x)
            if abs(objective.at(x).value - start.value - expected) > abs(expected) / 2:
                unit[minute] = 1.0


def _shrink_huge(objective: Objective, start: Point, unit: np.ndarray, entry: np.ndarray) -> None:
    """A huge unit is either real, or symmetry hides the entry's effect at the start."""
    for _ in range(const.MOST_DECADES):
        with suppress(SolveError):
            trial = objective.at(objective.variables.moved(start.x, unit * entry))
            if abs(trial.value - start.value) <= const.MARGIN * start.magnitude:
                return
        unit[entry] /= 10
