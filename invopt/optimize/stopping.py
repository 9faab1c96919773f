"""When an iterate is a minimum.

The error of a point is the smaller of two measures of the Newton step from it: the largest relative
change of a parameter, and the root of the relative predicted reduction (the Newton decrement).
These are the X- and the relative function convergence tests of NL2SOL (Dennis, Gay and Welsch,
1981). Neither depends on units or on the start.
"""

from invopt.optimize import constants as const
from invopt.optimize.model import Model
from invopt.optimize.objective import Objective, Point

AT_MINIMUM = "a further Newton step would change next to nothing"


def error_of(distance: float, reduction: float, point: Point, gap: float = 0.0) -> float:
    """The error, from a Newton step's relative size and its predicted reduction.

    Cutting planes that pass a `gap` below the point are from afar, so their short step is no proof.
    """
    if not (magnitude := point.magnitude):
        return distance
    return min(max(distance, (gap / magnitude) ** 0.5), (max(reduction, 0) / magnitude) ** 0.5)


def tolerances(objective: Objective) -> tuple[float, float]:
    """The error to reach, and the error that is accepted where no step helps."""
    accuracy, floor = const.DENSE_ACCURACY, const.DENSE_FLOOR
    if not objective.is_small:
        accuracy, floor = const.KRYLOV_ACCURACY, const.KRYLOV_FLOOR
    by_differences = objective.gradient_method == "finite-difference"
    return accuracy, const.DIFFERENCES_FLOOR if by_differences else floor


def has_stagnated(model: Model, last: Model | None) -> bool:
    """Whether a step too small for the values to check has failed to halve what is left to gain."""
    return last is not None and last.newton.reduction <= min(last.noise, 2 * model.newton.reduction)
